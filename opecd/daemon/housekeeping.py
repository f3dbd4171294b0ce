"""Letting go: of confirmed files, of old cancelled ones, and of old log entries."""

import logging
import math
from collections.abc import Sequence

from opecd.config.model import Config
from opecd.daemon.files import Files, watch_of, watch_that_deletes
from opecd.daemon.recorder import Recorder
from opecd.names import remote_name
from opecd.store.events import Event, EventKind
from opecd.store.sources import Fingerprint
from opecd.store.store import Store
from opecd.store.uploads import Form, Move, NewUpload, Origin, State, Upload, new_token
from opecd.transports.failures import SourceChanged

TIDY_EVERY_S = 3600.0
# A file that could not be deleted is tried again this often.
RELEASE_AGAIN_S = 120.0
RELEASE_PAGE = 500
# Letting go takes a flush, which a stream of small added files shares.
GATHER_S, GATHER_FILES, GATHER_BYTES = 10.0, 10, 64_000
GATHER_SPOOL_SHARE = 0.01
CANCELLED_KEPT_S = 7 * 86400.0
MISSING_KEPT_S = 90 * 86400.0
SENT_RECORD_KEPT_S = 365 * 86400.0


class Housekeeper:
    def __init__(self, store: Store, files: Files, recorder: Recorder) -> None:
        self.undeletable: str | None = None  # the last reason why a confirmed file had to stay
        self.is_behind = False  # more confirmed files are waiting to be let go
        self._store = store
        self._files = files
        self._recorder = recorder
        self._tidied_s = self._retried_s = self._flushed_s = -math.inf
        self._gathering_until_s = math.inf
        self._held_back: set[int] = set()

    @property
    def files_held_back(self) -> int:
        return len(self._held_back)

    @property
    def next_release_s(self) -> float:
        again_s = self._retried_s + RELEASE_AGAIN_S if self._held_back else math.inf
        return -math.inf if self.is_behind else min(again_s, self._gathering_until_s)

    def release_confirmed(self, config: Config, in_slot: bool = False) -> None:
        """The confirmation reaches the disk, then the file goes, then the row says so.

        In a slot it stops after a page, since nobody is answered meanwhile.
        """
        store, now_s = self._store, self._store.timeline.now_s()
        if now_s >= self._retried_s + RELEASE_AGAIN_S:
            self._retried_s, self.undeletable = now_s, None
            retrying, self._held_back = self._held_back, set()
        else:
            retrying = set()
        after_id, self._gathering_until_s, self.is_behind = 0, math.inf, False
        files_released = 0
        while page := store.queue.releasable(after_id, RELEASE_PAGE):
            after_id = page[-1].id
            page = [upload for upload in page if upload.id not in self._held_back]
            if in_slot and now_s < self._flushed_s + GATHER_S and _can_wait(page, config):
                self._gathering_until_s = self._flushed_s + GATHER_S
                continue
            if any(u.id not in retrying and self._has_something_to_lose(u, config) for u in page):
                with store.transaction():  # flushes every earlier commit with it
                    self._flushed_s = store.timeline.mark()
            if released := self._release(page, config):
                with self._recorder.transaction():
                    self._record(released, config)
            files_released += len(released)
            if in_slot and files_released >= RELEASE_PAGE:
                self.is_behind = True
                return

    def tidy(self, config: Config, idle: bool) -> None:
        store, now_s = self._store, self._store.timeline.now_s()
        due = now_s - self._tidied_s >= TIDY_EVERY_S
        if idle or due:
            self._files.sweep()
        if not due:
            return
        self._tidied_s = now_s
        # Under the write lock, so that a `retry` cannot revive an upload as its file goes.
        with self._recorder.transaction():
            for upload in store.queue.expired(State.MISSING, now_s - MISSING_KEPT_S):
                note = "its file did not come back"
                store.queue.move(upload.id, Move.CANCEL, holds_source=False, note=note)
                message = f"gave up on {upload.name}: {note}"
                self._recorder.record(
                    Event(EventKind.CANCELLED, message, logging.WARNING, upload.id)
                )
            expired = store.queue.expired(State.CANCELLED, now_s - CANCELLED_KEPT_S)
            self._record(self._release(expired, config), config)
            store.queue.prune(now_s - config.log_keep_s)
            store.log.prune(now_s - config.log_keep_s)
            store.watched.forget_orphaned_members()
            store.sent.forget_vanished(now_s - SENT_RECORD_KEPT_S)

    def _has_something_to_lose(self, upload: Upload, config: Config) -> bool:
        """If a file stays where it is, a confirmation lost in a power cut is only asked for again."""
        copied = upload.origin.spooled or self._store.snapshots.has(upload.token)
        return copied or watch_that_deletes(upload, config) is not None

    def _release(self, uploads: Sequence[Upload], config: Config) -> list[tuple[Upload, bool]]:
        """Those that are done with their files, and whether a watched file was deleted."""
        now_s = self._store.timeline.now_s()
        released: list[tuple[Upload, bool]] = []
        for upload in uploads:
            try:
                if self._files.release(upload, config):
                    watch = watch_that_deletes(upload, config)
                    released.append((upload, bool(watch and not watch.keep_for_s)))
                elif now_s - upload.changed_s > MISSING_KEPT_S:
                    released.append((upload, False))
                else:
                    self._held_back.add(upload.id)
            except SourceChanged:
                released.append((upload, False))
            except OSError as error:
                self.undeletable = why_undeletable(upload, error)
                self._held_back.add(upload.id)
        return released

    def _record(self, released: list[tuple[Upload, bool]], config: Config) -> None:
        for upload, deleted in released:
            mark_released(self._store, upload, config)
            if deleted:
                self._recorder.record(deletion_of(upload))


