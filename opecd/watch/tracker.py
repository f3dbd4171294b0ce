"""The debouncer's state for each file, kept within bounds, and the signs of a loop recorder."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TypeVar

from opecd.config.model import Tree, Watch
from opecd.model.problems import Problem
from opecd.store.fingerprints import Fingerprint
from opecd.text import count
from opecd.uploads.selection import nearest_watch
from opecd.watch.debounce import Action, FileEvent, FileState, is_left_open, step

K = TypeVar("K")
V = TypeVar("V")

# Beyond PENDING_MAX, files are left for a rescan. Beyond REMEMBERED_MAX, the oldest history goes.
PENDING_MAX = 5000
REMEMBERED_MAX = 2000
RESTLESS_TRIES = 6
_NUMBER = re.compile(r"\d+")


@dataclass(slots=True)
class Pending:
    """A file that has changed, and what has been seen of it since."""

    state: FileState
    is_old: bool = False  # it was there before its watch
    took_turns: bool = False  # it alternates with names that differ only in their numbers
    stamp: tuple[int, ...] | None = None  # at the last look, for changes that send no event
    early_fingerprint: Fingerprint | None = None  # shows later whether the file only grows
    closed_bytes: int = 0  # its size at the last close
    looks_back: bool = False  # a log's earlier generations may have grown


class Tracker:
    def __init__(self) -> None:
        self.pending: dict[str, Pending] = {}
        # Open and still empty, so only an event or a scan brings another look at them.
        self.begun: set[str] = set()
        self._past: dict[str, FileState] = {}  # of files at rest and of temporary names
        self._last_of_kind: dict[str, str] = {}

    def has_room_for(self, path: str) -> bool:
        return path in self.pending or len(self.pending) < PENDING_MAX

    def step(self, watch: Watch, path: str, event: FileEvent, now_s: float) -> Action:
        pending = self.pending.get(path)
        state, action = step(
            pending.state if pending else self._past.pop(path, None), event, now_s, watch
        )
        if not state.pending:
            (self.begun.add if state.is_open else self.begun.discard)(path)
            self.pending.pop(path, None)
            if state.witnessed:
                _remember(self._past, path, state)
        elif pending:
            pending.state = state
        else:
            self.pending[path] = Pending(state)
        return action

    def follow_unwanted(self, watch: Watch, path: str, event: FileEvent, now_s: float) -> None:
        """Track a temporary name without queueing it, as its writer may continue after a rename."""
        state, _ = step(self._past.pop(path, None), event, now_s, watch)
        _remember(self._past, path, state._replace(since_s=None, look_at_s=math.inf))

    def rename(self, old: str, new: str, now_s: float) -> None:
        """Move the writer's state and the wait to the new name, which keeps its own change history."""
        pending, past = self.pending.pop(old, None), self._past.pop(old, None)
        moved = pending.state if pending else past or FileState(now_s, now_s)
        if target := self.pending.get(new):
            since_s = min(moved.since_s or math.inf, target.state.since_s or math.inf, now_s)
            target.state = target.state._replace(
                since_s=since_s,
                written=target.state.written or moved.written,
                unclosed=moved.unclosed,
                closed_s=target.state.closed_s if moved.unclosed else now_s,
            )
        else:
            _remember(self._past, new, moved._replace(since_s=None, look_at_s=math.inf))

    def note_turn(self, path: str) -> None:
        """Note whether a changed file follows one whose name differs only in its numbers."""
        kind = _kind_of(path)
        self.pending[path].took_turns |= self._last_of_kind.pop(kind, path) != path
        _remember(self._last_of_kind, kind, path)

    def is_in_a_series(self, path: str) -> bool:
        pending = self.pending.get(path)
        followed = self._last_of_kind.get(_kind_of(path), path) != path
        return pending is not None and (pending.took_turns or followed)

    def forget(self, path: str) -> None:
        self.pending.pop(path, None)
        self._past.pop(path, None)
        self.begun.discard(path)

    def problems(self, tree: Tree, now_s: float) -> Iterator[Problem]:
        """Report files that stay open with no writes, or never hold still. Thread-safe."""
        states = {path: pending.state for path, pending in self.pending.copy().items()}
        idle = [
            tree.path / path
            for path, state in states.items()
            if is_left_open(state, now_s, nearest_watch(tree, path))
        ]
        if idle:
            message = f"{count(len(idle), 'file')} not taken while open for writing: {idle[0]}"
            yield Problem("still-open", "warning", message, str(tree.path))
        if restless := [
            tree.path / path for path, state in states.items() if state.tries >= RESTLESS_TRIES
        ]:
            message = (
                f"{restless[0]} is rewritten faster than it can be read, so no version is whole"
            )
            yield Problem("never-still", "warning", message, str(tree.path))


def is_numbered(path: str) -> bool:
    name = path.rpartition("/")[2]
    return _NUMBER.search(name.rpartition(".")[0].strip(".") or name) is not None


def _kind_of(path: str) -> str:
    return _NUMBER.sub("0", path)


def _remember(records: dict[K, V], key: K, value: V) -> None:
    records[key] = value
    if len(records) > REMEMBERED_MAX:
        del records[next(iter(records))]
