"""The gatherer goes by the uptime, since the queue's timeline jumps ahead once the date is known."""

from opecd.store.settings import Timeline


class Uptime:
    def __init__(self, timeline: Timeline) -> None:
        self.now_s = timeline.clock.uptime_s
        self._timeline = timeline

    def from_timeline(self, time_s: float) -> float:
        return time_s - self._offset_s()

    def to_timeline(self, uptime_s: float) -> float:
        return uptime_s + self._offset_s()

    def _offset_s(self) -> float:
        return self._timeline.now_s() - self.now_s()
