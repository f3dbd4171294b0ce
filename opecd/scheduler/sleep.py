"""For a device that sleeps: by when it must be awake, for its files to be on time."""

import math
from collections.abc import Iterable, Iterator

from opecd.device.model import DEFAULT_RATE_GUESS
from opecd.policy.accounts import Accounts
from opecd.scheduler.snapshot import Group, LaneLoad

# Booting, and raising a modem with room for one failed try.
GETTING_READY_S = 180.0
AIRTIME_MARGIN = 2.0
OUTAGE_SHARE = 0.1
# An overdue file is worth another wake after a quarter of its window, within these bounds.
OVERDUE_WAKE_S = (300.0, 6 * 3600.0)


def latest_starts(groups: Iterable[Group], accounts: Accounts) -> Iterator[tuple[Group, float]]:
    """Each group with a deadline, and when sending must begin. It may have the slowest link."""
    measured = (
        e.mean for e in accounts.rates.values() if e.is_measured(accounts.as_of_s) and e.mean
    )
    rate, ahead_bytes = min(measured, default=DEFAULT_RATE_GUESS), 0.0
    for group in sorted(group for group in groups if math.isfinite(group.due_s)):
        # What is overdue may be held for weeks, and must not make all else look urgent.
        ahead_bytes += group.size_bytes * (group.due_s > accounts.as_of_s)
        lead_s = min(GETTING_READY_S, group.window_s / 4) + OUTAGE_SHARE * group.window_s
        yield group, group.due_s - lead_s - AIRTIME_MARGIN * ahead_bytes / rate


def wake_by_s(groups: Iterable[Group], accounts: Accounts) -> float:
    now_s, (soonest_s, latest_s) = accounts.as_of_s, OVERDUE_WAKE_S
    return min(
        (
            max(start_s, now_s)
            if group.due_s > now_s
            else now_s + min(max(group.window_s / 4, soonest_s), latest_s)
            for group, start_s in latest_starts(groups, accounts)
        ),
        default=math.inf,
    )


def cannot_wait_s(loads: Iterable[LaneLoad], accounts: Accounts, next_wake_s: float) -> float:
    """The last deadline that a wake at that time would come too late for."""
    starts = latest_starts((group for load in loads for group in load.groups), accounts)
    return max(
        (group.due_s for group, start_s in starts if start_s <= next_wake_s), default=-math.inf
    )
