"""Learns how much data each priority produces, to predict its need until the plan resets."""

import math
from dataclasses import dataclass
from typing import Any, Self

DAY_S = 86400.0
# Demand follows about this much history: long enough to know a week's rhythm.
MEMORY_S = 10 * DAY_S
# Files that arrive this close together count as one event, called an occasion.
OCCASION_S = 60.0
SHORTEST_HISTORY_S = 1800.0  # a rate of arrivals is never averaged over less than this
# However much WiFi there has been, this share of the demand is expected to miss it.
LEAST_METERED_SHARE = 0.25


@dataclass(slots=True)
class Fading:
    """A sum in which each term loses weight with its age."""

    total: float = 0.0
    as_of_s: float = 0.0

    def at(self, now_s: float, memory_s: float) -> float:
        return self.total * math.exp(-max(now_s - self.as_of_s, 0.0) / memory_s)

    def add(self, amount: float, now_s: float, memory_s: float) -> None:
        self.total, self.as_of_s = self.at(now_s, memory_s) + amount, max(now_s, self.as_of_s)


def faded_span_s(span_s: float, memory_s: float) -> float:
    """What a `Fading` holds after gaining one a second for this long."""
    return -memory_s * math.expm1(-max(span_s, 0.0) / memory_s)


@dataclass(slots=True)
class Demand:
    """One priority's files that may use a metered link, in bytes on the wire."""

    first_s: float
    last_occasion_s: float
    occasions: Fading
    arrived: Fading
    # Bytes delivered, and how many of them needed a metered link. Each pair is (recent, long-term).
    delivered: tuple[Fading, Fading]
    metered: tuple[Fading, Fading]

    @classmethod
    def starting(cls, now_s: float) -> Self:
        return cls(
            now_s, now_s, Fading(1, now_s), Fading(), (Fading(), Fading()), (Fading(), Fading())
        )

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> Self:
        (a, b), (c, d) = ([Fading(**one) for one in saved[key]] for key in ("delivered", "metered"))
        occasions, arrived = Fading(**saved["occasions"]), Fading(**saved["arrived"])
        return cls(saved["first_s"], saved["last_occasion_s"], occasions, arrived, (a, b), (c, d))

    def note_arrival(self, size_bytes: float, at_s: float) -> None:
        if at_s - self.last_occasion_s >= OCCASION_S:
            self.last_occasion_s = at_s
            self.occasions.add(1, at_s, MEMORY_S)
        self.arrived.add(size_bytes, at_s, MEMORY_S)

    def note_delivery(self, size_bytes: float, needed_metered: bool, now_s: float) -> None:
        for n, memory_s in enumerate((DAY_S / 4, MEMORY_S)):
            self.delivered[n].add(size_bytes, now_s, memory_s)
            self.metered[n].add(size_bytes * needed_metered, now_s, memory_s)

    @property
    def usual_bytes(self) -> float:
        """The mean size of one occasion."""
        return self.arrived.total / self.occasions.total if self.occasions.total else 0.0

    def evidence(self, now_s: float) -> float:
        return self.occasions.at(now_s, MEMORY_S)

    def expected_bytes(self, now_s: float, within_s: float, spare_bytes_max: float) -> float:
        """A generous estimate of the bytes that will need a metered link within `within_s`."""
        seen = self.evidence(now_s)
        if not self.occasions.total or not seen:
            return 0.0
        size_bytes = self.usual_bytes
        history_s = faded_span_s(max(now_s - self.first_s, SHORTEST_HISTORY_S), MEMORY_S)
        # The first occasion only starts the clock.
        since_first = max(seen - math.exp(-max(now_s - self.first_s, 0.0) / MEMORY_S), 0.0)
        coming = (since_first + math.sqrt(since_first)) * within_s / history_s
        coming *= self._metered_share()
        # Allow two standard deviations above the mean, plus two unexpected occasions.
        spare_bytes = min(2 * size_bytes * min(seen, 1.0), spare_bytes_max)
        return size_bytes * (coming + 2 * math.sqrt(coming)) + spare_bytes

    def _metered_share(self) -> float:
        """The higher of the recent and long-term shares, so that losing WiFi is noticed quickly."""
        pairs = zip(self.metered, self.delivered, strict=True)
        return max(LEAST_METERED_SHARE, *(m.total / d.total if d.total else 1.0 for m, d in pairs))
