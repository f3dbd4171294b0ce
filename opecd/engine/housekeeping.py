"""Deletes local copies of confirmed files, uploads that have expired, and old records."""

import math
from collections.abc import Sequence
from itertools import groupby

from opecd.config.model import Config
from opecd.engine.waivers import Waivers
from opecd.history.recorder import Recorder
from opecd.store.sources import Source, SourceKind
from opecd.store.states import SourceState
from opecd.store.store import Store
from opecd.store.uploads import UploadRow
from opecd.uploads.lifecycle import Lifecycle
from opecd.uploads.local_files import Files
from opecd.uploads.selection import watch_of

TIDY_EVERY_S = 3600.0
RELEASE_PAGE = 500
# Deleting a copy needs a disk flush first, so a few small files wait to share one.
GATHER_S, GATHER_FILES, GATHER_BYTES = 10.0, 10, 64_000
GATHER_SPOOL_SHARE = 0.01
CANCELLED_KEPT_S = 7 * 86400.0
AWAY_KEPT_S = 90 * 86400.0


class Housekeeper:
    def __init__(
        self, store: Store, files: Files, recorder: Recorder, lifecycle: Lifecycle
    ) -> None:
        self.undeletable: dict[int, str] = {}  # why our copy of a source had to stay, by its id
        self.next_release_s = math.inf
        self._store = store
        self._files = files
        self._recorder = recorder
        self._lifecycle = lifecycle
        self._waivers = Waivers(store, recorder, lifecycle)
        self._tidied_s = self._flushed_s = -math.inf

    @property
    def is_behind(self) -> bool:
        """Whether more confirmed files are waiting to be released."""
        return self.next_release_s == -math.inf

    def release_confirmed(self, config: Config, in_slot: bool = False) -> None:
        """Flush each confirmation to disk, then delete our copy, then record that it is gone.

        With `in_slot` it stops after one page, since the engine answers no requests meanwhile.
        """
        store, self.next_release_s = self._store, self._waivers.review(config)
        while page := store.sources.sent(RELEASE_PAGE, but=self.undeletable):
            gathering_until_s = self._flushed_s + GATHER_S
            if in_slot and store.timeline.now_s() < gathering_until_s and _can_wait(page, config):
                self.next_release_s = min(self.next_release_s, gathering_until_s)
                return
            if any(self._has_something_to_lose(source, config) for source in page):
                with store.transaction():  # flushes every earlier commit with it
                    self._flushed_s = store.timeline.mark()
            released = self._remove_copies(page)
            with self._recorder.transaction():
                for deletes, batch in groupby(released, lambda s: _watch_deletes(s, config)):
                    self._lifecycle.release(list(batch), deletes)
            if in_slot and len(page) == RELEASE_PAGE:
                self.next_release_s = -math.inf
                return

    def tidy(self, config: Config, idle: bool) -> None:
        store, now_s = self._store, self._store.timeline.now_s()
        due = now_s - self._tidied_s >= TIDY_EVERY_S
        if idle or due:
            self._files.sweep()
        if not due:
            return
        self._tidied_s, self.undeletable = now_s, {}
        self._waivers.waive_overdue()
        self.release_confirmed(config, in_slot=True)
        # Under the write lock, so that a `retry` cannot revive an upload as its file goes.
        with self._recorder.transaction():
            for source in store.sources.expired(SourceState.AWAY, now_s - AWAY_KEPT_S):
                self._lifecycle.erase(source, "its file did not come back")
            cancelled = store.sources.expired(SourceState.CANCELLED, now_s - CANCELLED_KEPT_S)
            self._lifecycle.release(self._remove_copies(cancelled), watch_deletes=False)
            store.queue.prune(now_s - config.log_keep_s)
            store.sources.prune()
            store.log.prune(now_s - config.log_keep_s)

    def _has_something_to_lose(self, source: Source, config: Config) -> bool:
        """Whether releasing it deletes a file. If not, a lost confirmation is harmless."""
        copied = not source.kind.is_watched or self._store.copies.has(source.token)
        return copied or _watch_deletes(source, config)

    def _remove_copies(self, sources: Sequence[Source]) -> list[Source]:
        """Returns the sources whose copies are gone."""
        for _, batch in groupby(sources, lambda source: source.folder):
            self._remove_batch(list(batch))
        return [source for source in sources if source.id not in self.undeletable]

    def _remove_batch(self, batch: Sequence[Source]) -> None:
        try:
            self._files.remove_copies(batch)
        except OSError as error:
            if len(batch) == 1:
                self.undeletable[batch[0].id] = f"{batch[0].place}: {error.strerror or error}"
                return
            for source in batch:  # to find the ones that cannot go
                self._remove_batch([source])


def is_only_copy(upload: UploadRow, config: Config) -> bool:
    """Whether the file will be only on its destinations, once opecd has deleted what it may."""
    if upload.source.kind.is_watched:
        return _watch_deletes(upload.source, config)
    return upload.source.kind is SourceKind.MOVED and not config.is_heartbeat(upload.name)


def _watch_deletes(source: Source, config: Config) -> bool:
    watch = watch_of(config, source)
    return watch is not None and watch.delete_after


def _can_wait(sources: Sequence[Source], config: Config) -> bool:
    """Whether these are only a few small files, so that deleting them later costs little room."""
    bytes_max = min(GATHER_BYTES, config.spool_max_bytes * GATHER_SPOOL_SHARE)
    return (
        len(sources) < GATHER_FILES
        and all(not s.kind.is_watched or _watch_deletes(s, config) for s in sources)
        and sum(source.size_bytes for source in sources) <= bytes_max
    )
