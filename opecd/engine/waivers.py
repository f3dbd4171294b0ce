"""Ends a file's wait to be read back when its room is needed, or when the wait has no end."""

import math
import os
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain
from pathlib import Path

from opecd.config.model import Config, Watch
from opecd.engine.read_backs import ReadBacks
from opecd.files import free_bytes
from opecd.history.recorder import Recorder
from opecd.mounts import RiskyPlaces
from opecd.store.sources import PAGE_ROWS, Source
from opecd.store.states import SourceState
from opecd.store.store import Store
from opecd.store.uploads import UploadRow
from opecd.uploads.lifecycle import Lifecycle

UNPROVEN_KEPT_S = 30 * 86400.0
# Room is short when less than this share of a disk is free, up to this much. It is half of what
# `keep_for` leaves free, so that files with a full proof are deleted first.
ROOM_SHARE, ROOM_BYTES_MAX = 0.1, 1_000_000_000
# Look at a disk again before a fast recorder could use up its spare room, but not more often.
RECORDER_BYTES_A_SECOND = 10_000_000
LOOK_PAUSE_S_MIN = 10.0


class Waivers:
    def __init__(self, store: Store, recorder: Recorder, lifecycle: Lifecycle) -> None:
        self._store = store
        self._recorder = recorder
        self._read_backs = ReadBacks(store, recorder, lifecycle)
        self._looked_s = self._next_look_s = -math.inf

    def review(self, config: Config) -> float:
        """Where room is short, let the oldest files go. Returns the time of the next review."""
        if not self._store.sources.any_unproven():
            return math.inf
        if (now_s := self._store.timeline.now_s()) >= self._looked_s + LOOK_PAUSE_S_MIN:
            least_bytes = math.inf
            for spare_bytes, unproven in self._disks(config):
                self._free(unproven, -spare_bytes)
                least_bytes = min(least_bytes, spare_bytes)
            pause_s = max(least_bytes / RECORDER_BYTES_A_SECOND, LOOK_PAUSE_S_MIN)
            self._looked_s, self._next_look_s = now_s, now_s + pause_s
        return self._next_look_s

    def waive_overdue(self) -> None:
        overdue = self._store.queue.unproven_since(self._store.timeline.now_s() - UNPROVEN_KEPT_S)
        self._waive(overdue, "it could not be read back for a month")

    def _disks(self, config: Config) -> Iterator[tuple[float, Iterable[Source]]]:
        """For the spool and each watch: the room beyond what it needs, and the files that wait."""
        store = self._store
        for watch in config.watched_folders:
            unproven = _unproven_under(store, watch)
            if (oldest := next(unproven, None)) and not RiskyPlaces().hold(watch.path):
                with suppress(OSError):  # its card is out
                    room_bytes = free_bytes(watch.path) - _needed_bytes(_disk_bytes(watch.path))
                    yield room_bytes, chain([oldest], unproven)
        total_bytes = min(_disk_bytes(store.folder), config.spool_max_bytes)
        refusal = store.losses.last_refusal()
        needed_bytes = max(_needed_bytes(total_bytes), refusal.size_bytes if refusal else 0)
        yield store.room_bytes(config) - needed_bytes, store.sources.each_unproven_copy()

    def _free(self, unproven: Iterable[Source], lacking_bytes: float) -> None:
        if lacking_bytes <= 0:
            return
        waived: list[UploadRow] = []
        for source in unproven:
            uploads = [u for u in self._store.queue.of(source) if u.compared_bytes is not None]
            # A file stays if samples have missed its damage before.
            if not any(upload.mismatches for upload in uploads):
                waived += uploads
                lacking_bytes -= source.size_bytes
            if lacking_bytes <= 0 or len(waived) >= PAGE_ROWS:
                break
        self._waive(waived, "its card is short of room")

    def _waive(self, uploads: list[UploadRow], why: str) -> None:
        if uploads:
            with self._recorder.transaction():
                for upload in uploads:
                    self._read_backs.waive(upload, why)


def _unproven_under(store: Store, watch: Watch) -> Iterator[Source]:
    in_its_tree = store.sources.each(str(watch.root or watch.path), SourceState.UNPROVEN)
    return (source for source in in_its_tree if watch.own_path(source.path))


def _needed_bytes(total_bytes: float) -> float:
    return min(ROOM_SHARE * total_bytes, ROOM_BYTES_MAX)


def _disk_bytes(path: Path) -> int:
    space = os.statvfs(path)
    return space.f_blocks * space.f_frsize
