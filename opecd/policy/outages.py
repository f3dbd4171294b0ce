"""How long this device is without a usable link, and so how early a file must start.

A file that starts some time before its deadline is late if an outage is under way then, and lasts
for the rest of that time. Its margin is the least time that makes this unlikely enough.
"""

import math
from bisect import bisect_left
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, Self

from opecd.policy.batch import chance_of_no_wake_up

# Outages are sorted by length into classes, each twice as long as the one before.
SHORTEST_S, CLASSES = 15.0, 16
# What was seen this long ago counts half as much.
MEMORY_S = 30 * 86400.0
# Time in which nobody looked is taken to have been like the next look, but no more than this.
UNWATCHED_S_MAX = 3 * 3600.0
# The chance of being late that a routine file accepts for what its wait saves: for each byte, and
# for each second of sending that a shared wake-up is worth. It is halved at this priority.
RISK_A_BYTE, RISK_A_SECOND, HALVING_PRIORITY = 2e-9, 0.006, 2
# The next outage will not be just like one that was seen, so each counts as this much longer.
STRETCH = 1.25
# A new device assumes this chance of an outage of up to this length, and takes no risk to share a
# wake-up. It is half as new each time that it has been watched for this long.
FIRST_CHANCE, FIRST_LENGTH_S, NEWNESS_HALVES_S = 0.005, 1800.0, 2 * 86400.0

_LENGTHS_S = tuple(SHORTEST_S * 2**n for n in range(CLASSES))
_MARGINS_S = (0.0, *(SHORTEST_S * 2 ** (n / 4) for n in range(4 * CLASSES)))


@dataclass(slots=True)
class Outages:
    """Only time without free WiFi counts, since files wait only then."""

    watched_s: float = 0.0
    away_s: list[float] = field(default_factory=lambda: [0.0] * CLASSES)  # the total, by class
    looked_s: float | None = None  # the last time that we knew whether a link was usable
    began_s: float | None = None  # of the outage that is under way
    unwatched_s: float = 0.0  # the time before it in which nobody looked

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> Self:
        """A stored ledger may hold figures that are no longer kept."""
        return cls(**{key: saved[key] for key in saved.keys() & cls.__dataclass_fields__})

    def note_usable(self, now_s: float, is_free: bool, kept_looking: bool) -> None:
        passed_s = self._since_last_look_s(now_s, kept_looking)
        if self.began_s is not None:
            # After days of being off or paused, nothing says that the outage went on meanwhile.
            skipped_s = self._since_last_look_s(now_s, True) - passed_s
            self._add_outage(now_s - self.began_s - (passed_s + skipped_s if skipped_s else 0.0))
        elif not is_free:
            self.watched_s += passed_s
        self.looked_s, self.began_s = now_s, None

    def note_away(self, now_s: float, kept_looking: bool) -> None:
        passed_s = self._since_last_look_s(now_s, kept_looking)
        if self.began_s is None:
            self.began_s, self.unwatched_s = now_s, 0.0 if kept_looking else passed_s
            self.watched_s += passed_s if kept_looking else 0.0
        else:
            self.began_s += self._since_last_look_s(now_s, True) - passed_s
        self.looked_s = now_s

    def disregard(self, now_s: float) -> None:
        """What seemed to be an outage says nothing about the coverage."""
        self.looked_s, self.began_s = now_s, None

    def postpone(self, by_s: float) -> None:
        """The clock has jumped ahead, and no time has passed."""
        if self.looked_s is not None:
            self.looked_s += by_s
        if self.began_s is not None:
            self.began_s += by_s

    def margin_s(self, window_s: float, size_bytes: float, priority: int, waking_s: float) -> float:
        """The time to keep back for an outage. A cheap or important file takes less risk.

        `waking_s` is the sending that takes as much energy as waking the modem.
        """
        if not 0 < window_s < math.inf:
            return 0.0
        spared_s = _spared_s(tuple(self.away_s))
        whole = min(bisect_left(_MARGINS_S, window_s), len(_MARGINS_S) - 1)
        newness = math.exp2(-self.watched_s / NEWNESS_HALVES_S)
        unknown_s = min(FIRST_LENGTH_S, window_s / 2)

        def is_enough(n: int) -> bool:
            margin_s = _MARGINS_S[n]
            # Sending at once would be late too if an outage outlasted the whole window.
            risk = (spared_s[whole] - spared_s[n]) / (self.watched_s or math.inf)
            risk += newness * FIRST_CHANCE * max(1 - margin_s / unknown_s, 0.0)
            # A longer margin leaves less time in which to share another file's wake-up.
            unshared = chance_of_no_wake_up(window_s - margin_s) - chance_of_no_wake_up(window_s)
            for_the_wake_up = (1 - newness) * RISK_A_SECOND * waking_s * unshared
            accepted = RISK_A_BYTE * size_bytes + for_the_wake_up
            return risk <= accepted / (1 + max(priority, 0) / HALVING_PRIORITY)

        return min(_MARGINS_S[bisect_left(range(whole), True, key=is_enough)], window_s)

    @property
    def usual_s(self) -> float:
        """The length of outage in which most of the time without a link is spent; 0 if none."""
        total_s, length_s = max(zip(self.away_s, _LENGTHS_S, strict=True))
        return length_s if total_s else 0.0

    def _since_last_look_s(self, now_s: float, kept_looking: bool) -> float:
        passed_s = 0.0 if self.looked_s is None else max(now_s - self.looked_s, 0.0)
        return passed_s if kept_looking else min(passed_s, UNWATCHED_S_MAX)

    def _add_outage(self, length_s: float) -> None:
        if length_s <= 0:
            return
        place = min(max(round(math.log2(length_s / SHORTEST_S)), 0), CLASSES - 1)
        self.away_s[place] += length_s + self.unwatched_s
        self.watched_s += length_s + self.unwatched_s
        if self.watched_s > 2 * MEMORY_S:
            self.watched_s, self.away_s = self.watched_s / 2, [s / 2 for s in self.away_s]


@lru_cache(1)
def _spared_s(away_s: tuple[float, ...]) -> list[float]:
    """For each margin, the watched time at which it would have outlasted an outage under way."""
    classes = [pair for pair in zip(away_s, _LENGTHS_S, strict=True) if pair[0]]
    return [
        sum(total_s * min(margin_s / length_s / STRETCH, 1) for total_s, length_s in classes)
        for margin_s in _MARGINS_S
    ]
