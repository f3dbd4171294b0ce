"""Link traces: CSV files of time_s, wifi_mbps and cellular_mbps, as spreadsheets save them."""

from pathlib import Path

import numpy as np

from opecd.errors import InputError
from opecd.units import format_duration
from sim_backend.csv_table import IN_MILLISECONDS, read_columns
from sim_backend.scenarios.builtin import MBIT
from sim_backend.scenarios.scenario import Scenario, recorded_links

COLUMNS = ("time_s", "wifi_mbps", "cellular_mbps")
DURATION_S_MAX = 2 * 365 * 86400.0


def read_trace(path: Path) -> Scenario:
    times, wifi, modem = (np.array(column) for column in read_columns(path, COLUMNS))
    if len(times) < 2:
        raise InputError(f"{path}: a trace needs at least two rows")
    # The last row lasts as long as the shortest one.
    edges_s = np.append(times, times[-1] + np.diff(times).min()) - times[0]
    if edges_s[-1] > DURATION_S_MAX:
        raise InputError(
            f"{path}: it would last {format_duration(edges_s[-1])}. "
            f"If the times are in milliseconds, name the column {IN_MILLISECONDS}."
        )
    links = recorded_links(edges_s, modem * MBIT, wifi * MBIT)
    return Scenario(path.name, links, float(edges_s[-1]))
