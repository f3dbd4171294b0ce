"""How much of a data plan is held for files of higher priority, queued or still to come."""

import math
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

from opecd.policy.accounts import Accounts
from opecd.policy.cap import DataPlan, payload_that_fits, wire_bytes
from opecd.policy.demand import DAY_S
from opecd.scheduler.snapshot import LaneLoad

# A configured priority is held these shares of the cap and burst, until its own files say better.
UNSEEN_SHARE = 0.1
UNSEEN_BURST_SHARE = 0.3
UNSEEN_OCCASIONS = 3
# A pace seen for less than a day, or a few times, is a poor guide, so it may not claim the whole plan.
EARLY_SHARE_MAX = 0.75
# Of the burst, a priority is held this long a stretch of its demand; all together, this share.
BURST_HELD_S = 3600.0
BURST_SHARE_MAX = 0.5


class Hold(NamedTuple):
    cap_bytes: float
    burst_bytes: float


class Room(NamedTuple):
    """What one priority may use of a plan, on the wire."""

    cap_left_bytes: float
    unreserved_bytes: float
    burst_bytes: float  # the most that the pace ever allows it at once
    paced_bytes: float  # and what it allows now


def holds(
    plan: DataPlan, accounts: Accounts, loads: Iterable[LaneLoad], configured: Collection[int]
) -> dict[int, Hold]:
    """What each priority but the lowest keeps from those below it."""
    now_s, cap = accounts.as_of_s, accounts.cap_of(plan.name)
    loads = [load for load in loads if not (load.lane.wifi_only or load.lane.backfill)]
    priorities = sorted({*configured, *accounts.demand, *(load.lane.priority for load in loads)})
    if math.isinf(plan.cap_bytes):
        return {}
    left_s, fits_bytes = cap.left_s(now_s), payload_that_fits(plan.cap_bytes - cap.used_bytes)
    kept_bytes = UNSEEN_SHARE * plan.cap_bytes * math.sqrt(left_s / cap.period_s)
    held = {}
    for priority in priorities[1:]:
        coming = soon = seen = 0.0
        if demand := accounts.demand.get(priority):
            coming, seen = demand.expected_bytes(now_s, left_s, kept_bytes), demand.evidence(now_s)
            soon = demand.expected_bytes(now_s, min(BURST_HELD_S, left_s), kept_bytes)
            if now_s - demand.first_s < DAY_S or seen < UNSEEN_OCCASIONS:
                coming = min(coming, EARLY_SHARE_MAX * plan.cap_bytes)
        if priority in configured:
            unseen = UNSEEN_OCCASIONS / (UNSEEN_OCCASIONS + seen)
            coming = max(coming, unseen * kept_bytes)
            soon = max(soon, unseen * min(UNSEEN_BURST_SHARE * plan.burst_bytes, kept_bytes))
        queued = sum(
            group.files * wire_bytes(group.file_bytes)
            for load in loads
            if load.lane.priority == priority
            for group in load.groups
            if group.due_s < now_s + left_s
            and group.file_bytes <= min(fits_bytes, load.lane.cellular_max_bytes)
        )
        held[priority] = Hold(coming + queued, soon + queued)
    return held


def room_for(priority: int, plan: DataPlan, accounts: Accounts, held: Mapping[int, Hold]) -> Room:
    cap = accounts.cap_of(plan.name)
    above = [hold for other, hold in held.items() if other > priority]
    left_bytes = max(plan.cap_bytes - cap.used_bytes, 0)
    kept_bytes = min(sum(hold.burst_bytes for hold in above), BURST_SHARE_MAX * plan.burst_bytes)
    burst_bytes = plan.burst_bytes - kept_bytes
    unreserved_bytes = left_bytes - sum(hold.cap_bytes for hold in above)
    return Room(left_bytes, unreserved_bytes, burst_bytes, burst_bytes - cap.ahead_bytes)
