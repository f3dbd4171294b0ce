"""Scenarios on the real engine: streams, protocols, radios and the billing period."""

import json
import math
import os
from dataclasses import replace
from functools import partial

import pytest

from opecd.errors import InputError, OpecdError
from opecd.installation import missing_extra
from opecd.model.plans import DataPlan
from opecd.model.reasons import Reason
from sim_backend.analysis.baselines import policy_named
from sim_backend.analysis.replay import simulate
from sim_backend.analysis.workers import side_by_side
from sim_backend.runs.engine_run import EngineRun
from sim_backend.runs.surroundings import Drawn
from sim_backend.scenarios.builtin import COMMUTE, DAY, HOUR
from sim_backend.scenarios.processes import OnOff, Periodic, Wandering
from sim_backend.scenarios.scenario import LinkModel, Scenario, Stream, cellular
from sim_backend.world.clock import VirtualClock
from sim_backend.world.executor import VirtualExecutor
from sim_backend.world.radios import SimulatedRadios

MODEM = cellular("wwan0", Wandering(1e6))
MODEM_TEXT = '[[link]]\nkind = "cellular"\nrate = "8Mbit/s"\n'


def run(scenario, policy="immediate"):
    return simulate(scenario, scenario.draw(0), policy)


@pytest.fixture
def written(opecd, tmp_path):
    def simulated(text, *words, status=0):
        (tmp_path / "s.toml").write_text(text)
        return opecd("simulate", tmp_path / "s.toml", *words, status=status)

    return simulated


def test_each_stream_has_its_own_terms_and_results(written):
    text = f"""
        duration = "2h"
        deadline = "30m"
        {MODEM_TEXT}
        [[stream]]
        name = "alerts"
        workload = "100kB/20m"
        deadline = "5m"
        [[stream]]
        name = "clips"
        workload = "5MB/10m"
        cellular_max_size = "1MB"
        [[stream]]
        name = "raw"
        workload = "1kB/1h"
        wifi_only = true
    """
    (result,) = json.loads(written(text, "--policy", "immediate", "--json").stdout)
    alerts, clips, raw = result["streams"]

    assert alerts == {
        "name": "alerts",
        "files": 6,
        "delivered_files": 6,
        "on_time_files": 6,
        "lost_files": 0,
        "cellular_bytes": pytest.approx(6 * 113e3, rel=0.05),
        "longest_gap_s": pytest.approx(1200, abs=1),
    }
    assert (clips["files"], clips["delivered_files"], clips["longest_gap_s"]) == (9, 0, 7200)
    assert (raw["files"], raw["delivered_files"]) == (2, 0)
    assert (result["delivered_bytes"], result["late_files"]) == (600_000, 11)
    assert result["cellular_bytes"] == alerts["cellular_bytes"]
    assert "LONGEST GAP" in written(text).output


def test_options_override_the_streams(opecd):
    def streams(*words):
        (result,) = json.loads(opecd("simulate", "trip", "--slots", 360, "--json", *words).stdout)
        return [(stream["name"], stream["files"]) for stream in result["streams"]]

    assert streams() == [("alerts", 1), ("photos", 0), ("clips", 0)]
    assert streams("--deadline", "10m") == [("alerts", 1), ("photos", 2), ("clips", 1)]
    assert streams("--backlog", "1MB") == [("files", 1)]


def test_a_recorder_that_keeps_few_files_loses_some_but_not_all():
    clips = Stream("clips", Periodic(4e6, 2), 60, keep_last=4)
    (stream,) = run(Scenario("loop", (MODEM,), 160, 1, streams=(clips,))).streams

    # The link carries a little under half of what is recorded.
    assert stream.files == stream.delivered_files + stream.lost_files == 50
    assert 22 <= stream.delivered_files <= 28


@pytest.mark.parametrize(
    ("protocol", "least_bytes", "most_bytes"),
    [("tus", 16e6, 19e6), ("s3", 5e6, 17e6), ("put", 0, 0)],
)
def test_a_cut_loses_what_the_protocol_would(protocol, least_bytes, most_bytes):
    wifi = LinkModel("wlan0", OnOff(Wandering(1e6), 20, HOUR, "fixed"))
    result = run(Scenario("cut", (wifi,), 600, backlog_bytes=40e6, protocol=protocol))

    assert least_bytes <= result.delivered_bytes <= most_bytes


def test_a_run_begins_a_billing_period_of_30_days():
    daily = Scenario("month", (MODEM,), 30 * DAY, 60, Periodic(4e6, 29.9 * DAY), deadline_s=HOUR)
    daily = replace(daily, plan=DataPlan(cap_bytes=5e6))

    assert run(daily).streams[0].delivered_files == 1
    assert run(replace(daily, duration_s=30 * DAY + 600)).streams[0].delivered_files == 2


