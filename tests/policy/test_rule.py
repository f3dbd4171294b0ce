"""The rule against the paper: its algorithm, its ties and its results."""

import json
import math
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from opecd.model.energy import Limits
from opecd.model.links import Radio
from opecd.policy.accounts import Accounts
from opecd.policy.decide import apply_rule
from opecd.policy.decision import Backlog
from opecd.policy.paper import PACKET_BYTES, PaperPolicy
from opecd.policy.rule import DELAY, choose
from sim_backend.analysis.replay import simulate
from sim_backend.scenarios.builtin import PAPER

# From an independent implementation: energy a slot, mean queue and reward, for each V.
TABLE = {
    1: (0.799, 5.42, 0.570),
    10: (0.651, 6.66, 0.707),
    50: (0.368, 11.30, 0.956),
    200: (0.318, 13.9, 1.0),
}


def algorithm_1(q, z, states, p_c, p_w, p_av, v):
    """As printed in the paper. Option 0 is delay, 1 is cellular, and the rest are WiFi."""
    value, best = math.inf, 0
    for option in range(len(states) + 1):
        f = 0 if option == 1 else -1
        b = states[option - 1] if option else 0
        y = (0 if option == 0 else p_c if option == 1 else p_w) - p_av
        if (tmp := v * f - q * b + z * y) < value:
            value, best = tmp, option
    return best


quarters = st.integers(0, 200).map(lambda n: n / 4)  # exact in binary, so that ties are ties


@given(
    q=st.integers(1, 40),
    z=quarters,
    states=st.lists(st.integers(0, 20), min_size=1, max_size=5),
    v=quarters,
    flip=st.booleans(),
)
def test_with_the_additions_off_the_decisions_are_the_papers(q, z, states, v, flip):
    radios = [
        Radio(str(n), str(n), n == 1, 1.25 if n == 1 else 1.0, known_rate=b * PACKET_BYTES)
        for n, b in enumerate(states, 1)
    ]
    listed = radios[1:] + radios[:1] if flip else radios
    backlog = Backlog(no_deadline_bytes=q * PACKET_BYTES)
    decision = apply_rule(
        PaperPolicy(1.0, v), backlog, listed, Accounts(debt_j=z), Limits(budget_w=0.75)
    )

    assert (int(decision.radio.name) if decision.radio else 0) == algorithm_1(
        q, z, states, 1.25, 1.0, 0.75, v
    )


def test_ties_go_to_the_earlier_option():
    assert choose(5, 0, 0, 0, [(False, 2, 1), (True, 2, 1)]) == (DELAY, [-5, 0, -5])
    assert choose(0, 1, 0, 0, [(False, 2, 1), (True, 2, 1)]) == (1, [0, -2, -2])


@pytest.mark.slow
def test_the_papers_experiment_is_reproduced(opecd):
    command = "simulate paper --policy paper --v 1,10,50,200 --slots 1000000 --json"
    runs = json.loads(opecd(*command.split()).stdout)

    assert [run["v"] for run in runs] == list(TABLE)
    for run in runs:
        assert (run["mean_energy"], run["mean_queue"], run["mean_reward"]) == pytest.approx(
            TABLE[run["v"]], rel=0.02
        )


@pytest.mark.parametrize(("v", "budget_w"), [(1, 0.75), (50, 0.75), (10, 0.125)])
def test_the_fast_loop_agrees_with_the_paper_policy(v, budget_w):
    links = tuple(replace(link, power_w=1.25 if link.metered else 1.0) for link in PAPER.links)
    scenario = replace(PAPER, links=links, duration_s=5000, limits=Limits(budget_w))
    draw = scenario.draw(1)

    assert simulate(scenario, draw, "paper", v) == simulate(scenario, draw, "paper", v, records=[])
