"""Data plans as operators sell them: other periods, free hours, and links that change plans."""

import math
import time
from dataclasses import replace
from datetime import datetime

import pytest

from opecd.config.load import load_config
from opecd.errors import InputError
from opecd.model.plans import DataPlan
from opecd.policy.free_hours import next_window
from opecd.store.events import EventKind
from opecd.store.states import State
from sim_backend.analysis.replay import simulate
from sim_backend.scenarios.builtin import MBIT
from sim_backend.scenarios.processes import Periodic, Wandering
from sim_backend.scenarios.scenario import Scenario, Stream, cellular
from tests.engine.test_sleeping import wake
from tests.support.system import DAY, HOUR, MID_JUNE

NIGHTS = ((3600, 6 * 3600),)


@pytest.fixture(autouse=True)
def _in_utc(monkeypatch):
    monkeypatch.setenv("TZ", "UTC")
    time.tzset()
    yield
    monkeypatch.undo()
    time.tzset()


def read(folder, keys):
    (folder / "c.toml").write_text(
        f'state_dir = "s"\n[destination.a]\nurl = "http://127.0.0.1/"\n{keys}'
    )
    return load_config(folder / "c.toml")


def test_the_keys_are_read_for_every_plan(folder):
    keys = 'renews = "28d"\nstarts = 2026-12-01\nfree_hours = ["23:30-6:00"]\n'
    plans = read(folder, f"[cellular]\n{keys}[plan.sim]\n{keys}").plans

    assert replace(plans["sim"], name="cellular") == plans["cellular"]
    assert plans["sim"].free_hours == ((84600, 21600),)
    assert (
        plans["sim"].next_renewal(datetime(2026, 12, 24).timestamp())
        == datetime(2026, 12, 29).timestamp()
    )


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ('[cellular]\nrenews = "28d"', "needs the date on which a period began"),
        ('[cellular]\nrenews = "often"', 'expected "monthly", "never"'),
        ('[cellular]\nrenews = "1d"\nreset_day = 3', "applies only with"),
        ('[cellular]\nrenews = "never"\nburst = "10MB"', "needs a period"),
        ('[cellular]\nstarts = "1 Dec"', "expected a date"),
        ('[cellular]\nfree_hours = ["1am-6am"]', "two different times of day"),
        ('[energy]\nreserve = "100%"', 'expected "auto"'),
        ('[energy]\ncapacity = "0Wh"', "more than zero"),
    ],
)
def test_a_bad_value_is_explained(folder, keys, words):
    with pytest.raises(InputError, match=words):
        read(folder, keys)


@pytest.mark.parametrize(
    ("renews_s", "days"), [(DAY, [0, 1, 2]), (28 * DAY, [0, 28, 56]), (math.inf, [0])]
)
def test_the_cap_renews_as_the_plan_says(system, renews_s, days):
    system.limit(renews_s=renews_s, starts_wall_s=MID_JUNE).limit(cap_bytes=1.5e6)
    system.start().set_rates(wwan0=1e6)
    for number in range(3):
        system.add(f"clip{number}", bytes(1_000_000), 1)
    system.engine._world = replace(system.engine._world, sleep_s_max=DAY)
    system.run_for(70 * DAY)

    store = system.engine.store
    assert [(u.changed_s - u.since_s) // DAY for u in store.queue.each(State.DONE)] == days


@pytest.mark.parametrize(
    ("hours", "at", "expected"),
    [
        (NIGHTS, 0, (1, 6)),
        (NIGHTS, 3, (1, 6)),
        (NIGHTS, 7, (25, 30)),
        (((22 * 3600, 6 * 3600),), 3, (-2, 6)),
        (((22 * 3600, 86400), (0, 6 * 3600)), 23, (22, 30)),
    ],
)
def test_the_next_free_window(hours, at, expected):
    assert next_window(hours, MID_JUNE + at * HOUR, 0) == tuple(
        MID_JUNE + h * HOUR for h in expected
    )


@pytest.mark.parametrize("on_demand", [False, True])
def test_free_nights_carry_the_clips_and_alerts_stay_on_time(on_demand):
    scenario = Scenario(
        "nights",
        (replace(cellular("wwan0", Wandering(5 * MBIT)), on_demand=on_demand),),
        5 * DAY,
        slot_s=60,
        plan=DataPlan(cap_bytes=100e6, free_hours=NIGHTS),
        streams=(
            Stream("alerts", Periodic(100e3, 4 * HOUR), 600, priority=9),
            Stream("clips", Periodic(30e6, 2 * HOUR), 30 * HOUR),
        ),
    )
    result = simulate(scenario, scenario.draw(0), "opec")

    assert [stream.on_time_files for stream in result.streams] == [s.files for s in result.streams]
    assert result.charged_bytes <= result.streams[0].cellular_bytes


def test_sending_stops_before_the_window_ends_and_a_clock_nobody_set_is_not_trusted(system):
    system.limit(free_hours=((600, 900),)).limit(cap_bytes=1e9).start().set_rates(wwan0=10_000)
    clip = system.add("clip", bytes(4_000_000), math.inf, wifi_only=True)
    system.run_for(900 - 20)
    sent_bytes = system.engine.store.queue.get(clip).sent_bytes
    system.clock.set_calendar(system.true_wall_s, synced=False)
    system.run_for(2 * DAY)

    assert system.engine.store.queue.get(clip).sent_bytes == sent_bytes > 1_000_000
    assert not system.metered_bytes


@pytest.mark.parametrize(
    ("before", "after"), [("sim", "renamed"), ("cellular", "sim"), ("sim", "cellular")]
)
def test_a_links_use_goes_with_it_to_another_plan(system, before, after):
    system.limit(cap_bytes=1e6)
    for name in (before, after):
        plans = {each: DataPlan(each, 1e6) for each in ("cellular", name)}
        system.config = replace(system.config, plans=plans)
        system.change_link("wwan0", plan=name).start().set_rates(wwan0=1e6)
        clip = system.add(name, bytes(600_000), 1)
        system.run_for(60)
        state, why = system.state_of(clip), system.why_waiting(clip)
        system.halt()

    assert state is State.QUEUED
    assert ("plan." in why) == (after != "cellular")
    assert sum(system.metered_bytes.values()) < 1e6
    waits = [event.message for event in system.events if event.kind is EventKind.DECISION]
    assert ("plan." in waits[-1]) == (after != "cellular")


def test_a_device_that_sleeps_is_woken_for_the_free_hours_and_pays_nothing(system):
    system.limit(free_hours=NIGHTS).limit(cap_bytes=1e9).set_rates(wwan0=1e6)
    system.clock.reboot("at noon", 12 * HOUR)
    clip = system.add("clip", bytes(5_000_000), 30 * HOUR)
    wake_in_s = wake(system, None).wake_in_s
    system.clock.reboot("at night", wake_in_s)
    summary = wake(system, None)

    assert wake_in_s == pytest.approx(13 * HOUR, abs=300)
    assert (summary.files_left, summary.metered_bytes) == (0, 0)
    assert system.start().state_of(clip) is State.DONE
