"""Counts of files that were erased before being sent, or refused by `add`.

A recorder erases its oldest file first, which is also the next in the queue. So while a folder
loses files, its newest go first: they have the longest to live.
"""

from typing import NamedTuple

from opecd.store.queue import Queue
from opecd.store.settings import Settings, Timeline

# Losses are over once there has been none for this long, or for a few of their usual gaps.
QUIET_S_MIN = 3600.0
QUIET_GAPS = 3
REPORTED_FOR_S = 86400.0


class Loss(NamedTuple):
    files: int
    last_name: str
    last_s: float
    over_at_s: float


class Refusal(NamedTuple):
    times: int
    last_s: float
    size_bytes: int
    why: str


class Losses:
    """Methods that write expect the caller's transaction."""

    def __init__(self, settings: Settings, timeline: Timeline, queue: Queue) -> None:
        self._settings = settings
        self._now_s = timeline.now_s
        self._queue = queue

    def recent(self) -> dict[str, Loss]:
        """The losses that are still reported, by folder."""
        stored = {key: Loss(*loss) for key, loss in (self._settings.get("losses") or {}).items()}
        return {
            folder: loss
            for folder, loss in stored.items()
            if self._now_s() < max(loss.last_s + REPORTED_FOR_S, loss.over_at_s)
        }

    def losing_folders(self) -> set[str]:
        return {folder for folder, loss in self.recent().items() if self._now_s() < loss.over_at_s}

    def count(self, folder: str, name: str) -> None:
        now_s, losses = self._now_s(), self.recent()
        before = losses.get(folder, Loss(0, name, now_s, now_s))
        if before.over_at_s <= now_s:
            self._queue.set_order(folder, newest_first=True)
        over_at_s = now_s + max(QUIET_S_MIN, QUIET_GAPS * (now_s - before.last_s))
        losses[folder] = Loss(before.files + 1, name, now_s, max(over_at_s, before.over_at_s))
        self._settings.set("losses", losses)

    def last_refusal(self) -> Refusal | None:
        stored = self._settings.get("refused")
        refusal = Refusal(*stored) if stored else None
        return refusal if refusal and self._now_s() < refusal.last_s + REPORTED_FOR_S else None

    def refused(self, size_bytes: int, why: str) -> None:
        before = self.last_refusal()
        times = before.times + 1 if before else 1
        self._settings.set("refused", Refusal(times, self._now_s(), size_bytes, why))
