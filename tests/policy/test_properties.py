"""What must hold for any links and any workload, on the daemon's own scheduler and engine."""

import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from opecd.model.energy import Limits
from opecd.model.plans import DataPlan
from opecd.model.reasons import Reason
from opecd.policy.accounts import Accounts, Usage
from opecd.policy.catalogue import make_policy
from opecd.scheduler.schedule import schedule
from sim_backend.analysis.baselines import POLICY_NAMES, policy_named
from sim_backend.analysis.replay import simulate
from sim_backend.runs.engine_run import EngineRun
from sim_backend.scenarios.builtin import DAY
from sim_backend.scenarios.processes import OnOff, Periodic, Wandering
from sim_backend.scenarios.scenario import LinkModel, Scenario, Stream, cellular
from sim_backend.world.device import CELLULAR
from tests.support.snapshots import NOW, file, snapshot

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
        duration_s=100 * slot_s,
        slot_s=slot_s,
        protocol=draw(st.sampled_from(["tus", "s3", "webdav"])),
        workload=Periodic(
            draw(st.sampled_from([1e3, 7e5, 3e7])), slot_s * draw(st.sampled_from([1, 7]))
        ),
        backlog_bytes=draw(st.sampled_from([0, 2e9])),
        deadline_s=slot_s * draw(st.sampled_from([5, 60, math.inf])),
        limits=Limits(
            budget_w=draw(st.sampled_from([0.02, 0.3, 1.5])),
            burst_j=draw(st.sampled_from([10, 60, 900])),
        ),
        plan=DataPlan(cap_bytes=draw(st.sampled_from([1e5, 3e7, math.inf]))),
    )


def recorded(scenario, draw, policy="opec"):
    records = []
    return simulate(scenario, draw, policy, records=records), records


@given(scenarios(), policies, seeds)
def test_the_energy_bound_holds_over_every_window(scenario, policy, seed):
    steps = []  # as the simulated radios count them: the start, the end, and the energy so far

    class SteppedRun(EngineRun):
        def _note_traffic(self, line, job, wire_bytes, time_s):
            now_s = self.rig.clock.elapsed_s
            steps.append((now_s - time_s, now_s, self.rig.radios.active_j))

    run = SteppedRun(scenario, scenario.draw(seed), policy_named(policy, scenario.slot_s, None))
    run.run(policy, lambda slots: None)
    assume(steps)

    # The worst windows open as one step starts and close as another ends.
    starts_s, ends_s, after_j = np.array(steps).T
    spent_j = after_j[None, :] - np.append(0, after_j[:-1])[:, None]
    limits = scenario.limits
    allowed_j = limits.budget_w * (ends_s[None, :] - starts_s[:, None]) + limits.burst_j
    assert np.triu(spent_j - allowed_j).max() <= 1e-6


@given(scenarios(), policies, seeds)
def test_the_cap_is_never_passed(scenario, policy, seed):
    result = simulate(scenario, scenario.draw(seed), policy)

    assert result.cellular_bytes <= scenario.plan.cap_bytes


@st.composite
def waits(draw):
    """Some files, and a modem that has been used before."""
    modem = draw(st.sampled_from([CELLULAR, replace(CELLULAR, switch="m", held=Reason.STANDBY)]))
    limits = draw(st.sampled_from([Limits(0.8, 3600), Limits(0.05, 900)]))
    history = draw(st.lists(rates, min_size=1, max_size=4))
    accounts = Accounts(NOW - 10 * len(history))
    for rate in history:
        accounts.charge(Usage(modem.radio(), 10, 10 * rate, 10 * rate), limits)
    sizes, windows = st.sampled_from([1e3, 7e5, 3e7]), st.sampled_from([600, DAY])
    dated = draw(st.lists(st.tuples(sizes, st.floats(0.2, 1), windows), max_size=4))
    files = [file(size, left * window_s, window_s) for size, left, window_s in dated]
    files.append(file(draw(sizes), math.inf, math.inf))
    policy = make_policy(draw(st.sampled_from(["opec", "paper"])), 10)
    return snapshot(files, [modem], accounts=accounts, limits=limits, policy=policy)


@settings(max_examples=150)
@given(waits())
def test_nothing_would_have_been_sent_while_the_engine_is_let_sleep(given):
    first = schedule(given)
    assume(not (first.link or first.to_switch_on) and first.for_s > given.policy.slot_s)

    for share in (0.01, 0.1, 0.5, 0.9, 0.999):
        given.accounts.rest(NOW + share * min(first.for_s, 1e6), given.limits)
        later = schedule(given)
        assert (later.link, later.to_switch_on) == (None, None)


@given(st.sampled_from([1e6, 3e7]), st.sampled_from([600, DAY]), st.floats(0, 1), rates)
def test_scaling_a_file_and_the_rate_by_1000_changes_no_decision(size, window_s, left, rate):
    def is_sent(factor, left):
        modem = replace(CELLULAR, rate_guess=factor * rate)
        files = [file(factor * size, left * window_s, window_s)]
        return bool(schedule(snapshot(files, [modem], plan={"cap_bytes": math.inf})).link)

    # A file's round trips do not scale, and move the moment of sending a little.
    assert is_sent(1, left + 0.01) <= is_sent(1000, left) <= is_sent(1, left - 0.01)


@pytest.mark.parametrize(("name", "size_bytes"), [("opec", 1e3), ("opec", 3e7), ("paper", 1e3)])
def test_a_long_wait_takes_one_sleep(name, size_bytes):
    modem = replace(CELLULAR, rate_guess=1e6)
    slot = schedule(snapshot([file(size_bytes, DAY, DAY)], [modem], policy=make_policy(name, 10)))

    assert slot.for_s > 72_000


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
@settings(max_examples=30)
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
    assert_all_on_time(scenario)


def test_urgent_kilobytes_on_cellular_leave_a_patient_clip_for_wifi():
    streams = (Stream("clip", Periodic(4e7, DAY), DAY), Stream("alerts", Periodic(1e3, 3600), 5))
    scenario = Scenario("away", (cellular("cell", Wandering(1e6)),), DAY + 10, streams=streams)
    result, records = recorded(scenario, scenario.draw(0))
    first_20_hours = records[: int(20 * 3600 / scenario.slot_s)]

    assert 20e3 < sum(record.metered_bytes for record in first_20_hours) < 1e6
    assert result.late_files == 0
