"""The real device. An event only triggers a refresh, which reads the whole state again."""

import logging
import os
import select
import socket
import threading
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import psutil

from opecd.config.model import Config, LinkRule
from opecd.device.bus import BusError, SystemBus
from opecd.device.links.classify import classify
from opecd.device.links.costs import Costs
from opecd.device.links.doubts import doubts
from opecd.device.links.facts import Interface
from opecd.device.links.hosts import Addresses
from opecd.device.links.kernel import read_interfaces
from opecd.device.links.managers import SIGNAL_RULES, Managers
from opecd.device.links.netlink import listen_for_changes
from opecd.device.links.routing import Routing
from opecd.device.links.rules import switches
from opecd.device.memory import Memory
from opecd.device.power.battery import BatteryMonitor
from opecd.device.power.draw import DrawMeter
from opecd.device.power.gauge import read_draw_w
from opecd.device.radios.runner import SwitchRunner
from opecd.device.radios.switches import CommandSwitch, ManagedSwitch
from opecd.device.volatile import is_forgotten_at_boot
from opecd.errors import OpecdError, describe
from opecd.model.device import Observation
from opecd.model.energy import CELLULAR_TAIL_S
from opecd.model.links import Link
from opecd.model.problems import Problem
from opecd.model.reasons import Reason

log = logging.getLogger(__name__)

# A link that comes up sends a burst of events. Wait this long, and then refresh once.
SETTLE_S = 0.02
# The kernel sends no event when signal strength changes, so it is read again after this long.
SIGNAL_FRESH_S = 5.0
POLL_S = 5.0
BUS_RETRY_S = 300.0
DUMP_ATTEMPTS = 3


