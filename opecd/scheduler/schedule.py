"""One decision: the constraints say what each link may carry, and the rule picks among them."""

import math
from collections.abc import Collection, Sequence

from opecd.model.lanes import Cargo, Group, Lane
from opecd.model.links import Link
from opecd.model.reasons import AFTER_A_FAILURE, Reason, most_telling
from opecd.policy.decide import apply_rule
from opecd.policy.decision import Backlog, Decision, Due, Option
from opecd.policy.demand import DAY_S
from opecd.policy.urgency import lead_s, meets_deadlines
from opecd.scheduler import radios, timing
from opecd.scheduler.candidates import Candidate, Prospect, lane_waits, weigh_up
from opecd.scheduler.charge import is_best_spent_now
from opecd.scheduler.constraints import Case, rules_for, whatever_the_link
from opecd.scheduler.sleep import cannot_wait_s
from opecd.scheduler.slot import Slot
from opecd.scheduler.snapshot import Flight, Snapshot

# A file's round trips take about as long as this much of its content, even if it is empty.
FILE_WEIGHT_BYTES = 16_000


def schedule(snapshot: Snapshot) -> Slot:
    candidates = list(weigh_up(snapshot))
    decision = _choose(snapshot, candidates)
    chosen = next((c for c in candidates if decision.radio is c.offer.radio), None)
    busy = next((c for c in candidates if c.offer.link.name == snapshot.busy), None)
    uncut = [flight for flight in snapshot.flights if busy and _may_go_on(flight, busy)]
    chunks = [flight for flight in uncut if flight.chunk_bytes]
    beside: dict[Lane, tuple[Case, Cargo]] = {}
    if busy and busy is not chosen and chunks:
        beside = _cannot_wait_for(snapshot, chunks, busy, busy)
        elsewhere = (
            _cannot_wait_for(snapshot, chunks, busy, chosen).keys() - beside if chosen else ()
        )
        is_needed_elsewhere = elsewhere or (
            chosen and _are_too_slow(snapshot, chunks, busy, chosen)
        )
        if busy.offer.link.metered or not is_needed_elsewhere:  # a cut metered chunk wastes data
            chosen = busy
            decision = Decision(busy.offer.radio, Reason.FINISHING_PIECE, *decision[2:4])

    to_switch_on = chosen and _to_switch_on(snapshot, chosen, candidates)
    if to_switch_on:
        chosen, decision = None, Decision(None, Reason.RAISING, *decision[2:4])
    link = chosen.offer.link if chosen else None
    cases = {}
    if decision.reason is Reason.FINISHING_PIECE:
        cases = beside
    elif chosen:
        cases = {lane: (p.case, _cargo(p, decision)) for lane, p in chosen.lanes.items()}
    kept = {
        flight.id
        for flight in uncut
        if flight.chunk_bytes
        or (flight.lane in cases and cases[flight.lane][1].takes(flight.file.due_s))
    }
    off_in_s = {
        c.offer.link: radios.off_in_s(c.offer.link, snapshot, _backlog(snapshot, [c], c.lanes).due)
        for c in candidates
        if c.offer.link.switch and c.offer.link.switch != (link and link.switch)
    }
    # A tunnel shares the switch of the link under it, which stays on while either needs it.
    off_in_s = {
        k: max(s for other, s in off_in_s.items() if other.switch == k.switch) for k in off_in_s
    }
    changes_s = (window.next_change_s(snapshot.now_s) for window in snapshot.free_windows.values())
    tariff_in_s = min(changes_s, default=math.inf) - snapshot.now_s
    for_s = (
        timing.sending_s(snapshot, chosen.offer, decision)
        if chosen
        else timing.waiting_s(snapshot, candidates, decision)
    )
    return Slot(
        snapshot,
        decision,
        link,
        min((for_s, tariff_in_s, *(in_s for in_s in off_in_s.values() if in_s > 0))),
        {
            load.lane.id: lane_waits(snapshot, load.lane, candidates, decision, cases)
            for load in snapshot.loads
        },
        cases,
        to_stop=[
            flight.id for flight in snapshot.flights if chosen is busy and flight.id not in kept
        ],
        to_switch_on=to_switch_on,
        to_switch_off=[idle for idle, in_s in off_in_s.items() if in_s <= 0],
    )


