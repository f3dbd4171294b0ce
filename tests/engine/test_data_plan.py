"""A data plan through the month: reserves, the pace, other programs' traffic, and the clock."""

import math
from dataclasses import replace
from itertools import count

import pytest

from opecd.config.model import Watch
from opecd.history.waiting import last_reason
from opecd.model.plans import DataPlan
from opecd.service import metrics
from opecd.store.states import State
from tests.support.reasons import logged_reason
from tests.support.system import DAY, HOUR, MID_JUNE


def every(system, period_s, happening):
    system.after(period_s, lambda: every(system, period_s, happening))
    happening()


def test_demand_is_learned_with_no_setting_and_outlasts_a_restart(system):
    system.limit(cap_bytes=6e6).start().set_rates(wwan0=1e6)
    for number in range(4):
        system.add(f"alert{number}", bytes(40_000), deadline_s=60, priority=9)
        system.run_for(8 * HOUR)
    system.halt()
    clip = system.start().add("clip", bytes(2_000_000), deadline_s=1)
    system.run_for(60)
    status = system.status()

    assert "held for files of higher priority" in system.why_waiting(clip)
    assert [hold["priority"] for hold in status["cellular"]["held"]] == [9]
    assert 'opecd_plan_held_bytes{plan="cellular",priority="9"}' in metrics.render(status)


def test_a_configured_priority_is_held_for_until_the_period_ends(system, tmp_path):
    watches = tuple(Watch(tmp_path / str(n), ("tus",), HOUR, priority=n) for n in (0, 9))
    system.config = replace(system.config, watches=watches)
    system.limit(cap_bytes=2e6).start().set_rates(wwan0=1e6)
    clip = system.add("clip", bytes(1_700_000), deadline_s=1)
    system.run_for(60)
    assert "higher priority" in system.why_waiting(clip)
    system.clock.suspend(15.9 * DAY)
    system.run_for(60)

    assert system.state_of(clip) is State.DONE
    assert list(system.metered_bytes) == ["2026-06"]


@pytest.mark.parametrize("networks", [(), ("Home",)], ids=["one batch", "kept to its networks"])
def test_files_that_will_not_need_the_plan_do_not_lock_it(system, networks):
    home = replace(system.config.destinations["webdav"], networks=networks)
    system.config = replace(
        system.config, destinations={**system.config.destinations, "webdav": home}
    )
    system.limit(cap_bytes=1e6).start().set_rates(wlan0=1e6 * (not networks))
    for number in range(10):
        system.add(f"trip{number}", bytes(200_000), priority=1, destination="webdav")
    system.run_for(60)
    system.set_rates(wlan0=0, wwan0=1e6)
    routine = system.add("routine", bytes(300_000), deadline_s=1)
    system.run_for(60)

    assert system.state_of(routine) is State.DONE


def test_another_programs_excess_ends_with_its_period(system):
    system.limit(counts_device=True)
    system.limit(cap_bytes=1e9, burst_bytes=2e8).change_link(
        "wwan0", tx_bytes=3 * 10**9, rx_bytes=0
    )
    system.start().set_rates(wwan0=1e6)
    alert = system.add("alert", bytes(1000), deadline_s=1)
    system.run_for(60)
    assert system.state_of(alert) is State.QUEUED
    system.clock.suspend(16 * DAY)
    system.run_for(4 * HOUR)

    assert system.state_of(alert) is State.DONE


def test_a_file_larger_than_the_burst_goes_in_parts_and_lets_an_alert_by(system, tmp_path):
    system.config = replace(
        system.config, watches=(Watch(tmp_path / "a", ("tus",), 60, priority=9),)
    )
    system.limit(cap_bytes=300e6, burst_bytes=1e6).start().set_rates(wwan0=1e6)
    clip = system.add("clip", bytes(3_000_000), deadline_s=1)
    whole = system.add("whole", bytes(3_000_000), deadline_s=1, destination="webdav")
    system.run_for(60)
    alert = system.add("alert", bytes(200_000), deadline_s=1, priority=9)
    system.run_for(30)
    assert system.state_of(alert) is State.DONE
    assert "even pace" in system.why_waiting(clip)
    assert sum(system.metered_bytes.values()) < 1.02e6
    system.run_for(9 * HOUR)

    assert system.state_of(clip) is State.DONE
    assert "cannot go in parts" in system.why_waiting(whole)
    assert sum(system.metered_bytes.values()) < 3.6e6


