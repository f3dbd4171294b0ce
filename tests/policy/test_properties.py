"""What must hold for any links and any workload.

Most run in the paper's model, which is quick and exact to the slot. The last run on the engine.
"""

import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from opecd.policy.accounts import Accounts, Usage
from opecd.policy.catalogue import make_policy
from opecd.policy.decide import decide
from opecd.policy.model import Backlog, Due, Limits, Radio, Situation
from sim_backend.baselines import POLICY_NAMES
from sim_backend.builtin import COMMUTE, DAY
from sim_backend.processes import OnOff, Periodic, Wandering
from sim_backend.replay import simulate
from sim_backend.scenario import LinkModel, Scenario, Stream, cellular

seeds = st.integers(0, 10**6)
rates = st.sampled_from([3e4, 4e5, 5e6])
policies = st.sampled_from(POLICY_NAMES)


@st.composite
def scenarios(draw):
    wifi = OnOff(
        Wandering(draw(rates), 0.7),
        draw(st.sampled_from([20, 300])),
        draw(st.sampled_from([60, 2000])),
    )
    slot_s = draw(st.sampled_from([1, 10, 60]))
    return Scenario(
        "any",
        (cellular("cell", OnOff(Wandering(draw(rates), 0.9), 600, 40)), LinkModel("wifi", wifi)),
        duration_s=300 * slot_s,
        slot_s=slot_s,
        workload=Periodic(
            draw(st.sampled_from([1e3, 7e5, 3e7])), slot_s * draw(st.sampled_from([1, 7]))
        ),
        backlog_bytes=draw(st.sampled_from([0, 2e9])),
        deadline_s=slot_s * draw(st.sampled_from([5, 60, math.inf])),
        limits=Limits(
            budget_w=draw(st.sampled_from([0.02, 0.3, 1.5])),
            burst_j=draw(st.sampled_from([10, 60, 900])),
            cap_bytes=draw(st.sampled_from([1e5, 3e7, math.inf])),
        ),
        paper_model=True,
    )


def recorded(scenario, draw, policy="opec"):
    records = []
    return simulate(scenario, draw, policy, records=records), records


@given(scenarios(), policies, seeds)
def test_the_energy_bound_holds_over_every_window(scenario, policy, seed):
    _, records = recorded(scenario, scenario.draw(seed), policy)
    # The worst windows open as one sending starts and close as another ends.
    starts_s = np.arange(len(records)) * scenario.slot_s
    ends_s = starts_s + [record.active_s for record in records]
    so_far_j = np.cumsum([0, *(record.energy_j for record in records)])
    spent_j = so_far_j[None, 1:] - so_far_j[:-1, None]
    allowed_j = (
        scenario.limits.budget_w * (ends_s[None, :] - starts_s[:, None]) + scenario.limits.burst_j
    )

    assert np.triu(spent_j - allowed_j).max() <= 1e-6


@given(scenarios(), policies, seeds)
def test_the_cap_is_never_passed(scenario, policy, seed):
    _, records = recorded(scenario, scenario.draw(seed), policy)

    assert (
        sum(record.sent_bytes for record in records if record.link == 0)
        <= scenario.limits.cap_bytes + 1e-3
    )


@pytest.mark.slow
@given(scenarios(), seeds)
def test_scaling_all_sizes_and_rates_by_1000_changes_no_decision(scenario, seed):
    scenario = replace(scenario, limits=replace(scenario.limits, cap_bytes=math.inf))
    draw = scenario.draw(seed)
    scaled = draw._replace(rates=draw.rates * 1000, sizes=draw.sizes * 1000)

    assert [r.link for r in recorded(scenario, draw)[1]] == [
        r.link for r in recorded(scenario, scaled)[1]
    ]


@st.composite
def waits(draw):
    """A backlog, and a modem that has been used before."""
    modem = Radio("cell", "cell", True, 2.5, 12.6, connect_s=draw(st.sampled_from([0, 30])))
    limits = draw(st.sampled_from([Limits(0.8, 3600), Limits(0.05, 900)]))
    accounts = Accounts()
    for rate in draw(st.lists(rates, min_size=1, max_size=4)):
        accounts.charge(Usage(modem, 10, 10 * rate, 10 * rate), limits)
    sizes, windows = st.sampled_from([1e3, 7e5, 3e7]), st.sampled_from([600, 86_400])
    files = draw(st.lists(st.tuples(st.floats(0.2, 1), windows, sizes), max_size=4))
    due = sorted(
        Due(accounts.as_of_s + left * window_s, window_s, n) for left, window_s, n in files
    )
    return modem, Backlog(1 + len(due), 0, draw(sizes), due), accounts, limits


