"""Sunshine for a simulated panel: from a file, or generated."""

import math
import random
from bisect import bisect_right
from dataclasses import dataclass
from pathlib import Path

from opecd.errors import InputError
from sim_backend.csv_table import TIME, read_columns

FULL_SUN_W_PER_M2 = 1000.0
W_PER_M2_MAX = 2000.0
HOUR_S = 3600.0


@dataclass(frozen=True)
class Sun:
    """Each value holds until the next row's time. After the last row it begins again."""

    times_s: tuple[float, ...]
    w_per_m2: tuple[float, ...]
    from_s: float = 0.0

    @property
    def length_s(self) -> float:
        return 2 * self.times_s[-1] - self.times_s[-2]

    def share_at(self, time_s: float) -> tuple[float, float]:
        """The share of the panel's rated power, and for how long that holds."""
        at_s = (self.from_s + time_s) % self.length_s
        row = bisect_right(self.times_s, at_s)
        until_s = self.times_s[row] if row < len(self.times_s) else self.length_s
        return self.w_per_m2[row - 1] / FULL_SUN_W_PER_M2, until_s - at_s


def read_sun(path: Path) -> Sun:
    times_s, values = read_columns(path, (TIME, "w_per_m2"), signed=True)
    if len(times_s) < 2:
        raise InputError(f"{path}: expected at least two rows")
    for time_s, value in zip(times_s, values, strict=True):
        if not -50 <= value <= W_PER_M2_MAX:  # sensors read a little below zero at night
            raise InputError(
                f"{path}: w_per_m2 must be from 0 to {W_PER_M2_MAX:g}, but is {value:g} at {time_s:.0f} s"
            )
    return Sun(tuple(times_s), tuple(max(value, 0.0) for value in values))


def winter_sun(days: int) -> Sun:
    """Ten hours of low sun a day. Cloud, once there, tends to stay."""
    luck, is_cloudy, values = random.Random(12), False, list[float]()
    for _ in range(days):
        is_cloudy = luck.random() < (0.55 if is_cloudy else 0.25)
        clearness = luck.uniform(0.2, 0.5) if is_cloudy else luck.uniform(0.75, 1.0)
        values += (
            580 * clearness * max(math.cos((hour - 11.5) * math.pi / 10), 0) * (6 < hour < 17)
            for hour in range(24)
        )
    return Sun(tuple(hour * HOUR_S for hour in range(len(values))), tuple(values))
