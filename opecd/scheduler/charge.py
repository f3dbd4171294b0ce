"""What the battery's reserve means for the files that are queued."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

from opecd.model.energy import Limits
from opecd.model.lanes import LaneLoad
from opecd.model.links import Link, Radio
from opecd.policy.accounts import BATTERY_MARGIN_PERCENT, Accounts
from opecd.policy.decide import start_energy_j
from opecd.policy.demand import DAY_S
from opecd.scheduler.snapshot import Snapshot

# This much sending makes a modem's wake-up a few percent of the energy, instead of a third.
THRIFTY_SENDING_S = 120.0


def reserve_levels(
    loads: Iterable[LaneLoad], links: Sequence[Link], accounts: Accounts, limits: Limits
) -> dict[int, float]:
    """By priority, the charge below which it waits."""
    if not accounts.battery.is_read or accounts.battery_bypassed:
        return {}
    usable = [link for link in links if not link.held] or links
    costs = (link.power_w / rate for link in usable if (rate := accounts.rate(link.radio())))
    joules_a_byte, queued_j = min(costs, default=0.0), defaultdict[int, float](float)
    for load in (load for load in loads if not load.lane.is_last_word):
        size_bytes = sum(group.size_bytes for group in load.groups)
        queued_j[load.lane.priority] += size_bytes * joules_a_byte
    floor, set_percent = limits.battery_floor_percent, limits.battery_reserve_percent
    return accounts.battery.levels(queued_j, floor, set_percent, accounts.as_of_s)


def thrifty_start_j(snapshot: Snapshot, radio: Radio, priority: int) -> float:
    """The energy needed before these files may wake a radio, while the battery has a reserve."""
    ahead = (load for load in snapshot.loads if load.lane.priority >= priority)
    size_bytes = sum(group.size_bytes for load in ahead for group in load.groups)
    accounts, limits, slot_s = snapshot.accounts, snapshot.limits, snapshot.policy.slot_s
    return start_energy_j(radio, size_bytes, accounts, limits, slot_s, THRIFTY_SENDING_S)


def has_surplus(levels: Mapping[int, float], accounts: Accounts) -> bool:
    """Whether the battery has a reserve and is nearly full, so that charging power is going unused."""
    battery = accounts.battery
    return bool(levels) and (battery.percent or -math.inf) >= battery.ceiling_percent + 3


def nears_the_floor(accounts: Accounts, limits: Limits) -> bool:
    """Whether the battery is about to stop all sending, perhaps for days.

    One that lasts less than a day, as a laptop's does, will soon be charged.
    """
    battery, floor = accounts.battery, limits.battery_floor_percent
    lasts_for_days = 0 < battery.own_percent_a_s * DAY_S < 100
    if not (floor and battery.is_read and lasts_for_days) or accounts.battery_bypassed:
        return False
    return (battery.percent or 0.0) < min(floor + BATTERY_MARGIN_PERCENT, battery.step_percent or 0)
