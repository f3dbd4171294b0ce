"""The two ways to switch a link: the user's commands, or NetworkManager and ModemManager."""

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, Protocol

from opecd.config.model import LinkRule
from opecd.device.bus import PROPERTIES, BusError, SystemBus
from opecd.device.commands import run_command
from opecd.device.links.managers import (
    ACTIVATED,
    ACTIVATING,
    MM,
    MODEM_DEVICE,
    NM,
    NM_PATH,
    WIFI_DEVICE,
    is_roaming,
    list_modems,
)
from opecd.errors import OpecdError
from opecd.model.links import is_named
from opecd.model.reasons import Reason
from opecd.text import excerpt

UP_TIMEOUT_S = 60.0
DOWN_TIMEOUT_S = 30.0
# A modem replies to some calls only after it has carried them out.
MANAGER_TIMEOUT_S = 40.0
HANG_UP_WAIT_S = 10.0
# Steps to wait for a manager that has just started to list the device, or for a WiFi scan.
WAIT_STEPS_MAX = 80

_DEVICE, _MODEM = f"{NM}.Device", f"{MM}.Modem"
_UNMANAGED, _DISCONNECTED, _ASSOCIATING = 10, 30, 50
_LOCKED, _DISABLED, _REGISTERED = 2, 3, 8
_LOW_POWER, _FULL_POWER = 2, 3
_REFUSALS = ("PermissionDenied", "Unauthorized", "AccessDenied")
_ABSENCES = ("ServiceUnknown", "NameHasNoOwner")


class NothingInRange(OpecdError):
    """A WiFi scan found no known network. This is not reported as a failure."""


class Switch(Protocol):
    """A way to switch one link. Both methods raise OpecdError with the cause of a failure."""

    def switch_on_in_steps(self) -> Iterator[Reason]:
        """Yield the link's state at each point of waiting. The caller may stop at any of them."""
        ...

    def switch_off(self) -> None:
        """Safe to call whatever state the link is in."""
        ...


@dataclass(frozen=True, slots=True)
class CommandSwitch:
    rule: LinkRule

    def switch_on_in_steps(self) -> Iterator[Reason]:
        run_command(self.rule.up, UP_TIMEOUT_S)
        yield Reason.CONNECTING

    def switch_off(self) -> None:
        run_command(self.rule.down, DOWN_TIMEOUT_S)


@dataclass(frozen=True, slots=True)
class ManagedSwitch:
    name: str  # the interface; a glob if it does not exist while off
    may_roam: bool

    def switch_on_in_steps(self) -> Iterator[Reason]:
        with _managers() as bus:
            for _ in range(WAIT_STEPS_MAX):
                if found := find_device(bus, self.name):
                    break
                yield Reason.CONNECTING
            else:
                raise OpecdError(_NOT_MANAGED)
            path, device = found
            if device["DeviceType"] == MODEM_DEVICE:
                yield from self._register(bus, device["Udi"])
            elif device["DeviceType"] == WIFI_DEVICE and not _wifi_is_on(bus):
                _switch_wifi(bus, True)
            yield from _activate(bus, path)

    def switch_off(self) -> None:
        with _managers() as bus:
            found = find_device(bus, self.name)
            if found is None:
                raise OpecdError(_NOT_MANAGED)
            path, device = found
            if ACTIVATING.start <= device["State"] <= ACTIVATED:
                bus.call(NM, path, _DEVICE, "Disconnect")
            if device["DeviceType"] == MODEM_DEVICE:
                _power_down(bus, device["Udi"])
            elif device["DeviceType"] == WIFI_DEVICE and _wifi_is_on(bus):
                radios = [d for d in _devices(bus).values() if d["DeviceType"] == WIFI_DEVICE]
                if len(radios) == 1:  # NetworkManager has one switch for all WiFi devices
                    _switch_wifi(bus, False)

    def _register(self, bus: SystemBus, path: str) -> Iterator[Reason]:
        """Enable the modem, and wait until it registers on a network that the plan allows.

        Roaming is checked before connecting, because other programs would use the route too.
        """
        while modem := list_modems(bus).get(path):
            state = modem["State"]
            if state < 0:
                raise OpecdError("ModemManager says that it has failed; is there a SIM in it?")
            if state == _LOCKED:
                return  # NetworkManager holds the PIN
            if state == _DISABLED:
                bus.call(MM, path, _MODEM, "Enable", "b", (True,))
            elif is_roaming(modem) and not self.may_roam:
                yield Reason.ROAMING
                continue
            elif state >= _REGISTERED:
                return
            yield Reason.CONNECTING


