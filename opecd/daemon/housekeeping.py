"""Letting go: of confirmed files, of old cancelled ones, and of old log entries."""

import logging
import math
from collections.abc import Sequence

from opecd.config.model import Config
from opecd.daemon.files import Files, watch_of
from opecd.daemon.recorder import Recorder
from opecd.errors import describe
from opecd.store.events import Event, EventKind
from opecd.store.sources import Fingerprint
from opecd.store.store import Store
from opecd.store.uploads import Move, State, Upload

TIDY_EVERY_S = 3600.0
# A file that could not be deleted is tried again this often.
RELEASE_AGAIN_S = 120.0
RELEASE_PAGE = 500
CANCELLED_KEPT_S = 7 * 86400.0
MISSING_KEPT_S = 90 * 86400.0
SENT_RECORD_KEPT_S = 365 * 86400.0


class Housekeeper:
    def __init__(self, store: Store, files: Files, recorder: Recorder) -> None:
        self.undeletable: str | None = None  # the last reason why a confirmed file had to stay
        self._store = store
        self._files = files
        self._recorder = recorder
        self._tidied_s = self._retried_s = -math.inf
        self._held_back: set[int] = set()

    @property
    def files_held_back(self) -> int:
        return len(self._held_back)

    @property
    def next_release_s(self) -> float:
        return self._retried_s + RELEASE_AGAIN_S if self._held_back else math.inf

    def release_confirmed(self, config: Config) -> None:
        """The confirmation reaches the disk, then the file goes, then the row says so."""
        store, now_s = self._store, self._store.timeline.now_s()
        if now_s >= self._retried_s + RELEASE_AGAIN_S:
            self._retried_s, self.undeletable = now_s, None
            retrying, self._held_back = self._held_back, set()
        else:
            retrying = set()
        after_id = 0
        while page := store.queue.releasable(after_id, RELEASE_PAGE):
            after_id = page[-1].id
            page = [upload for upload in page if upload.id not in self._held_back]
            if any(upload.id not in retrying for upload in page):
                with store.transaction():  # flushes every earlier commit with it
                    store.timeline.mark()
            self._release(page, config)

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
            self._release(store.queue.expired(State.CANCELLED, now_s - CANCELLED_KEPT_S), config)
            store.queue.prune(now_s - config.log_keep_s)
            store.log.prune(now_s - config.log_keep_s)
            store.sent.forget_vanished(now_s - SENT_RECORD_KEPT_S)

    def _release(self, uploads: Sequence[Upload], config: Config) -> None:
        now_s = self._store.timeline.now_s()
        released = []
        for upload in uploads:
            try:
                if self._files.release(upload, config) or now_s - upload.changed_s > MISSING_KEPT_S:
                    released.append(upload)
                    continue
            except OSError as error:
                self.undeletable = f"{upload.origin.folder}/{describe(error)}"
            self._held_back.add(upload.id)
        if released:
            with self._store.transaction(durable=False):
                for upload in released:
                    mark_released(self._store, upload, config)


def mark_released(store: Store, upload: Upload, config: Config) -> None:
    """Inside a transaction. A watched file that stays is remembered, or it would be queued again."""
    store.queue.amend(upload.id, holds_source=False)
    watch, origin = watch_of(upload, config), upload.origin
    deleted = watch and watch.delete_after and upload.state is State.DONE
    if origin.fingerprint and not deleted:
        version = Fingerprint.parse(origin.fingerprint)
        store.sent.remember(origin.folder, origin.path, version, store.timeline.now_s())
