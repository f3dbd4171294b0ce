"""What each failure means, as a table; and the limits on refused logins and on waste."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from opecd.model import failures as f
from opecd.model.reasons import Reason
from opecd.policy.waste import Waste
from opecd.scheduler.retry.logins import Refusals
from opecd.scheduler.retry.verdicts import Blame, Fate, History, judge

BACK, DEFER, BLOCK = Fate.PUT_BACK, Fate.DEFER, Fate.BLOCK
NOBODY, PATH, SERVER = Blame
COSTLY = {"in_chunks": True, "wasted_bytes": 5e6}

# The failure and its history; then the fate, the blame, and the failures and refusals afterwards.
TABLE = [
    (f.Interrupted(), {}, BACK, NOBODY, 0, 0),
    (f.Interrupted(), COSTLY, BACK, NOBODY, 0, 0),
    (f.Interrupted(), COSTLY | {"metered": True}, DEFER, NOBODY, 1, 0),
    (f.Interrupted(), COSTLY | {"link_lost": True}, DEFER, NOBODY, 1, 0),
    (f.Unreachable(), {"failures": 2}, BACK, PATH, 2, 0),
    (f.Unreachable(), COSTLY, DEFER, PATH, 1, 0),
    (f.Unreachable(), COSTLY | {"advanced": True}, BACK, PATH, 0, 0),
    (f.CapReached(), {}, BACK, NOBODY, 1, 0),
    (f.CapReached(), {"failures": 1}, DEFER, NOBODY, 2, 0),
    (f.TemporaryFailure(""), {"failures": 3}, DEFER, SERVER, 4, 0),
    (f.TemporaryFailure(""), {"failures": 3, "advanced": True}, DEFER, SERVER, 1, 0),
    (f.TemporaryFailure(""), {"in_probe": True}, BACK, SERVER, 0, 0),
    (f.AccountFull(""), {}, DEFER, SERVER, 1, 0),
    (f.AccessRefused(), {}, BACK, PATH, 0, 0),
    (f.PermanentFailure(), {"refusals": 2}, DEFER, SERVER, 1, 2),
    (f.PermanentFailure(), {"refusals": 2, "in_probe": True}, BACK, PATH, 0, 2),
    (f.PermanentFailure(), {"refusals": 1, "passed_probe": True}, DEFER, NOBODY, 1, 2),
    (f.PermanentFailure(), {"refusals": 2, "passed_probe": True}, BLOCK, NOBODY, 0, 3),
    (f.SourceUnreadable(), {"in_probe": True}, DEFER, NOBODY, 1, 0),
    (f.SourceMissing(), {"watched": True}, Fate.MISS, NOBODY, 0, 0),
    (f.SourceChanged(), {"watched": True}, Fate.MISS, NOBODY, 0, 0),
    (f.SourceChanged(), {}, BLOCK, NOBODY, 0, 3),
    (f.TemporaryFailure(""), {"tidying": True}, DEFER, NOBODY, 1, 1),
    (f.TemporaryFailure("", 60), {"tidying": True}, DEFER, SERVER, 1, 1),
    (f.PermanentFailure(), {"tidying": True, "refusals": 2}, Fate.GIVE_UP, SERVER, 0, 3),
    (f.Unreachable(), {"tidying": True}, BACK, PATH, 0, 0),
]


@pytest.mark.parametrize("row", TABLE, ids=lambda row: f"{type(row[0]).__name__} {row[1]}")
def test_a_failure_and_its_history_give_this_verdict(row):
    failure, history, *expected = row

    assert list(judge(failure, History(**history))[:4]) == expected


def test_waste_lengthens_the_wait_on_every_link_and_a_dropping_link_is_named():
    waits = [judge(f.AccountFull(""), History(n, wasted_bytes=12e6)).wait_s for n in (1, 3, 5)]

    assert waits == [24, 168, 744]
    assert judge(f.Unreachable(), History(**COSTLY)).reason is Reason.OUTLASTS_LINK


@given(st.lists(st.sampled_from([0, 1, 30, 500]), min_size=30, max_size=30))
def test_logins_stay_under_both_limits_however_eagerly_they_are_tried(delays_s):
    refusals, times_s, now_s = Refusals(), [], 0.0
    for delay_s in delays_s:
        now_s = max(now_s + delay_s, refusals.next_try_s)
        for _ in range(min(refusals.tries_left(now_s), 2)):  # side by side
            refusals = refusals.after(now_s, "")
            times_s.append(now_s)

    assert len(times_s) >= len(delays_s)
    for most, span_s in ((4, 600), (8, 1800)):
        assert all(b - a > span_s for a, b in zip(times_s, times_s[most:], strict=False))


@pytest.mark.parametrize("size_bytes", [20_000, 1e6, 7e6, 13e6])
def test_a_server_that_drops_every_file_costs_a_fifth_of_the_cap_in_a_month(size_bytes):
    waste, month_s = Waste(), 30 * 86400
    for now_s in range(0, month_s, 600):
        if size_bytes <= waste.may_risk_bytes(100e6, month_s, now_s):
            waste.pay_off(size_bytes / 2, stored=False) if waste.size_bytes else None
            waste.add(size_bytes, 100e6, now_s, whole_file=True)

    assert 10e6 < waste.size_bytes <= 20e6
