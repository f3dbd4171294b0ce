"""Only a real lack of coverage is learned as one, and what is learned is kept."""

import pytest

from opecd.model.energy import Battery
from opecd.model.failures import Unreachable
from tests.engine.test_sleeping import wake
from tests.support.system import DAY, HOUR


def away_s(system):
    return sum(system.engine.accounts.outages.away_s)


def cover(system, rate, for_s):
    system.set_rates(wwan0=rate)
    system.run_for(for_s)


@pytest.mark.parametrize(("still_away", "counted_s"), [(False, 0), (True, 3 * HOUR)])
def test_a_suspend_does_not_stretch_an_outage(system, still_away, counted_s):
    cover(system.start(), 1e6, 60)
    cover(system, 0, 600)
    system.clock.suspend(3 * DAY)
    if still_away:
        cover(system, 0, 60)
    cover(system, 1e6, 60)

    assert counted_s < away_s(system) <= counted_s + 660


def test_a_pause_after_a_failed_connection_is_no_outage(system):
    system.change_link("wwan0", switch="modem").start().add("alert", b"a fox", deadline_s=1)
    system.run_for(200)
    system.engine.store.settings.pause(True, for_s=6 * HOUR)
    cover(system, 1e6, 6.2 * HOUR)

    assert len(system.network.files) == 1
    assert away_s(system) < 200


def test_a_clock_that_jumps_does_not_stretch_an_outage(system):
    cover(system.start(), 1e6, 60)
    system.halt()
    system.clock.reboot("second", 20 * DAY)
    system.clock.set_calendar(0, synced=False)
    cover(system.start(), 0, 600)
    system.clock.set_calendar(system.true_wall_s, synced=True)
    cover(system, 1e6, 60)

    assert 500 < away_s(system) < 700


@pytest.mark.parametrize("has_file", [False, True])
def test_a_wake_sees_an_outage_only_if_it_waited_for_the_modem(system, has_file):
    if has_file:
        system.add("alert", b"a fox", deadline_s=1)
    for _ in range(3):
        wake(system)
        system.clock.advance(HOUR)
    cover(system.start(), 1e6, 60)

    assert away_s(system) == pytest.approx(3 * HOUR * has_file, abs=100)


@pytest.mark.parametrize("switch", [None, "modem"])
def test_a_server_that_is_down_for_long_is_no_gap_in_coverage(system, switch):
    def no_answer(line, job):
        if system.clock.elapsed_s < 5 * HOUR:
            raise Unreachable("no answer from the server")

    system.network.before_reply = no_answer
    system.change_link("wwan0", switch=switch).start().add("alert", b"a fox", deadline_s=1)
    cover(system, 1e6, 9 * HOUR)

    assert (len(system.network.files), away_s(system)) == (1, 0)


def test_a_power_cut_does_not_lose_an_outage(system):
    cover(system.start(), 1e6, 60)
    cover(system, 0, 1800)
    cover(system, 1e6, 60)
    system.halt()

    assert away_s(system.start()) == pytest.approx(1800, abs=1)


def test_a_flat_battery_is_not_taken_for_a_gap_in_coverage(system):
    system.device.battery = Battery(3, False)
    cover(system.start(), 1e6, HOUR)
    system.device.battery = Battery(60, False)
    cover(system, 1e6, 60)

    assert away_s(system) == 0


def test_a_modem_that_has_become_slow_still_connects_on_a_tight_budget(system):
    system.change_link("wwan0", switch="modem").limit(budget_w=0.05, burst_j=400)
    system.device.connect_s = 15
    system.start().add("first", b"a fox", deadline_s=1)
    cover(system, 1e6, 600)
    system.device.connect_s = 100
    for n in range(24):
        system.add(f"alert{n}", b"a fox", deadline_s=900)
        system.run_for(600)
        assert system.engine.accounts.debt_j <= 400

    assert len(system.network.files) > 10
