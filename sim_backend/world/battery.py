"""A battery that a device drains and a solar panel charges."""

import math
from dataclasses import dataclass

from opecd.model.energy import Battery
from sim_backend.world.sun import Sun

DAY_S = 86400.0
# The weather repeats: a share of full sun for each day, with a dark spell in it.
SUNSHINE = (1.0, 0.6, 0.15, 0.1, 0.2, 0.9, 1.0)
STEP_S = 300.0


@dataclass(frozen=True)
class BatteryModel:
    capacity_j: float
    idle_w: float
    solar_w: float = 0.0  # at noon on a clear day; a scenario starts at sunrise
    start_percent: float = 100.0
    sun: Sun | None = None  # replaces SUNSHINE; `solar_w` is then the power at 1000 W/m²

    def gain(self, time_s: float) -> tuple[float, float]:
        """The panel's power minus the device's idle power, and for how long that holds."""
        if self.sun:
            share, for_s = self.sun.share_at(time_s)
        else:
            height = max(math.sin(2 * math.pi * time_s / DAY_S), 0.0)
            share, for_s = height * SUNSHINE[int(time_s // DAY_S) % len(SUNSHINE)], STEP_S
        return self.solar_w * share - self.idle_w, max(for_s, 1e-3)


class SimulatedBattery:
    def __init__(self, model: BatteryModel) -> None:
        self.flat_s = 0.0  # empty, with the device off
        self.least_percent = model.start_percent
        self._model = model
        self._charge_j = model.capacity_j * model.start_percent / 100
        self._time_s = 0.0

    def spend(self, energy_j: float) -> None:
        self._charge_j = max(self._charge_j - energy_j, 0.0)

    def reading(self, time_s: float) -> Battery:
        model = self._model
        while self._time_s < time_s:
            gain_w, for_s = model.gain(self._time_s)
            step_s = min(time_s - self._time_s, for_s)
            if gain_w <= 0 and (short_j := -self._charge_j - gain_w * step_s) >= 0:
                self.flat_s += short_j / -gain_w if gain_w else step_s
            self._charge_j = min(max(self._charge_j + gain_w * step_s, 0.0), model.capacity_j)
            self.least_percent = min(self.least_percent, 100 * self._charge_j / model.capacity_j)
            self._time_s += step_s
        # The panel does not count as external power, because its energy is limited.
        return Battery(100 * self._charge_j / model.capacity_j, external_power=False)