@settings(max_examples=150)
@given(waits(), st.sampled_from(["opec", "paper"]))
def test_nothing_would_have_been_sent_while_the_engine_is_let_sleep(wait, name):
    modem, backlog, accounts, limits = wait

    def decision_at(now_s):
        accounts.rest(now_s, limits)
        return decide(make_policy(name, 10), Situation(now_s, [modem], backlog), accounts, limits)

    start_s = accounts.as_of_s
    first = decision_at(start_s)
    assume(first.radio is None and first.review_in_s)

    for share in (0.01, 0.1, 0.5, 0.9, 0.999):
        assert decision_at(start_s + share * min(first.review_in_s, 1e6)).radio is None


@pytest.mark.parametrize(("name", "size_bytes"), [("opec", 1e3), ("opec", 3e7), ("paper", 1e3)])
def test_a_long_wait_takes_one_sleep(name, size_bytes):
    modem = Radio("cell", "cell", True, 2.5, 12.6, rate_guess=1e6)
    situation = Situation(0, [modem], Backlog(1, due=[Due(86_400, 86_400, size_bytes)]))

    assert decide(make_policy(name, 10), situation, Accounts(), Limits()).review_in_s > 72_000


@pytest.mark.parametrize("limits", [Limits(0.02, 60), Limits(0.3, 900, 3e7)])
def test_the_engine_keeps_both_limits(limits):
    scenario = replace(COMMUTE, duration_s=3000, deadline_s=600, limits=limits)
    result = simulate(scenario, scenario.draw(0), "opec")

    assert 0 < result.peak_energy_debt_j <= limits.burst_j + 1e-6
    assert 0 < result.cellular_bytes <= limits.cap_bytes


def steady(rate, wifi_factor, load, every_s, deadline_s, first_share):
    """Cellular alone could carry the load in under a third of the time, and a first file in a quarter."""
    links = (cellular("cell", Wandering(rate)), LinkModel("wifi", Wandering(rate * wifi_factor)))
    workload = Periodic(round(load * rate * min(every_s, deadline_s / 2)), every_s)
    first_bytes = first_share * rate * deadline_s
    return Scenario("steady", links, 4 * deadline_s, 10, workload, first_bytes, deadline_s)


def assert_all_on_time(scenario):
    result = simulate(scenario, scenario.draw(0), "opec")

    assert result.late_files == 0
    assert result.delivered_bytes == result.offered_bytes


@pytest.mark.slow
@given(
    st.builds(
        steady,
        rate=rates,
        wifi_factor=st.sampled_from([0, 0.01, 0.3, 5]),
        load=st.floats(0.001, 0.3),
        every_s=st.sampled_from([10, 70, 600]),
        deadline_s=st.sampled_from([900, 3600]),
        first_share=st.sampled_from([0, 0.25]),
    )
)
def test_on_steady_links_deadlines_with_room_to_spare_are_met(scenario):
    assert_all_on_time(replace(scenario, paper_model=True))


@pytest.mark.slow
@pytest.mark.parametrize("wifi_factor", [0, 0.01, 0.3])
@pytest.mark.parametrize(("rate", "load", "first_share"), [(4e5, 0.3, 0.25), (3e4, 0.05, 0)])
def test_the_engine_meets_them_too(rate, wifi_factor, load, first_share):
    assert_all_on_time(steady(rate, wifi_factor, load, 70, 900, first_share))


def test_urgent_kilobytes_on_cellular_leave_a_patient_clip_for_wifi():
    streams = (Stream("clip", Periodic(4e7, DAY), DAY), Stream("alerts", Periodic(1e3, 3600), 5))
    scenario = Scenario("away", (cellular("cell", Wandering(1e6)),), DAY + 10, streams=streams)
    result, records = recorded(scenario, scenario.draw(0))
    first_20_hours = records[: int(20 * 3600 / scenario.slot_s)]

    assert 20e3 < sum(record.metered_bytes for record in first_20_hours) < 1e6
    assert result.late_files == 0