def test_the_devices_count_of_energy_agrees_with_the_engines():
    scenario = replace(COMMUTE, duration_s=HOUR, deadline_s=600)
    engine_run = EngineRun(scenario, scenario.draw(0), policy_named("opec", 10, None))
    result = engine_run.run("opec", lambda slots: None)

    assert result.cellular_bytes
    assert result.energy_j == pytest.approx(engine_run.rig.engine.recorder.energy_j, rel=0.02)
    assert sum(record.energy_j for record in engine_run.records()) == pytest.approx(result.energy_j)


def test_sleeping_longer_than_the_daemon_does_changes_no_result(monkeypatch):
    scenario = replace(COMMUTE, duration_s=6 * HOUR, workload=Periodic(5e6, HOUR), deadline_s=1200)
    quick = run(scenario, "opec")
    monkeypatch.setattr("sim_backend.runs.engine_run.SLEEP_S_MAX", 300)
    watchful = run(scenario, "opec")

    assert (quick.cellular_bytes, quick.energy_j, quick.late_files) == pytest.approx(
        (watchful.cellular_bytes, watchful.energy_j, watchful.late_files), rel=0.001
    )


def test_a_link_on_demand_connects_only_with_coverage_and_pays_for_the_time():
    # Coverage comes and goes every 100 s.
    modem = cellular("wwan0", OnOff(Wandering(1e6), 100, 100, "fixed"))
    modem = replace(modem, on_demand=True, connect_s=30, idle_power_w=0.1)
    scenario, clock = Scenario("field", (modem,), 400), VirtualClock("boot", 0, 0)
    executor = VirtualExecutor(clock, reports_progress=False)
    radios = SimulatedRadios(
        Drawn(scenario, scenario.draw(0), clock), clock, executor, lambda: None
    )

    def link_at(time_s):
        executor.wait(time_s - clock.elapsed_s)
        return radios.observe().links[0]

    assert link_at(90).held is Reason.STANDBY
    radios.switch_on(link_at(90))
    assert [link_at(time_s).held for time_s in (125, 229, 231)] == [Reason.CONNECTING] * 2 + [None]
    radios.switch_off(link_at(250))
    assert link_at(390).held is Reason.STANDBY
    assert (radios.active_j, radios.idle_j) == pytest.approx((140 * 2.5, 20 * 0.1), rel=1e-3)


def test_a_link_that_is_always_on_idles_whenever_it_does_not_send():
    modem = replace(MODEM, idle_power_w=0.1)
    result = run(Scenario("on", (modem,), 1000, backlog_bytes=100e6))

    assert result.idle_energy_j == pytest.approx(0.1 * (1000 - 107), abs=0.1)


@pytest.mark.parametrize(
    ("text", "says"),
    [
        ('protocol = "ftp"', 'protocol: unknown value "ftp"'),
        ("[[stream]]\nname = 'a'", "workload"),
        ("[[stream]]\nworkload = '1MB/1m'\norder = 'latest'", "order: unknown value"),
        ("[[stream]]\nworkload = '1MB/1m'\nkeep_last = 0", "keep_last: expected"),
        ("[[stream]]\nworkload = '1MB/1m'\npriorty = 1", "priority"),
        ("[[stream]]\nworkload = '1MB/1m'\nname = 'a'\n" * 2, 'two streams are named "a"'),
        ("[cellular]\nburst = '1MB'", "needs a cap"),
        ("paper_model = true\n[[stream]]\nworkload = '1MB/1m'", "has no [[stream]]"),
    ],
)
def test_a_mistake_in_a_scenario_is_named(written, text, says):
    assert says in written(f"{text}\n{MODEM_TEXT}", status=2).output


def factorial(n, progress):
    progress(n)
    return math.factorial(n)


def failing(error, progress):
    raise error or os._exit(1)


def test_runs_side_by_side_keep_their_order_and_report_progress(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: {0, 1})
    slots = []
    runs = [partial(factorial, n) for n in range(5)]

    assert side_by_side(runs, slots.append) == [1, 1, 2, 6, 24]
    assert sorted(slots) == list(range(5))


@pytest.mark.parametrize(
    ("error", "raised", "says"),
    [
        (InputError("too long"), InputError, "too long"),
        (missing_extra("this", "sftp"), OpecdError, "needs the 'sftp' extra"),
        (None, OpecdError, "process died"),
    ],
)
def test_a_run_that_fails_in_its_process_is_heard_of(monkeypatch, error, raised, says):
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: {0, 1})
    with pytest.raises(raised, match=says):
        side_by_side([partial(failing, error), partial(factorial, 1)], lambda slots: None)


def test_baselines_spend_the_plan_with_no_thought_for_later():
    streams = (
        Stream("alerts", Periodic(1e5, 8 * HOUR), 300, priority=9),
        Stream("clips", Periodic(5e6, 2 * HOUR), HOUR),
    )
    plan = DataPlan(cap_bytes=30e6, burst_bytes=6e6)
    scenario = Scenario("day", (MODEM,), DAY, plan=plan, streams=streams)

    assert run(scenario, "opec").cellular_bytes < 7e6
    assert 26e6 < run(scenario, "immediate").cellular_bytes <= 30e6
