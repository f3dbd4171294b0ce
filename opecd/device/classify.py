"""From facts and the user's rules to links. What is ambiguous is metered."""

import ipaddress
import math
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace

from opecd.config.model import Config, LinkRule
from opecd.device.facts import Interface
from opecd.device.hosts import Addresses, known_addresses
from opecd.device.model import DEFAULT_RATE_GUESS, Kind, Link, is_named
from opecd.policy.cap import DEFAULT_PLAN
from opecd.policy.model import CELLULAR_POWER_W, CELLULAR_WAKE_J, WIFI_POWER_W
from opecd.policy.reasons import Reason

_ETHERNET, _LOOPBACK = 1, 772
_TUNNEL_KINDS = (
    *("wireguard", "tun", "ovpn", "ovpn-dco", "xfrm", "vti", "vti6"),
    *("gre", "gretap", "ip6gre", "ip6gretap", "ipip", "ip6tnl", "sit", "vxlan", "geneve"),
)
# The last five also drive plain USB adapters, which nothing tells apart from a phone.
_METERED_DRIVERS = (
    *("qmi_wwan", "cdc_mbim", "huawei_cdc_ncm", "mhi_net", "mhi_wwan_mbim", "sierra_net"),
    *("GobiNet", "qmi_wwan_q", "qmi_wwan_simcom", "simcom_wwan"),
    *("rndis_host", "ipheth", "cdc_ether", "cdc_ncm", "cdc_eem"),
)
_MODEM_NAMES = ("ww", "rmnet", "rev_rmnet", "ccmni", "qmimux", "usb")
_LOCAL_DOMAINS = (".local", ".lan", ".home.arpa", ".internal")
# WireGuard over IPv6, rounded up for OpenVPN.
TUNNEL_WRAPPING_BYTES = 100
# A radio on demand is worth lowering, so it is not taken to idle for free.
STANDING_POWER_W = 0.1
# Below the first, WiFi barely works; above the second it gets no faster.
_SIGNAL_DBM = (-90, -50)


def classify(interfaces: Sequence[Interface], config: Config) -> tuple[Link, ...]:
    """The links worth showing: not the idle bridges and container ends that fill some hosts."""
    targets = {d.name: (d.host, known_addresses(d.host)) for d in config.destinations.values()}
    shown: list[tuple[Interface, Link]] = []
    for interface in interfaces:
        rule = rule_for(interface, config.links)
        if interface.device_type == "wlan" and interface.carrier and not interface.station.ssid:
            # Its name could not be read, so it may be the one that a rule calls metered.
            rule = replace(rule or LinkRule(), metered=True) if _names_a_hotspot(config) else rule
        link = _link(interface, _detect(interface, interfaces), rule, targets, config)
        named = rule is not None and interface.hardware_type != _LOOPBACK
        physical = interface.driver is not None and interface.hardware_type == _ETHERNET
        radio = interface.device_type in ("wlan", "wwan") or interface.name.startswith(("wl", "ww"))
        if named or physical or radio or link.destinations:
            shown.append((interface, link))
    return _through_tunnels(shown) if config.use_vpn else tuple(link for _, link in shown)


def rule_for(interface: Interface, rules: Sequence[LinkRule]) -> LinkRule | None:
    """All the rules that fit, merged. The more specific wins, and then the earlier."""
    fitting = [rule for rule in rules if _fits(rule, interface)]
    fitting.sort(key=lambda r: (not r.ssid, not r.mac, not r.driver, r.match != interface.name))
    settings = {
        field.name: value
        for rule in reversed(fitting)
        for field in fields(rule)
        if (value := getattr(rule, field.name)) != field.default
    }
    return LinkRule(**settings) if fitting else None


def _names_a_hotspot(config: Config) -> bool:
    return any(
        rule.ssid and (rule.metered or rule.plan or rule.kind in ("cellular", "ignore"))
        for rule in config.links
    )


