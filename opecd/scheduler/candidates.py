"""Checks each lane against each link, to find which files may go and why the others wait."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import groupby
from typing import NamedTuple

from opecd.model.lanes import Cargo, Group, Lane, LaneLoad
from opecd.model.reasons import Reason
from opecd.policy.decision import Decision
from opecd.scheduler import radios
from opecd.scheduler.charge import thrifty_start_j
from opecd.scheduler.constraints import Case, Offer, rules_for, whatever_the_link
from opecd.scheduler.reserve import holds, room_for
from opecd.scheduler.snapshot import Snapshot, Spent
from opecd.scheduler.waits import NO_FILE, WITH_A_DEADLINE, Rule, Waits, obstacle


class Prospect(NamedTuple):
    """One lane on one link: the rules that stop files, and the files that pass them."""

    case: Case
    rules: Sequence[Rule]
    passing: Sequence[Group]
    obstacles: Collection[Reason]
    has_upkeep: bool


class Candidate(NamedTuple):
    """One link, with the prospect of every lane on it."""

    offer: Offer
    lanes: Mapping[Lane, Prospect]

    @property
    def open_lanes(self) -> set[Lane]:
        return {lane for lane, one in self.lanes.items() if one.passing or one.has_upkeep}


def weigh_up(snapshot: Snapshot) -> Iterator[Candidate]:
    accounts = snapshot.accounts
    loads = [load for load in snapshot.loads if not whatever_the_link(snapshot, load.lane)]
    loads.sort(key=lambda load: -load.lane.priority)
    backlog_bytes = sum(group.size_bytes for load in loads for group in load.groups)
    reserves = loads and snapshot.policy.keeps_reserve
    for link in snapshot.observation.links:
        offer = radios.offer(link, snapshot, backlog_bytes)
        plan = snapshot.plan_of(link)
        metering = reserves and link.metered and not offer.radio.held
        in_reach = (k for k in loads if not snapshot.path(link, k.lane.destination).out_of_reach)
        held = {}
        if metering:
            held = holds(plan, accounts, in_reach, snapshot.priorities, snapshot.destinations)
        lanes, saving = {}, None
        for priority, level in groupby(loads, lambda load: load.lane.priority):
            room = room_for(priority, plan, accounts, held)
            offered = offer._replace(saving=saving) if saving else offer
            if priority in snapshot.reserve_levels:
                start_j = thrifty_start_j(snapshot, offer.radio, priority)
                offered = offered._replace(
                    start_j=max(start_j, radios.cold_start_j(link, snapshot))
                )
            for load in level:
                lane, name = load.lane, load.lane.destination
                path, destination = snapshot.path(link, name), snapshot.destinations[name]
                case = Case(snapshot, offered, lane, path, destination, plan, room, Spent())
                lanes[lane] = prospect = _prospect(case, load)
                if reserves and not saving:
                    saving = _awaited_refill(prospect, load)
        yield Candidate(offer, lanes)


def _awaited_refill(prospect: Prospect, load: LaneLoad) -> Reason | None:
    """The limit (pace or energy) that must refill before this lane's next chunk can go, if any.

    Lower priorities then wait too. Otherwise their small files would use up each refill.
    """
    case = prospect.case
    if not (case.destination.chunk_bytes and prospect.obstacles) or case.path.on_probation:
        return None
    snapshot, refill_s = case.snapshot, {}
    if (cap := snapshot.accounts.cap_of(case.plan.name)).ahead_bytes:
        refill_s[Reason.PACED] = cap.ahead_bytes / (cap.pace(case.plan, snapshot.now_s) or 1e-9)
    if debt_j := snapshot.accounts.debt_j:
        refill_s[Reason.ENERGY_SPENT] = debt_j / snapshot.accounts.budget_w(snapshot.limits)
    for group in load.groups:
        causes = [rule.reason for rule in prospect.rules if rule.stops(group)]
        if causes and all(cause in refill_s for cause in causes):
            spare_s = (
                radios.wanted_at_s(snapshot.due_of(load.lane, group), snapshot) - snapshot.now_s
            )
            if not case.offer.link.metered or spare_s <= refill_s[causes[0]]:
                return causes[0]
    return None


def _prospect(case: Case, load: LaneLoad) -> Prospect:
    rules, link, snapshot = rules_for(case), case.offer.link, case.snapshot
    passing, obstacles = list(load.groups), set()
    if rules and rules[0].largest_bytes == NO_FILE and not rules[0].spares:
        passing, obstacles = [], {rules[0].reason}
    elif rules:
        verdicts = [(group, obstacle(rules, group)) for group in load.groups]
        obstacles = {reason for _, reason in verdicts if reason}
        passing = [group for group, reason in verdicts if not reason]
        passing += [file for file in load.smallest if obstacles and not obstacle(rules, file)]
    flights = [flight.file for flight in snapshot.flights if flight.lane == load.lane]
    if flights and obstacles and link.name == snapshot.busy and not rules_for(case, under_way=True):
        passing += flights
    free = not link.metered and not link.held
    has_upkeep = free and any(not obstacle(rules, file) for file in load.upkeep)
    obstacles |= {load.set_aside} if load.set_aside and not passing else set()
    return Prospect(case, rules, passing, obstacles, has_upkeep)


def lane_waits(
    snapshot: Snapshot,
    lane: Lane,
    candidates: Sequence[Candidate],
    decision: Decision,
    cases: Mapping[Lane, tuple[Case, Cargo]],
) -> Waits:
    if reason := whatever_the_link(snapshot, lane):
        return [[Rule(reason)]]
    for_wifi = [Rule(Reason.NO_DEADLINE, spares=WITH_A_DEADLINE), Rule(Reason.WAITING_FOR_WIFI)]
    link_reasons = {option.link: option.reason for option in decision.options}
    # Report `wifi_only` even when there is no link at all.
    waits = [[Rule(Reason.WIFI_ONLY)]] if lane.wifi_only else []
    for offer, lanes in candidates:
        link_reason = link_reasons[offer.link.name]
        if offer.radio is decision.radio:
            cargo = cases[lane][1] if lane in cases else Cargo()
            dated, undated = cargo._replace(no_deadline=True), WITH_A_DEADLINE
            last = [] if cargo.no_deadline else [Rule(Reason.NO_DEADLINE, spares=undated)]
            last.append(Rule(Reason.WAITING_FOR_WIFI, spares=dated))
        elif link_reason in (Reason.DEADLINE, Reason.BACKLOG, Reason.UNMETERED):
            last = [Rule(Reason.RAISING if decision.reason is Reason.RAISING else Reason.IN_LINE)]
        elif link_reason is Reason.SAVING_ENERGY:
            last = [Rule(link_reason)]
        else:
            last = for_wifi if offer.link.metered or offer.link.held else []
        waits.append([*lanes[lane].rules, *last])
    return waits