_NOT_MANAGED = "NetworkManager does not manage it; give it up and down commands in [[link]]"


@contextmanager
def _managers() -> Iterator[SystemBus]:
    try:
        with SystemBus(MANAGER_TIMEOUT_S) as bus:
            yield bus
    except BusError as error:
        if (error.name or "").endswith(_REFUSALS):
            raise OpecdError("polkit does not allow it (sudo opecd service install)") from None
        if (error.name or "").endswith(_ABSENCES):
            raise OpecdError("NetworkManager or ModemManager is not running") from None
        raise OpecdError(excerpt(str(error))) from None


def _devices(bus: SystemBus) -> dict[str, dict[str, Any]]:
    devices = {}
    for path in bus.call(NM, NM_PATH, NM, "GetDevices")[0]:
        with suppress(BusError):  # unplugged meanwhile
            devices[path] = bus.properties(NM, path, _DEVICE)
    return devices


def find_device(bus: SystemBus, name: str) -> tuple[str, dict[str, Any]] | None:
    """Find NetworkManager's device for an interface.

    NetworkManager names a modem after its control port, and does not know its data interface while
    it is off. So ModemManager's ports are searched too.
    """
    managed = {path: d for path, d in _devices(bus).items() if d["State"] > _UNMANAGED}
    modems = [(path, d) for path, d in managed.items() if d["DeviceType"] == MODEM_DEVICE]
    known = list_modems(bus) if modems else {}
    for path, device in [*modems, *managed.items()]:
        ports = [port for port, _ in known.get(device["Udi"], {}).get("Ports", ())]
        own = (device["Interface"], device["IpInterface"], device["Driver"], *ports)
        if any(is_named(candidate, name) for candidate in own):
            return path, device
    made_on_connecting = name.startswith(("ppp", "qmimux", "qmap", "mbimmux", "rmnet"))
    return modems[0] if made_on_connecting and len(modems) == 1 else None


def _activate(bus: SystemBus, path: str) -> Iterator[Reason]:
    for _ in range(WAIT_STEPS_MAX):
        device = bus.properties(NM, path, _DEVICE)
        if ACTIVATING.start <= device["State"] <= ACTIVATED:
            break  # NetworkManager is already connecting it
        if device["State"] == _DISCONNECTED and device["AvailableConnections"]:
            # With no profile named, NetworkManager chooses the best one.
            bus.call(NM, NM_PATH, NM, "ActivateConnection", "ooo", ("/", path, "/"))
            break
        yield Reason.CONNECTING
    else:
        if device["DeviceType"] == WIFI_DEVICE and device["State"] == _DISCONNECTED:
            raise NothingInRange()
        raise OpecdError("NetworkManager has no profile that it could connect just now")
    found = device["DeviceType"] != WIFI_DEVICE  # WiFi scan results may be out of date
    while True:
        yield Reason.CONNECTING
        device = bus.properties(NM, path, _DEVICE)
        if device["State"] > ACTIVATED or device["ActiveConnection"] == "/":
            if not found:
                raise NothingInRange()
            raise OpecdError("NetworkManager could not connect (journalctl -u NetworkManager)")
        found |= device["State"] > _ASSOCIATING


def _power_down(bus: SystemBus, path: str) -> None:
    """Retry for a while: a modem refuses while it hangs up, even after NetworkManager replied."""
    give_up_s = time.monotonic() + HANG_UP_WAIT_S
    while True:
        try:
            return _try_to_power_down(bus, path)
        except BusError as error:
            if (error.name or "").endswith(_REFUSALS + _ABSENCES) or time.monotonic() > give_up_s:
                raise
            time.sleep(HANG_UP_WAIT_S / 20)


def _try_to_power_down(bus: SystemBus, path: str) -> None:
    """Only a disabled modem accepts low power."""
    modem = list_modems(bus).get(path, {})
    if modem.get("State", 0) > _DISABLED:
        bus.call(MM, path, _MODEM, "Enable", "b", (False,))
    if modem and (modem["State"] > _DISABLED or modem["PowerState"] == _FULL_POWER):
        try:
            bus.call(MM, path, _MODEM, "SetPowerState", "u", (_LOW_POWER,))
        except BusError as error:
            if not (error.name or "").endswith("Unsupported"):
                raise


def _wifi_is_on(bus: SystemBus) -> bool:
    return bool(bus.property(NM, NM_PATH, NM, "WirelessEnabled"))


def _switch_wifi(bus: SystemBus, on: bool) -> None:
    bus.call(NM, NM_PATH, PROPERTIES, "Set", "ssv", (NM, "WirelessEnabled", ("b", on)))