def _choose(snapshot: Snapshot, candidates: Sequence[Candidate]) -> Decision:
    able = [
        c for c in candidates if c.open_lanes and not radios.rest_left_s(c.offer.link, snapshot)
    ]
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
        reason = decision.reason
        # If WiFi is up and the destination fails there, the true reason is that failure.
        if reason in (Reason.WAITING_FOR_WIFI, Reason.NO_DEADLINE):
            free = {c.offer.link.name for c in candidates if not c.offer.link.metered}
            failures = (
                o.reason for o in ruled_out if o.link in free and o.reason in AFTER_A_FAILURE
            )
            reason = most_telling([reason, *failures])
        return decision._replace(reason=reason, options=[*decision.options, *ruled_out])
    reasons = [option.reason for option in ruled_out]
    reason = _general(snapshot) or most_telling(reasons)
    return Decision(None, reason, options=ruled_out, review_in_s=0.0 if aside else math.inf)


def _ask_the_rule(
    snapshot: Snapshot, able: Sequence[Candidate], lanes: Collection[Lane], aside: dict[str, Reason]
) -> Decision | None:
    """Apply the rule. If it picks a link with nothing to carry, note that in `aside` and repeat."""
    now_s, urgent_s = snapshot.now_s, cannot_wait_s(snapshot)
    if is_best_spent_now(snapshot):
        urgent_s = max(urgent_s, now_s + DAY_S)
    while able:
        backlog = _backlog(snapshot, able, lanes, urgent_s)
        offered = [candidate.offer.radio for candidate in able]
        decision = apply_rule(snapshot.policy, backlog, offered, snapshot.accounts, snapshot.limits)
        chosen = next((c for c in able if c.offer.radio is decision.radio), None)
        if chosen is None:
            return decision._replace(review_in_s=0.0) if aside else decision
        decision = decision._replace(urgent_s=urgent_s)
        if not chosen.offer.link.metered or any(
            _pressing_cargo(one, decision).takes(group.due_s)
            for one in chosen.lanes.values()
            for group in one.passing
        ):
            return decision
        aside[chosen.offer.link.name] = (
            Reason.WAITING_FOR_WIFI if backlog.due else Reason.NO_DEADLINE
        )
        able = [c for c in able if c is not chosen]
    return None


def _backlog(
    snapshot: Snapshot,
    able: Sequence[Candidate],
    lanes: Collection[Lane],
    urgent_s: float = -math.inf,
) -> Backlog:
    """Sum up the files for the policy. A deadline counts only if the file may use these links."""
    payers = [c for c in able if c.offer.link.metered]
    files, total_bytes = 0, 0.0
    due: dict[tuple[float, float, float], float] = {}
    for lane in lanes:
        groups = _passing(able, lane)
        files += sum(group.files for group in groups)
        total_bytes += sum(group.size_bytes for group in groups)
        if payers:
            groups = _passing(payers, lane)
        for group in () if lane.wifi_only else groups:
            due_s, window_s, size_bytes, margin_s = snapshot.due_of(lane, group)
            key = (min(due_s, snapshot.now_s) if due_s <= urgent_s else due_s, window_s, margin_s)
            due[key] = due.get(key, 0.0) + size_bytes + group.files * FILE_WEIGHT_BYTES
    return Backlog(
        wifi_only_bytes=max(total_bytes + files * FILE_WEIGHT_BYTES - sum(due.values()), 0.0),
        no_deadline_bytes=sum(size for (at_s, _, _), size in due.items() if at_s == math.inf),
        due=[
            Due(*key[:2], size, key[2]) for key, size in sorted(due.items()) if key[0] != math.inf
        ],
    )


