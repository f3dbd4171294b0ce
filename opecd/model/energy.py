"""What radios draw, what the battery holds, and the limits on both."""

import math
from dataclasses import dataclass
from typing import NamedTuple

# Huang et al., MobiSys 2012, at a few Mbit/s. They describe that year's phones: estimates.
WIFI_POWER_W = 1.0
CELLULAR_POWER_W = 2.5
CELLULAR_WAKE_J = 12.6
CELLULAR_TAIL_S = 11.6


@dataclass(frozen=True, slots=True)
class Limits:
    """The hard limits on energy. They outrank deadlines."""

    budget_w: float = math.inf
    burst_j: float = math.inf
    battery_floor_percent: float = 0.0
    budget_on_external_power: bool = False
    battery_reserve_percent: float | None = None  # routine files wait below it; None to learn it
    battery_capacity_j: float | None = None  # for a gauge that does not give it


class Battery(NamedTuple):
    percent: float
    external_power: bool


class BypassedBattery(Battery):
    """A battery on external power that does not charge, such as a dead one. Waiting cannot help."""
