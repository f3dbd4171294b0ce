from datetime import UTC, datetime

import pytest

from opecd.model.plans import DataPlan, next_reset
from opecd.policy.cap import CapUsage

DAY = 86400


def date(*parts):
    return datetime(*parts, tzinfo=UTC).timestamp()


JUNE_15 = date(2026, 6, 15)


def used_in_june():
    usage = CapUsage()
    usage.follow_calendar(DataPlan(reset_day=1), 0, JUNE_15, True, "first boot")
    usage.spend(100)
    return usage


@pytest.mark.parametrize(
    ("today", "day", "expected"),
    [
        ((2026, 6, 15), 20, (2026, 6, 20)),
        ((2026, 6, 20), 20, (2026, 7, 20)),
        ((2027, 2, 1), 31, (2027, 2, 28)),
        ((2026, 12, 5), 1, (2027, 1, 1)),
    ],
)
def test_the_next_billing_day(today, day, expected):
    assert next_reset(date(*today), day) == date(*expected)


@pytest.mark.parametrize(
    ("elapsed_s", "wall_s", "synced", "left"),
    [
        (15 * DAY, JUNE_15 + 15 * DAY, True, 100),
        (17 * DAY, JUNE_15 + 17 * DAY, False, 0),  # elapsed time agrees
        (60, JUNE_15 + 17 * DAY, True, 0),  # off for weeks with no clock of its own
        (60, JUNE_15 + 17 * DAY, False, 100),  # a jump that nobody vouches for
        (16 * DAY - 600, JUNE_15 + 56 * 365 * DAY, False, 100),
        (60, 0, False, 100),
        (60, JUNE_15 - 90 * DAY, False, 100),
        (17 * DAY, 0, False, 0),  # the month has passed, whatever the calendar says
    ],
)
def test_only_a_real_billing_day_gives_a_fresh_cap(elapsed_s, wall_s, synced, left):
    usage = used_in_june()
    usage.follow_calendar(DataPlan(reset_day=1), elapsed_s, wall_s, synced, "boot")

    assert usage.used_bytes == left


def test_bytes_sent_in_1970_count_in_the_month_that_it_turns_out_to_be():
    usage = used_in_june()
    usage.follow_calendar(DataPlan(reset_day=1), 60, 0, False, "boot")
    usage.spend(7)
    usage.follow_calendar(DataPlan(reset_day=1), 120, JUNE_15 + 40 * DAY, True, "boot")

    assert usage.used_bytes == 7


def test_changing_the_billing_day_gives_no_fresh_cap():
    usage = used_in_june()
    usage.follow_calendar(DataPlan(reset_day=14), 60, JUNE_15 + 60, False, "boot")

    assert (usage.used_bytes, usage.resets_at_wall_s) == (100, date(2026, 7, 14))


def test_with_no_calendar_undated_bytes_are_carried_over_once():
    usage = used_in_june()
    usage.follow_calendar(DataPlan(reset_day=1), 15 * DAY, 0, False, "boot")
    usage.spend(7)
    usage.follow_calendar(DataPlan(reset_day=1), 17 * DAY, 0, False, "boot")
    assert usage.used_bytes == 7

    usage.follow_calendar(DataPlan(reset_day=1), 49 * DAY, 0, False, "boot")
    assert usage.used_bytes == 0
