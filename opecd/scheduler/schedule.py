"""One decision: the constraints say what each link may carry, and the rule picks among them."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

from opecd.device.model import Link
from opecd.policy.decide import apply_rule, energy_recovery_s, most_telling
from opecd.policy.model import Backlog, Cargo, Decision, Due, Option, Situation
from opecd.policy.reasons import Reason
from opecd.scheduler import radios
from opecd.scheduler.constraints import Case, Offer, rules_for, whatever_the_link
from opecd.scheduler.plan import Plan
from opecd.scheduler.reserve import holds, room_for
from opecd.scheduler.sleep import cannot_wait_s
from opecd.scheduler.snapshot import Flight, Group, Lane, LaneLoad, Snapshot, Spent
from opecd.scheduler.waits import NO_FILE, WITH_A_DEADLINE, Rule, Waits, obstacle

# A file's round trips take about as long as this much of its content, even if it is empty.
FILE_WEIGHT_BYTES = 16_000
# While other programs' bytes count too, what is left of the plan is read this often.
COUNTERS_EVERY_S = 0.5


class Prospect(NamedTuple):
    """One lane on one link: what stands in the way, and which files get by."""

    case: Case
    rules: Sequence[Rule]
    passing: Sequence[Group]
    obstacles: Collection[Reason]
    has_chores: bool


class Candidate(NamedTuple):
    offer: Offer
    lanes: Mapping[Lane, Prospect]

    @property
    def open_lanes(self) -> set[Lane]:
        return {lane for lane, one in self.lanes.items() if one.passing or one.has_chores}


def schedule(snapshot: Snapshot) -> Plan:
    candidates = list(_candidates(snapshot))
    decision = _choose(snapshot, candidates)
    chosen = next((c for c in candidates if decision.radio is c.offer.radio), None)
    busy = next((c for c in candidates if c.offer.link.name == snapshot.busy), None)
    uncut = [flight for flight in snapshot.flights if busy and _may_go_on(flight, busy)]
    if busy and busy is not chosen and any(flight.piece_bytes for flight in uncut):
        chosen = busy
        decision = Decision(busy.offer.radio, Reason.FINISHING_PIECE, *decision[2:4])

    to_raise = chosen and _to_raise(snapshot, chosen, candidates)
    if to_raise:
        chosen, decision = None, Decision(None, Reason.RAISING, *decision[2:4])
    link = chosen.offer.link if chosen else None
    cases = {}
    if chosen and decision.reason is not Reason.FINISHING_PIECE:
        cases = {lane: (p.case, _cargo(p, decision)) for lane, p in chosen.lanes.items()}
    kept = {
        flight.id
        for flight in uncut
        if flight.piece_bytes
        or (flight.lane in cases and cases[flight.lane][1].takes(snapshot.now_s, *flight.file[:2]))
    }
    lower_in_s = {
        c.offer.link: radios.lower_in_s(
            c.offer.link, snapshot, _backlog(snapshot, [c], c.lanes).due
        )
        for c in candidates
        if c.offer.link.switch and c is not chosen
    }
    for_s = (
        _sending_s(snapshot, chosen, decision)
        if chosen
        else _waiting_s(snapshot, candidates, decision)
    )
    return Plan(
        snapshot,
        decision,
        link,
        min((for_s, *(in_s for in_s in lower_in_s.values() if in_s > 0))),
        {
            load.lane.id: _waits(snapshot, load.lane, candidates, decision, cases)
            for load in snapshot.loads
        },
        cases,
        to_stop=[
            flight.id for flight in snapshot.flights if chosen is busy and flight.id not in kept
        ],
        to_raise=to_raise,
        to_lower=[idle for idle, in_s in lower_in_s.items() if in_s <= 0],
    )


def _candidates(snapshot: Snapshot) -> Iterator[Candidate]:
    accounts = snapshot.accounts
    loads = [load for load in snapshot.loads if not whatever_the_link(snapshot, load.lane)]
    backlog_bytes = sum(group.size_bytes for load in loads for group in load.groups)
    reserves = loads and getattr(snapshot.policy, "keeps_reserve", True)  # baselines keep none
    for link in snapshot.observation.links:
        offer = radios.offer(link, snapshot, backlog_bytes)
        plan = snapshot.plan_of(link)
        metering = reserves and link.metered and not offer.radio.held
        held = holds(plan, accounts, loads, snapshot.priorities) if metering else {}
        lanes = {}
        for load in loads:
            lane, name = load.lane, load.lane.destination
            room = room_for(lane.priority, plan, accounts, held)
            path, destination = snapshot.path(link, name), snapshot.destinations[name]
            case = Case(snapshot, offer, lane, path, destination, plan, room, Spent())
            lanes[lane] = _prospect(case, load)
        yield Candidate(offer, lanes)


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
    free = not link.metered and not link.held and all(r.largest_bytes != NO_FILE for r in rules)
    obstacles |= {load.set_aside} if load.set_aside and not passing else set()
    return Prospect(case, rules, passing, obstacles, load.has_chores and free)


def _choose(snapshot: Snapshot, candidates: Sequence[Candidate]) -> Decision:
    able = [c for c in candidates if c.open_lanes and not radios.is_resting(c.offer.link, snapshot)]
    aside: dict[str, Reason] = {}
    decision = None
    # WiFi that cannot take a due file must not keep it from the link that can.
    if stranded := _stranded(able):
        decision = _ask_the_rule(snapshot, [c for c in able if c.offer.link.metered], stranded, {})
    if decision is None or decision.reason is not Reason.DEADLINE:
        decision = _ask_the_rule(snapshot, able, {k for c in able for k in c.open_lanes}, aside)
    scored = {option.link for option in decision.options} if decision else set()
    ruled_out = [
        Option(
            name,
            None,
            aside.get(name) or (Reason.BETTER_LINK if c in able else _why_idle(snapshot, c)),
        )
        for c in candidates
        if (name := c.offer.link.name) not in scored
    ]
    if decision:
        return decision._replace(options=[*decision.options, *ruled_out])
    reasons = [option.reason for option in ruled_out]
    reason = _general(snapshot) or most_telling(reasons)
    return Decision(None, reason, options=ruled_out, review_in_s=0.0 if aside else math.inf)


def _ask_the_rule(
    snapshot: Snapshot, able: Sequence[Candidate], lanes: Collection[Lane], aside: dict[str, Reason]
) -> Decision | None:
    """A link that it picks and that has none of its cargo is put aside, and it is asked again."""
    now_s, urgent_s = snapshot.now_s, _urgent_s(snapshot)
    while able:
        backlog = _backlog(snapshot, able, lanes, urgent_s)
        situation = Situation(now_s, [c.offer.radio for c in able], backlog)
        decision = apply_rule(snapshot.policy, situation, snapshot.accounts, snapshot.limits)
        cargo = decision.cargo._replace(due_by_s=max(decision.cargo.due_by_s, urgent_s))
        chosen = next((c for c in able if c.offer.radio is decision.radio), None)
        if chosen is None:
            return decision._replace(review_in_s=0.0) if aside else decision
        passing = (group for one in chosen.lanes.values() for group in one.passing)
        if not chosen.offer.link.metered or any(cargo.takes(now_s, *g[:2]) for g in passing):
            return decision._replace(cargo=cargo)
        aside[chosen.offer.link.name] = (
            Reason.WAITING_FOR_WIFI if backlog.due else Reason.NO_DEADLINE
        )
        able = [c for c in able if c is not chosen]
    return None


def _urgent_s(snapshot: Snapshot) -> float:
    if snapshot.next_wake_s is None:
        return -math.inf
    return cannot_wait_s(snapshot.loads, snapshot.accounts, snapshot.next_wake_s)


def _backlog(
    snapshot: Snapshot,
    able: Sequence[Candidate],
    lanes: Collection[Lane],
    urgent_s: float = -math.inf,
) -> Backlog:
    """Only a file that a metered link may carry has a deadline that can wake a modem."""
    payers = [c for c in able if c.offer.link.metered]
    files, total_bytes = 0, 0.0
    due: dict[tuple[float, float], float] = {}
    for lane in lanes:
        groups = max((c.lanes[lane].passing for c in able), key=len)
        files += sum(group.files for group in groups)
        total_bytes += sum(group.size_bytes for group in groups)
        if payers:
            groups = max((c.lanes[lane].passing for c in payers), key=len)
        for due_s, window_s, count, size_bytes in () if lane.wifi_only else groups:
            key = (min(due_s, snapshot.now_s) if due_s <= urgent_s else due_s, window_s)
            due[key] = due.get(key, 0.0) + size_bytes + count * FILE_WEIGHT_BYTES
    return Backlog(
        max(files, 1),
        wifi_only_bytes=max(total_bytes + files * FILE_WEIGHT_BYTES - sum(due.values()), 0.0),
        no_deadline_bytes=sum(size for (at_s, _), size in due.items() if at_s == math.inf),
        due=[Due(*key, size) for key, size in sorted(due.items()) if key[0] != math.inf],
    )


def _stranded(able: Sequence[Candidate]) -> set[Lane]:
    """With WiFi at hand: the lanes that only a metered link has, or has without trouble."""

    def lanes_of(metered: bool, trusted: bool) -> set[Lane]:
        return {
            lane
            for c in able
            for lane in c.open_lanes
            if c.offer.link.metered == metered
            and not (trusted and c.lanes[lane].case.path.on_probation)
        }

    if len({c.offer.link.metered for c in able}) < 2:
        return set()
    without_wifi = lanes_of(True, trusted=False) - lanes_of(False, trusted=False)
    return without_wifi | (lanes_of(True, trusted=True) - lanes_of(False, trusted=True))


def _general(snapshot: Snapshot) -> Reason | None:
    if not snapshot.paused and not any(load.groups or load.set_aside for load in snapshot.loads):
        return Reason.EMPTY
    return whatever_the_link(snapshot, None)


def _why_idle(snapshot: Snapshot, candidate: Candidate) -> Reason:
    link = candidate.offer.link
    if reason := candidate.offer.radio.held or _general(snapshot):
        return Reason.STANDBY if reason is Reason.EMPTY and link.held else reason
    if candidate.open_lanes:
        return Reason.WAITING_FOR_WIFI  # its radio rests between looks
    reasons = {reason for one in candidate.lanes.values() for reason in one.obstacles}
    if len(candidate.lanes) < len(snapshot.loads):
        reasons.add(Reason.NO_DESTINATION)
    return reasons.pop() if len(reasons) == 1 else most_telling(reasons)


def _may_go_on(flight: Flight, busy: Candidate) -> bool:
    prospect = busy.lanes.get(flight.lane)
    return prospect is not None and not rules_for(prospect.case, under_way=True)


def _to_raise(
    snapshot: Snapshot, chosen: Candidate, candidates: Sequence[Candidate]
) -> Link | None:
    link = chosen.offer.link
    for other in candidates if link.metered else ():
        if other.open_lanes and radios.deserves_a_look(other.offer.link, link, snapshot):
            return other.offer.link
    return link if link.held else None


def _cargo(prospect: Prospect, decision: Decision) -> Cargo:
    case = prospect.case
    if not case.offer.link.metered:
        return Cargo()
    # Where only some can go and the newest are wanted, it matters not whose deadline it is.
    scarce = case.lane.newest_first and sum(g.size_bytes for g in prospect.passing) > min(case.room)
    return decision.cargo._replace(due_by_s=math.inf) if scarce else decision.cargo


def _sending_s(snapshot: Snapshot, chosen: Candidate, decision: Decision) -> float:
    link = chosen.offer.link
    for_s = min(snapshot.policy.slot_s, decision.review_in_s, chosen.offer.sending_s)
    if link.metered and (plan := snapshot.plans.get(link.plan)):
        # No slot straddles two billing periods.
        resets_in_s = (snapshot.accounts.cap_of(plan.name).resets_at_s or 0) - snapshot.now_s
        for_s = min(for_s, resets_in_s if resets_in_s > 0 else math.inf)
        return min(for_s, COUNTERS_EVERY_S) if plan.counts_device else for_s
    return for_s


def _waiting_s(snapshot: Snapshot, candidates: Sequence[Candidate], decision: Decision) -> float:
    """Until the soonest moment at which time alone may change the decision."""
    accounts, now_s, slot_s = snapshot.accounts, snapshot.now_s, snapshot.policy.slot_s
    ends_s = [decision.review_in_s]
    for offer, lanes in candidates:
        for case, _, _, obstacles, _ in lanes.values():
            if Reason.ENERGY_SPENT in obstacles:
                size_bytes = sum(g.size_bytes for load in snapshot.loads for g in load.groups)
                ends_s.append(
                    energy_recovery_s(offer.radio, size_bytes, accounts, snapshot.limits, slot_s)
                )
            if Reason.PACED in obstacles and (
                pace := accounts.cap_of(case.plan.name).pace(case.plan, now_s)
            ):
                ends_s.append(case.room.burst_bytes / pace / 20)
        if lanes and (switch := radios.switch_of(offer.link, snapshot)):
            ends_s.append(switch.rest_left_s(now_s) or math.inf)
    return min(max(min(ends_s), slot_s), max(snapshot.next_retry_s - now_s, 0.0))


def _waits(
    snapshot: Snapshot,
    lane: Lane,
    candidates: Sequence[Candidate],
    decision: Decision,
    cases: Mapping[Lane, tuple[Case, Cargo]],
) -> Waits:
    if reason := whatever_the_link(snapshot, lane):
        return [[Rule(reason)]]
    for_wifi = [Rule(Reason.NO_DEADLINE, spares=WITH_A_DEADLINE), Rule(Reason.WAITING_FOR_WIFI)]
    standings = {option.link: option.reason for option in decision.options}
    # With no link at all, what the owner asked for is still the truest reason.
    waits = [[Rule(Reason.WIFI_ONLY)]] if lane.wifi_only else []
    for offer, lanes in candidates:
        standing = standings[offer.link.name]
        if offer.radio is decision.radio:
            cargo = cases[lane][1] if lane in cases else Cargo()
            dated, undated = cargo._replace(no_deadline=True), WITH_A_DEADLINE
            last = [] if cargo.no_deadline else [Rule(Reason.NO_DEADLINE, spares=undated)]
            last.append(Rule(Reason.WAITING_FOR_WIFI, spares=dated, as_of_s=snapshot.now_s))
        elif standing in (Reason.DEADLINE, Reason.BACKLOG, Reason.UNMETERED):
            last = [Rule(Reason.RAISING if decision.reason is Reason.RAISING else Reason.IN_LINE)]
        elif standing is Reason.SAVING_ENERGY:
            last = [Rule(standing)]
        else:
            last = for_wifi if offer.link.metered or offer.link.held else []
        waits.append([*lanes[lane].rules, *last])
    return waits
