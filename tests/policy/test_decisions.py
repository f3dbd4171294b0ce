"""Single decisions of the default policy, asked of the scheduler as the daemon asks."""

import math
from dataclasses import replace

import pytest

import sim_backend.world.device
from opecd.model.energy import Battery, Limits
from opecd.model.reasons import Reason
from opecd.policy.accounts import Accounts, Usage
from opecd.policy.outages import Outages
from opecd.policy.switching import SwitchState
from opecd.scheduler.schedule import schedule
from tests.support.snapshots import DAY, LANE, NOW, file, snapshot

WIFI = replace(sim_backend.world.device.WIFI, rate_guess=1e6)
CELL = replace(sim_backend.world.device.CELLULAR, rate_guess=1e6)
OFF = replace(CELL, switch="modem", held=Reason.STANDBY)
ON = replace(OFF, held=None)
LIMITS = Limits(0.8, 3600, battery_floor_percent=15)


def undated(size_bytes):
    return file(size_bytes, math.inf, math.inf)


def slot_for(links, files, accounts=None, limits=LIMITS, battery=None, **more):
    accounts = accounts or Accounts(NOW)
    accounts.note_battery(battery, limits)
    more.setdefault("plan", {"cap_bytes": math.inf})
    return schedule(snapshot(files, links, accounts=accounts, limits=limits, **more))


def goes(slot, group):
    return slot.reason_for(LANE.id, group) is Reason.IN_LINE


@pytest.mark.parametrize(
    ("links", "files", "link", "reason"),
    [
        ([WIFI, CELL], [], None, Reason.EMPTY),
        ([], [file(due_in=10)], None, Reason.NO_LINK),
        ([WIFI, CELL], [file(due_in=3000)], WIFI, Reason.UNMETERED),
        ([WIFI, CELL], [file(due_in=-500)], WIFI, Reason.UNMETERED),
        ([CELL], [file(due_in=3000)], None, Reason.WAITING_FOR_WIFI),
        ([CELL], [file(due_in=100)], CELL, Reason.DEADLINE),
        ([CELL], [file(2e9, 3000)], CELL, Reason.DEADLINE),
        ([CELL], [undated(5e4)], None, Reason.NO_DEADLINE),
        ([CELL], [undated(5e10)], CELL, Reason.BACKLOG),
        ([replace(CELL, held=Reason.ROAMING)], [file()], None, Reason.ROAMING),
    ],
)
def test_each_situation_has_its_link_and_its_reason(links, files, link, reason):
    slot = slot_for(links, files)

    assert (slot.link, slot.decision.reason) == (link, reason)
    assert {option.link for option in slot.decision.options} == {link.name for link in links}


def test_no_backlog_is_large_enough_to_put_wifi_only_files_on_cellular():
    slot = slot_for([CELL], [undated(5e10)], lane=LANE._replace(wifi_only=True))

    assert (slot.link, slot.decision.reason) == (None, Reason.WIFI_ONLY)


def test_the_least_score_wins():
    decision = slot_for([WIFI, CELL], [file(due_in=3000)]).decision
    scores = {option.link: option.score for option in decision.options}

    assert scores["wlan0"] < decision.delay_score < scores["wwan0"]


@pytest.mark.parametrize(
    ("values", "reason"),
    [
        ({"paused": True}, Reason.PAUSED),
        ({"battery": Battery(14, True)}, Reason.BATTERY_LOW),
        ({"plan": {"cap_bytes": 1e9}, "cap": {"used_bytes": 1e9}}, Reason.CAP_SPENT),
        ({"accounts": Accounts(NOW, debt_j=3590)}, Reason.ENERGY_SPENT),
        ({"limits": Limits(0.8, 10)}, Reason.BURST_TOO_SMALL),
    ],
)
def test_hard_limits_outrank_a_deadline(values, reason):
    slot = slot_for([CELL], [file()], **values)

    assert (slot.link, slot.decision.reason) == (None, reason)


def test_external_power_lifts_the_budget_unless_it_is_solar():
    def link_under(limits):
        spent = Accounts(NOW, debt_j=3590)
        return slot_for([CELL], [file()], spent, limits, Battery(50, True)).link

    assert link_under(LIMITS) is CELL
    assert link_under(Limits(0.8, 3600, budget_on_external_power=True)) is None


def test_scarce_energy_waits_out_a_slow_moment_unless_a_deadline_is_near():
    limits, accounts = Limits(0.1, 360), Accounts(NOW - 130)
    for rate in [5e6] * 10 + [2e5] * 3:
        accounts.charge(Usage(WIFI.radio(), 10, 10 * rate, 10 * rate), limits)

    patient = slot_for([WIFI], [undated(5e10)], accounts, limits)
    assert patient.decision.reason is Reason.SAVING_ENERGY
    assert slot_for([WIFI], [file(5e9, 20)], accounts, limits).link is WIFI


def test_an_urgent_file_does_not_take_patient_ones_along():
    files = [file(1e6, 50, 600), file(5e9, 80_000, DAY), undated(1e6)]
    slot = slot_for([CELL], files)

    assert [goes(slot, group) for group in files] == [True, False, False]


def after_sending(*slots):
    """Each is a link and its bytes, sent at 1 MB/s long enough ago for the radio to sleep."""
    accounts = Accounts(NOW - 1e5)
    for link, size_bytes in slots:
        accounts.charge(Usage(link.radio(), size_bytes / 1e6, size_bytes, size_bytes), LIMITS)
    accounts.rest(NOW, LIMITS)
    return accounts


