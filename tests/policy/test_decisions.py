"""Single decisions of the default policy, with their reasons."""

import math

import pytest

from opecd.policy.accounts import Accounts, Usage
from opecd.policy.decide import decide
from opecd.policy.model import Backlog, Battery, Due, Limits, Radio, Situation
from opecd.policy.opec import OpecPolicy
from opecd.policy.reasons import Reason

WIFI = Radio("wlan0", "home", False, 1.0, rate_guess=1e6)
CELL = Radio("wwan0", "modem", True, 2.5, 12.6, rate_guess=1e6)
LIMITS = Limits(0.8, 3600, 1e9, 15)


def due_in(seconds, size_bytes=1e6):
    return Backlog(1, due=[Due(seconds, 3600, size_bytes)])


def decision_for(radios, backlog, accounts=None, limits=LIMITS, battery=None, **more):
    accounts, situation = accounts or Accounts(), Situation(0, radios, backlog, **more)
    accounts.note_battery(battery, limits)
    return decide(OpecPolicy(10), situation, accounts, limits)


@pytest.mark.parametrize(
    ("radios", "backlog", "link", "reason"),
    [
        ([WIFI, CELL], Backlog(), None, Reason.EMPTY),
        ([], due_in(10), None, Reason.NO_LINK),
        ([WIFI, CELL], due_in(3000), WIFI, Reason.UNMETERED),
        ([WIFI, CELL], due_in(-500), WIFI, Reason.UNMETERED),
        ([CELL], due_in(3000), None, Reason.WAITING_FOR_WIFI),
        ([CELL], due_in(100), CELL, Reason.DEADLINE),
        ([CELL], due_in(3000, 2e9), CELL, Reason.DEADLINE),
        ([CELL], Backlog(1, no_deadline_bytes=5e4), None, Reason.NO_DEADLINE),
        ([CELL], Backlog(1, no_deadline_bytes=5e10), CELL, Reason.BACKLOG),
        ([CELL], Backlog(1, wifi_only_bytes=5e10), None, Reason.WIFI_ONLY),
        ([CELL._replace(held=Reason.ROAMING)], due_in(0), None, Reason.ROAMING),
    ],
)
def test_each_situation_has_its_link_and_its_reason(radios, backlog, link, reason):
    decision = decision_for(radios, backlog)

    assert (decision.radio, decision.reason) == (link, reason)
    assert {option.link for option in decision.options} == {radio.name for radio in radios}


def test_the_least_score_wins():
    decision = decision_for([WIFI, CELL], due_in(3000))
    scores = {option.link: option.score for option in decision.options}

    assert scores["wlan0"] < decision.delay_score < scores["wwan0"]


def test_hard_limits_outrank_a_deadline():
    spent = Accounts()
    spent.cap.spend(1e9)

    assert decision_for([CELL], due_in(0), paused=True).reason is Reason.PAUSED
    assert decision_for([CELL], due_in(0), battery=Battery(14, True)).reason is Reason.BATTERY_LOW
    assert decision_for([CELL], due_in(0), spent).reason is Reason.CAP_SPENT
    assert decision_for([CELL], due_in(0), Accounts(debt_j=3590)).reason is Reason.ENERGY_SPENT
    assert decision_for([CELL], due_in(0), limits=Limits(0.8, 10)).reason is Reason.BURST_TOO_SMALL


def test_external_power_lifts_the_budget_unless_it_is_solar():
    plugged = {"battery": Battery(50, True)}
    solar = Limits(0.8, 3600, budget_on_external_power=True)

    assert decision_for([CELL], due_in(0), Accounts(debt_j=3590), **plugged).radio is CELL
    assert decision_for([CELL], due_in(0), Accounts(debt_j=3590), solar, **plugged).radio is None


def test_scarce_energy_waits_out_a_slow_moment_unless_a_deadline_is_near():
    limits, accounts = Limits(0.1, 360), Accounts(as_of_s=-130)
    for rate in [5e6] * 10 + [2e5] * 3:
        accounts.charge(Usage(WIFI, 10, 10 * rate, 10 * rate), limits)

    assert (
        decision_for([WIFI], Backlog(1, no_deadline_bytes=5e10), accounts, limits).reason
        is Reason.SAVING_ENERGY
    )
    assert decision_for([WIFI], due_in(20, 5e9), accounts, limits).radio is WIFI


def test_an_urgent_file_does_not_take_patient_ones_along():
    backlog = Backlog(3, no_deadline_bytes=1e6, due=[Due(50, 600, 1e6), Due(80_000, 86_400, 5e9)])
    cargo = decision_for([CELL], backlog).cargo

    assert cargo.takes(0, 50, 600)
    assert not cargo.takes(0, 80_000, 86_400)
    assert not cargo.takes(0, math.inf, math.inf)