@pytest.mark.parametrize(("burst_bytes", "warns"), [(math.inf, True), (1e6, False)])
def test_running_out_early_is_foretold(system, burst_bytes, warns):
    system.limit(cap_bytes=10e6, burst_bytes=burst_bytes).start().set_rates(wwan0=1e6)
    every(system, 2 * HOUR, lambda: system.add(f"{system.clock.elapsed_s}", bytes(400_000), 60))
    system.run_for(11 * HOUR)
    runs_out_at = system.status()["cellular"]["runs_out_at"]

    assert ("cellular.burst" in system.problems().get("plan-running-out", "")) == warns
    assert runs_out_at == (pytest.approx(MID_JUNE + 46 * HOUR, abs=8 * HOUR) if warns else None)


def test_each_plan_has_its_own_cap_and_a_kill_charges_the_right_one(system):
    system.with_plan(DataPlan("phone", 1e6, reset_day=20))
    system.change_link("wlan0", metered=True, plan="phone").start().set_rates(wlan0=1e4)
    system.add("first", bytes(500_000), deadline_s=1)
    system.run_for(20)
    system.halt()
    second = system.start().add("second", bytes(600_000), deadline_s=1)
    system.run_for(600)
    cellular, phone = system.status()["plans"]

    assert "too little of the data cap" in system.why_waiting(second)
    assert (cellular["used_bytes"], phone["resets_at"]) == (0, MID_JUNE + 5 * DAY)
    assert 500_000 < phone["used_bytes"] < 700_000


def test_a_reason_names_the_links_own_plan_now_and_afterwards(system):
    system.with_plan(DataPlan("phone", 1e6))
    system.change_link("wlan0", metered=True, plan="phone").start().set_rates(wlan0=1e4)
    upload = system.add("large", bytes(2_000_000), deadline_s=1)
    system.run_for(60)
    store = system.engine.store

    assert "plan.phone.cap" in system.why_waiting(upload)
    assert "plan.phone.cap" in logged_reason(store, upload)[1]
    assert "plan.phone.cap" in last_reason(store, store.queue.get(upload))


def test_the_devices_traffic_is_counted_through_wraps_replugs_and_reboots(system):
    def used_after(**counters):
        system.change_link("wwan0", **counters).run_for(61)
        return system.engine.accounts.cap_of("cellular").used_bytes

    system.limit(counts_device=True)
    system.change_link("wwan0", index=3, tx_bytes=2**32 - 1000, rx_bytes=0).limit(cap_bytes=1e10)
    system.start().set_rates(wwan0=1e6)
    before = used_after()
    assert before == 2**32 - 1000
    assert used_after(tx_bytes=500, rx_bytes=200) - before == 1700
    assert used_after(index=4, tx_bytes=9000, rx_bytes=0) - before == 10_700
    system.engine.stop()
    system.engine.run()
    system.halt()
    system.clock.reboot("second", 60)
    system.change_link("wwan0", tx_bytes=50_000).start()
    assert used_after() - before == 60_700

    system.add("clip", bytes(100_000), deadline_s=1)
    ours = used_after() - before - 60_700
    assert used_after(tx_bytes=50_000 + round(ours) + 7000) - before == pytest.approx(
        67_700 + ours, abs=1
    )


@pytest.mark.parametrize("synced_before", [False, True])
@pytest.mark.parametrize("wrong_by_s", [-120 * DAY, 120 * DAY])
def test_a_corrected_clock_gives_no_fresh_cap(system, wrong_by_s, synced_before):
    system.clock.set_calendar(MID_JUNE + wrong_by_s, synced=synced_before)
    system.limit(cap_bytes=500_000).start().set_rates(wwan0=1e6)
    for number in range(8):
        system.add(f"clip{number}", bytes(100_000), deadline_s=1)
    system.run_for(60)
    system.clock.set_calendar(system.true_wall_s, synced=True)
    system.run_for(600)

    assert 400_000 < sum(system.metered_bytes.values()) <= 500_000


