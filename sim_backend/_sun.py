"""Sunshine for a simulated panel: from a file, or generated."""

import math
import random
from bisect import bisect_right
from dataclasses import dataclass
from pathlib import Path

from opecd.errors import InputError
from opecd.text import excerpt, read_text

FILE_BYTES_MAX = 64_000_000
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
    lines = read_text(path, FILE_BYTES_MAX).lstrip("\ufeff").splitlines()
    rows = [
        (n, [cell.strip(' "') for cell in line.split(",")])
        for n, line in enumerate(lines, 1)
        if line.strip()
    ]
    header = [cell.casefold() for cell in rows[0][1]] if rows else []
    if not {"time_s", "w_per_m2"} <= set(header):
        raise InputError(f"{path}: expected a header with time_s and w_per_m2")
    times_s, values = list[float](), list[float]()
    for number, cells in rows[1:]:
        try:
            time_s, value = (float(cells[header.index(name)]) for name in ("time_s", "w_per_m2"))
        except (ValueError, IndexError):
            raise InputError(
                f'{path}, line {number}: expected two numbers, got "{excerpt(",".join(cells), 60)}"'
            ) from None
        if not (times_s[-1] if times_s else -1) < time_s < math.inf:
            raise InputError(f"{path}, line {number}: time_s must rise from zero or more")
        if not -50 <= value <= W_PER_M2_MAX:  # sensors read a little below zero at night
            raise InputError(f"{path}, line {number}: w_per_m2 must be from 0 to {W_PER_M2_MAX:g}")
        times_s.append(time_s)
        values.append(max(value, 0.0))
    if len(times_s) < 2:
        raise InputError(f"{path}: expected at least two rows")
    return Sun(tuple(times_s), tuple(values))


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