def _fits(rule: LinkRule, interface: Interface) -> bool:
    pairs = (
        (rule.match, interface.name),
        (rule.ssid, interface.station.ssid),
        (rule.mac, interface.mac),
        (rule.driver, interface.driver),
    )
    return all(
        pattern is None or (value is not None and is_named(value, pattern))
        for pattern, value in pairs
    )


def _detect(interface: Interface, interfaces: Sequence[Interface]) -> Kind:
    """A VLAN on a modem, or a bridge with a phone in it, is as costly as they are."""
    kind = _own_kind(interface)
    under = (
        other
        for other in interfaces
        if other.index == interface.parent_index or other.master_index == interface.index
    )
    if kind is Kind.ETHERNET and any(_own_kind(other) is Kind.CELLULAR for other in under):
        return Kind.CELLULAR
    return kind


def _own_kind(interface: Interface) -> Kind:
    if interface.virtual_kind in _TUNNEL_KINDS:
        return Kind.TUNNEL
    if interface.device_type == "wlan":
        return Kind.WIFI
    if (
        interface.modem
        or interface.device_type in ("wwan", "bluetooth")
        or interface.driver in _METERED_DRIVERS
        or interface.name.startswith(_MODEM_NAMES)
        or interface.hardware_type not in (_ETHERNET, _LOOPBACK)
    ):
        return Kind.CELLULAR
    return Kind.ETHERNET


def _link(
    interface: Interface,
    detected: Kind,
    rule: LinkRule | None,
    targets: Mapping[str, tuple[str, Addresses]],
    config: Config,
) -> Link:
    rule = rule or LinkRule()
    kind = Kind(rule.kind or detected)
    cellular = kind is Kind.CELLULAR
    plan = config.plans[rule.plan or DEFAULT_PLAN]
    # "Cellular", or a plan, is the user's word that it costs money, whatever a manager says.
    billed = bool(rule.kind == "cellular" or rule.plan) or None
    verdicts = (rule.metered, billed, interface.managed.metered, cellular)
    destinations = frozenset(n for n, target in targets.items() if _reaches(interface, *target))
    routing = None
    if not destinations:
        local = all(_is_loopback(known) for _, known in targets.values())
        routing = Reason.NOT_NEEDED if local else Reason.NO_ROUTE
    families = {family for family, _ in interface.addresses}
    if interface.hardware_type != _LOOPBACK:
        families &= {route.family for route in interface.routes if not route.network.is_link_local}
    return Link(
        interface.name,
        kind,
        _network(interface),
        metered=next(verdict for verdict in verdicts if verdict is not None),
        power_w=_or(rule.power_w, CELLULAR_POWER_W if cellular else WIFI_POWER_W),
        wake_j=_or(rule.wake_j, CELLULAR_WAKE_J if cellular else 0.0),
        held=_hold(interface, kind, routing, plan.roaming),
        index=interface.index,
        families=tuple(sorted(families)),
        destinations=destinations,
        wrapping_bytes=TUNNEL_WRAPPING_BYTES if detected is Kind.TUNNEL else 0,
        dns=rule.dns or interface.managed.dns,
        ssid=interface.station.ssid,
        signal=_signal(interface),
        signal_dbm=interface.station.signal_dbm,
        bitrate=interface.station.bitrate,
        rate_guess=rule.rate_guess or DEFAULT_RATE_GUESS,
        plan=plan.name,
        max_rate=_or(rule.max_rate, math.inf),
        idle_power_w=_or(rule.idle_power_w, STANDING_POWER_W if rule.on_demand else 0.0),
        power_source="assumed" if rule.power_w is None else "set",
        portal=interface.managed.portal,
    )


def _or(given: float | None, default: float) -> float:
    return default if given is None else given


