"""What no policy can beat, by linear programming.

For link states drawn independently each slot, the programme is small, and is solved through
its dual. For a trace, a solver sees the whole of it in hindsight.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from opecd.errors import InputError
from opecd.installation import missing_extra
from sim_backend.scenarios.processes import Distribution, EverySlot, Floats
from sim_backend.scenarios.scenario import BILLING_PERIOD_S, Draw, Scenario
from sim_backend.world.transport import WIRE_FACTOR

STATES_MAX = 10_000
HINDSIGHT_SLOTS_MAX = 20_000
# A battery changes slowly, so a long run with one is solved in this many longer slots.
POOLED_SLOTS_MAX = 3000
SEARCH_STEPS = 70


class LongRun(NamedTuple):
    """Bounds for one slot. They ignore wake-ups, deadlines and the burst, so real policies do worse."""

    least_energy_j: float  # infinite if the links cannot carry the load at any price
    best_reward: float | None  # None if the budget cannot carry it, or it was not asked for


class Hindsight(NamedTuple):
    """Each figure is optimised on its own, with wake-ups free."""

    most_bytes: float
    least_cellular_bytes: float | None  # None if no schedule delivers every file in time
    least_energy_j: float | None


class _States(NamedTuple):
    chances: Floats
    capacities: Floats  # by state and then link, as multiples of one slot's mean load


def long_run_bounds(scenario: Scenario, draw: Draw) -> LongRun:
    """Exact where every link is a distribution; otherwise over the slots of this draw."""
    slot_s, workload = scenario.slot_s, scenario.workload
    rates = [link.rates for link in scenario.links if isinstance(link.rates, Distribution)]
    exact = (
        len(rates) == len(scenario.links) and math.prod(len(r.values) for r in rates) <= STATES_MAX
    )
    load = float(draw.sizes.sum()) / draw.slots
    if exact:
        chances = np.array(
            [math.prod(p) for p in itertools.product(*(r.probabilities for r in rates))]
        )
        capacities = np.array(list(itertools.product(*(r.values for r in rates)))) * slot_s
        if isinstance(workload, EverySlot) and not scenario.backlog_bytes:
            load = float(np.dot(workload.sizes.values, workload.sizes.probabilities))
    else:
        capacities = draw.rates[:, :: -(-draw.slots // STATES_MAX)].T * slot_s
        chances = np.full(len(capacities), 1 / len(capacities))
    if not load:
        return LongRun(0.0, 1.0)
    states = _States(chances, capacities / load)
    if states.chances @ states.capacities.max(axis=1) < 1:
        return LongRun(math.inf, None)

    energies = np.array([link.power_w * slot_s for link in scenario.links])
    metered = np.array([float(link.metered) for link in scenario.links])
    least_j, budget_j = _least_cost(states, energies), scenario.limits.budget_w * slot_s
    if not exact or least_j > budget_j:
        return LongRun(least_j, None)
    if math.isinf(budget_j):
        return LongRun(least_j, 1 - _least_cost(states, metered))
    cellular_share = _maximum(
        lambda price: _least_cost(states, metered + price * energies) - price * budget_j
    )
    return LongRun(least_j, 1 - cellular_share)


def _least_cost(states: _States, costs: Floats) -> float:
    """The least mean cost of carrying the load, found by maximising the Lagrangian dual."""

    def bound(price: float) -> float:
        best = np.minimum((costs - price * states.capacities).min(axis=1), 0)
        return float(price + states.chances @ best)

    return _maximum(bound)


def _maximum(concave: Callable[[float], float]) -> float:
    """The maximum of a concave function over prices from zero up, by ternary search."""
    low, high = 0.0, 1.0
    while high < 1e12 and concave(2 * high) > concave(high) + 1e-12:
        high *= 2
    high *= 2
    for _ in range(SEARCH_STEPS):
        third = (high - low) / 3
        if concave(low + third) < concave(high - third):
            low += third
        else:
            high -= third
    return concave(low)


def hindsight(scenario: Scenario, draw: Draw) -> Hindsight:
    """Solve the whole run as one linear programme.

    For each slot, the variables are each link's share of it, the bytes sent so far, the energy debt
    and the battery's charge.
    """
    try:
        from scipy import optimize, sparse
    except ModuleNotFoundError:
        raise missing_extra("the hindsight optimum", "bounds") from None
    if scenario.battery and draw.slots > POOLED_SLOTS_MAX:
        scenario, draw = _pooled(scenario, draw)
    links, slots, slot_s, limits = scenario.links, draw.slots, scenario.slot_s, scenario.limits
    if slots > HINDSIGHT_SLOTS_MAX:
        raise InputError(
            f"the hindsight optimum takes at most {HINDSIGHT_SLOTS_MAX:,} slots, and this run has "
            f"{slots:,}: shorten it with --slots, or lengthen each with --slot"
        )
    unit = max(float(draw.rates.mean()) * slot_s, 1.0)  # keeps the solver's numbers near 1
    capacities = draw.rates * slot_s / unit
    energies = np.repeat([link.power_w * slot_s for link in links], slots)
    metered = (capacities * [[link.metered] for link in links]).ravel()
    day_s = np.arange(slots) * slot_s % 86400
    is_free = [
        (day_s - start) % 86400 < ((end - start) % 86400 or 86400)
        for start, end in scenario.plan.free_hours
    ]
    charged = metered * np.tile(~np.any(is_free, axis=0) if is_free else np.ones(slots), len(links))
    one, nothing = sparse.identity(slots), sparse.csr_matrix((slots, slots))
    change = one - sparse.eye(slots, k=-1)
    rest = np.zeros(3 * slots)
    gains_j, least_j, full_j = _sunshine(scenario, slots)
    drains_j = [link.power_w * slot_s * WIRE_FACTOR for link in links]  # headers use energy too
    periods = math.ceil(slots * slot_s / BILLING_PERIOD_S)
    rows = [
        (sparse.hstack([*(one for _ in links), nothing, nothing, nothing]), 0, 1),
        (sparse.hstack([*map(sparse.diags, capacities), -change, nothing, nothing]), 0, 0),
        (
            sparse.hstack([*(one * k.power_w * slot_s for k in links), nothing, -change, nothing]),
            -np.inf,
            limits.budget_w * slot_s,
        ),
        (
            sparse.hstack([*(one * drain_j for drain_j in drains_j), nothing, nothing, change]),
            -np.inf,
            gains_j,
        ),
        (np.append(charged, rest), 0, periods * scenario.plan.cap_bytes / unit),
    ]
    starts_s, so_far = np.arange(slots) * slot_s, np.append(0, draw.sizes.cumsum()) / unit
    arrived = so_far[np.searchsorted(draw.arrivals_s, starts_s + 1e-9, "right")]
    deadlines_s = np.array([stream.deadline_s for stream in scenario.all_streams])
    due_s = draw.arrivals_s + deadlines_s[draw.streams]
    by_deadline = np.argsort(due_s, kind="stable")
    due_so_far = np.append(0, draw.sizes[by_deadline].cumsum()) / unit
    due = np.minimum(
        due_so_far[np.searchsorted(due_s[by_deadline], starts_s + slot_s, "right")], arrived
    )
    due[-1] = arrived[-1]
    debt_max = np.full(slots, limits.burst_j)
    debt_max[-1] = 0 if math.isinf(limits.burst_j) else limits.burst_j

    def least(costs: Floats, sent_at_least: Floats) -> float | None:
        lower = np.concatenate([np.zeros(energies.size), sent_at_least, np.zeros(slots), least_j])
        upper = np.concatenate([np.ones(energies.size), arrived, debt_max, np.full(slots, full_j)])
        found: Any = optimize.milp(np.append(costs, rest), constraints=rows, bounds=(lower, upper))
        return float(found.fun) if found.success else None

    cellular = least(metered, due)
    return Hindsight(
        -(least(-capacities.ravel(), np.zeros(slots)) or 0.0) * unit,
        None if cellular is None else cellular * unit,
        least(energies, due),
    )


def _pooled(scenario: Scenario, draw: Draw) -> tuple[Scenario, Draw]:
    """Merge slots into longer ones. Links get their mean rate, and files arrive at a slot's start."""
    size = -(-draw.slots // POOLED_SLOTS_MAX)
    edges, slot_s = np.arange(0, draw.slots, size), scenario.slot_s * size
    rates = np.add.reduceat(draw.rates, edges, axis=1) / size
    arrivals_s = draw.arrivals_s // slot_s * slot_s
    return replace(scenario, slot_s=slot_s), draw._replace(rates=rates, arrivals_s=arrivals_s)


def _sunshine(scenario: Scenario, slots: int) -> tuple[Floats, Floats, float]:
    """The energy that each slot adds to the battery, the least charge after it, and the capacity.

    Sending may not take the charge below the floor, or lower it further once it is there.
    """
    if (model := scenario.battery) is None:
        return np.full(slots, np.inf), np.zeros(slots), 0.0
    gains_j, alone_j = np.zeros(slots), np.zeros(slots)
    charge_j = start_j = model.capacity_j * model.start_percent / 100
    for slot in range(slots):
        time_s, end_s = slot * scenario.slot_s, (slot + 1) * scenario.slot_s
        while time_s < end_s:
            gain_w, for_s = model.gain(time_s)
            gains_j[slot] += gain_w * min(for_s, end_s - time_s)
            time_s += for_s
        gains_j[slot] = max(gains_j[slot], -charge_j)  # an empty device draws nothing
        alone_j[slot] = charge_j = min(charge_j + gains_j[slot], model.capacity_j)
    gains_j[0] += start_j
    floor_j = model.capacity_j * scenario.limits.battery_floor_percent / 100
    return gains_j, np.minimum(alone_j, floor_j) * (1 - 1e-9), model.capacity_j
