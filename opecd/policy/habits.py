"""Running averages of how much data goes by WiFi, and how many bytes a joule sends."""

import math
from dataclasses import dataclass

# The averages cover about this much sending time.
SPAN_S = 900.0
# Bytes sent by WiFi prove that it is available. Cellular bytes prove less, as they may just have
# been urgent.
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
        """How unlikely it is that WiFi will come for these bytes: from 0, towards 1.

        The waiting bytes count in WiFi's favour, so that a little cellular traffic cannot send a
        large file by cellular too.
        """
        metered_bytes = self.total_bytes - self.unmetered_bytes
        if metered_bytes <= 0:
            return 0.0
        return metered_bytes / (metered_bytes + WIFI_WEIGHT * self.unmetered_bytes + at_stake_bytes)

    @property
    def bytes_per_joule(self) -> float:
        return self.total_bytes / self.energy_j if self.energy_j else 0.0
