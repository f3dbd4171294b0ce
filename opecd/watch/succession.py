"""What becomes of a file's earlier uploads when it changes or goes."""

import logging
import math
import os
from functools import partial
from typing import NamedTuple

from opecd.config.model import Watch
from opecd.store.events import Event, EventKind
from opecd.store.journal import log_events
from opecd.store.sources import Fingerprint
from opecd.store.store import Store
from opecd.store.uploads import Move, NewUpload, State, Upload
from opecd.watch.changes import Changes
from opecd.watch.uptime import Uptime
from opecd.watch.writers import Writer


class Sighting(NamedTuple):
    """An open file, and what the gatherer has seen of it."""

    watch: Watch
    path: str
    descriptor: int
    facts: os.stat_result  # from just before the writer was asked about
    writer: Writer
    since_s: float  # its oldest change that no version holds
    written: bool = False  # events showed a write, so it was not just touched or remounted
    at_rest: bool = True
    only_grows: bool = False
    reused: bool = False  # a new recording under an old name
    backfill: bool = False
    may_be_there: bool = False

    @property
    def key(self) -> tuple[str, str]:
        return str(self.watch.path), self.path


class Known(NamedTuple):
    upload: Upload
    version: Fingerprint


class Succession:
    def __init__(self, store: Store, changes: Changes) -> None:
        # Uploads whose file went while they were being sent, and how. They may yet finish.
        self.in_doubt: dict[int, str | None] = {}
        self._store = store
        self._changes = changes
        self._uptime = Uptime(store.timeline)

    def history(self, folder: str, path: str) -> list[Known]:
        if self._changes.is_unheard_of(folder, path):
            return []
        return [
            Known(upload, Fingerprint.parse(upload.origin.fingerprint))
            for upload in self._store.queue.from_source(folder, path)
            if upload.origin.fingerprint
        ]

    def stranded_since_s(self, watch: Watch, path: str, descriptor: int) -> float | None:
        """The oldest change of a queued version that the file can no longer supply."""
        for known in self.history(str(watch.path), path)[-1:]:
            if self._is_owed(known) and not self._can_still_go(known, descriptor):
                return self._since_s(known.upload)
        return None

    def removed(self, watch: Watch, path: str, how: str | None) -> None:
        """`how` is None for a file that lives on under another name, which is no loss."""
        for known in self.history(str(watch.path), path):
            if self._is_owed(known) or known.upload.holds_source:
                self._changes.later(partial(self._give_up, known.upload.id, how))

    def resolve_doubts(self) -> None:
        for upload_id, how in list(self.in_doubt.items()):
            upload = self._store.queue.get(upload_id)
            if not (upload and upload.state is State.SENDING):
                del self.in_doubt[upload_id]
                self._changes.later(partial(self._give_up, upload_id, how))

    def replace(
        self, file: Sighting, history: list[Known], extended: list[int], new: NewUpload | None
    ) -> None:
        """Inside the transaction, where the engine can no longer start an older version."""
        queue, since_s = self._store.queue, file.since_s
        base = None
        for stale, version in history:
            upload = queue.get(stale.id) or stale
            owed = self._is_owed(Known(upload, version))
            if upload.state is State.DONE:
                self._let_go(upload)  # the file must not be deleted in the old version's name
            elif file.reused and owed and upload.id not in extended:
                self._give_up(upload.id, "overwritten")
            elif owed and not self._will_finish(upload, upload.id in extended):
                self._cancel(upload, "a newer version of the file takes its place")
                since_s = min(since_s, self._since_s(upload))
                continue
            if upload.id in extended and upload.state is not State.CANCELLED:
                base = upload
        if new is None:
            return
        if base and base.terms.destination == new.terms.destination:
            new = new._replace(name=base.name, origin=new.origin._replace(extends=base.id))
        self._changes.enqueue(new._replace(waited_s=self._uptime.now_s() - since_s))

    def found(self, upload: Upload) -> None:
        if upload.state is State.MISSING:
            self._changes.later(partial(self._store.queue.move, upload.id, Move.FIND, note=None))

    def _since_s(self, upload: Upload) -> float:
        """When its deadline began to run. Infinite if it has none, as there is nothing to keep."""
        if math.isinf(upload.due_s):
            return math.inf
        return self._uptime.from_timeline(upload.due_s - upload.terms.deadline_s)

    def _is_owed(self, known: Known) -> bool:
        """Unsent, and not by the user's wish. The engine cancels a version that it cannot read."""
        upload = known.upload
        if upload.state is not State.CANCELLED:
            return upload.state is not State.DONE
        discarded = known.version in self._store.sent.versions(
            upload.origin.folder, upload.origin.path
        )
        return not (upload.holds_source or discarded)

    def _can_still_go(self, known: Known, descriptor: int) -> bool:
        upload, version = known
        readable = version.provable and version.seems_to_begin(descriptor)
        return upload.holds_source and (readable or self._store.snapshots.has(upload.token))

    def _will_finish(self, upload: Upload, extended: bool) -> bool:
        if upload.state in (State.BLOCKED, State.CANCELLED):
            return False
        copied = self._store.snapshots.has(upload.token)
        if upload.begun:
            return upload.state is State.SENDING or extended or copied
        # A growing file that starts afresh has its last rows only in this copy.
        return copied and not extended and upload.origin.extends is not None

    def _give_up(self, upload_id: int, how: str | None) -> None:
        """Inside a transaction: the file is gone, or its name is another recording's."""
        store = self._store
        if (upload := store.queue.get(upload_id)) is None:
            return
        if upload.state is State.DONE:
            self._let_go(upload)
        elif upload.state is State.SENDING:
            self.in_doubt[upload_id] = how
        elif upload.state is State.CANCELLED:
            if upload.origin.fingerprint and not upload.holds_source:  # the engine found it changed
                store.queue.amend(upload_id, fingerprint=None)
                if how:
                    store.losses.count(upload.origin.folder, upload.name)
        elif store.snapshots.has(upload.token) and (how or upload.begun):
            store.queue.move(upload_id, Move.FIND, note=None)
        elif how is None:
            self._cancel(upload, "the file was renamed before it was sent")
        elif event := store.losses.vanished(upload, how):
            log_events([event])

    def _cancel(self, upload: Upload, why: str) -> None:
        if self._store.queue.move(upload.id, Move.CANCEL, holds_source=False, note=why):
            message = f"{upload.name}: {why}"
            self._changes.record(Event(EventKind.CANCELLED, message, logging.INFO, upload.id))
        self._store.queue.amend(upload.id, fingerprint=None)  # nothing is owed for it any more
        self._changes.afterwards(partial(self._store.snapshots.remove, upload.token))

    def _let_go(self, upload: Upload) -> None:
        if upload.holds_source:
            self._store.queue.amend(upload.id, holds_source=False)
            self._changes.afterwards(partial(self._store.snapshots.remove, upload.token))
