"""On-demand links: what using one would cost, and when to switch it on or off."""

import math
from collections.abc import Iterable

from opecd.model.links import Link
from opecd.model.reasons import Reason
from opecd.policy.decide import start_energy_j
from opecd.policy.decision import Due
from opecd.policy.switching import FIRST_REST_S, SwitchState
from opecd.policy.urgency import lead_s
from opecd.scheduler.constraints import Offer, whatever_the_link
from opecd.scheduler.snapshot import Snapshot

# Sending ends this long before the energy would run out, since stopping takes a moment.
STOPPING_S = 0.25
# An idle link stays on this long, in case another file follows.
LINGER_S = 5.0
# Where `idle_power` is not given. A modem that is worth switching draws at least this.
ASSUMED_IDLE_W = 0.1
KEPT_UP_S_MAX = 600.0
# With the default V, the rule starts with about this share of a window to spare.
SPARE_SHARE = 0.07
# If switching a link on is reported to have failed, give up after this long.
SWITCH_FAILS_IN_S = 2.0
_ON_ITS_WAY_UP = (Reason.NO_CARRIER, Reason.NO_ADDRESS, Reason.NO_ROUTE, Reason.CONNECTING)


def switch_of(link: Link, snapshot: Snapshot) -> SwitchState | None:
    if link.switch is None:
        return None
    return snapshot.accounts.switches.get(link.switch) or SwitchState(link.metered)


def is_off(link: Link, snapshot: Snapshot) -> bool:
    switch = switch_of(link, snapshot)
    return switch is not None and link.held is Reason.STANDBY and not switch.on_in_boot


def is_coming_up(link: Link, snapshot: Snapshot) -> bool:
    switch = switch_of(link, snapshot)
    return bool(switch and switch.on_in_boot and link.held and link.held is not Reason.ROAMING)


def offer(link: Link, snapshot: Snapshot, backlog_bytes: float) -> Offer:
    accounts, limits, links = snapshot.accounts, snapshot.limits, snapshot.observation.links
    radio, switch = link.radio(), switch_of(link, snapshot)
    if switch and is_off(link, snapshot):
        resting = link.metered and _own_rest_left_s(link, switch, snapshot)
        radio = radio._replace(
            held=Reason.NO_COVERAGE if resting else None,
            wake_j=link.wake_j + link.power_w * switch.connect_s,
            tail_s=0.0,
        )
    elif is_coming_up(link, snapshot):
        radio = radio._replace(held=Reason.RAISING)
    ready_s = 0.0
    if link.metered:
        scans = (switch_of(k, snapshot) for k in links if not k.metered and k.held)
        ready_s = max((scan.patience_s for scan in scans if scan), default=0.0)
    # Count the time to connect even once the link is up. Otherwise the deadline that switched it on
    # would stop looking urgent.
    if switch and (switch.on_in_boot or link.held):
        ready_s += switch.connect_s
    if ready_s:
        radio = radio._replace(connect_s=ready_s)
    # The links that we keep up meanwhile draw on the same budget.
    load_w = background_load_w(snapshot, but=link)
    loaded = radio._replace(power_w=radio.power_w + load_w) if load_w else radio
    slot_s = snapshot.policy.slot_s
    # Once connecting has been paid for, any sending is better than switching off again.
    is_paid_for = switch and switch.on_in_boot and not switch.was_used
    start_j = start_energy_j(radio, 0 if is_paid_for else backlog_bytes, accounts, limits, slot_s)
    return Offer(
        link,
        radio,
        max(start_j, cold_start_j(link, snapshot)),
        accounts.affordable_s(loaded, limits) - min(STOPPING_S, slot_s / 4),
        link.name != snapshot.busy and any(_may_connect(k, snapshot) for k in links),
    )


def cold_start_j(link: Link, snapshot: Snapshot) -> float:
    """The energy to save up for a modem's long try, or a tight budget would cut every one short."""
    switch = switch_of(link, snapshot)
    if not (switch and switch.is_due_a_cold_start and is_off(link, snapshot)):
        return -math.inf
    net_w = link.power_w - snapshot.accounts.budget_w(snapshot.limits)
    return min(net_w * switch.patience_s, snapshot.limits.burst_j)


def background_load_w(snapshot: Snapshot, but: Link | None) -> float:
    """The power drawn by links that we switched on, while they connect or idle."""
    return sum(
        link.power_w if link.held else link.idle_power_w
        for link in snapshot.observation.links
        if link is not but and (switch := switch_of(link, snapshot)) and switch.on_in_boot
    )


