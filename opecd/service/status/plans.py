"""Each data plan's usage and forecast."""

import math
from collections.abc import Iterator, Sequence

from opecd.config.model import Config
from opecd.engine.interface import EngineState
from opecd.engine.metered_use import metered_destinations, metered_priorities
from opecd.model.lanes import LaneLoad
from opecd.model.plans import DEFAULT_PLAN, PLAN_BURST_BYTES_MIN, DataPlan
from opecd.model.problems import Problem
from opecd.model.status import HeldData, PlanStatus
from opecd.policy.accounts import Accounts
from opecd.policy.demand import DAY_S
from opecd.scheduler.reserve import Hold, holds
from opecd.units import format_duration, format_size

# Warn only if the plan will run out at least this long before its reset.
EARLY_S = DAY_S
EARLY_SHARE = 0.15  # of the time that is left
# The first few files are too little evidence for a warning.
EVIDENCE_S = 3600.0


def plans_status(
    config: Config, state: EngineState, loads: Sequence[LaneLoad], wall_s: float
) -> list[PlanStatus]:
    accounts, links = state.accounts, state.observation.links
    destinations = state.slot.snapshot.destinations if state.slot else {}
    metered, priorities = metered_destinations(config, links), metered_priorities(config, links)
    loads = [load for load in loads if load.lane.destination in metered]
    return [
        _plan_status(plan, state, holds(plan, accounts, loads, priorities, destinations), wall_s)
        for plan in config.plans.values()
    ]


def _plan_status(
    plan: DataPlan, state: EngineState, kept: dict[int, Hold], wall_s: float
) -> PlanStatus:
    cap, now_s = state.accounts.cap_of(plan.name), state.accounts.as_of_s
    runs_out_in_s = cap.runs_out_in_s(plan, now_s)
    free_bytes, held = max(plan.cap_bytes - cap.used_bytes, 0), []
    for priority, hold in reversed(kept.items()):
        if size_bytes := round(min(hold.cap_bytes, free_bytes)):
            held.append(HeldData(priority=priority, bytes=size_bytes))
            free_bytes -= min(hold.cap_bytes, free_bytes)
    paced = math.isfinite(plan.burst_bytes)
    return {
        "name": plan.name,
        "used_bytes": round(cap.used_bytes + state.unsettled_bytes.get(plan.name, 0)),
        "cap_bytes": None if math.isinf(plan.cap_bytes) else round(plan.cap_bytes),
        "resets_at": cap.resets_at_wall_s,
        "runs_out_at": None if runs_out_in_s is None else round(wall_s + runs_out_in_s),
        "count": "device" if plan.counts_device else "opecd",
        "burst_bytes": round(plan.burst_bytes) if paced else None,
        "ahead_bytes": round(cap.ahead_bytes) if paced else None,
        "held_bytes": sum(hold["bytes"] for hold in held),
        "held": held,
    }


def plan_problems(config: Config, accounts: Accounts) -> Iterator[Problem]:
    for plan in config.plans.values():
        cap, now_s = accounts.cap_of(plan.name), accounts.as_of_s
        in_s, left_s = cap.runs_out_in_s(plan, now_s), cap.left_s(now_s)
        if (
            in_s is None
            or not (cap.used_bytes and plan.cap_bytes)
            or left_s - in_s < max(min(EARLY_S, cap.period_s / 4), EARLY_SHARE * left_s)
        ):
            continue
        just_begun = now_s - (cap.first_used_s or 0) < EVIDENCE_S
        if just_begun and cap.used_bytes < plan.cap_bytes / 2:
            continue
        which = "the data plan" if plan.name == DEFAULT_PLAN else f'the data plan "{plan.name}"'
        when = f"will run out in {format_duration(in_s)} at this pace," if in_s else "has run out"
        advice = f"{'set' if math.isinf(plan.burst_bytes) else 'lower'} {plan.section}.burst"
        period = "period" if plan.renews_s else "month"
        example = format_size(
            max(min(plan.cap_bytes / 20, plan.burst_bytes / 2), PLAN_BURST_BYTES_MIN)
        ).replace(" ", "")
        message = (
            f"{which} {when} {format_duration(left_s - in_s)} before it resets. "
            f'To spread it over the {period}, {advice}, such as to "{example}"'
        )
        if plan.renews_s == math.inf:
            message = (
                f"{which} {when.rstrip(',')}. After a top-up, run: opecd plan {plan.name} --used 0B"
            )
        yield Problem("plan-running-out", "warning", message, plan.name)
