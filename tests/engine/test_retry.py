"""How long an upload waits after failing again and again on a server that takes other files."""

import pytest

from opecd.model.failures import TemporaryFailure
from opecd.scheduler.retry.delays import WASTE_WAIT_S_MAX
from opecd.scheduler.retry.verdicts import History, judge


def wait_s(failures, wasted_bytes):
    past = History(failures - 1, wasted_bytes=wasted_bytes, flaky=True)
    return judge(TemporaryFailure("503"), past).wait_s


@pytest.mark.parametrize("wasted_bytes", [2_000, 50_000])
def test_an_unlucky_small_file_waits_no_longer_for_the_little_that_it_wasted(wasted_bytes):
    assert wait_s(25, wasted_bytes) == wait_s(25, 0) < 5


@pytest.mark.parametrize("wasted_bytes", [50_000, 400_000, 5_000_000])
def test_a_file_that_always_fails_soon_waits_for_hours(wasted_bytes):
    failures = max(10_000_000 // wasted_bytes, 13)

    assert wait_s(failures, wasted_bytes) > WASTE_WAIT_S_MAX / 2
