"""One policy over one draw of a scenario."""

import math
from dataclasses import replace

from opecd.config.model import DEFAULT_LIMITS
from sim_backend.analysis.baselines import BASELINES, policy_named
from sim_backend.runs.engine_run import EngineRun
from sim_backend.runs.paper_model import is_plain, run_paper_model
from sim_backend.runs.results import OnProgress, Result, SlotRecord
from sim_backend.runs.slot_model import run_slot_model
from sim_backend.scenarios.scenario import Draw, Scenario


def simulate(
    scenario: Scenario,
    draw: Draw,
    policy_name: str,
    v: float | None = None,
    progress: OnProgress = lambda slots: None,
    records: list[SlotRecord] | None = None,
) -> Result:
    """One run. If `records` is given, every slot is appended to it."""
    policy = policy_named(policy_name, scenario.slot_s, v)
    v = policy.v
    if policy_name == "paper" and v is not None and is_plain(scenario) and records is None:
        return run_paper_model(scenario, draw, v, progress)
    # The paper's rule has no burst. Every other policy needs one, or the budget would not limit it.
    if policy_name != "paper" and math.isinf(scenario.limits.burst_j):
        scenario = replace(
            scenario, limits=replace(scenario.limits, burst_j=DEFAULT_LIMITS.burst_j)
        )
    if policy_name in BASELINES:  # baselines obey the cap, but do not pace their use of it
        scenario = replace(scenario, plan=replace(scenario.plan, burst_bytes=math.inf))
    if scenario.paper_model:
        return run_slot_model(scenario, draw, policy_name, policy, progress, records)
    run = EngineRun(scenario, draw, policy)
    result = run.run(policy_name, progress)
    if records is not None:
        records += run.records()
    return result