@pytest.mark.parametrize(
    ("history", "goes_early"),
    [
        ([(CELL, 1e3)], False),
        ([(CELL, 1e3)] * 500, False),
        ([(CELL, 4e7)], False),
        ([(CELL, 4e7), (WIFI, 4e7)] * 20, False),
        ([(CELL, 4e7)] * 20, True),
    ],
)
def test_wifi_is_given_up_on_only_in_proportion_to_the_evidence(history, goes_early):
    slot = slot_for([CELL], [file(4e7, DAY / 4, DAY)], after_sending(*history))

    assert (slot.link is CELL) == goes_early


def test_a_wake_up_takes_a_batch_along_and_no_more():
    files = [file(3e6, 100 + 60 * n) for n in range(50)]
    slot = slot_for([CELL], files)

    assert 3 < sum(goes(slot, group) for group in files) < 12


@pytest.mark.parametrize(("window_s", "goes_along"), [(1800, True), (DAY, False)])
@pytest.mark.parametrize("link", [CELL, ON])
def test_a_small_file_goes_along_only_if_it_would_soon_wake_the_modem(link, window_s, goes_along):
    picture = file(3e5, window_s, window_s)
    slot = slot_for([link], [file(1e3, 5, 5), picture], with_the_modem_on(Accounts(NOW)))

    assert goes(slot, picture) == goes_along


@pytest.mark.parametrize(("rate", "goes_along"), [(5e5, False), (3e6, True)])
def test_with_no_wifi_to_wait_for_a_fast_moment_takes_a_clip_along(rate, goes_along):
    accounts, clip = after_sending(*[(CELL, 4e7)] * 20), file(4e7, 70_000, DAY)
    accounts.charge(Usage(CELL.radio(), 5, 5 * rate, 5 * rate), LIMITS)

    assert goes(slot_for([CELL], [file(1e3, 5, 5), clip], accounts), clip) == goes_along


def test_with_no_wifi_to_wait_for_a_costly_wake_up_takes_a_days_small_files_along():
    accounts = with_the_modem_on(after_sending(*[(CELL, 4e7)] * 5))
    files = [file(3e5, 100 + 1800 * n, DAY) for n in range(48)]
    slot = slot_for([ON], files, accounts)

    assert sum(goes(slot, group) for group in files) > 40


def test_a_fast_modem_on_demand_leaves_files_that_wifi_will_probably_take():
    fast = replace(ON, rate_guess=2.5e6)
    pictures = [file(5e6, due_in) for due_in in range(1800, 3600, 300)]
    slot = slot_for([fast], [file(1e6, 5, 180), *pictures], with_the_modem_on(Accounts(NOW)))

    assert slot.link is fast
    assert not any(goes(slot, picture) for picture in pictures)


@pytest.mark.parametrize(("next_wake_in_s", "tries"), [(300, False), (1500, True)])
def test_a_resting_modem_is_tried_at_the_last_wake_before_a_deadline(next_wake_in_s, tries):
    accounts = Accounts(NOW, switches={"modem": SwitchState(True, changed_s=NOW - 600, failures=9)})
    slot = slot_for([OFF], [file(1e3, 1200)], accounts, next_wake_s=NOW + next_wake_in_s)

    assert bool(slot.to_switch_on) == tries


def test_beside_wifi_that_is_too_slow_a_modem_that_was_never_measured_gets_a_try():
    accounts, untried = after_sending((WIFI, 1e7)), replace(CELL, rate_guess=2e5)
    accounts.rates[WIFI.network].sampled_at_s = NOW

    assert slot_for([WIFI, untried], [file(1e9, 600)], accounts).link is untried
    assert slot_for([WIFI, untried], [file(2e8, 600)], accounts).link is WIFI


def with_the_modem_on(accounts):
    accounts.switches["modem"] = SwitchState(
        True, on_in_boot="this boot", changed_s=NOW, is_up=True
    )
    return accounts


@pytest.mark.parametrize("window_s", [120, 600, 21_600])
def test_a_link_on_demand_is_switched_on_with_time_for_a_second_try_and_then_used(window_s):
    times_left_s, steady = range(window_s, 0, -5), Accounts(NOW, outages=Outages(watched_s=1e7))
    slots = ((s, slot_for([OFF], [file(1e5, s, window_s)], steady)) for s in times_left_s)
    left_s = next(s for s, slot in slots if slot.to_switch_on)

    assert 3 * 30 < left_s < 3 * 30 + 20 + window_s / 10
    assert slot_for([ON], [file(1e5, left_s, window_s)], with_the_modem_on(steady)).link


def test_a_link_on_demand_finishes_its_batch_but_leaves_fresh_files_for_wifi():
    accounts = with_the_modem_on(Accounts(NOW - 10))
    accounts.charge(Usage(ON.radio(), 10, 1e7, 1e7), LIMITS)
    half_way, fresh = file(1e7, 1500), file(3e7, 3400)

    assert slot_for([ON], [half_way, fresh], accounts).link is ON
    assert slot_for([ON], [fresh], accounts).link is None
    assert slot_for([CELL], [half_way, fresh], accounts).link is None


def test_a_file_that_the_burst_cannot_cover_starts_in_time_for_the_budget_to():
    files = [file(4e8, 20_000, DAY)]  # 1,000 J, which takes 14,000 s to earn

    assert slot_for([CELL], files).link is None
    assert slot_for([CELL], files, limits=Limits(0.05, 300)).link is CELL
