"""Counts a data plan's bytes in the current billing period, even when the clock is wrong."""

import math
from dataclasses import dataclass, field
from typing import Any, Self

from opecd.model.plans import DataPlan, next_reset
from opecd.model.time import is_real_date
from opecd.policy.demand import DAY_S, Fading, faded_span_s
from opecd.policy.rule import next_debt
from opecd.policy.waste import Waste
from opecd.policy.wire import payload_that_fits

LONGEST_PERIOD_S = 31 * DAY_S
# If the wall clock and elapsed time differ by more than this, the wall clock has jumped.
DRIFT_S = 3600.0

# Files with no deadline leave this share of the cap to those that have one.
SHARE_KEPT_FOR_DEADLINES = 0.5
# The forecast averages use over about the first period, and never over less than the second.
FORECAST_MEMORY_S = 2 * DAY_S
FORECAST_SHORTEST_S = DAY_S / 4


@dataclass(slots=True)
class CapUsage:
    """One plan's account."""

    used_bytes: float = 0
    undated_bytes: float = 0  # the part used while the date was unknown
    dated: bool = False
    resets_at_wall_s: float | None = None
    resets_at_s: float | None = None  # the same moment on the clock that never jumps
    period_s: float = LONGEST_PERIOD_S
    ahead_bytes: float = 0  # the virtual queue: how far use has run ahead of the pace
    waste: dict[str, Waste] = field(default_factory=dict)  # by destination
    unseen_bytes: float = 0  # our own bytes that the kernel's counters have not shown yet
    recent: Fading = field(default_factory=Fading)
    first_used_s: float | None = None
    # In case the wall clock is corrected later: the bytes that may belong to the next period, and
    # the bytes that the last reset cleared.
    movable_bytes: float = 0
    forgiven_bytes: float = 0
    vouched: bool = False  # the date was confirmed by a time server
    boot: str | None = None
    # What each link has used, so that its share can follow it to another plan.
    by_link: dict[str, float] = field(default_factory=dict)
    set_at_wall_s: float | None = None  # when the owner last set the count

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> Self:
        nested: dict[str, Any] = {
            "recent": Fading(**saved.get("recent", {})),
            "waste": {name: Waste(**one) for name, one in saved.get("waste", {}).items()},
        }
        return cls(**saved | nested)

    def spend(self, size_bytes: float, now_s: float = 0.0) -> None:
        """Charge for opecd's own traffic."""
        self._charge(size_bytes, now_s)
        self.unseen_bytes += size_bytes

    def hand_over(self, other: "CapUsage", size_bytes: float, link: str) -> None:
        """Move a link's usage to `other`, because the link now belongs to that data plan."""
        size_bytes = min(size_bytes, self.used_bytes)
        share = size_bytes / self.used_bytes if self.used_bytes else 0.0
        other.used_bytes += size_bytes
        self.used_bytes -= size_bytes
        other.ahead_bytes += share * self.ahead_bytes
        self.ahead_bytes *= 1 - share
        other.by_link[link] = other.by_link.get(link, 0.0) + self.by_link.pop(link, 0.0)

    def set_used(self, size_bytes: float, at_wall_s: float) -> None:
        """Set the count to the operator's figure, unless the figure is from an earlier period."""
        self.set_at_wall_s = at_wall_s
        ends_wall_s = self.resets_at_wall_s
        if not (
            ends_wall_s and is_real_date(at_wall_s) and at_wall_s < ends_wall_s - self.period_s
        ):
            self.used_bytes, self.ahead_bytes = size_bytes, min(self.ahead_bytes, size_bytes)
            self.undated_bytes = self.movable_bytes = self.forgiven_bytes = 0

    def note_counted(self, size_bytes: float, now_s: float) -> None:
        """Charge for bytes that the kernel counted, less our own, which are already charged."""
        ours = min(size_bytes, self.unseen_bytes)
        self.unseen_bytes -= ours
        self._charge(size_bytes - ours, now_s)

    def left_s(self, now_s: float) -> float:
        return self.period_s if self.resets_at_s is None else max(self.resets_at_s - now_s, 1.0)

    def pace(self, plan: DataPlan, now_s: float) -> float:
        """The rate that spreads the cap over the period; lower if a full burst would end it early."""
        if plan.burst_bytes >= plan.cap_bytes:
            return math.inf
        beyond_burst = plan.cap_bytes - self.used_bytes - (plan.burst_bytes - self.ahead_bytes)
        return min(plan.cap_bytes / self.period_s, max(beyond_burst, 0) / self.left_s(now_s))

    def pass_time(self, plan: DataPlan, from_s: float, until_s: float) -> None:
        # Other programs can push usage past the burst. `pace` slows down to make up for the excess.
        self.ahead_bytes = min(self.ahead_bytes, plan.burst_bytes)
        if until_s > from_s:
            in_period_s = min(until_s - from_s, self.left_s(from_s))
            allowed = self.pace(plan, from_s) * in_period_s
            if (after_s := until_s - from_s - in_period_s) > 0:
                allowed += plan.cap_bytes / self.period_s * after_s
            self.ahead_bytes = next_debt(self.ahead_bytes, 0.0, allowed)

    def left_bytes(self, plan: DataPlan) -> float:
        """What files and ordinary heartbeats may still use."""
        return plan.cap_bytes - plan.last_word_bytes - self.used_bytes

    def runs_out_in_s(self, plan: DataPlan, now_s: float) -> float | None:
        """When the cap will be spent at the recent rate; None if it lasts until the reset."""
        left_bytes = self.left_bytes(plan)
        if payload_that_fits(left_bytes) < 0:
            return 0.0
        if self.first_used_s is None or math.isinf(left_bytes):
            return None
        span_s = max(now_s - self.first_used_s, FORECAST_SHORTEST_S)
        rate = self.recent.at(now_s, FORECAST_MEMORY_S) / faded_span_s(span_s, FORECAST_MEMORY_S)
        paced = left_bytes > plan.burst_bytes - self.ahead_bytes
        return None if paced or rate * self.left_s(now_s) <= left_bytes else left_bytes / rate

    def follow_calendar(
        self, plan: DataPlan, now_s: float, wall_s: float, synced: bool, boot: str
    ) -> None:
        """Start a new period once the billing day has really come.

        The calendar is believed when a time server vouches for it, or elapsed time agrees
        with it. Otherwise elapsed time alone ends the period, erring on the late side.
        """
        longest_s = plan.renews_s or LONGEST_PERIOD_S
        # A prepaid plan never resets, but its reserves look one month ahead.
        if math.isinf(longest_s):
            self.boot, self.period_s = boot, LONGEST_PERIOD_S
            self.resets_at_s = self.resets_at_wall_s = None
            return
        if self.resets_at_wall_s is None:
            self.period_s = longest_s
        if self.vouched and boot != self.boot:
            self.movable_bytes = 0  # they were sent before a shutdown of unknown length
        self.boot = boot
        if self.resets_at_s is None or self.resets_at_s > now_s + longest_s:
            self.resets_at_s = now_s + longest_s
        ends_wall_s = self.resets_at_wall_s
        agrees = (
            ends_wall_s is None or abs(ends_wall_s - wall_s - self.resets_at_s + now_s) <= DRIFT_S
        )
        self.dated = is_real_date(wall_s) and (synced or agrees)
        self.vouched = self.dated and synced
        if not self.dated:
            if now_s >= self.resets_at_s + DRIFT_S:
                # Bytes of unknown date may belong to the new period, so they are carried over
                # once. A device that never knows the date would otherwise never start afresh.
                self._begin_period(self.undated_bytes if ends_wall_s else 0)
                self.resets_at_s, self.resets_at_wall_s = now_s + longest_s, None
            return
        if ends_wall_s is not None and wall_s >= ends_wall_s:
            self._begin_period(max(self.undated_bytes, 0 if agrees else self.movable_bytes))
        elif ends_wall_s is not None and wall_s < ends_wall_s - self.period_s - DRIFT_S:
            # A wrong clock caused the last reset, so undo it.
            self.used_bytes += self.forgiven_bytes
            self.forgiven_bytes = 0
        self.undated_bytes = 0
        self.resets_at_wall_s = plan.next_renewal(wall_s)
        self.resets_at_s = now_s + self.resets_at_wall_s - wall_s
        began_wall_s = next_reset(self.resets_at_wall_s - LONGEST_PERIOD_S - DAY_S, plan.reset_day)
        self.period_s = plan.renews_s or self.resets_at_wall_s - began_wall_s

    def _begin_period(self, carried_bytes: float) -> None:
        self.forgiven_bytes = max(self.used_bytes - carried_bytes, 0)
        self.used_bytes = self.undated_bytes = self.movable_bytes = carried_bytes
        self.unseen_bytes, self.waste, self.by_link = 0, {}, {}

    def _charge(self, size_bytes: float, now_s: float) -> None:
        if not size_bytes:
            return
        self.used_bytes += size_bytes
        self.movable_bytes += size_bytes
        self.undated_bytes += 0 if self.dated else size_bytes
        self.ahead_bytes = next_debt(self.ahead_bytes, size_bytes, 0.0)
        self.recent.add(size_bytes, now_s, FORECAST_MEMORY_S)
        if self.first_used_s is None:
            self.first_used_s = now_s
