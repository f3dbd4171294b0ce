"""How much of a data plan is held for files of higher priority, queued or still to come."""

import math
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

from opecd.model.lanes import LAST_WORD_PRIORITY, LaneLoad
from opecd.model.plans import DataPlan
from opecd.policy.accounts import Accounts
from opecd.policy.demand import DAY_S
from opecd.policy.wire import wire_bytes
from opecd.scheduler.snapshot import Abilities

# A configured priority gets these shares of the cap and burst, until its real demand is known.
UNSEEN_SHARE = 0.1
UNSEEN_BURST_SHARE = 0.3
UNSEEN_OCCASIONS = 3
# Demand seen for under a day, or only a few times, is uncertain and may hold at most this share.
EARLY_SHARE_MAX = 0.75
# Each priority holds enough of the burst for this long a demand. Together they hold at most
# BURST_SHARE_MAX.
BURST_HELD_S = 3600.0
BURST_SHARE_MAX = 0.5


class Hold(NamedTuple):
    cap_bytes: float
    burst_bytes: float


class _Queued(NamedTuple):
    """One priority's files that are due before the reset."""

    size_bytes: float  # on the wire, of those that the plan can take
    refused_bytes: float  # the smallest file that the plan cannot take


class Room(NamedTuple):
    """What one priority may use of a plan, on the wire."""

    cap_left_bytes: float
    unreserved_bytes: float
    burst_bytes: float  # the most that the pace ever allows it at once
    paced_bytes: float  # and what it allows now


def holds(
    plan: DataPlan,
    accounts: Accounts,
    loads: Iterable[LaneLoad],
    configured: Collection[int],
    destinations: Mapping[str, Abilities],
) -> dict[int, Hold]:
    """What each priority but the lowest keeps from those below it."""
    if math.isinf(plan.cap_bytes):
        return {}
    loads = [load for load in loads if not (load.lane.wifi_only or load.lane.backfill)]
    priorities = sorted({*configured, *accounts.demand, *(load.lane.priority for load in loads)})
    held: dict[int, Hold] = {}
    for priority in reversed(priorities[1:]):
        own = (load for load in loads if load.lane.priority == priority)
        queued = _queued(
            own, room_for(priority, plan, accounts, held), plan, accounts, destinations
        )
        coming, soon = _expected(priority, plan, accounts, priority in configured, queued)
        held[priority] = Hold(coming + queued.size_bytes, soon + queued.size_bytes)
    return dict(reversed(held.items()))


def _queued(
    loads: Iterable[LaneLoad],
    room: Room,
    plan: DataPlan,
    accounts: Accounts,
    destinations: Mapping[str, Abilities],
) -> _Queued:
    resets_s = accounts.as_of_s + accounts.cap_of(plan.name).left_s(accounts.as_of_s)
    size_bytes, refused_bytes = 0.0, math.inf
    for load in loads:
        uncut_bytes = destinations.get(load.lane.destination, Abilities()).chunk_bytes
        for group in load.groups:
            if group.due_s >= resets_s or group.file_bytes > load.lane.cellular_max_bytes:
                continue
            file_bytes = wire_bytes(group.file_bytes)
            at_once_bytes = wire_bytes(min(group.file_bytes, uncut_bytes))
            if file_bytes > room.cap_left_bytes or at_once_bytes > room.burst_bytes:
                refused_bytes = min(refused_bytes, group.file_bytes)
            else:
                size_bytes += group.files * file_bytes
    return _Queued(size_bytes, refused_bytes)


def _expected(
    priority: int, plan: DataPlan, accounts: Accounts, is_configured: bool, queued: _Queued
) -> tuple[float, float]:
    """The bytes expected at this priority: until the reset, and within BURST_HELD_S."""
    now_s, cap = accounts.as_of_s, accounts.cap_of(plan.name)
    left_s = cap.left_s(now_s)
    kept_bytes = UNSEEN_SHARE * plan.cap_bytes * math.sqrt(left_s / cap.period_s)
    coming = soon = seen = 0.0
    if demand := accounts.demand.get(priority):
        coming, seen = demand.expected_bytes(now_s, left_s, kept_bytes), demand.evidence(now_s)
        soon = demand.expected_bytes(now_s, min(BURST_HELD_S, left_s), kept_bytes)
        if now_s - demand.first_s < DAY_S or seen < UNSEEN_OCCASIONS:
            coming = min(coming, EARLY_SHARE_MAX * plan.cap_bytes)
        if demand.usual_bytes >= queued.refused_bytes / 2:  # most of it could not go either
            coming = min(coming, kept_bytes, (plan.cap_bytes - cap.used_bytes) / 2)
    if is_configured:
        unseen = UNSEEN_OCCASIONS / (UNSEEN_OCCASIONS + seen)
        coming = max(coming, unseen * kept_bytes)
        soon = max(soon, unseen * min(UNSEEN_BURST_SHARE * plan.burst_bytes, kept_bytes))
    return max(coming, 0.0), soon


def room_for(priority: int, plan: DataPlan, accounts: Accounts, held: Mapping[int, Hold]) -> Room:
    cap = accounts.cap_of(plan.name)
    above = [hold for other, hold in held.items() if other > priority]
    last_word_bytes = plan.last_word_bytes if priority < LAST_WORD_PRIORITY else 0
    left_bytes = max(plan.cap_bytes - last_word_bytes - cap.used_bytes, 0)
    kept_bytes = min(sum(hold.burst_bytes for hold in above), BURST_SHARE_MAX * plan.burst_bytes)
    burst_bytes = plan.burst_bytes - kept_bytes
    unreserved_bytes = left_bytes - sum(hold.cap_bytes for hold in above)
    return Room(left_bytes, unreserved_bytes, burst_bytes, burst_bytes - cap.ahead_bytes)