def _hold(
    interface: Interface, kind: Kind, routing: Reason | None, may_roam: bool
) -> Reason | None:
    holds = (
        (kind is Kind.IGNORED, Reason.IGNORED),
        (not interface.up, Reason.DOWN),
        (not interface.carrier, Reason.NO_CARRIER),
        (not interface.addresses, Reason.NO_ADDRESS),
        (routing, routing),
        (kind is Kind.TUNNEL, Reason.TUNNEL_BYPASSED),
        # Until it is done, NetworkManager has not said whether the network is metered.
        (interface.managed.connecting, Reason.CONNECTING),
        (interface.modem and interface.modem.roaming and not may_roam, Reason.ROAMING),
    )
    return next((reason for applies, reason in holds if applies), None)


def _reaches(interface: Interface, host: str, known: Addresses) -> bool:
    """Asked of the routes themselves: the kernel pretends that anything is on a bound link."""
    if interface.hardware_type == _LOOPBACK:
        return _is_loopback(known)
    addresses = [ipaddress.ip_address(address) for _, address in known]
    families = {family for family, _ in interface.addresses}
    routes = [route for route in interface.routes if route.family in families]
    if addresses:
        return any(a in route.network for route in routes for a in addresses if not a.is_loopback)
    nearby = ("." not in host or host.endswith(_LOCAL_DOMAINS)) and interface.driver is not None
    return any(route.is_default or route.via_gateway or nearby for route in routes)


def _is_loopback(known: Addresses) -> bool:
    return any(ipaddress.ip_address(address).is_loopback for _, address in known)


def _network(interface: Interface) -> str:
    if interface.station.ssid:
        return f"ssid {interface.station.ssid}"
    # Modems and phones make up a new MAC each time they are plugged in.
    if interface.driver and not (interface.mac and interface.mac_is_permanent):
        return f"driver {interface.driver}"
    if interface.mac and interface.hardware_type == _ETHERNET:
        return f"mac {interface.mac}"
    return f"interface {interface.name}"


def _signal(interface: Interface) -> float | None:
    if (dbm := interface.station.signal_dbm) is None:
        return interface.modem.signal if interface.modem else None
    weakest, strongest = _SIGNAL_DBM
    return min(max((dbm - weakest) / (strongest - weakest), 0.0), 1.0)


def _through_tunnels(shown: Sequence[tuple[Interface, Link]]) -> tuple[Link, ...]:
    """Use only tunnels, each at the cost of the link under it."""
    under = _carrier(shown)
    links = []
    for interface, link in shown:
        if link.held is Reason.TUNNEL_BYPASSED and under:
            link = replace(
                link,
                network=f"tunnel over {under.network}",
                metered=under.metered,
                power_w=under.power_w,
                wake_j=under.wake_j,
                plan=under.plan,
                max_rate=min(link.max_rate, under.max_rate),
                power_source=under.power_source,
                portal=under.portal,
                carried_by=under.name,
                held=None if under.held is Reason.NO_ROUTE else under.held,
            )
        elif link.held is Reason.TUNNEL_BYPASSED:
            link = replace(link, held=Reason.NO_CARRIER)
        elif link.held is None and not link.wrapping_bytes and interface.hardware_type != _LOOPBACK:
            link = replace(link, held=Reason.TUNNEL_REQUIRED)
        links.append(link)
    return tuple(links)


def _carrier(shown: Sequence[tuple[Interface, Link]]) -> Link | None:
    """The costliest link that a tunnel's own packets may take.

    That is each family's default route, and any host route, by which VPNs pin their server.
    """
    routes = [
        (route, link)
        for interface, link in shown
        if link.kind is not Kind.TUNNEL and interface.up
        for route in interface.routes
    ]
    defaults = sorted(((r, k) for r, k in routes if r.is_default), key=lambda pair: -pair[0].metric)
    possible = list({route.family: link for route, link in defaults}.values())
    possible += [
        link for route, link in routes if route.via_gateway and route.network.num_addresses == 1
    ]
    return max(possible, key=lambda link: (link.metered, link.held is None), default=None)