def _may_connect(link: Link, snapshot: Snapshot) -> bool:
    waking = snapshot.just_woke and link.kind == "wifi" and link.held in _ON_ITS_WAY_UP
    return waking or (not link.metered and is_coming_up(link, snapshot))


def rest_left_s(link: Link, snapshot: Snapshot) -> float:
    """How long a link must stay off. WiFi scans are spaced to use a small part of the budget."""
    switch = switch_of(link, snapshot)
    if switch is None or not is_off(link, snapshot):
        return 0.0
    paid_in_s = 0.0
    if switch.failures and not link.metered:
        paid_in_s = 4 * _scan_paid_in_s(link, switch, snapshot) - switch.since_s(snapshot.now_s)
    return max(_own_rest_left_s(link, switch, snapshot), paid_in_s)


def _own_rest_left_s(link: Link, switch: SwitchState, snapshot: Snapshot) -> float:
    """The rest after a try, cut short for the first deadline that the link could still meet."""
    rate, now_s = snapshot.accounts.rate(link.radio()) or math.inf, snapshot.now_s
    starts_s = (group.due_s - group.size_bytes / rate for group in snapshot.meterable_groups)
    at_stake_s = min((s for s in starts_s if s > now_s + switch.connect_s), default=math.inf)
    # An outage that we run into is half over on average.
    left_s = switch.rest_left_s(now_s, at_stake_s, snapshot.accounts.outages.usual_s / 2)
    is_last_wake = at_stake_s < (snapshot.next_wake_s or -math.inf)
    if link.metered and is_last_wake:
        return max(min(left_s, FIRST_REST_S - switch.since_s(now_s)), 0.0)
    return left_s


def _scan_paid_in_s(link: Link, switch: SwitchState, snapshot: Snapshot) -> float:
    return link.power_w * switch.patience_s / snapshot.accounts.budget_w(snapshot.limits)


def deserves_a_scan(wifi: Link, before: Link, snapshot: Snapshot) -> bool:
    """Whether to switch WiFi on and scan, before using the metered link `before`."""
    switch, other = switch_of(wifi, snapshot), switch_of(before, snapshot)
    if (
        switch is None
        or wifi.metered
        or before.name == snapshot.busy
        or (other and other.on_in_boot)
    ):
        return False
    # Trust the last WiFi scan until the budget has repaid its energy. Otherwise scans would use the
    # whole budget.
    holds_s = FIRST_REST_S + 2 * _scan_paid_in_s(wifi, switch, snapshot)
    return is_off(wifi, snapshot) and switch.since_s(snapshot.now_s) > holds_s


def wanted_at_s(due: Due, snapshot: Snapshot) -> float:
    """When the rule is expected to start on a small file."""
    return due.at_s - lead_s(due.margin_s, 0.0, snapshot.policy.slot_s + SPARE_SHARE * due.window_s)


def off_in_s(link: Link, snapshot: Snapshot, due: Iterable[Due]) -> float:
    """How soon to switch off an unused link. `due` lists the deadlines that may need it next."""
    switch, accounts, now_s = switch_of(link, snapshot), snapshot.accounts, snapshot.now_s
    if switch is None or not switch.on_in_boot:
        return math.inf
    if whatever_the_link(snapshot, None) or link.held is Reason.ROAMING:
        return 0.0
    idle_w = link.idle_power_w or ASSUMED_IDLE_W
    net_w = background_load_w(snapshot, but=None) - accounts.budget_w(snapshot.limits)
    room_j = snapshot.limits.burst_j - accounts.debt_j
    affordable_s = room_j / net_w - STOPPING_S if net_w > 0 else math.inf
    if link.held:
        failed = link.held is Reason.STANDBY and any(
            problem.code == "switch-failed" for problem in snapshot.observation.problems
        )
        patience_s = SWITCH_FAILS_IN_S if failed else switch.patience_s
        return min(patience_s - switch.since_s(now_s), affordable_s)
    idle_s = min(accounts.idle_s(link.radio()), switch.since_s(now_s))
    break_even_s = min(link.power_w * switch.connect_s / idle_w, KEPT_UP_S_MAX)
    wanted_s = min((snapshot.next_retry_s, *(wanted_at_s(d, snapshot) for d in due)))
    soon = snapshot.next_wake_s is None and idle_s + wanted_s - now_s < break_even_s
    return min((break_even_s if soon else LINGER_S) - idle_s, affordable_s)
