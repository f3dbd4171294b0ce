"""The margin that a file keeps follows the outages that this device has seen."""

import json
from dataclasses import replace

import pytest

from opecd.model.energy import Battery
from opecd.policy.accounts import Accounts
from opecd.policy.outages import Outages
from opecd.policy.switching import SwitchState
from opecd.store.events import EventKind
from opecd.store.states import State
from sim_backend.analysis.replay import simulate
from sim_backend.scenarios.builtin import VAN
from tests.support.system import DAY, HOUR

# A size, a priority, and the seconds of sending that a wake-up costs.
ALERT, CLIP = (20e3, 9, 5), (200e6, 0, 5)


def after(days, away_s, every_s=2 * HOUR, kept_looking=True):
    outages = Outages()
    outages.note_usable(0, False, kept_looking)
    for start_s in range(int(every_s), int(days * DAY), int(every_s)):
        if away_s:
            outages.note_away(start_s, kept_looking)
        outages.note_usable(start_s + away_s, False, kept_looking)
    return outages


def test_a_cheap_or_important_file_takes_less_risk():
    outages = after(5, 300)
    outages.note_away(5 * DAY, True)
    outages.note_usable(5 * DAY + 2 * HOUR, False, True)

    assert outages.margin_s(DAY, *CLIP) < HOUR < outages.margin_s(DAY, *ALERT) < 4 * HOUR
    assert outages.margin_s(DAY, 50e6, 0, 5) < outages.margin_s(DAY, 50e6, 9, 5)
    assert outages.margin_s(HOUR, *ALERT) > 0.85 * HOUR


def test_a_costly_wake_up_is_worth_a_risk_only_where_the_margin_would_prevent_sharing_it():
    outages = after(14, 3000, every_s=12 * HOUR)
    always_on, on_demand = (3e5, 0, 5), (3e5, 0, 35)

    assert outages.margin_s(2 * HOUR, *on_demand) < 0.7 * outages.margin_s(2 * HOUR, *always_on)
    assert outages.margin_s(DAY, *on_demand) == outages.margin_s(DAY, *always_on)


def test_a_new_device_is_careful_only_with_what_is_cheap():
    assert Outages().margin_s(HOUR, *ALERT) > HOUR / 3
    assert Outages().margin_s(HOUR, *CLIP) == 0
    assert after(21, 0).margin_s(HOUR, *ALERT) == 0


def test_a_modem_on_demand_learns_from_its_failed_connections():
    assert 1500 <= after(5, 1500, 6 * HOUR, kept_looking=False).margin_s(DAY, *ALERT) < HOUR


def test_what_was_learned_survives_a_restart():
    accounts = Accounts(outages=after(5, 1500))

    assert Accounts.from_dict(json.loads(json.dumps(accounts.to_dict()))) == accounts


def test_a_figure_that_is_no_longer_kept_does_not_spoil_the_ledger():
    saved = Accounts().to_dict()
    saved["outages"]["flat_s"] = 1.0

    assert Accounts.from_dict(saved) == Accounts()


def test_a_modem_that_keeps_failing_still_tries_before_a_deadline():
    modem = SwitchState(metered=True, changed_s=0.0, failures=10)

    assert modem.rest_left_s(0.0) == 2 * HOUR
    assert HOUR / 2 < modem.rest_left_s(0.0, due_s=HOUR) < HOUR - 2 * modem.patience_s


def test_a_modem_does_not_try_again_long_before_outages_usually_end():
    modem = SwitchState(metered=True, changed_s=0.0, failures=1)

    assert modem.rest_left_s(0.0, due_s=HOUR) == 60
    assert modem.rest_left_s(0.0, due_s=HOUR, away_s=900) == 900
    assert modem.rest_left_s(0.0, due_s=600, away_s=900) < 600 - modem.patience_s


