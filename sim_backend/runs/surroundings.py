"""The sources of a simulated device's links and battery: a scenario's draw, or the real device."""

import math
from bisect import bisect_right
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from opecd.config.model import LinkRule
from opecd.device.links.facts import Interface
from opecd.device.links.rules import rule_for
from opecd.model.device import Device
from opecd.model.energy import Battery
from opecd.model.links import Link, LinkKind
from opecd.model.reasons import Reason
from sim_backend.scenarios.scenario import DEFAULT_CONNECT_S, Draw, LinkModel, Scenario
from sim_backend.world.battery import SimulatedBattery
from sim_backend.world.clock import VirtualClock

LIVE_POLL_S = 1.0
_SET_BY_RULES = ("metered", "power_w", "wake_j", "rate_guess", "idle_power_w", "max_rate", "plan")


class Drawn:
    """The links and the battery of a scenario's draw. The draw repeats after its last slot."""

    def __init__(
        self, scenario: Scenario, draw: Draw, clock: VirtualClock, rules: Sequence[LinkRule] = ()
    ) -> None:
        self._clock = clock
        self._slot_s, self._slots = scenario.slot_s, draw.slots
        self._links = [_link(model, rules) for model in scenario.links]
        self._models = {model.name: model for model in scenario.links}
        self._rates = dict(zip(self._models, draw.rates, strict=True))
        flips = np.diff(draw.rates > 0).any(axis=0)
        self._changes: list[int] = [*(np.flatnonzero(flips) + 1).tolist(), draw.slots]
        self.cell = SimulatedBattery(scenario.battery) if scenario.battery else None
        self.capacity_j = scenario.battery.capacity_j if scenario.battery else None
        self._is_off = False  # its battery is empty
        self._spent_j = 0.0

    @property
    def slot(self) -> int:
        # The margin keeps rounding errors from putting a slot's start in the previous slot.
        return int(self._clock.elapsed_s / self._slot_s + 1e-7)

    def links(self) -> tuple[Link, ...]:
        if self._is_off:
            return tuple(replace(link, held=Reason.DOWN) for link in self._links)
        return tuple(k if self.rate(k) else replace(k, held=Reason.NO_CARRIER) for k in self._links)

    def next_change_s(self, now_s: float) -> float:
        laps, slot = divmod(self.slot, self._slots)
        following = self._changes[bisect_right(self._changes, slot)]
        return (laps * self._slots + following) * self._slot_s

    def battery(self, spent_j: float) -> Battery | None:
        if not self.cell:
            return None
        self.cell.spend(spent_j - self._spent_j)
        self._spent_j = spent_j
        battery = self.cell.reading(self._clock.elapsed_s)
        self._is_off = battery.percent <= 0
        return battery

    def rate(self, link: Link) -> float:
        return float(self._rates[link.name][self.slot % self._slots])

    def steady_s(self) -> float:
        return (self.slot + 1) * self._slot_s - self._clock.elapsed_s

    def connect_s(self, link: Link) -> float:
        return self._models[link.name].connect_s


class LiveDevice:
    """The real links, at their last measured rates. Switching them is only simulated."""

    def __init__(self, real: Device, learned_rates: Mapping[str, float]) -> None:
        self._real = real
        self._learned_rates = learned_rates
        self.capacity_j = real.observe().capacity_j

    def links(self) -> tuple[Link, ...]:
        return tuple(
            replace(link, held=None) if link.held is Reason.STANDBY else replace(link, switch=None)
            for link in self._real.observe().links
        )

    def next_change_s(self, now_s: float) -> float:
        return now_s + LIVE_POLL_S

    def battery(self, spent_j: float) -> Battery | None:
        return self._real.observe().battery

    def rate(self, link: Link) -> float:
        return self._learned_rates.get(link.network) or link.rate_guess

    def steady_s(self) -> float:
        return math.inf

    def connect_s(self, link: Link) -> float:
        return DEFAULT_CONNECT_S


def _link(model: LinkModel, rules: Sequence[LinkRule]) -> Link:
    """Build a scenario's link, and apply the user's `[[link]]` rules for its name."""
    rule = rule_for(Interface(model.name), rules) or LinkRule()
    link = Link(
        model.name,
        LinkKind.CELLULAR if model.metered else LinkKind.WIFI,
        f"simulated {model.name}",
        model.metered,
        model.power_w,
        model.wake_j,
        idle_power_w=model.idle_power_w,
        switch=model.name if model.on_demand or rule.on_demand else None,
    )
    stated = {key: getattr(rule, key) for key in _SET_BY_RULES}
    return replace(link, **{key: value for key, value in stated.items() if value is not None})
