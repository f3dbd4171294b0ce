"""The dry run's own scenario, which is fitted to the configuration's deadline."""

import numpy as np

from sim_backend.scenarios.builtin import DAY, HOUR, MBIT
from sim_backend.scenarios.scenario import Scenario, recorded_links


def away(deadline_s: float) -> Scenario:
    """Cellular all the time, and WiFi only after the deadline: files wait, and then cost data."""
    back_s = min(max(deadline_s, HOUR), 7 * DAY) + HOUR
    edges_s = np.array([0, back_s, back_s + HOUR])
    links = recorded_links(edges_s, np.array([5 * MBIT, 5 * MBIT]), np.array([0, 20 * MBIT]))
    return Scenario("away", links, float(edges_s[-1]))
