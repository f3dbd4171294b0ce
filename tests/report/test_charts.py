"""The report's plots."""

import re
import time
from datetime import datetime

import pytest
from hypothesis import given
from hypothesis import strategies as st

from opecd.report.charts import BARS_MAX, DAY, HOUR, Charts, Level
from opecd.report.history import Calendar
from opecd.store.events import Sample
from opecd.units import format_size

START_S = datetime(2026, 3, 10).timestamp()


def test_a_bar_is_the_mean_of_its_stretch_and_not_its_peak():
    charts = Charts(START_S, START_S + 10 * DAY)
    minutes = [Level(START_S + n * HOUR, START_S + n * HOUR + 60, 600) for n in range(240)]

    assert charts.means(minutes) == pytest.approx([10] * 120)


@given(st.floats(0, 3000 * DAY), st.floats(0, DAY), st.floats(0, 1e13))
def test_any_log_gets_few_bars_and_round_ticks(length_s, offset_s, value):
    start_s = START_S + offset_s
    charts, level = Charts(start_s, start_s + length_s), Level(0, 1e10, value)
    means = charts.means([level])
    labels = re.findall(
        r'class="value"[^>]*>([\d.]+)', charts.amounts("", "", [level], format_size)
    )

    assert means == pytest.approx([value] * len(means))
    assert len(means) <= BARS_MAX + 1
    assert 1 <= len(list(charts.time_ticks())) <= 7
    assert 2 <= len(labels) <= 5
    assert all(
        len(label.replace(".", "").strip("0")) <= 1 or label[-3:].strip("0") in ("15", "1.5")
        for label in labels
    )


def test_ticks_stay_at_midnight_when_summer_time_begins(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "CET-1CEST,M3.5.0,M10.5.0/3")
        time.tzset()
        start_s = datetime(2026, 3, 26, 13, 7).timestamp()
        labels = [label for _, label in Charts(start_s, start_s + 5 * DAY).time_ticks()]
    time.tzset()

    assert labels == ["27 Mar", "28 Mar", "29 Mar", "30 Mar", "31 Mar"]


def test_dates_survive_a_clock_that_was_unset_and_downtime_that_was_not_counted():
    walls = {0: START_S, 10: START_S + 10, 20: 5, 30: START_S + DAY}
    date = Calendar([Sample(*moment, 0, 0, 0, 0, 0, 0, None, 0) for moment in walls.items()])

    assert [date(time_s) - START_S for time_s in walls] == [0, 10, DAY - 10, DAY]