def after_sending(*slots):
    """Each is a radio and its bytes, sent at 1 MB/s long enough ago for the radio to sleep."""
    accounts = Accounts(as_of_s=-1e5)
    for radio, size_bytes in slots:
        accounts.charge(Usage(radio, size_bytes / 1e6, size_bytes, size_bytes), LIMITS)
    accounts.rest(0, LIMITS)
    return accounts


@pytest.mark.parametrize(
    ("history", "goes_along"),
    [
        ([(CELL, 1e3)], False),
        ([(CELL, 1e3)] * 500, False),
        ([(CELL, 4e7)], False),
        ([(CELL, 4e7), (WIFI, 4e7)] * 20, False),
        ([(CELL, 4e7)] * 20, True),
    ],
)
def test_wifi_is_given_up_on_only_in_proportion_to_the_evidence(history, goes_along):
    clip = Due(70_000, 86_400, 4e7)
    decision = decision_for([CELL], Backlog(2, due=[Due(5, 5, 1e3), clip]), after_sending(*history))

    assert decision.radio is CELL
    assert decision.cargo.takes(0, clip.at_s, clip.window_s) == goes_along


def test_habits_from_a_released_ledger_still_count():
    saved = Accounts().to_dict()
    saved["habits"] = {"unmetered_bytes": 0.0, "total_bytes": 9e8, "energy_j": 2000.0}

    assert Accounts.from_dict(saved).habits.doubt(1e8) == pytest.approx(0.9)


def test_a_wake_up_takes_a_batch_along_and_no_more():
    due = [Due(100 + 60 * n, 3600, 3e6) for n in range(50)]
    cargo = decision_for([CELL], Backlog(50, due=due)).cargo
    taken_s = sum(d.size_bytes for d in due if cargo.takes(0, d.at_s, d.window_s)) / 1e6

    assert CELL.wake_j < taken_s * CELL.power_w <= 3 * CELL.wake_j


def test_beside_wifi_that_is_too_slow_a_modem_that_was_never_measured_gets_a_try():
    accounts, untried = after_sending((WIFI, 1e7)), CELL._replace(rate_guess=2e5)
    accounts.rates["home"].sampled_at_s = 0

    assert decision_for([WIFI, untried], due_in(600, 1e9), accounts).radio is untried
    assert decision_for([WIFI, untried], due_in(600, 2e8), accounts).radio is WIFI


OFF = CELL._replace(connect_s=30, wake_j=CELL.wake_j + 30 * CELL.power_w)
RAISED = CELL._replace(connect_s=30)


@pytest.mark.parametrize("window_s", [120, 600, 21_600])
def test_a_link_on_demand_is_raised_with_time_for_a_second_try_and_then_used(window_s):
    def wanted(radio, left_s):
        return decision_for([radio], Backlog(1, due=[Due(left_s, window_s, 1e5)])).radio is radio

    raised_with_s = next(left_s for left_s in range(window_s, 0, -5) if wanted(OFF, left_s))

    assert 3 * 30 < raised_with_s < 3 * 30 + 20 + window_s / 10
    assert wanted(RAISED, raised_with_s)


def test_a_raised_link_finishes_its_batch_but_leaves_fresh_files_for_wifi():
    accounts = Accounts(as_of_s=-10)
    accounts.charge(Usage(RAISED, 10, 1e7, 1e7), LIMITS)
    half_way, fresh = Due(1500, 3600, 3e7), Due(3400, 3600, 3e7)

    assert decision_for([RAISED], Backlog(2, due=[half_way, fresh]), accounts).radio is RAISED
    assert decision_for([RAISED], Backlog(1, due=[fresh]), accounts).radio is None
    assert decision_for([CELL], Backlog(2, due=[half_way, fresh]), accounts).radio is None


def test_a_file_that_the_burst_cannot_cover_starts_in_time_for_the_budget_to():
    backlog = Backlog(1, due=[Due(20_000, 86_400, 4e8)])  # 1,000 J, which takes 14,000 s to earn

    assert decision_for([CELL], backlog).radio is None
    assert decision_for([CELL], backlog, limits=Limits(0.05, 300)).radio is CELL


def test_a_rate_is_learned_per_network_and_a_bad_moment_fades():
    accounts = Accounts()
    for rate in (4e6, 4e6, 4e6, 0):
        accounts.charge(Usage(WIFI._replace(signal=0.5), 10, 10 * rate, 0), LIMITS)
    assert accounts.rate(WIFI) == 0
    assert accounts.rate(WIFI._replace(network="café")) == WIFI.rate_guess

    accounts.rest(3600, LIMITS)
    assert accounts.rate(WIFI) == pytest.approx(3e6, rel=0.01)
    assert (
        accounts.rate(WIFI._replace(signal=0.1))
        < accounts.rate(WIFI)
        < accounts.rate(WIFI._replace(signal=0.9))
    )
