"""The paper's experiment as it stands: a queue of packets, no limits, and the bare rule.

`slot_model` makes the same decisions, which a test checks, but is several times slower.
"""

import math

import numpy as np

from opecd.policy.paper import PACKET_BYTES
from opecd.policy.rule import DELAY, choose, next_debt
from sim_backend.runs.results import PROGRESS_SLOTS, OnProgress, Result
from sim_backend.scenarios.scenario import Draw, Scenario


def is_plain(scenario: Scenario) -> bool:
    """Whether the scenario has nothing that the paper's model leaves out."""
    limits = scenario.limits
    return (
        scenario.paper_model
        and not scenario.battery
        and not any(link.wake_j for link in scenario.links)
        and all(map(math.isinf, (scenario.deadline_s, scenario.plan.cap_bytes, limits.burst_j)))
        and not math.isinf(limits.budget_w)
    )


def run_paper_model(scenario: Scenario, draw: Draw, v: float, progress: OnProgress) -> Result:
    slot_s, slots = scenario.slot_s, draw.slots
    order = sorted(range(len(scenario.links)), key=lambda n: not scenario.links[n].metered)
    rewarded = [not scenario.links[n].metered for n in order]
    powers = [scenario.links[n].power_w * slot_s for n in order]
    p_av = scenario.limits.budget_w * slot_s
    arrival_slots = np.ceil(draw.arrivals_s / slot_s - 1e-9).astype(int)
    arrivals = np.bincount(arrival_slots, draw.sizes / PACKET_BYTES, slots)

    q = z = queued = energy = sent = sent_metered = peak_z = 0.0
    metered_slots = 0
    for start in range(0, slots, PROGRESS_SLOTS):
        part = slice(start, min(start + PROGRESS_SLOTS, slots))
        capacities = (draw.rates[order, part] * slot_s / PACKET_BYTES).T.tolist()
        for a, b in zip(arrivals[part].tolist(), capacities, strict=True):
            q += a
            queued += q
            chosen = choose(v, q, z, p_av, zip(rewarded, b, powers))[0]  # noqa: B905
            if chosen == DELAY:
                z = next_debt(z, 0.0, p_av)
                continue
            link = chosen - 1
            served = b[link] if b[link] < q else q
            q -= served
            sent += served
            energy += powers[link]
            z = next_debt(z, powers[link], p_av)
            if z > peak_z:
                peak_z = z
            if not rewarded[link]:
                metered_slots += 1
                sent_metered += served
        progress(len(capacities))
    return Result(
        policy="paper",
        v=v,
        mean_queue=queued / slots,
        mean_energy=energy / slots,
        mean_reward=1 - metered_slots / slots,
        delivered_bytes=round(sent * PACKET_BYTES),
        cellular_bytes=round(sent_metered * PACKET_BYTES),
        charged_bytes=round(sent_metered * PACKET_BYTES),
        cellular_slots=metered_slots,
        energy_j=energy,
        late_files=0,
        peak_energy_debt_j=peak_z,
        slots=slots,
        offered_bytes=round(draw.sizes.sum()),
    )