def test_the_log_says_why_a_file_goes_early(system):
    system.start().set_rates(wwan0=1e6)
    for _ in range(5):
        for rate, for_s in ((0, 1900), (1e6, HOUR)):
            system.set_rates(wwan0=rate)
            system.run_for(for_s)
    alert = system.add("alert", b"a fox", HOUR, priority=9)
    system.run_for(HOUR / 2)

    assert system.state_of(alert) is State.DONE
    decisions = [event.message for event in system.events if event.kind is EventKind.DECISION]
    assert any("sending early: cellular is often away for 32m here" in text for text in decisions)


@pytest.mark.slow
def test_the_van_is_as_punctual_as_sending_at_once():
    van = replace(VAN, duration_s=10 * DAY)
    ours, at_once = (simulate(van, van.draw(0), policy) for policy in ("opec", "immediate"))

    assert ours.late_files <= at_once.late_files + 1
    assert ours.cellular_bytes < at_once.cellular_bytes / 100


def test_a_modem_is_given_up_soon_but_now_and_then_gets_time_for_a_cold_start():
    patience_s = [SwitchState(True, learned_s=20.0, failures=n).patience_s for n in range(8)]

    assert patience_s == pytest.approx([44, 44, 44, 180] * 2)
    assert SwitchState(True).patience_s == 180


@pytest.mark.parametrize(("percent_an_hour", "goes"), [(1, True), (12, False)])
def test_files_go_before_the_floor_unless_the_battery_is_charged_daily(
    system, percent_an_hour, goes
):
    system.start().set_rates(wwan0=1e6)
    for percent in range(40, 16, -1):
        system.device.battery = Battery(percent, False)
        if percent == 22:
            upload = system.add("picture", bytes(8_000_000), deadline_s=DAY)
        system.run_for(HOUR / percent_an_hour)

    assert (system.state_of(upload) is State.DONE) == goes


@pytest.mark.parametrize(("reserve_percent", "goes"), [(24, True), (60, False)])
def test_where_wifi_is_expected_files_go_before_a_low_reserve_but_not_a_high_one(
    system, reserve_percent, goes
):
    system.limit(battery_reserve_percent=reserve_percent).start().set_rates(wwan0=1e6)
    for percent in range(reserve_percent + 20, reserve_percent + 1, -1):
        system.device.battery = Battery(percent, False)
        if percent == reserve_percent + 7:
            upload = system.add("picture", bytes(8_000_000), deadline_s=DAY)
        system.run_for(HOUR)

    assert (system.state_of(upload) is State.DONE) == goes


def modem_resting_after_a_short_gap(system, deadline_s):
    """It has met one long outage before, and has just failed to connect."""
    system.change_link("wwan0", switch="modem").start().set_rates(wwan0=0)
    system.engine.accounts.outages.away_s[11] = system.engine.accounts.outages.watched_s = 8 * HOUR
    upload = system.add("alert", b"a fox", deadline_s)
    system.run_for(240)
    system.set_rates(wwan0=1e6)
    return upload


def test_one_long_outage_does_not_rest_the_modem_for_hours(system):
    upload = modem_resting_after_a_short_gap(system, deadline_s=1)
    system.run_for(HOUR / 2)

    assert system.state_of(upload) is State.DONE


def test_retry_ends_a_modems_rest(system):
    upload = modem_resting_after_a_short_gap(system, deadline_s=1)
    system.run_for(300)
    assert system.state_of(upload) is State.QUEUED
    system.engine.forgive()
    system.engine.wake()
    system.run_for(120)

    assert system.state_of(upload) is State.DONE


def test_small_files_do_not_each_wake_the_modem_as_the_battery_nears_its_floor(system):
    system.start().set_rates(wwan0=1e6)
    for percent in range(40, 16, -1):
        system.device.battery = Battery(percent, False)
        upload = system.add(f"reading {percent}", bytes(20_000), deadline_s=DAY - HOUR / 2)
        system.run_for(HOUR / 2)

    assert system.state_of(upload) is State.QUEUED
