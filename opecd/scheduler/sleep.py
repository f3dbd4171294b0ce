"""For a device that sleeps: by when it must be awake, for its files to be on time."""

import math
from collections.abc import Collection, Iterable, Iterator
from typing import NamedTuple, Self

from opecd.model.energy import Limits
from opecd.model.lanes import Group, LaneLoad
from opecd.model.links import DEFAULT_RATE_GUESS, Link
from opecd.policy.accounts import Accounts
from opecd.policy.switching import REST_SHARE
from opecd.policy.urgency import lead_s
from opecd.scheduler.radios import SPARE_SHARE
from opecd.scheduler.snapshot import Snapshot

# Time to boot and switch a modem on, allowing for one failed attempt.
GETTING_READY_S = 180.0
# An overdue file is worth another wake after a quarter of its window, within these bounds.
OVERDUE_WAKE_S = (300.0, 6 * 3600.0)


class Effort(NamedTuple):
    """What sending may take, on the slowest and hungriest of the links."""

    max_rate: float = math.inf
    power_w: float = 0.0
    burst_j: float = math.inf
    budget_w: float = math.inf
    waking_s: float = 0.0

    @classmethod
    def on(cls, links: Collection[Link], limits: Limits, accounts: Accounts) -> Self:
        max_rate = min((link.max_rate for link in links), default=math.inf)
        power_w = max((link.power_w for link in links), default=0.0)
        return cls(
            max_rate, power_w, limits.burst_j, accounts.budget_w(limits), accounts.waking_s(links)
        )

    def time_s(self, airtime_s: float) -> float:
        """The airtime, plus any pauses needed to stay within the energy budget."""
        return max(airtime_s, max(self.power_w * airtime_s - self.burst_j, 0.0) / self.budget_w)


def latest_starts(
    loads: Iterable[LaneLoad], accounts: Accounts, effort: Effort
) -> Iterator[tuple[Group, float]]:
    """Each group with a deadline, and when sending must begin."""
    measured = (
        e.mean for e in accounts.rates.values() if e.is_measured(accounts.as_of_s) and e.mean
    )
    rate, ahead_bytes = min(min(measured, default=DEFAULT_RATE_GUESS), effort.max_rate), 0.0
    groups = ((group, load.lane.priority) for load in loads for group in load.groups)
    for group, priority in sorted(pair for pair in groups if math.isfinite(pair[0].due_s)):
        # What is overdue may be held for weeks, and must not make all else look urgent.
        ahead_bytes += group.size_bytes * (group.due_s > accounts.as_of_s)
        ready_s = min(GETTING_READY_S, group.window_s / 4) + SPARE_SHARE * group.window_s
        margin_s = accounts.outages.margin_s(
            group.window_s, group.file_bytes, priority, effort.waking_s
        )
        needed_s = lead_s(margin_s, ahead_bytes / rate, ready_s, effort.time_s)
        yield group, group.due_s - needed_s


def wake_by_s(
    loads: Iterable[LaneLoad], accounts: Accounts, tried_s: float, effort: Effort
) -> float:
    """When the device must next be awake.

    A file that should have started by the last wake, at `tried_s`, is being held by some limit.
    Waking again at once would not help it.
    """
    soonest_s, latest_s = OVERDUE_WAKE_S

    def wake_s(group: Group, start_s: float) -> float:
        if max(start_s, group.due_s - group.window_s) > tried_s:
            return start_s
        last_chance_s = start_s + REST_SHARE * (group.due_s - start_s)  # a modem has rested by then
        if last_chance_s > tried_s + soonest_s:
            return last_chance_s
        return tried_s + min(max(group.window_s / 4, soonest_s), latest_s)

    wakes_s = (wake_s(*start) for start in latest_starts(loads, accounts, effort))
    return max(min(wakes_s, default=math.inf), accounts.as_of_s)


def cannot_wait_s(snapshot: Snapshot) -> float:
    """The latest deadline that would be missed by waiting for the device's next wake."""
    if (next_wake_s := snapshot.next_wake_s) is None:
        return -math.inf
    effort = Effort.on(snapshot.observation.links, snapshot.limits, snapshot.accounts)
    starts = latest_starts(snapshot.loads, snapshot.accounts, effort)
    return max(
        (group.due_s for group, start_s in starts if start_s <= next_wake_s), default=-math.inf
    )