class LinuxDevice:
    """Implements both `Device` and `Radios`."""

    def __init__(self, config: Config, placed: Mapping[str, Addresses] = {}) -> None:
        self.placed = dict(placed)  # see `Line.placed`
        self._config = config
        self._memory = Memory(config.state_dir)
        self._state_is_volatile = is_forgotten_at_boot(config.state_dir)
        self._managers = Managers()
        self._costs = Costs(self._memory, self._refresh_soon)
        self._routing = Routing(self._memory)
        self._battery = BatteryMonitor(self._memory, lambda: self._on_change())
        self._draw = DrawMeter(self._memory, read_draw_w)
        self._on_change: Callable[[], None] = lambda: None
        self._switching = SwitchRunner(self._link_behind, lambda: self._on_change())
        # Rules that a reload removes stay here, because their links may still need switching off.
        self._switch_rules: dict[str, LinkRule] = switches(config.links)
        self._links: tuple[Link, ...] = ()
        self._doubts: list[Problem] = []
        self._signal_read_s = time.monotonic()
        self._refresh_fd: int | None = None
        self._lock = threading.Lock()
        # Subscribe before the first refresh, so that no change is missed.
        self._events = listen_for_changes()
        self._refresh()
        if self._is_connecting():
            self._costs.wait_for_answers()  # a command such as `doctor` looks only once
            self._refresh()

    def observe(self) -> Observation:
        if self.placed != self._classified_with:
            with suppress(OpecdError):
                self._refresh()
        battery = self._battery.read(self._config.battery_command)
        stale = time.monotonic() - self._signal_read_s >= SIGNAL_FRESH_S
        if stale and self._refresh_fd is not None and any(link.signal for link in self._links):
            self._signal_read_s = time.monotonic()
            os.eventfd_write(self._refresh_fd, 1)
        counters = psutil.net_io_counters(pernic=True, nowrap=False)
        links = tuple(
            self._switching.show(self._measured(_counted(link, counters.get(link.name))))
            for link in self._links
        )
        problems = [*self._doubts, *self._switching.problems(), *self._battery.problems]
        if self._memory.trouble:
            problems.append(Problem("link-memory", "warning", self._memory.trouble))
        capacity_j = self._battery.capacity_j
        return Observation(links, battery, problems, capacity_j, self._state_is_volatile)

    def switch_on(self, link: Link) -> None:
        self._turn(link, on=True)

    def switch_off(self, link: Link) -> None:
        self._turn(link, on=False)

    def has_switched_off(self, link: Link) -> bool | None:
        return self._switching.has_switched_off(link)

    def finish_switching(self) -> None:
        self._switching.close()

    def note_sending(self, link: Link | None) -> None:
        if link is None:
            self._draw.end()
        else:
            self._draw.begin(_radio_of(link), CELLULAR_TAIL_S if link.wake_j else 0.0)

    def reconfigure(self, config: Config) -> None:
        self._config = config
        self._switch_rules |= switches(config.links)
        self._refresh()

    def follow(self, on_change: Callable[[], None], remember: bool = True) -> None:
        """From now on, call `on_change` from another thread when a link or the battery changes.

        With `remember`, what is learned is also kept in the state folder.
        """
        if remember:
            self._memory.allow_saving()
        self._on_change = on_change
        self._refresh_fd = os.eventfd(0, os.EFD_NONBLOCK)
        if self._events is None:
            log.warning("no link events from the kernel; looking every %g s instead", POLL_S)
        arguments = (self._refresh_fd, _listen_to_managers())
        # A manager's state may have changed between the first refresh and the subscription.
        os.eventfd_write(self._refresh_fd, 1)
        threading.Thread(target=self._follow, args=arguments, name="device", daemon=True).start()

    def close(self) -> None:
        """Waits for any switch, or reading of the battery, that is under way."""
        self._on_change = lambda: None
        self._battery.finish_reading()
        self._switching.close()
        self._draw.close()
        if self._events and self._refresh_fd is None:
            self._events.close()

    def _turn(self, link: Link, on: bool) -> None:
        if rule := self._switch_rules.get(link.switch or ""):
            plan = self._config.plans.get(link.plan)
            managed = ManagedSwitch(link.carried_by or link.name, bool(plan and plan.roaming))
            self._switching.turn(link, CommandSwitch(rule) if rule.up else managed, on)

    def _link_behind(self, switch: str) -> Link | None:
        if self._refresh_fd is None:
            self._refresh()
        return next((link for link in self._links if link.switch == switch), None)

    def _measured(self, link: Link) -> Link:
        if link.power_source == "set" or not (power_w := self._draw.power_w(_radio_of(link))):
            return link
        return replace(link, power_w=power_w, power_source="measured")

    def _follow(self, refresh_fd: int, bus: SystemBus | None) -> None:
        unsure = False
        while True:
            sources = [refresh_fd, *(source.fileno() for source in (self._events, bus) if source)]
            pending = unsure or self._is_connecting()
            pending |= self._routing.awaits_tunnel
            timeout_s = POLL_S if pending or not self._events else None if bus else BUS_RETRY_S
            if select.select(sources, [], [], timeout_s)[0]:
                time.sleep(SETTLE_S)
            with suppress(BlockingIOError):
                os.eventfd_read(refresh_fd)
            with suppress(OSError):  # empty or overrun; a refresh follows either way
                while self._events:
                    self._events.recv(65536)
            try:
                if bus:
                    bus.discard_signals()
                else:
                    bus = _listen_to_managers()
            except BusError:
                bus = None
            before = _without_signal(self._links)
            try:
                self._refresh()
                unsure = False
            except Exception as error:  # stale links would be worse than none
                if not unsure:
                    log.warning("%s", error)
                self._links, unsure = (), True
            if _without_signal(self._links) != before:
                self._on_change()

    def _is_connecting(self) -> bool:
        return any(link.held is Reason.CONNECTING for link in self._links)

    def _refresh_soon(self) -> None:
        if self._refresh_fd is not None:
            os.eventfd_write(self._refresh_fd, 1)

    def _refresh(self) -> None:
        with self._lock:
            self._classified_with = self.placed.copy()
            interfaces = _read_interfaces()
            self._managers.annotate(interfaces)
            self._costs.settle(interfaces, self._config.links, self._managers.modem_manager_runs)
            tunnel_of = self._routing.tunnels_of(self._config, interfaces, self._classified_with)
            self._links = classify(interfaces, self._config, self._classified_with, tunnel_of)
            self._doubts = doubts(self._links, interfaces, self._config)


def _read_interfaces() -> list[Interface]:
    for _ in range(DUMP_ATTEMPTS - 1):
        with suppress(OSError):  # a change during a dump spoils it
            return read_interfaces()
    try:
        return read_interfaces()
    except OSError as error:
        raise OpecdError(f"cannot read the links: {describe(error)}") from None


def _counted(link: Link, counters: Any) -> Link:
    """Add the byte counters to a link.

    Counters are listed by name, so first check that no new interface has taken the link's name.
    """
    try:
        index = socket.if_nametoindex(link.name)
    except (OSError, UnicodeError):
        return link
    if index != link.index:
        return replace(link, held=link.held or Reason.CONNECTING)
    if counters is None:
        return link
    return replace(link, tx_bytes=counters.bytes_sent, rx_bytes=counters.bytes_recv)


def _radio_of(link: Link) -> str:
    """The key for a link's measured power. WiFi's power depends on the adapter, not the network."""
    return link.switch or (link.name if link.ssid else link.network)


def _without_signal(links: tuple[Link, ...]) -> list[Link]:
    return [replace(link, signal=None, signal_dbm=None, bitrate=None) for link in links]


def _listen_to_managers() -> SystemBus | None:
    try:
        bus = SystemBus()
        for rule in SIGNAL_RULES:
            bus.subscribe(rule)
    except BusError:
        return None
    return bus
