"""The table of constraints that keep files off a link. It also gives the reason for each wait."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from opecd.model.lanes import Cargo, Lane
from opecd.model.links import Link, Radio
from opecd.model.plans import DataPlan
from opecd.model.reasons import Reason
from opecd.policy.accounts import sending_time_s
from opecd.policy.cap import SHARE_KEPT_FOR_DEADLINES
from opecd.policy.urgency import CONNECT_TIMES, lead_s
from opecd.policy.waste import Waste
from opecd.policy.wire import WIRE_OVERHEAD, payload_that_fits
from opecd.scheduler.reserve import Room
from opecd.scheduler.snapshot import Abilities, PathState, Snapshot, Spent
from opecd.scheduler.waits import NO_FILE, WITH_A_DEADLINE, Rule

# A chunk that is cut is wasted whole, so it must fit with room to spare.
CHUNK_TIME_MARGIN = 1.2
# The first guess at a rate is low on purpose. Scale it up, or a large chunk would never be tried.
UNMEASURED_RATE_FACTOR = 10
# A free link whose last sample is this far above its mean has recovered, and gets another chance.
RECOVERY_FACTOR = 4
# A file starts this far above its reserve level and stops this far below, to avoid flapping.
LEVEL_MARGIN_PERCENT = 1.0


class Offer(NamedTuple):
    """A link, with all that is the same for every lane."""

    link: Link
    radio: Radio  # `held` says why it cannot be used or switched on
    start_j: float  # the debt that the shortest worthwhile use would add
    sending_s: float  # how long the energy bound lets it send from now
    yields: bool  # it waits for WiFi that may be about to connect
    saving: Reason | None = None  # the limit whose refill is kept for a chunk of higher priority


@dataclass(slots=True)
class Case:
    """One lane on one link."""

    snapshot: Snapshot
    offer: Offer
    lane: Lane
    path: PathState
    destination: Abilities
    plan: DataPlan
    room: Room
    spent: Spent

    @property
    def waste(self) -> Waste | None:
        cap = self.snapshot.accounts.cap_of(self.plan.name)
        return cap.waste.get(self.lane.destination) if self.offer.link.metered else None

    @property
    def needs_probe(self) -> bool:
        if self.waste and self.waste.calls_for_probes(self.plan.cap_bytes):
            return True
        return self.path.in_doubt and not self.path.skips_probe

    def fitting(self, room_bytes: float) -> float:
        """The largest file that fits in `room_bytes`, after what this slot has already committed."""
        return payload_that_fits(room_bytes - self.spent.wire_bytes - self.spent.promised_bytes)

    def in_chunks_of(self, chunk_bytes: float) -> float:
        """The largest file that can go, if at most `chunk_bytes` can be sent without a break."""
        chunk_bytes = max(chunk_bytes, 0)
        return chunk_bytes if self.destination.chunk_bytes > chunk_bytes else math.inf

    def bytes_in(self, time_s: float) -> float:
        link, accounts = self.offer.link, self.snapshot.accounts
        estimate, rate = accounts.rates.get(link.network), link.rate_guess * UNMEASURED_RATE_FACTOR
        if estimate:
            rate = max(estimate.mean, 1.0 if estimate.is_measured(accounts.as_of_s) else rate)
            if not link.metered and estimate.recent > RECOVERY_FACTOR * estimate.mean:
                rate = max(rate, estimate.recent)
        return time_s * min(rate, link.max_rate) / CHUNK_TIME_MARGIN


class Constraint(NamedTuple):
    """One row of the table.

    `test` returns the size of the largest file that passes, or a Cargo of the files that pass. True
    or a Reason stops every file. False or None stops none.
    """

    reason: Reason | None
    test: Callable[[Case], float | bool | Reason | Cargo | None]
    metered_only: bool = False
    cuts: bool = False  # it also ends a transfer that is under way
    spares: Cargo | None = None  # the files that are exempt


def _beyond_the_burst(case: Case) -> float:
    snapshot, radio = case.snapshot, case.offer.radio
    limits = snapshot.limits
    if case.offer.start_j > limits.burst_j:
        return NO_FILE
    ever_s = sending_time_s(
        radio, limits.burst_j - radio.wake_j, snapshot.accounts.budget_w(limits)
    )
    return case.in_chunks_of(case.bytes_in(ever_s))


def _beyond_the_energy_left(case: Case) -> float:
    snapshot, offer, spent = case.snapshot, case.offer, case.spent
    if not spent.time_s and snapshot.accounts.debt_j + offer.start_j > snapshot.limits.burst_j:
        return NO_FILE
    return case.in_chunks_of(case.bytes_in(offer.sending_s - spent.time_s) - spent.chunk_bytes)


def _beyond_the_pace(case: Case) -> float:
    """The largest file that the pace allows. Resumable files go in parts of half the burst or more."""
    fits = payload_that_fits(case.room.paced_bytes - case.spent.wire_bytes) - case.spent.chunk_bytes
    part_bytes = case.destination.chunk_bytes or payload_that_fits(case.room.burst_bytes) / 2
    return math.inf if fits >= max(part_bytes, 0) else fits


def _beyond_the_waste_allowed(case: Case) -> float:
    if case.waste is None:
        return math.inf
    period_s = case.snapshot.accounts.cap_of(case.plan.name).period_s
    risked_bytes = case.waste.may_risk_bytes(case.plan.cap_bytes, period_s, case.snapshot.now_s)
    return risked_bytes / WIRE_OVERHEAD


def _beyond_what_is_not_reserved(case: Case) -> float:
    is_reserved = case.room.unreserved_bytes < case.room.cap_left_bytes
    return case.fitting(case.room.unreserved_bytes) if is_reserved else math.inf


def _beyond_half_the_cap(case: Case) -> float:
    if math.isinf(case.plan.cap_bytes):
        return math.inf
    return case.fitting(case.room.cap_left_bytes - SHARE_KEPT_FOR_DEADLINES * case.plan.cap_bytes)


def _cannot_keep_count(case: Case) -> bool:
    return case.snapshot.observation.forgets_at_boot and math.isfinite(case.plan.cap_bytes)


def _is_in_doubt(case: Case) -> bool:
    snapshot = case.snapshot
    is_routine = case.lane.priority <= 0 and snapshot.limits.battery_floor_percent > 0
    return is_routine and snapshot.accounts.battery.is_in_doubt(snapshot.now_s)


def _is_below_its_level(case: Case, margin_percent: float) -> bool:
    level = case.snapshot.reserve_levels.get(case.lane.priority)
    return (
        level is not None
        and (case.snapshot.accounts.battery.percent or 0.0) < level + margin_percent
    )


def _until_the_free_hours(case: Case) -> Cargo | None:
    """Only files that are due before the next window could have carried them go now."""
    snapshot = case.snapshot
    if (window := snapshot.free_windows.get(case.plan.name)) is None:
        return None
    if (snapshot.next_wake_s or -math.inf) >= window.end_s:  # the device will sleep through it
        return None
    groups = (group for load in snapshot.loads for group in load.groups)
    size_bytes = sum(group.size_bytes for group in groups if group.due_s <= window.end_s)
    airtime_s = size_bytes / (snapshot.accounts.rate(case.offer.radio) or 1.0)
    ready_s = snapshot.policy.slot_s + CONNECT_TIMES * case.offer.radio.connect_s
    hours_s = window.end_s - window.start_s
    margin_s = snapshot.margin_s(hours_s, size_bytes, case.lane.priority)
    sent_by_s = window.start_s + lead_s(margin_s, airtime_s, ready_s)
    return Cargo(min(sent_by_s, window.end_s), no_deadline=False)


# Long-lasting causes come first, because the user sees the first constraint that stops a file.
CONSTRAINTS = (
    Constraint(None, lambda c: c.offer.radio.held, cuts=True),
    Constraint(None, lambda c: c.path.out_of_reach, cuts=True),
    Constraint(Reason.WIFI_ONLY, lambda c: c.lane.wifi_only, True, cuts=True),
    Constraint(Reason.BACKFILL, lambda c: c.lane.backfill, True, cuts=True),
    Constraint(Reason.TOO_LARGE_FOR_CELLULAR, lambda c: c.lane.cellular_max_bytes, True),
    Constraint(Reason.COUNT_NOT_KEPT, _cannot_keep_count, True, cuts=True),
    Constraint(None, lambda c: c.path.backing_off),
    Constraint(Reason.BATTERY_UNKNOWN, _is_in_doubt),
    Constraint(Reason.BATTERY_RESERVED, lambda c: _is_below_its_level(c, +LEVEL_MARGIN_PERCENT)),
    Constraint(
        Reason.BATTERY_RESERVED, lambda c: _is_below_its_level(c, -LEVEL_MARGIN_PERCENT), cuts=True
    ),
    Constraint(Reason.FREE_HOURS, _until_the_free_hours, True),
    Constraint(Reason.CAP_TOO_SMALL, lambda c: max(payload_that_fits(c.plan.cap_bytes), 0), True),
    Constraint(Reason.CAP_SPENT, lambda c: c.fitting(c.room.cap_left_bytes), True),
    Constraint(Reason.CAP_RESERVED, _beyond_what_is_not_reserved, True),
    Constraint(Reason.CAP_KEPT, _beyond_half_the_cap, True, spares=WITH_A_DEADLINE),
    Constraint(Reason.WASTED, _beyond_the_waste_allowed, True),
    Constraint(
        Reason.PACE_TOO_SMALL, lambda c: c.in_chunks_of(payload_that_fits(c.room.burst_bytes)), True
    ),
    Constraint(Reason.PACED, _beyond_the_pace, True),
    Constraint(Reason.BURST_TOO_SMALL, _beyond_the_burst),
    Constraint(None, lambda c: c.offer.saving),
    Constraint(Reason.ENERGY_SPENT, _beyond_the_energy_left),
    Constraint(Reason.ENERGY_SPENT, lambda c: c.offer.sending_s <= 0, cuts=True),
    Constraint(Reason.WIFI_MAY_RETURN, lambda c: c.offer.yields, True),
)
# The reasons that would end if the link were free.
BECAUSE_METERED = frozenset(
    {Reason.WAITING_FOR_WIFI, Reason.NO_DEADLINE}
    | {constraint.reason for constraint in CONSTRAINTS if constraint.metered_only}
)


def whatever_the_link(snapshot: Snapshot, lane: Lane | None) -> Reason | None:
    """The reason, if any, that stops files on every link."""
    is_exempt = lane.is_last_word if lane else snapshot.owes_last_word
    if snapshot.paused and not is_exempt:
        return Reason.PAUSED
    if snapshot.accounts.battery_low and not is_exempt:
        return Reason.BATTERY_LOW
    if lane and lane.destination not in snapshot.destinations:
        return Reason.NO_DESTINATION
    return None


def rules_for(case: Case, under_way: bool = False) -> list[Rule]:
    """The constraints that now stop some file. With `under_way`, only those that end a transfer."""
    rules = []
    for reason, test, metered_only, cuts, spares in CONSTRAINTS:
        if (metered_only and not case.offer.link.metered) or (under_way and not cuts):
            continue
        verdict = test(case)
        if verdict is None or verdict is False or verdict == math.inf:
            continue
        if isinstance(verdict, Reason):
            reason, verdict = verdict, True
        elif isinstance(verdict, Cargo):
            spares, verdict = verdict, True
        assert reason
        largest_bytes = NO_FILE if verdict is True or verdict < 0 else verdict
        rules.append(Rule(reason, largest_bytes, spares))
        if largest_bytes == NO_FILE and not spares:
            break
    return rules
