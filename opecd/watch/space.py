"""How much room a watched card has, and how long that will last."""

import math
import os
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import NamedTuple

from opecd.config.model import Watch
from opecd.model.problems import Problem
from opecd.store.database import StoreUnwritable
from opecd.store.store import Store
from opecd.units import format_duration, format_size

# Forecast only after free space has fallen by this share of what is left. The forecast then reaches
# at most ten times as far as the period that was observed.
EVIDENCE_SHARE = 0.1
WARN_AHEAD_S = 86400.0
WARN_BELOW_SHARE = 0.5
FULL_SHARE = 0.02
FULL_BYTES_MAX = 100_000_000
READINGS_KEPT = 200
SAVE_EVERY_S = 3600.0


class Space(NamedTuple):
    free_bytes: int
    total_bytes: int

    @classmethod
    def of(cls, watch: Watch) -> "Space | None":
        """None if the disk is missing or read-only."""
        try:
            space = os.statvfs(watch.path)
        except OSError:
            return None
        if space.f_flag & os.ST_RDONLY or not space.f_blocks:
            return None
        used_blocks = space.f_blocks - space.f_bfree
        return cls(space.f_bavail * space.f_frsize, (space.f_bavail + used_blocks) * space.f_frsize)

    @property
    def full(self) -> bool:
        return self.free_bytes < min(FULL_SHARE * self.total_bytes, FULL_BYTES_MAX)


class Forecast:
    """Free space over time, noted whenever it has moved by a few percent."""

    def __init__(self, readings: Iterable[tuple[float, Space]] = ()) -> None:
        self.readings = deque(readings, maxlen=READINGS_KEPT)

    def read(self, now_s: float, space: Space) -> bool:
        """Keep the reading if it differs enough from the last one, and return whether it did."""
        last = self.readings[-1][1] if self.readings else None
        if last and last.total_bytes != space.total_bytes:  # another card
            self.readings.clear()
        elif last and abs(last.free_bytes - space.free_bytes) <= space.free_bytes / 50:
            return False
        self.readings.append((now_s, space))
        return True

    def time_left_s(self, now_s: float, space: Space) -> float:
        for then_s, then in reversed(list(self.readings)):
            fall_bytes = then.free_bytes - space.free_bytes
            if (
                then.total_bytes == space.total_bytes
                and fall_bytes > EVIDENCE_SHARE * space.free_bytes
            ):
                return space.free_bytes / fall_bytes * (now_s - then_s)
        return math.inf


class Gauge:
    """A watch's free space. Its readings are saved, so that the forecast works across short wakes."""

    def __init__(self, store: Store, folder: str) -> None:
        self.latest: Space | None = None
        self._store = store
        self._folder = folder
        self._saved_s = -math.inf
        saved = store.settings.get_for("gauges", folder) or ()
        self._forecast = Forecast((at_s, Space(*space)) for at_s, *space in saved)

    def read(self, watch: Watch) -> None:
        self.latest, now_s = Space.of(watch), self._store.timeline.now_s()
        is_news = self.latest and self._forecast.read(now_s, self.latest)
        if is_news and now_s >= self._saved_s + SAVE_EVERY_S:
            self._saved_s = now_s
            readings = [(round(at_s), *space) for at_s, space in self._forecast.readings]
            with suppress(StoreUnwritable), self._store.transaction(durable=False):
                self._store.settings.set_for("gauges", self._folder, readings)

    def problems(self, watch: Watch, can_hang: bool) -> Iterator[Problem]:
        """Thread-safe. A disk that can hang is judged by its latest reading."""
        space = self.latest if can_hang else Space.of(watch)
        if space and can_hang:
            yield from if_full(watch, space)
        if space and not space.full:
            left_s = self._forecast.time_left_s(self._store.timeline.now_s(), space)
            if left_s < WARN_AHEAD_S and space.free_bytes < WARN_BELOW_SHARE * space.total_bytes:
                message = (
                    f"the disk of {watch.path} is filling: {format_size(space.free_bytes)} free, "
                    f"full in about {format_duration(max(left_s, 1))}. {_advice_on_room(watch)}"
                )
                yield Problem("card-filling", "warning", message, str(watch.path))


def if_full(watch: Watch, space: Space | None) -> Iterator[Problem]:
    if space and space.full:
        message = (
            f"the disk of {watch.path} is full: {format_size(space.free_bytes)} free, and no "
            f"time left before recordings fail. {_advice_on_room(watch)}"
        )
        yield Problem("card-full", "error", message, str(watch.path))


def _advice_on_room(watch: Watch) -> str:
    if watch.delete_after:
        return "opecd deletes only what it has sent"
    return 'With after = "delete", files sent from then on would make room'
