"""Looks at files that take longer than a round. They take turns, so that small files can pass."""

from collections.abc import Callable, Hashable
from typing import NamedTuple

from opecd.steps import Steps, advance
from opecd.watch.tracker import Pending, Tracker


class _Look(NamedTuple):
    size_bytes: int
    pending: Pending
    steps: Steps[None]
    put_off: dict[Hashable, Callable[[], None]]


class Looks:
    def __init__(self, tracker: Tracker) -> None:
        self._pending = tracker.pending
        self._unfinished: dict[str, _Look] = {}

    def paths(self) -> list[str]:
        """The files that are being read. Thread-safe."""
        return list(self._unfinished.copy())

    def admits(self, path: str, size_of: Callable[[str], int]) -> bool:
        """A look may begin if it is much shorter than the unfinished ones, which keeps those few."""
        if not self._unfinished:
            return True
        smallest_bytes = min(look.size_bytes for look in self._unfinished.values())
        return path not in self._unfinished and 2 * size_of(path) < smallest_bytes

    def begin(
        self,
        path: str,
        steps: Steps[None],
        size_of: Callable[[str], int],
        is_time_up: Callable[[], bool],
    ) -> None:
        pending = self._pending[path]
        if not advance(steps, is_time_up):
            self._unfinished[path] = _Look(max(size_of(path), 1), pending, steps, {})

    def go_on(self, is_time_up: Callable[[], bool]) -> None:
        """Give a turn to the shortest unfinished look."""
        for path, look in list(self._unfinished.items()):
            if self._pending.get(path) is not look.pending:  # it was renamed or erased
                self._end(path)
        if self._unfinished:
            path = min(self._unfinished, key=lambda path: self._unfinished[path].size_bytes)
            if advance(self._unfinished[path].steps, is_time_up):
                self._end(path)

    def put_off(self, path: str, key: Hashable, notice: Callable[[], None]) -> bool:
        """If the file is being read, call `notice` afterwards, since the version may lack a change.

        Calls with the same key are made once.
        """
        if look := self._unfinished.get(path):
            look.put_off.pop(key, None)
            look.put_off[key] = notice
        return look is not None

    def abandon(self) -> None:
        for path in self.paths():
            self._end(path)

    def _end(self, path: str) -> None:
        look = self._unfinished.pop(path)
        look.steps.close()
        for notice in look.put_off.values():
            notice()
