"""The built-in months, whole: what docs/paper.md says of them."""

from dataclasses import replace

import pytest

from sim_backend.analysis.replay import simulate
from sim_backend.scenarios.builtin import FIELD, HOUR, LOOKOUT, TRIP

pytestmark = pytest.mark.slow


def run(scenario):
    return simulate(scenario, scenario.draw(0), "opec")


def test_on_a_trip_alerts_and_photos_are_on_time_all_month():
    result = run(TRIP)
    alerts, photos, _ = result.streams

    assert alerts.on_time_files == alerts.files == 90
    assert photos.on_time_files >= 0.99 * photos.files
    assert 0.85e9 <= result.cellular_bytes <= 1e9


def test_the_lookout_is_never_long_without_a_picture():
    result = run(LOOKOUT)

    assert result.streams[0].longest_gap_s <= 12 * HOUR
    assert 0.85e9 <= result.cellular_bytes <= 1e9


def test_a_modem_on_demand_takes_a_quarter_of_the_energy():
    on_demand = run(FIELD)
    always_on = run(replace(FIELD, links=(replace(FIELD.links[0], on_demand=False),)))

    assert on_demand.late_files == 0
    assert on_demand.energy_j + on_demand.idle_energy_j <= 0.25 * (
        always_on.energy_j + always_on.idle_energy_j
    )
