"""What the battery's reserve means for the files that are queued."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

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


def is_best_spent_now(snapshot: Snapshot) -> bool:
    """Whether to send at once, because the battery is nearly full or will soon be too low.

    A battery may fill, or reach a high reserve, every day. So those two count only where no WiFi is
    expected, or they would move each day's files to cellular.
    """
    battery, floor = snapshot.accounts.battery, snapshot.limits.battery_floor_percent
    if battery.percent is None or not battery.is_read or snapshot.accounts.battery_bypassed:
        return False
    stop_percent = max(snapshot.reserve_levels.values(), default=floor)
    if not (snapshot.reserve_levels and _expects_no_wifi(snapshot)):
        stop_percent = min(stop_percent, floor + 2 * BATTERY_MARGIN_PERCENT)
    elif battery.percent >= battery.ceiling_percent + 3:
        return True
    # A battery that lasts less than a day, as a laptop's does, will soon be charged.
    lasts_for_days = 0 < battery.own_percent_a_s * DAY_S < 100
    near_percent = min(stop_percent + BATTERY_MARGIN_PERCENT, battery.step_percent or 0)
    is_falling_to_it = bool(stop_percent) and battery.percent < near_percent
    return lasts_for_days and is_falling_to_it and _is_worth_a_wake_up(snapshot)


def _is_worth_a_wake_up(snapshot: Snapshot) -> bool:
    """Otherwise each small file would wake the modem, just when the charge is short."""
    accounts = snapshot.accounts
    modems = [link for link in snapshot.observation.links if link.metered]
    rate = max((accounts.rate(link.radio()) or 0 for link in modems), default=0)
    size_bytes = sum(group.size_bytes for group in snapshot.meterable_groups)
    return snapshot.busy is not None or size_bytes >= rate * accounts.waking_s(modems)


def _expects_no_wifi(snapshot: Snapshot) -> bool:
    """Whether the device has no WiFi, or is unlikely to find any for a file of the usual size."""
    file_bytes = snapshot.size_bytes / max(snapshot.files, 1)
    has_none = all(link.metered for link in snapshot.observation.links)
    return has_none or snapshot.accounts.habits.doubt(file_bytes) > 1 / 2
