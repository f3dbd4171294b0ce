"""What the battery's reserve means for the files that are queued."""

import math
from collections.abc import Iterable, Mapping, Sequence

from opecd.device.model import Link
from opecd.policy.accounts import Accounts
from opecd.policy.model import Limits
from opecd.scheduler.snapshot import LaneLoad


def reserve_levels(
    loads: Iterable[LaneLoad], links: Sequence[Link], accounts: Accounts, limits: Limits
) -> dict[int, float]:
    """By priority, the charge below which it waits."""
    if not accounts.battery.is_read or accounts.battery_bypassed:
        return {}
    usable = [link for link in links if not link.held] or links
    costs = (link.power_w / rate for link in usable if (rate := accounts.rate(link.radio())))
    joules_a_byte, queued_j = min(costs, default=0.0), dict[int, float]()
    for load in loads:
        size_bytes = sum(group.size_bytes for group in load.groups)
        queued_j[load.lane.priority] = (
            queued_j.get(load.lane.priority, 0.0) + size_bytes * joules_a_byte
        )
    floor, set_percent = limits.battery_floor_percent, limits.battery_reserve_percent
    return accounts.battery.levels(queued_j, floor, set_percent, accounts.as_of_s)


def has_surplus(levels: Mapping[int, float], accounts: Accounts) -> bool:
    """Whether energy is scarce on this device, and its charger now has more than the battery takes."""
    battery = accounts.battery
    return bool(levels) and (battery.percent or -math.inf) >= battery.ceiling_percent + 3
