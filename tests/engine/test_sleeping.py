"""Radios that are off, and devices that sleep."""

from dataclasses import replace

import pytest

from opecd.model.failures import TemporaryFailure
from opecd.service.once import Once
from opecd.store.events import EventKind
from opecd.store.states import State
from tests.support.system import DAY, HOUR


@pytest.fixture
def field(system):
    return system.change_link("wwan0", switch="modem", idle_power_w=0.1)


def late(system):
    return [e.message for e in system.events if e.kind is EventKind.DONE and e.details["late"]]


def test_a_modem_is_on_in_boot_time_and_lowered_soon_after(field):
    field.device.connect_s = 70
    field.start().set_rates(wwan0=1e6)
    upload = field.add("clip", bytes(100_000), deadline_s=HOUR)
    field.run_for(HOUR / 3)
    assert not field.device.times_switched_on
    while field.state_of(upload) is not State.DONE:
        field.run_for(5)
    field.run_for(10)

    assert (field.device.times_switched_on, field.device.on_since_s, late(field)) == (
        {"wwan0": 1},
        {},
        [],
    )
    assert field.engine.accounts.switches["modem"].connect_s == pytest.approx(70, abs=1)
    assert field.engine.recorder.energy_j > 70 * 2.5


def test_with_no_coverage_tries_grow_rare_and_stay_within_the_budget(field):
    field.limit(budget_w=0.05, burst_j=400).start().add("clip", bytes(1000), deadline_s=1)
    field.run_for(DAY)
    assert 5 < field.device.times_switched_on["wwan0"] < 20
    assert field.engine.recorder.energy_j <= 0.05 * DAY + 400
    field.set_rates(wwan0=1e6)
    field.run_for(3 * HOUR)

    assert len(field.network.files) == 1


def test_links_that_connect_side_by_side_share_the_budget(field):
    field.device.links += (replace(field.device.links[1], name="wwan1", network="2", switch="2"),)
    field.limit(budget_w=0.05, burst_j=300).start().set_rates(wwan1=0)
    field.add("clip", bytes(1000), deadline_s=1)
    for _ in range(30):
        field.run_for(5)
        assert field.engine.accounts.debt_j <= 300

    assert len(field.device.times_switched_on) == 2


@pytest.mark.parametrize("ours", [True, False])
def test_after_a_kill_only_what_we_raised_is_lowered(field, ours):
    if not ours:
        field.device.on_since_s["modem"] = -HOUR
    field.start().set_rates(wwan0=1e4)
    field.add("clip", bytes(500_000), deadline_s=1)
    field.run_for(30)
    field.halt()
    field.start().run_for(120)

    assert len(field.network.files) == 1
    assert ("modem" in field.device.on_since_s) != ours


@pytest.mark.parametrize("wifi_comes", [True, False])
def test_wifi_on_demand_is_looked_at_now_and_then_and_before_cellular(field, wifi_comes):
    field.change_link("wlan0", switch="wifi").start().set_rates(wwan0=1e6)
    field.engine.accounts.outages.watched_s = 30 * DAY  # its coverage is known to be steady
    field.add("clip", bytes(100_000), deadline_s=3 * HOUR)
    field.run_for(2.6 * HOUR)
    assert 4 < field.device.times_switched_on["wlan0"] < 12
    field.set_rates(wlan0=1e6 * wifi_comes)
    field.run_for(0.4 * HOUR)

    assert (len(field.network.files), late(field), field.device.on_since_s) == (1, [], {})
    assert bool(field.metered_bytes) != wifi_comes


def test_on_a_tight_budget_looks_for_wifi_leave_energy_for_the_modem(system):
    system.change_link("wlan0", switch="wifi").limit(budget_w=0.02, burst_j=200).start()
    system.set_rates(wwan0=20_000)
    upload = system.add("clip", bytes(2_500_000), deadline_s=1)
    system.run_for(12 * HOUR)

    assert system.state_of(upload) is State.DONE


def wake(system, next_wake_s=HOUR):
    once = Once(next_wake_s, None)
    engine = system.start(listeners=[once.hear]).engine
    once.begin(engine, system.config, engine.store)
    system.next_wake_in_s = next_wake_s or 0.0
    system.before_each_wait(once.check)
    engine.run()
    once.sum_up()
    system.halt()
    del system.next_wake_in_s, system.before_wait
    return once.summary


