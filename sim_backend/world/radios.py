"""A simulated device's radios: switching them on demand, and what they really draw."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Protocol

from opecd.model.device import NoRadios, Observation
from opecd.model.energy import CELLULAR_TAIL_S, Battery
from opecd.model.links import Link
from opecd.model.reasons import Reason
from sim_backend.world.clock import VirtualClock
from sim_backend.world.executor import VirtualExecutor


class Surroundings(Protocol):
    """What the device would find with every radio on."""

    capacity_j: float | None  # of the battery, if known

    def links(self) -> tuple[Link, ...]: ...

    def next_change_s(self, now_s: float) -> float:
        """When `links` may next give another answer, in elapsed time."""
        ...

    def battery(self, spent_j: float) -> Battery | None:
        """The battery now, given that the radios have used `spent_j` since the start."""
        ...

    def rate(self, link: Link) -> float:
        """The link's true rate now. The engine can learn it only by sending."""
        ...

    def steady_s(self) -> float:
        """For how much longer the rates stay the same."""
        ...

    def connect_s(self, link: Link) -> float: ...


class SimulatedRadios(NoRadios):
    """Implements `Device` and `Radios`. It counts energy independently of the engine's accounts."""

    def __init__(
        self,
        surroundings: Surroundings,
        clock: VirtualClock,
        executor: VirtualExecutor,
        on_change: Callable[[], None],
    ) -> None:
        self.active_j = 0.0  # connecting, waking and sending
        self.idle_j = 0.0
        self._surroundings = surroundings
        self._clock = clock
        self._executor = executor
        self._on_change = on_change
        self._connected_at_s: dict[str | None, float] = {}  # for each switch that is on
        self._last_used_s: dict[str, float] = {}
        self._is_flat = False
        self._counted_s = clock.elapsed_s
        self._links = tuple(map(self._switched, surroundings.links()))
        executor.at(surroundings.next_change_s(clock.elapsed_s), self._follow)

    def observe(self) -> Observation:
        self.count_energy()
        battery = self._surroundings.battery(self.active_j + self.idle_j)
        if self._is_flat != (is_flat := battery is not None and battery.percent <= 0):
            self._is_flat = is_flat
            self._refresh()
        return Observation(self._links, battery, (), self._surroundings.capacity_j)

    def is_billed(self, link: Link) -> bool:
        """Whether it is metered outside any free hours."""
        return any(own.name == link.name and own.metered for own in self._links)

    def switch_on(self, link: Link) -> None:
        self._connected_at_s.setdefault(link.switch, math.inf)
        self._refresh()

    def switch_off(self, link: Link) -> None:
        self._connected_at_s.pop(link.switch, None)
        self._refresh()

    def carried(self, link: Link, time_s: float) -> None:
        """Count the energy of a link that has been sending for the last `time_s`."""
        now_s = self._clock.elapsed_s
        woken = now_s - time_s - self._last_used_s.get(link.name, -math.inf) >= CELLULAR_TAIL_S
        self._last_used_s[link.name] = now_s
        self.active_j += woken * link.wake_j + link.power_w * time_s
        self.idle_j -= link.idle_power_w * time_s

    def count_energy(self) -> None:
        """Bring `active_j` and `idle_j` up to now."""
        passed_s = self._clock.elapsed_s - self._counted_s
        self._counted_s += passed_s
        for link in self._links:
            if link.switch and link.held is Reason.CONNECTING:
                self.active_j += link.power_w * passed_s
            elif link.held is not Reason.STANDBY:
                self.idle_j += link.idle_power_w * passed_s

    def _follow(self) -> None:
        self._refresh()
        self._executor.at(self._surroundings.next_change_s(self._clock.elapsed_s), self._follow)

    def _refresh(self) -> None:
        self.count_energy()
        before = [(link.attachment, link.held) for link in self._links]
        self._links = tuple(map(self._switched, self._surroundings.links()))
        if before != [(link.attachment, link.held) for link in self._links]:
            self._on_change()

    def _switched(self, link: Link) -> Link:
        if not link.switch:
            return link
        if link.switch not in self._connected_at_s:
            return replace(link, held=Reason.STANDBY)
        now_s, connected_at_s = self._clock.elapsed_s, self._connected_at_s[link.switch]
        if now_s >= connected_at_s:
            return link
        if link.held:  # connecting starts afresh once there is coverage
            self._connected_at_s[link.switch] = math.inf
        elif math.isinf(connected_at_s):
            self._connected_at_s[link.switch] = now_s + self._surroundings.connect_s(link)
            self._executor.at(self._connected_at_s[link.switch], self._refresh)
        return replace(link, held=Reason.CONNECTING)
