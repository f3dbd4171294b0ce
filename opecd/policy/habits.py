"""What this device's life has been like: how much WiFi it finds, and what a joule buys."""

import math
from dataclasses import dataclass

# Habits follow about this much sending.
SPAN_S = 900.0
# WiFi that came proves far more than cellular does, which may carry files that could not wait.
WIFI_WEIGHT = 50.0


@dataclass(slots=True)
class Habits:
    unmetered_bytes: float = 0.0
    total_bytes: float = 0.0
    energy_j: float = 0.0

    def learn(self, metered: bool, acked_bytes: float, active_s: float, energy_j: float) -> None:
        kept = math.exp(-active_s / SPAN_S)
        self.unmetered_bytes = self.unmetered_bytes * kept + (0 if metered else acked_bytes)
        self.total_bytes = self.total_bytes * kept + acked_bytes
        self.energy_j = self.energy_j * kept + energy_j

    def doubt(self, at_stake_bytes: float) -> float:
        """How sure it is that no WiFi will come for these bytes: from 0, towards 1.

        They count as evidence for WiFi, so a little cellular cannot decide the fate of a lot.
        """
        metered_bytes = self.total_bytes - self.unmetered_bytes
        if metered_bytes <= 0:
            return 0.0
        return metered_bytes / (metered_bytes + WIFI_WEIGHT * self.unmetered_bytes + at_stake_bytes)

    @property
    def bytes_per_joule(self) -> float:
        return self.total_bytes / self.energy_j if self.energy_j else 0.0