def test_a_boot_in_the_future_gives_its_fresh_cap_back(system):
    system.limit(cap_bytes=500_000).start().set_rates(wwan0=1e6)
    system.add("clip", bytes(300_000), deadline_s=1)
    system.run_for(60)
    system.halt()
    system.clock.reboot("second", 60)
    system.clock.set_calendar(MID_JUNE + 120 * DAY, synced=False)
    system.start().run_for(60)
    system.clock.set_calendar(system.true_wall_s, synced=True)
    system.run_for(60)

    assert system.engine.accounts.cap_of("cellular").used_bytes > 300_000


@pytest.mark.parametrize(
    ("destination", "film_bytes", "burst_bytes"),
    [("webdav", 500_000, 200_000), ("tus", 6_000_000, math.inf)],
)
def test_nothing_much_is_held_for_files_that_the_plan_cannot_take(
    system, destination, film_bytes, burst_bytes
):
    system.limit(cap_bytes=10e6, burst_bytes=burst_bytes).start().set_rates(wwan0=1e6)
    for day in range(4):
        system.add(f"film{day}", bytes(film_bytes), HOUR, destination, priority=5)
        system.run_for(DAY)
    photo = system.add("photo", bytes(10_000), 60, destination)
    system.run_for(60)

    assert system.state_of(photo) is State.DONE


@pytest.mark.parametrize(
    "limits",
    [{"cap_bytes": 600e6, "burst_bytes": 4e6}, {"budget_w": 0.01, "burst_j": 200}],
    ids=["pace", "energy"],
)
@pytest.mark.slow
def test_routine_files_do_not_take_every_refill_from_a_chunk_that_outranks_them(system, limits):
    system.limit(**limits).start().set_rates(wwan0=1e5)
    numbers = count()
    every(system, 600, lambda: system.add(f"routine{next(numbers)}", bytes(300_000), 60, "webdav"))
    system.run_for(3 * HOUR)
    event = system.add("event", bytes(3_000_000), 6 * HOUR, "webdav", priority=9)
    system.run_for(12 * HOUR)
    assert system.state_of(event) is State.DONE

    sent = len(system.network.files)
    system.run_for(6 * HOUR)
    assert len(system.network.files) > sent


def test_an_alert_does_not_wait_for_a_long_chunk_when_wifi_has_come(system):
    system.start().set_rates(wwan0=20_000)
    film = system.add("film", bytes(10_000_000), 60, "webdav")
    system.run_for(120)
    system.set_rates(wlan0=2e6)
    system.run_for(5)
    alert = system.add("alert", bytes(2000), 60, "webdav", priority=9)
    system.run_for(60)

    assert (system.state_of(alert), system.state_of(film)) == (State.DONE, State.SENDING)
    system.run_for(600)
    assert system.state_of(film) is State.DONE
    assert sum(system.metered_bytes.values()) < 11e6


def test_a_chunk_bytes_wifi_is_cut_for_an_alert_that_needs_cellular(system):
    away = replace(system.config.destinations["tus"], networks=("wwan0",))
    system.config = replace(system.config, destinations={**system.config.destinations, "tus": away})
    system.start().set_rates(wwan0=1e6, wlan0=30e3)
    film = system.add("film", bytes(20_000_000), DAY, "webdav", wifi_only=True)
    system.run_for(60)
    alert = system.add("alert", bytes(2000), 120, priority=9)
    system.run_for(120)
    assert system.state_of(alert) is State.DONE

    system.run_for(HOUR)
    assert system.state_of(film) is State.DONE


@pytest.mark.parametrize(
    ("limits", "deadline_s"),
    [
        ({"cap_bytes": 600e6, "burst_bytes": 4e6}, 5 * DAY),
        ({"budget_w": 0.01, "burst_j": 200}, 5 * DAY),
        ({"cap_bytes": 600e6, "burst_bytes": 4e6, "budget_w": 0.1, "burst_j": 60}, 1),
    ],
    ids=["pace", "energy", "it can never go"],
)
def test_nothing_is_saved_up_for_a_chunk_that_would_not_go(system, limits, deadline_s):
    system.limit(**limits).start().set_rates(wwan0=1e5)
    system.add("first", bytes(300_000), 1, "webdav")
    system.run_for(HOUR)
    system.add("event", bytes(3_500_000), deadline_s, "webdav", priority=9)
    for number in range(3):
        routine = system.add(f"routine{number}", bytes(400_000), 1, "webdav")
        system.run_for(600)
        assert system.state_of(routine) is State.DONE
