"""The battery as a queue: routine files wait as it falls, and what is a trifle never does."""

from dataclasses import replace

import pytest

from opecd.errors import InputError
from opecd.model.energy import Battery
from opecd.policy.battery import BatteryQueue
from opecd.store.states import State
from sim_backend.analysis.bounds import hindsight
from sim_backend.analysis.replay import simulate
from sim_backend.scenarios.builtin import MBIT, WINTER
from sim_backend.scenarios.processes import Periodic
from sim_backend.scenarios.scenario import Stream
from sim_backend.scenarios.scenario_file import read_scenario
from tests.support.system import DAY, HOUR

WH = 3600.0


def lived(scenario, policy="opec"):
    result = simulate(scenario, scenario.draw(0), policy)
    return result, {stream.name: stream for stream in result.streams}


def charge(system, percent):
    system.device.battery = None if percent is None else Battery(percent, False)
    system.run_for(600)


@pytest.mark.slow
def test_a_winter_keeps_the_camera_alive_and_every_alert_on_time():
    result, streams = lived(WINTER)
    fallback, without = lived(WINTER, "fallback")

    assert (result.flat_s, streams["alerts"].on_time_files) == (0, 180)
    # In hindsight, wake-ups are free and the month ends with the battery at its floor.
    assert result.delivered_bytes > 0.8 * hindsight(WINTER, WINTER.draw(0)).most_bytes
    sending_j = result.cellular_bytes / MBIT * WINTER.links[0].power_w
    assert result.energy_j < 1.07 * sending_j, "little goes on waking the modem"
    assert without["alerts"].on_time_files < 150
    assert fallback.least_battery_percent < 15 < result.least_battery_percent


def test_the_lowest_of_three_priorities_waits_first():
    photos = Stream("photos", Periodic(4e6, HOUR), 2 * HOUR, priority=4)
    dark = replace(WINTER.battery, solar_w=2.5, start_percent=70)
    result, streams = lived(
        replace(WINTER, duration_s=4 * DAY, battery=dark, streams=(*WINTER.streams, photos))
    )
    shares = [
        streams[name].delivered_files / streams[name].files
        for name in ("clips", "photos", "alerts")
    ]

    assert shares[0] < shares[1] <= shares[2] == 1
    assert result.flat_s == 0


def test_what_the_panel_would_waste_sends_files_before_the_night_holds_them():
    summer = replace(WINTER.battery, capacity_j=25 * WH, solar_w=15, sun=None)
    result, streams = lived(replace(WINTER, duration_s=3 * DAY, battery=summer))

    assert streams["clips"].on_time_files == streams["clips"].files >= 40
    assert result.flat_s == 0


def test_a_device_with_an_empty_battery_is_off():
    dark = replace(WINTER.battery, solar_w=0, start_percent=10)
    result, streams = lived(
        replace(
            WINTER,
            duration_s=2 * DAY,
            battery=dark,
            limits=replace(WINTER.limits, battery_floor_percent=0),
        )
    )

    assert result.flat_s == pytest.approx(2 * DAY - (5 * WH - result.energy_j) / 0.35, rel=0.01)
    assert streams["alerts"].delivered_files <= 4
    assert result.least_battery_percent == 0


@pytest.mark.parametrize(("capacity_j", "state"), [(100.0, State.QUEUED), (50 * WH, State.DONE)])
def test_only_sending_that_is_more_than_a_trifle_waits(system, capacity_j, state):
    system.limit(battery_capacity_j=capacity_j).start().set_rates(wwan0=1e6)
    charge(system, 30)
    clip, alert = system.add("clip", bytes(4_000_000), 1), system.add("alert", b"!", 1, priority=9)
    system.run_for(HOUR)

    assert (system.state_of(clip), system.state_of(alert)) == (state, State.DONE)
    charge(system, 95)
    assert system.state_of(clip) is State.DONE


@pytest.mark.parametrize(("reserve", "state"), [(40.0, State.QUEUED), (0.0, State.DONE)])
def test_a_reserve_that_is_set_holds_routine_files_whatever_their_size(system, reserve, state):
    system.limit(battery_reserve_percent=reserve).start().set_rates(wlan0=1e6)
    charge(system, 30)
    clip, alert = system.add("clip", b"clip"), system.add("alert", b"!", priority=9)
    system.run_for(60)

    assert (system.state_of(clip), system.state_of(alert)) == (state, State.DONE)
    assert state is State.DONE or "energy.reserve" in system.why_waiting(clip)


def test_the_fall_is_learned_from_whole_percentages_across_wakes(system):
    system.limit(battery_capacity_j=50 * WH)
    for hour in range(72):
        system.device.battery = Battery(round(100 - 0.7 * hour), False)
        system.start().run_for(1)
        learned = system.engine.accounts.battery
        system.engine.stop()
        system.engine.run()
        system.halt()
        system.clock.reboot(f"boot {hour}", HOUR)

    assert learned.deepest_percent == pytest.approx(50, abs=4)
    assert learned.sunless_s == pytest.approx(72 * HOUR, rel=0.2)


def test_what_was_sent_is_no_part_of_the_fall():
    queue = BatteryQueue(capacity_j=1000.0)
    queue.note_reading(90, True, 0)
    queue.sent_since_j = 300
    queue.note_reading(50, True, HOUR)

    assert queue.deepest_percent == pytest.approx(10)


@pytest.mark.parametrize(("last_percent", "alert_state"), [(60, State.DONE), (5, State.QUEUED)])
def test_a_failed_reading_at_a_wake_holds_routine_files_for_a_while(
    system, last_percent, alert_state
):
    charge(system.start(), last_percent)
    system.halt()
    system.device.battery = None
    clip, alert = system.add("clip", b"clip"), system.add("alert", b"!", priority=9)
    system.start().set_rates(wlan0=1e6)
    system.run_for(600)
    assert (system.state_of(clip), system.state_of(alert)) == (State.QUEUED, alert_state)
    system.run_for(4 * HOUR)

    assert system.state_of(clip) is State.DONE


@pytest.mark.parametrize(
    ("rows", "keys", "words"),
    [
        ("time,sun\n0,1\n", "", "no header line with the columns time_s, w_per_m2"),
        ("time_s,w_per_m2\n0,1\n3,600,5\n", "", "line 3: expected 2 values"),
        ("time_s,w_per_m2\n60,1\n0,1\n", "", "line 3: time_s must rise"),
        ("time_s,w_per_m2\n0,1\n60,9000\n", "", "w_per_m2 must be from 0"),
        ("time_s;w_per_m2\n0;-1,5\n60;1\n", 'sun_from = "1d"', "has only 2m"),
    ],
)
def test_bad_sunshine_is_explained(tmp_path, rows, keys, words):
    (tmp_path / "sun.csv").write_text(rows)
    link = '[[link]]\nkind = "wifi"\nrate = "1Mbit/s"\n'
    (tmp_path / "s.toml").write_text(f'{link}[battery]\ncapacity = "1Wh"\nsun = "sun.csv"\n{keys}')

    with pytest.raises(InputError, match=words):
        read_scenario(tmp_path / "s.toml")
