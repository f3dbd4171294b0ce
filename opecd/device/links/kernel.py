"""Interfaces, addresses, routes and WiFi stations, read through netlink and sysfs."""

import ipaddress
import os
import socket
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from opecd.device.links.facts import ETHERNET, Interface, Route, Station
from opecd.device.links.netlink import GENERIC, ROUTE, Netlink

SYSFS_NET = Path("/sys/class/net")
_IFF_UP, _IFF_RUNNING, _IFF_LOWER_UP, _IFF_DORMANT = 0x1, 0x40, 0x10000, 0x20000
_IFF_NOARP = 0x80
_ADDRESS_OPTIMISTIC, _ADDRESS_FAILED, _ADDRESS_TENTATIVE = 0x04, 0x08, 0x40
_STATE_UNKNOWN, _STATE_UP = 0, 6
_ROUTE_UNICAST, _ROUTE_LOCAL = 1, 2
_ACCESS_POINT = 3  # NL80211_IFTYPE_AP
_ASSOCIATED = 1  # NL80211_BSS_STATUS_ASSOCIATED
_ANYWHERE = {socket.AF_INET: "0.0.0.0", socket.AF_INET6: "::"}
_BITRATE_UNIT = 100_000 / 8


def read_interfaces() -> list[Interface]:
    with Netlink(ROUTE) as netlink:
        interfaces = {message["index"]: _interface(message) for message in netlink.links()}
        for message in netlink.addresses():
            if message["index"] in interfaces and (address := _usable_address(message)):
                owner = interfaces[message["index"]]
                age_s = _age_s(message)
                owner.age_s = max(owner.age_s, age_s) if owner.addresses else age_s
                owner.addresses.append((message["family"], address))
        for family in _ANYWHERE:
            for message in netlink.routes(family):
                for index, route in _routes(message):
                    if index in interfaces:
                        interfaces[index].routes.append(route)
    for interface in interfaces.values():
        add_sysfs_facts(interface, SYSFS_NET)
        if interface.device_type == "wlan" and interface.carrier:
            interface.station = _station(interface.index)
    return list(interfaces.values())


def chosen_interface(family: int, address: str) -> int | None:
    """The index of the interface that the kernel routes this address to. Nothing is sent."""
    try:
        with Netlink(ROUTE) as netlink:
            index: int | None = netlink.route_to(family, address.partition("%")[0]).get("RTA_OIF")
    except OSError:  # there is no route, or one that forbids the address
        return None
    return index


def router_to(index: int, family: int, address: str) -> str | None:
    """The router by which this interface reaches the address. None if it needs none."""
    with suppress(OSError), Netlink(ROUTE) as netlink:
        return _gateway(netlink.route_to(family, address.partition("%")[0], index))
    return None


def is_own_address(index: int, family: int, address: str) -> bool:
    """Whether packets that are sent to the address over this interface stay on the device."""
    with suppress(OSError), Netlink(ROUTE) as netlink:
        route = netlink.route_to(family, address.partition("%")[0], index)
        return bool(route["type"] == _ROUTE_LOCAL)
    return False


def has_own_route(index: int, family: int, address: str) -> bool:
    """Whether this interface has a route for the address that is not a default route."""
    with suppress(OSError), Netlink(ROUTE) as netlink:
        entry = netlink.route_to(family, address.partition("%")[0], index, as_listed=True)
        return any(not route.is_default for _, route in _routes(entry))
    return False


def hardware_address(index: int, family: int, address: str) -> str | None:
    """The hardware address of a neighbour on this interface, if the kernel knows it."""
    wanted = ipaddress.ip_address(address.partition("%")[0])
    with suppress(OSError), Netlink(ROUTE) as netlink:
        for entry in netlink.neighbours(family):
            if entry["ifindex"] == index and ipaddress.ip_address(entry.get("NDA_DST")) == wanted:
                found: str | None = entry.get("NDA_LLADDR")
                return found
    return None


