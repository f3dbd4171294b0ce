"""The raw facts that the kernel, NetworkManager and ModemManager report about an interface."""

import math
import re
from dataclasses import dataclass, field
from enum import Enum, auto
from ipaddress import IPv4Network, IPv6Network
from typing import NamedTuple

ETHERNET, PPP, LOOPBACK = 1, 512, 772  # ARPHRD
_TUNNEL_KINDS = (
    *("wireguard", "tun", "ovpn", "ovpn-dco", "xfrm", "vti", "vti6"),
    *("gre", "gretap", "ip6gre", "ip6gretap", "ipip", "ip6tnl", "sit", "vxlan", "geneve"),
)


class Route(NamedTuple):
    family: int
    network: IPv4Network | IPv6Network
    gateway: str | None
    metric: int

    @property
    def is_default(self) -> bool:
        return self.network.prefixlen <= 1  # VPNs override the default with two halves

    @property
    def is_pinned(self) -> bool:
        """Whether this is a host route through a gateway, as a VPN adds for its server."""
        return bool(self.gateway) and self.network.num_addresses == 1


class Station(NamedTuple):
    ssid: str | None = None
    signal_dbm: int | None = None
    bitrate: float | None = None
    is_access_point: bool = False


class PhoneSign(Enum):
    """Where a network gave itself away as a phone's hotspot."""

    SUBNET = auto()
    DHCP = auto()
    BEACON = auto()


class Managed(NamedTuple):
    """From NetworkManager."""

    metered: bool | None = None  # None if NetworkManager only guesses "no"
    connecting: bool = False
    portal: bool = False
    dns: tuple[str, ...] = ()
    search_domains: tuple[str, ...] = ()
    dns_over_tls: bool = False
    awaits_lease: bool = False  # no DHCPv4 lease yet, so `metered` may still change
    looks_free: bool = False  # fully connected, with no sign of being metered
    is_guess: bool = False  # `metered` is not from a setting in the profile


class Modem(NamedTuple):
    """From ModemManager."""

    roaming: bool | None = None  # None while it is off, searching or not telling
    signal: float | None = None
    recalled: bool = False  # `roaming` is from memory
    awaited: bool = False  # ModemManager should soon report the current state


@dataclass(slots=True)
class Interface:
    name: str
    index: int = 0
    up: bool = True
    carrier: bool = True
    hardware_type: int = ETHERNET
    virtual_kind: str | None = None  # IFLA_INFO_KIND
    device_type: str | None = None  # DEVTYPE
    driver: str | None = None
    mac: str | None = None
    mac_is_permanent: bool = False
    uses_arp: bool = True
    parent_index: int | None = None  # the device under a VLAN
    master_index: int | None = None  # the bridge or bond that this is a port of
    addresses: list[tuple[int, str]] = field(default_factory=list)
    routes: list[Route] = field(default_factory=list)
    station: Station = field(default_factory=Station)
    managed: Managed = field(default_factory=Managed)
    modem: Modem | None = None
    age_s: float = math.inf  # since it got its first address
    translator: str | None = None  # the interface that carries its IPv4, on an IPv6-only network
    # These are filled in by `Costs`.
    phone_signs: frozenset[PhoneSign] = frozenset()
    was_metered: bool = False
    is_only_uplink: bool = False  # the device has never had another
    awaits_signs: bool = False  # a new WiFi network, which may yet turn out to be a hotspot
    offered_dns: tuple[str, ...] = ()  # the name servers that its DHCP server told us of

    @property
    def network(self) -> str:
        if self.station.ssid:
            return f"ssid {self.station.ssid}"
        # Modems and phones make up a new MAC each time they are plugged in.
        if self.driver and not (self.mac and self.mac_is_permanent):
            return f"driver {self.driver}"
        if self.mac and self.hardware_type == ETHERNET:
            return f"mac {self.mac}"
        return f"interface {self.name}"

    @property
    def is_loopback(self) -> bool:
        return self.hardware_type == LOOPBACK

    @property
    def is_tunnel(self) -> bool:
        return self.virtual_kind in _TUNNEL_KINDS

    @property
    def is_modem(self) -> bool:
        return bool(self.modem) or self.device_type == "wwan" or self.name.startswith("ww")

    @property
    def leaves_namespace(self) -> bool:
        """Whether its packets go on in another network namespace, as a container's do."""
        has_hidden_parent = self.virtual_kind in ("macvlan", "ipvlan") and not self.parent_index
        return self.virtual_kind in ("veth", "netkit") or has_hidden_parent

    @property
    def is_access_point(self) -> bool:
        return self.station.is_access_point or re.fullmatch(r"u?ap[0-9]+", self.name) is not None

    @property
    def is_nameless_wifi(self) -> bool:
        """Whether this is WiFi whose SSID could not be read. It may be a known metered network."""
        return self.device_type == "wlan" and self.carrier and not self.station.ssid

    @property
    def has_neighbours(self) -> bool:
        """Whether hardware addresses mean anything here. A modem makes up its gateway's."""
        return self.uses_arp and not self.modem and self.device_type != "wwan"

    @property
    def gateway(self) -> str | None:
        """The address of its router: that of the best default route, with IPv4 first."""
        routes = sorted(self.routes, key=lambda r: (not r.is_default, r.family, r.metric))
        return next((route.gateway for route in routes if route.gateway), None)

    @property
    def has_default_route(self) -> bool:
        return any(route.is_default for route in self.routes)