def _can_wait(uploads: Sequence[Upload], config: Config) -> bool:
    """Only a few of our own copies, whose room nobody will miss."""
    bytes_max = min(GATHER_BYTES, config.spool_max_bytes * GATHER_SPOOL_SHARE)
    return (
        0 < len(uploads) < GATHER_FILES
        and all(upload.origin.spooled for upload in uploads)
        and sum(upload.size_bytes for upload in uploads) <= bytes_max
    )


def deletion_of(upload: Upload, why: str = "") -> Event:
    path = f"{upload.origin.folder}/{upload.origin.path}"
    message = f"deleted {path}{why and f': {why}'}"
    return Event(EventKind.DELETED, message, logging.INFO, upload.id, details={"source": path})


def why_undeletable(upload: Upload, error: OSError) -> str:
    return f"{upload.origin.folder}/{upload.origin.path}: {error.strerror or error}"


def mark_released(store: Store, upload: Upload, config: Config) -> None:
    """Inside a transaction. A watched file that stays is remembered, or it would be queued again."""
    origin, now_s = upload.origin, store.timeline.now_s()
    watch = watch_of(upload, config)
    if watch and watch.keep_for_s and watch_that_deletes(upload, config):
        store.queue.amend(upload.id, kept=True)  # the watcher lets it go
        return
    store.queue.amend(upload.id, holds_source=False)
    if origin.form is Form.BUNDLE:
        _unbundle(store, upload)
    elif origin.fingerprint and not (watch and watch.delete_after and upload.state is State.DONE):
        store.sent.remember(
            origin.folder, origin.path, Fingerprint.parse(origin.fingerprint), now_s
        )


def _unbundle(store: Store, bundle: Upload) -> None:
    """Each file of a confirmed bundle becomes a confirmed upload, and is let go like any other."""
    folder = bundle.origin.folder
    for path, version, surely_closed in store.watched.take_members(bundle.token):
        if bundle.state is not State.DONE:
            store.sent.remember(folder, path, version, store.timeline.now_s())
            continue
        origin = Origin(
            False,
            folder,
            path,
            str(version),
            False,
            surely_closed,
            Form.MEMBER,
            version.modified_wall_s,
        )
        member = NewUpload(new_token(), remote_name(path), version.size_bytes, bundle.terms, origin)
        (member_id,) = store.queue.add([member])
        store.queue.move(member_id, Move.CONFIRM, sent_bytes=member.size_bytes, note=bundle.note)
