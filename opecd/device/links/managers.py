"""What NetworkManager and ModemManager know. Either may be absent, or restart at any time."""

import ipaddress
import socket
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

from opecd.device.bus import PROPERTIES, BusError, SystemBus, plain
from opecd.device.links.facts import ETHERNET, PPP, Interface, Managed, Modem

NM, NM_PATH = "org.freedesktop.NetworkManager", "/org/freedesktop/NetworkManager"
MM, MM_PATH = "org.freedesktop.ModemManager1", "/org/freedesktop/ModemManager1"
_OBJECT_MANAGER = "org.freedesktop.DBus.ObjectManager"

ACTIVATING, ACTIVATED = range(40, 100), 100
WIFI_DEVICE, MODEM_DEVICE = 2, 8
_METERED = {1: True, 2: False, 3: True}
_GUESSED_METERED = 3
_GUESSED_FREE = 4  # NetworkManager found no evidence either way
_EXTERNAL = 0x80
_STRICT_TLS = 2
_PORTAL, _FULL = 2, 4
_ROAMING = dict.fromkeys((5, 7, 10), True) | dict.fromkeys((1, 6, 9), False)
# For PPP, ModemManager names the serial port and not the interface that pppd makes on it.
_SERIAL = "a serial port"

SIGNAL_RULES = (
    *(f"type='signal',member='NameOwnerChanged',arg0='{service}'" for service in (NM, MM)),
    *(
        f"type='signal',interface='{PROPERTIES}',arg0='{interface}'"
        for interface in (
            f"{NM}.Device",
            f"{NM}.DHCP4Config",
            f"{NM}.IP4Config",
            f"{NM}.IP6Config",
            f"{MM}.Modem.Modem3gpp",
            f"{MM}.Bearer",
        )
    ),
    f"type='signal',interface='{_OBJECT_MANAGER}',path='{MM_PATH}'",
)


class Managers:
    """Adds the managers' facts to interfaces.

    While NetworkManager is not running, a link that stays connected keeps its last answers.
    """

    def __init__(self) -> None:
        self.modem_manager_runs = False
        self._managed: dict[object, Managed] = {}

    def annotate(self, interfaces: Sequence[Interface]) -> None:
        connected = {(i.index, i.station.ssid): i for i in interfaces if i.carrier and i.addresses}
        self._managed = {
            key: last._replace(connecting=False, portal=False, looks_free=False)
            for key, last in self._managed.items()
            if key in connected
        }
        self.modem_manager_runs = False
        unanswered = set()
        with suppress(BusError), SystemBus() as bus:
            with suppress(BusError):
                modems = dict(_read_modems(bus))
                self.modem_manager_runs = True
                for interface in interfaces:
                    port = _SERIAL if interface.hardware_type == PPP else interface.name
                    interface.modem = modems.get(port)
            for key, interface in connected.items():
                try:
                    if managed := _read_device(bus, interface):
                        self._managed[key] = managed
                except BusError as error:
                    if error.name is None and key not in self._managed:
                        unanswered.add(key)  # NetworkManager is slow, and may yet say "metered"
        for key, interface in connected.items():
            interface.managed = self._managed.get(key, Managed(connecting=key in unanswered))