def _interface(message: Any) -> Interface:
    flags, state = message["flags"], message.get_attr("STATE")
    # Modems and PPP report no state, so follow systemd and go by their flags.
    running = flags & (_IFF_LOWER_UP | _IFF_RUNNING | _IFF_DORMANT) == _IFF_LOWER_UP | _IFF_RUNNING
    # After a lost carrier the state can lag by a second, so check the flag too.
    is_up = state == _STATE_UP and bool(flags & _IFF_LOWER_UP)
    kind = message.get_nested("INFO", "KIND")
    local_parent = kind != "veth" and message.get_attr("PARENT_NAMESPACE") is None
    return Interface(
        name=os.fsdecode(message.get_attr("NAME")),
        index=message["index"],
        up=bool(flags & _IFF_UP),
        carrier=is_up or (state == _STATE_UNKNOWN and running),
        hardware_type=message["type"],
        virtual_kind=kind,
        mac=message.get_attr("ADDRESS") if message["type"] == ETHERNET else None,
        uses_arp=message["type"] == ETHERNET and not flags & _IFF_NOARP,
        parent_index=message.get_attr("PARENT") if local_parent else None,
        master_index=message.get_attr("MASTER"),
    )


def _usable_address(message: Any) -> str | None:
    flags = message["flags"]
    unready = flags & _ADDRESS_TENTATIVE and not flags & _ADDRESS_OPTIMISTIC
    if message["family"] not in _ANYWHERE or unready or flags & _ADDRESS_FAILED:
        return None
    address: str = message.get("IFA_LOCAL") or message.get("IFA_ADDRESS")
    return None if address.startswith("fe80:") else address


def _age_s(address: Any) -> float:
    """The kernel stamps an address in hundredths of a second since boot, in 32 bits."""
    made = address.get_attr("IFA_CACHEINFO")["cstamp"]
    ticks: float = (time.monotonic() * 100 - made + 2**31) % 2**32 - 2**31
    return abs(ticks) / 100


def _routes(message: Any) -> list[tuple[int, Route]]:
    family = message["family"]
    if message["type"] != _ROUTE_UNICAST or family not in _ANYWHERE:
        return []
    start = message.get("RTA_DST") or _ANYWHERE[family]
    network = ipaddress.ip_network((start, message["dst_len"]), strict=False)
    metric = message.get("RTA_PRIORITY") or 0
    hops = [(hop["oif"], hop) for hop in message.get("RTA_MULTIPATH") or ()]
    return [
        (index, Route(family, network, _gateway(hop), metric))
        for index, hop in hops or [(message.get("RTA_OIF"), message)]
    ]


def _gateway(hop: Any) -> str | None:
    via = hop.get("RTA_VIA")  # a gateway of the other address family
    gateway: str | None = via["addr"] if via else hop.get("RTA_GATEWAY")
    return gateway


def add_sysfs_facts(interface: Interface, root: Path) -> None:
    folder = root / interface.name
    with suppress(OSError):  # it may have been unplugged since the dump
        lines = (folder / "uevent").read_text(errors="replace").splitlines()
        event = dict(line.partition("=")[::2] for line in lines)
        if event.get("IFINDEX") != str(interface.index):
            return  # this sysfs belongs to another network namespace
        interface.device_type = "wlan" if (folder / "phy80211").exists() else event.get("DEVTYPE")
        if (driver := folder / "device/driver").is_symlink():
            interface.driver = driver.readlink().name
        interface.mac_is_permanent = (folder / "addr_assign_type").read_text().strip() == "0"


def read_beacon(index: int) -> tuple[bytes, bytes]:
    """The BSSID and the information elements of the access point that this interface has joined.

    They come from the kernel's last scan, so reading them does not use the radio.
    """
    with suppress(OSError), Netlink(GENERIC) as netlink:
        for found in netlink.access_points(index):
            if found.get_attr("STATUS") == _ASSOCIATED:
                parts = (found.get_attr(name) or b"" for name in ("ELEMENTS", "BEACON_ELEMENTS"))
                return bytes(found.get_attr("BSSID") or b""), b"".join(parts)
    return b"", b""


def _station(index: int) -> Station:
    try:
        with Netlink(GENERIC) as netlink:
            own, peers = netlink.wireless(index)
    except OSError:
        return Station()
    ssid = bytes(own.get_attr("SSID") or b"").decode(errors="backslashreplace") or None
    if not peers or own.get_attr("IFTYPE") == _ACCESS_POINT:
        return Station(ssid, is_access_point=own.get_attr("IFTYPE") == _ACCESS_POINT)
    rate = peers[0].get_nested("STATION", "TX_RATE", "BITRATE32")
    return Station(ssid, peers[0].get_nested("STATION", "SIGNAL"), rate and rate * _BITRATE_UNIT)
