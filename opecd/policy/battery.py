"""The battery's reserve: how much charge each priority must leave for days without sun.

This follows Huang and Neely's ESA (arXiv:1012.1945). Energy gets a price once the charge is below
the reserve, and a priority stops sending when that price exceeds its value. No forecast is needed.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

from opecd.policy.demand import DAY_S, Fading, faded_span_s

# The reserve is the floor plus the largest of: the deepest discharge seen, with a margin; two days
# of the device's own draw; and a first guess, for a device with no history.
FALL_MARGIN = 1.5
SUNLESS_S = 2 * DAY_S
FIRST_GUESS_PERCENT = 35.0
# The reserve stays this far below full, or surplus solar power would be wasted. Some chargers stop
# early, so "full" means the highest recent charge.
BELOW_FULL_PERCENT = 5.0
FULL_PERCENT = (80.0, 95.0)
FULL_FADES_PERCENT_A_DAY = 0.3
FALL_MEMORY_S = 365 * DAY_S
# A priority's energy use is estimated over this long without sun, or until the battery is empty.
SPELL_S = 7 * DAY_S
# A priority that uses less than the first share of the battery ignores the reserve. From the second
# share on, it must leave the whole reserve.
WEIGHT_SHARES = (0.05, 0.25)
# The charge must change this much before we learn from it, as some gauges report whole percents.
STEP_PERCENT = 4.0
# Routine files wait this long for an unreadable battery. A broken script must not stop them forever.
DOUBT_S = 3 * 3600.0


@dataclass(slots=True)
class BatteryQueue:
    percent: float | None = None  # the last reading
    capacity_j: float | None = None
    doubted_since_s: float | None = None
    # How far below full the battery would be if nothing had been sent, and the deepest of that.
    fall_percent: float = 0.0
    deepest_percent: float = 0.0
    full_percent: float = 0.0
    own_percent_a_s: float = 0.0  # the device's draw with no sun and no sending
    # The time and charge at the last change of STEP_PERCENT, and the energy sent since.
    step_s: float = 0.0
    step_percent: float | None = None
    sent_since_j: float = 0.0
    sent: dict[int, Fading] = field(default_factory=dict)  # joules, by priority
    first_sent_s: float | None = None

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> Self:
        sent = {int(priority): Fading(**one) for priority, one in saved.get("sent", {}).items()}
        nested: dict[str, Any] = {"sent": sent}
        return cls(**saved | nested)

    def note_reading(self, percent: float | None, is_expected: bool, now_s: float) -> bool:
        """True if something was learned that is worth saving."""
        if percent is None:
            begins = self.doubted_since_s is None and (is_expected or self.percent is not None)
            self.doubted_since_s = now_s if begins else self.doubted_since_s
            return begins
        self.percent, self.doubted_since_s = percent, None
        self.full_percent = max(self.full_percent, percent)
        if self.step_percent is not None:
            if abs(self.step_percent - percent) < STEP_PERCENT or now_s <= self.step_s:
                return False
            self._learn(self.step_percent - percent, now_s - self.step_s)
        self.step_s, self.step_percent, self.sent_since_j = now_s, percent, 0.0
        return True

    def note_delivery(self, priority: int, energy_j: float, now_s: float) -> None:
        self.first_sent_s = now_s if self.first_sent_s is None else self.first_sent_s
        self.sent = {p: one for p, one in self.sent.items() if now_s - one.as_of_s < 4 * SPELL_S}
        self.sent.setdefault(priority, Fading()).add(energy_j, now_s, SPELL_S)

    def is_in_doubt(self, now_s: float) -> bool:
        return self.doubted_since_s is not None and now_s < self.doubted_since_s + DOUBT_S

    @property
    def is_read(self) -> bool:
        return self.percent is not None and self.doubted_since_s is None

    @property
    def ceiling_percent(self) -> float:
        return min(max(self.full_percent, FULL_PERCENT[0]), FULL_PERCENT[1]) - BELOW_FULL_PERCENT

    @property
    def sunless_s(self) -> float:
        """How long the device would last from now with no sun and no sending."""
        return (self.percent or 0.0) / self.own_percent_a_s if self.own_percent_a_s else math.inf

    def levels(
        self,
        queued_j: Mapping[int, float],
        floor_percent: float,
        set_percent: float | None,
        now_s: float,
    ) -> dict[int, float]:
        """The charge below which each priority waits. Those that use little energy are left out."""
        priorities = sorted({*queued_j, *self.sent}, reverse=True)
        if not priorities or not self.is_read:
            return {}
        levels, above = {}, 0.0
        for priority in priorities:
            share = above + self._share_of_the_battery(priority, queued_j.get(priority, 0.0), now_s)
            least, most = WEIGHT_SHARES
            weight = min(max((share - least) / (most - least), 0.0), 1.0)
            if set_percent is None:
                reserve = min(
                    floor_percent + self._fall_to_expect() + 100 * above, self.ceiling_percent
                )
            else:  # the owner's figure holds for routine files, however few
                reserve = set_percent
                is_routine = priority <= 0 or (priority == priorities[-1] and len(priorities) > 1)
                weight = 1.0 if is_routine else weight
            if weight and reserve > floor_percent:
                levels[priority] = floor_percent + weight * (reserve - floor_percent)
            above = share
        return levels

    def _fall_to_expect(self) -> float:
        return max(
            FALL_MARGIN * self.deepest_percent,
            self.own_percent_a_s * SUNLESS_S,
            FIRST_GUESS_PERCENT,
        )

    def _share_of_the_battery(self, priority: int, queued_j: float, now_s: float) -> float:
        """The share of the battery that this priority would use in a spell without sun."""
        if not self.capacity_j:
            return 0.0
        power_w = 0.0
        if (sent := self.sent.get(priority)) and self.first_sent_s is not None:
            history_s = faded_span_s(max(now_s - self.first_sent_s, DAY_S), SPELL_S)
            power_w = sent.at(now_s, SPELL_S) / history_s
        spell_s = min(SPELL_S, 100 / self.own_percent_a_s if self.own_percent_a_s else DAY_S)
        return (queued_j + power_w * spell_s) / self.capacity_j

    def _learn(self, fall_percent: float, in_s: float) -> None:
        own_fall = fall_percent - 100 * self.sent_since_j / (self.capacity_j or math.inf)
        self.fall_percent = min(max(self.fall_percent + own_fall, 0.0), 100 - (self.percent or 0.0))
        self.deepest_percent = max(
            self.deepest_percent * math.exp(-in_s / FALL_MEMORY_S), self.fall_percent
        )
        self.own_percent_a_s = max(
            self.own_percent_a_s * math.exp(-in_s / SPELL_S), own_fall / in_s
        )
        faded = self.full_percent - FULL_FADES_PERCENT_A_DAY * in_s / DAY_S
        self.full_percent = max(faded, self.percent or 0.0)