def _read_device(bus: SystemBus, interface: Interface) -> Managed | None:
    path = bus.call(NM, NM_PATH, NM, "GetDeviceByIpIface", "s", (interface.name,))[0]
    device = bus.properties(NM, path, f"{NM}.Device")
    state = device.get("State", ACTIVATED)
    if state < ACTIVATING.start:
        return None  # unmanaged, or not yet taken over after a restart
    active = _part(bus, device.get("ActiveConnection"), "Connection.Active")
    profile = read_profile(bus, active.get("Connection"))
    ipv4, ipv6 = (_part(bus, device.get(f"Ip{v}Config"), f"IP{v}Config") for v in "46")
    # NetworkManager sees no lease for a link that another program configured.
    its_own = not active.get("StateFlags", 0) & _EXTERNAL
    awaits_lease = (
        its_own
        and profile.get("ipv4", {}).get("method") == "auto"
        and device.get("DeviceType") != MODEM_DEVICE
        and interface.hardware_type == ETHERNET
        and not _has_lease(bus, device, interface)
    )
    # Read the device again: a lease that has just arrived may have changed `Metered`.
    verdict = bus.properties(NM, path, f"{NM}.Device")
    finished = state == verdict.get("State", state) == ACTIVATED and not awaits_lease
    connectivity = (device.get("Ip4Connectivity"), device.get("Ip6Connectivity"))
    domains = (name for ip in (ipv4, ipv6) for name in ip.get("Searches") or ip.get("Domains", ()))
    return Managed(
        metered=_METERED.get(verdict.get("Metered", 0)),
        connecting=state in ACTIVATING,
        portal=_PORTAL in connectivity and _FULL not in connectivity,
        dns=tuple(_name_servers(ipv4, ipv6)),
        search_domains=tuple(name for name in domains if not name.startswith("~")),
        dns_over_tls=profile.get("connection", {}).get("dns-over-tls") == _STRICT_TLS,
        awaits_lease=awaits_lease,
        looks_free=its_own and finished and verdict.get("Metered") == _GUESSED_FREE,
        is_guess=verdict.get("Metered") == _GUESSED_METERED,
    )


def _has_lease(bus: SystemBus, device: dict[str, Any], interface: Interface) -> bool:
    """Whether the device has both a DHCPv4 lease and an IPv4 address.

    An address alone may be left from before a restart. With a lease alone, NetworkManager has not
    yet decided whether the network is metered.
    """
    applied = any(family == socket.AF_INET for family, _ in interface.addresses)
    return applied and bool(_part(bus, device.get("Dhcp4Config"), "DHCP4Config").get("Options"))


def _part(bus: SystemBus, path: str | None, interface: str) -> dict[str, Any]:
    """The properties of an object that a device refers to, or nothing if it has just gone."""
    with suppress(BusError):
        if path and path != "/":
            return bus.properties(NM, path, f"{NM}.{interface}")
    return {}


def read_profile(bus: SystemBus, path: str | None) -> dict[str, dict[str, Any]]:
    with suppress(BusError):
        if path and path != "/":
            sections = bus.call(NM, path, f"{NM}.Settings.Connection", "GetSettings")[0]
            return {name: plain(section) for name, section in sections.items()}
    return {}


def _name_servers(ipv4: dict[str, Any], ipv6: dict[str, Any]) -> Iterator[str]:
    servers: list[Any] = [plain(entry).get("address") for entry in ipv4.get("NameserverData", ())]
    servers += map(bytes, ipv6.get("Nameservers", ()))
    for server in servers:
        with suppress(ValueError):
            # A local stub resolver could forward the query over any link.
            if not (address := ipaddress.ip_address(server)).is_loopback:
                yield str(address)


def list_modems(bus: SystemBus) -> dict[str, dict[str, Any]]:
    """Each modem's properties, general and 3GPP together, by its path."""
    objects = bus.call(MM, MM_PATH, _OBJECT_MANAGER, "GetManagedObjects")[0]
    return {
        path: plain(parts.get(f"{MM}.Modem", {}) | parts.get(f"{MM}.Modem.Modem3gpp", {}))
        for path, parts in objects.items()
    }


def is_roaming(modem: dict[str, Any]) -> bool | None:
    return _ROAMING.get(modem.get("RegistrationState", 0))


def _read_modems(bus: SystemBus) -> Iterator[tuple[str, Modem]]:
    """Each modem, under the name of every interface that may carry its data."""
    for properties in list_modems(bus).values():
        percent, _ = properties.get("SignalQuality", (0, False))
        modem = Modem(is_roaming(properties), percent / 100 or None)
        for port, _ in properties.get("Ports", ()):
            yield port, modem
        for bearer in properties.get("Bearers", ()):
            with suppress(BusError):
                port = bus.property(MM, bearer, f"{MM}.Bearer", "Interface")
                yield _SERIAL if port.startswith("tty") else port, modem