def _passing(candidates: Sequence[Candidate], lane: Lane) -> Collection[Group]:
    """The lane's files that may go on at least one of these links."""
    return {group for c in candidates for group in c.lanes[lane].passing}


def _stranded(able: Sequence[Candidate]) -> set[Lane]:
    """The lanes that need a metered link although WiFi is up, because WiFi is barred or failing."""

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
        return Reason.WAITING_FOR_WIFI  # the radio stays off between WiFi scans
    reasons = {reason for one in candidate.lanes.values() for reason in one.obstacles}
    if len(candidate.lanes) < len(snapshot.loads):
        reasons.add(Reason.NO_DESTINATION)
    return reasons.pop() if len(reasons) == 1 else most_telling(reasons)


def _may_go_on(flight: Flight, busy: Candidate) -> bool:
    prospect = busy.lanes.get(flight.lane)
    return prospect is not None and not rules_for(prospect.case, under_way=True)


def _cannot_wait_for(
    snapshot: Snapshot, chunks: Sequence[Flight], busy: Candidate, on: Candidate
) -> dict[Lane, tuple[Case, Cargo]]:
    """The lanes with files that outrank these chunks, and would be late if they waited for them."""
    rate = snapshot.accounts.rate(busy.offer.radio) or 1.0
    for_s = lead_s(0.0, sum(chunk.chunk_bytes for chunk in chunks) / rate, snapshot.policy.slot_s)
    cargo = Cargo(snapshot.now_s + for_s, no_deadline=False)
    least_urgent = min((chunk.lane.priority, -chunk.file.due_s) for chunk in chunks)
    return {
        lane: (prospect.case, cargo)
        for lane, prospect in on.lanes.items()
        for group in prospect.passing
        if (lane.priority, -group.due_s) > least_urgent and cargo.takes(group.due_s)
    }


def _are_too_slow(
    snapshot: Snapshot, chunks: Sequence[Flight], busy: Candidate, chosen: Candidate
) -> bool:
    """Whether a chunk's file would be late on its link, and could begin again on a faster one."""
    rate = snapshot.accounts.rate(busy.offer.radio) or 1.0
    movable = (c for c in chunks if c.lane in chosen.open_lanes and math.isfinite(c.due_s))
    due = sorted(Due(c.due_s, c.file.window_s, c.file.size_bytes) for c in movable)
    return not meets_deadlines(due, snapshot.now_s, rate)


def _to_switch_on(
    snapshot: Snapshot, chosen: Candidate, candidates: Sequence[Candidate]
) -> Link | None:
    link = chosen.offer.link
    for other in candidates if link.metered else ():
        if other.open_lanes and radios.deserves_a_scan(other.offer.link, link, snapshot):
            return other.offer.link
    return link if link.held else None


def _cargo(prospect: Prospect, decision: Decision) -> Cargo:
    case = prospect.case
    if not case.offer.link.metered:
        return Cargo()
    # If not all files fit and the lane wants the newest first, any file may go, whichever is due.
    scarce = case.lane.newest_first and sum(g.size_bytes for g in prospect.passing) > min(case.room)
    cargo = _pressing_cargo(prospect, decision)
    return cargo._replace(due_by_s=math.inf) if scarce else cargo


def _pressing_cargo(prospect: Prospect, decision: Decision) -> Cargo:
    """The policy takes files by their deadlines less their margins, and margins differ by lane."""
    case, cargo = prospect.case, decision.cargo
    dues = (case.snapshot.due_of(case.lane, group) for group in prospect.passing)
    taken_s = (due.at_s for due in dues if due.safe_s <= cargo.due_by_s)
    return cargo._replace(due_by_s=max(cargo.due_by_s, decision.urgent_s, *taken_s))
