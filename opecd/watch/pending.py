"""The files that have changed and are not in the queue yet, and how each has been behaving."""

import math
import os
import re
from dataclasses import dataclass
from typing import TypeVar

from opecd.config.model import Watch
from opecd.store.sources import Fingerprint
from opecd.watch.existing import Age
from opecd.watch.rhythm import Rhythm
from opecd.watch.writers import Trace

File = tuple[str, str]  # a watch's folder, and a path in it
K = TypeVar("K")
V = TypeVar("V")

# Beyond this many, files are left for a rescan, and the rhythms of the oldest are forgotten.
PENDING_MAX = 5000
RHYTHMS_MAX = 2000
_NUMBER = re.compile(r"\d+")


@dataclass(slots=True)
class Pending:
    rhythm: Rhythm
    since_s: float | None  # its oldest change that no version holds; None if it is only open
    look_at_s: float = math.inf
    age: Age = Age.NEW
    unwitnessed: bool = False  # a scan found it, and no event has come since
    took_turns: bool = False  # with names that differ from its own only in their numbers
    stamp: tuple[int, ...] | None = None  # at the last look, for changes that send no event
    glimpse: Fingerprint | None = None  # an early look, which later shows whether it only grows
    is_open: bool = False
    version_at_s: float = math.inf
    hurry_by_s: float | None = None  # take it now, if its turn would come by then
    tries: int = 0  # reads in a row that a write has spoiled
    not_before_s: float = -math.inf


class Tracker:
    def __init__(self) -> None:
        self.pending: dict[File, Pending] = {}
        self.traces: dict[File, Trace] = {}  # also of temporary names, which get renamed
        self._rhythms: dict[File, Rhythm] = {}
        self._last_of_kind: dict[File, str] = {}

    def has_room_for(self, file: File) -> bool:
        return file in self.pending or len(self.pending) < PENDING_MAX

    def changed(self, watch: Watch, path: str, at_s: float) -> Pending:
        file = (str(watch.path), path)
        pending = self.pending.get(file)
        rhythm = pending.rhythm if pending else self._rhythms.pop(file, Rhythm(at_s, at_s))
        rhythm.change(watch, max(at_s, rhythm.last_s))
        pending = self.pending.setdefault(file, Pending(rhythm, at_s))
        if pending.since_s is None:
            pending.since_s = at_s
        kind = _kind_of(file)
        pending.took_turns |= self._last_of_kind.pop(kind, path) != path
        _remember(self._last_of_kind, kind, path)
        return pending

    def is_in_a_series(self, file: File) -> bool:
        pending = self.pending.get(file)
        followed = self._last_of_kind.get(_kind_of(file), file[1]) != file[1]
        return pending is not None and (pending.took_turns or followed)

    def taken(self, file: File) -> None:
        """It is at rest and dealt with. Its rhythm stays, in case it goes on."""
        self.traces.pop(file, None)
        if (pending := self.pending.pop(file, None)) and not pending.unwitnessed:
            _remember(self._rhythms, file, pending.rhythm)

    def forget(self, file: File) -> None:
        for records in (self.pending, self.traces, self._rhythms):
            records.pop(file, None)

    def keep_only(self, folders: set[str]) -> None:
        for file in self.pending.keys() | self.traces.keys():
            if file[0] not in folders or not (
                file in self.pending or os.path.lexists("/".join(file))
            ):
                self.forget(file)


def is_numbered(path: str) -> bool:
    name = path.rpartition("/")[2]
    return _NUMBER.search(name.rpartition(".")[0].strip(".") or name) is not None


def _kind_of(file: File) -> File:
    return file[0], _NUMBER.sub("0", file[1])


def _remember(records: dict[K, V], key: K, value: V) -> None:
    records[key] = value
    if len(records) > RHYTHMS_MAX:
        del records[next(iter(records))]