@pytest.mark.parametrize("clock", ["battery-backed", "lost", "stopped", "restored from a file"])
def test_hourly_wakes_miss_no_deadline_and_rarely_raise_the_modem(field, clock):
    field.set_rates(wwan0=1e6)
    added_s = {}
    for hour in range(24):
        added_s[f"picture{hour}"] = field.clock.elapsed_s
        field.add(f"picture{hour}", bytes(50_000), deadline_s=6 * HOUR)
        assert not wake(field).stuck
        field.clock.has_hardware_clock = clock != "restored from a file"
        stopped_wall_s = field.clock.wall_s() + 90 * (clock == "restored from a file")
        field.clock.reboot(f"boot {hour + 1}", HOUR)
        if clock != "battery-backed":
            field.clock.set_calendar(0 if clock == "lost" else stopped_wall_s, synced=False)
        waiting = added_s.keys() - {name for _, name in field.network.files}
        assert all(field.clock.elapsed_s < added_s[name] + 6 * HOUR for name in waiting)

    assert 3 <= field.device.times_switched_on["wwan0"] <= 5
    assert not field.device.on_since_s


def test_a_time_server_makes_up_for_a_long_sleep_with_no_clock(system):
    system.start().set_rates(wwan0=1e6)
    old = system.add("old", bytes(1000), deadline_s=DAY)
    system.run_for(60)
    system.halt()
    system.clock.reboot("second", 2 * DAY)
    system.clock.set_calendar(0, synced=False)
    system.clock.advance(20)
    new = system.start().add("new", bytes(30_000_000), deadline_s=DAY)
    system.run_for(60)
    assert system.state_of(old) is State.QUEUED
    system.clock.set_calendar(system.true_wall_s, synced=True)
    system.run_for(60)

    assert system.state_of(old) is State.DONE
    due_in_s = system.engine.store.queue.get(new).due_s - system.engine.store.timeline.now_s()
    assert due_in_s == pytest.approx(DAY - 120, abs=1)


def test_a_wake_says_what_is_stuck_and_what_can_wait(system):
    system.limit(cap_bytes=100_000).set_rates(wwan0=1e6)
    system.add("large", bytes(200_000), deadline_s=60)
    system.add("patient", bytes(1000), deadline_s=DAY)
    summary = wake(system)

    assert summary.files_left == 2
    assert ["whole data cap" in why for why in summary.stuck.elements()] == [True]
    assert summary.elapsed_s < 25


def test_a_wake_tries_again_after_a_failure_on_a_modem_that_took_long_to_switch_on(field):
    failures = [TemporaryFailure("503")]

    def fail_once(line, job):
        if failures:
            raise failures.pop()

    field.network.before_reply = fail_once
    field.set_rates(wwan0=1e6)
    field.add("picture", bytes(1000), deadline_s=60)

    assert wake(field).files_sent == 1


def test_wakes_that_come_early_with_no_clock_renew_no_cap(system):
    system.clock.set_calendar(0, synced=False)
    system.limit(cap_bytes=300_000).set_rates(wwan0=1e6)
    for boot in range(6):
        system.add(f"picture{boot}", bytes(100_000), deadline_s=1)
        wake(system, 20 * DAY)
        system.clock.reboot(f"boot {boot + 1}", 600)
        system.clock.set_calendar(0, synced=False)

    assert 200_000 < sum(system.metered_bytes.values()) <= 300_000


def test_a_lowering_that_a_kill_cut_short_is_finished(field, monkeypatch):
    field.start().set_rates(wwan0=1e6)
    field.add("clip", bytes(1000), deadline_s=1)
    with monkeypatch.context() as patch:
        patch.setattr(field.device, "switch_off", lambda link: None)
        field.run_for(40)
    assert field.device.on_since_s
    field.halt()
    field.start().run_for(5)

    assert not field.device.on_since_s


@pytest.mark.parametrize("runs", ["always", "when wake_by says"])
def test_a_file_that_takes_many_bursts_of_energy_is_on_time(field, runs):
    field.limit(budget_w=0.05, burst_j=200).set_rates(wwan0=250e3)
    field.add("film", bytes(50_000_000), deadline_s=DAY)
    if runs == "always":
        field.start().run_for(DAY)
    while not field.network.files and field.clock.elapsed_s < 2 * DAY:
        off_s = min(max(wake(field, 300).wake_in_s, 300), 6 * HOUR)
        field.clock.reboot(f"boot {field.clock.elapsed_s}", off_s)

    assert (len(field.network.files), late(field)) == (1, [])
