"""How long a slot lasts, if nothing happens meanwhile."""

import math
from collections.abc import Iterator, Sequence

from opecd.model.reasons import Reason
from opecd.policy.battery import DOUBT_S
from opecd.policy.decision import Decision
from opecd.scheduler import radios
from opecd.scheduler.candidates import Candidate, Prospect
from opecd.scheduler.constraints import Offer
from opecd.scheduler.snapshot import Snapshot

# While other programs' bytes count too, what is left of the plan is read this often.
COUNTERS_EVERY_S = 0.5
# While waiting for a limit that eases gradually, decide again this many times.
CHECKS_A_BURST = 50
CHECKS_A_PERIOD = 1000
_UNTIL_THE_RESET = {Reason.CAP_SPENT, Reason.CAP_KEPT}


def sending_s(snapshot: Snapshot, offer: Offer, decision: Decision) -> float:
    for_s = min(snapshot.policy.slot_s, decision.review_in_s, offer.sending_s)
    if not offer.link.metered:
        return for_s
    plan = snapshot.plan_of(offer.link)
    # No slot straddles two billing periods.
    resets_in_s = (snapshot.accounts.cap_of(plan.name).resets_at_s or 0) - snapshot.now_s
    for_s = min(for_s, resets_in_s if resets_in_s > 0 else math.inf)
    return min(for_s, COUNTERS_EVERY_S) if plan.counts_device else for_s


def waiting_s(snapshot: Snapshot, candidates: Sequence[Candidate], decision: Decision) -> float:
    """Until the soonest moment at which time alone may change the decision."""
    ends_s = [decision.review_in_s]
    for offer, lanes in candidates:
        ends_s += (end_s for one in lanes.values() if one.obstacles for end_s in _ends_s(one))
        if lanes:
            ends_s.append(radios.rest_left_s(offer.link, snapshot) or math.inf)
    retry_in_s = max(snapshot.next_retry_s - snapshot.now_s, 0.0)
    return min(max(min(ends_s), snapshot.policy.slot_s), retry_in_s)


def _ends_s(prospect: Prospect) -> Iterator[float]:
    case, obstacles = prospect.case, prospect.obstacles
    snapshot = case.snapshot
    accounts, cap = snapshot.accounts, snapshot.accounts.cap_of(case.plan.name)
    if Reason.ENERGY_SPENT in obstacles:
        limits = snapshot.limits
        yield (accounts.debt_j + case.offer.start_j - limits.burst_j) / limits.budget_w
    if Reason.BATTERY_UNKNOWN in obstacles:
        yield (accounts.battery.doubted_since_s or 0.0) + DOUBT_S - snapshot.now_s
    if Reason.PACED in obstacles:
        pace = cap.pace(case.plan, snapshot.now_s)
        yield min(
            case.room.burst_bytes / CHECKS_A_BURST / (pace or 1e-9), cap.left_s(snapshot.now_s)
        )
    if Reason.CAP_RESERVED in obstacles or Reason.WASTED in obstacles:
        yield min(cap.period_s / CHECKS_A_PERIOD, cap.left_s(snapshot.now_s) / 4)
    if not _UNTIL_THE_RESET.isdisjoint(obstacles):
        yield cap.left_s(snapshot.now_s)
