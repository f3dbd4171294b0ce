"""Turns interfaces and the user's rules into links. A link of unknown cost is metered."""

import ipaddress
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

from opecd.config.model import Config, LinkRule
from opecd.device.links.evidence import Exhibit, weigh
from opecd.device.links.facts import ETHERNET, LOOPBACK, Interface
from opecd.device.links.hosts import Addresses, is_local_name, known_addresses
from opecd.device.links.rules import fits, rule_for, stand_in, switches
from opecd.device.links.tunnels import (
    Shown,
    apply_tunnels,
    fold_translator,
    is_translator,
    real_tunnels,
)
from opecd.model.energy import CELLULAR_POWER_W, CELLULAR_WAKE_J, WIFI_POWER_W
from opecd.model.links import DEFAULT_RATE_GUESS, Link, LinkKind
from opecd.model.plans import DEFAULT_PLAN
from opecd.model.reasons import Reason

Targets = Mapping[str, tuple[str, Addresses]]  # by destination: its host, and known addresses

# The last five also drive plain USB Ethernet adapters, which look the same as a tethered phone.
_METERED_DRIVERS = (
    *("qmi_wwan", "cdc_mbim", "huawei_cdc_ncm", "mhi_net", "mhi_wwan_mbim", "sierra_net"),
    *("GobiNet", "qmi_wwan_q", "qmi_wwan_simcom", "simcom_wwan"),
    *("rndis_host", "ipheth", "cdc_ether", "cdc_ncm", "cdc_eem"),
)
_MODEM_NAMES = ("ww", "rmnet", "rev_rmnet", "ccmni", "qmimux", "usb")
# The overhead on each packet: that of WireGuard over IPv6, rounded up to cover OpenVPN.
TUNNEL_WRAPPING_BYTES = 100
TRANSLATION_BYTES = 20
# A user who sets `on_demand` expects the idle radio to cost energy, so assume that it does.
ON_DEMAND_IDLE_POWER_W = 0.1
# Below the first, WiFi barely works; above the second it gets no faster.
_SIGNAL_DBM = (-90, -50)


def classify(
    interfaces: Sequence[Interface],
    config: Config,
    placed: Mapping[str, Addresses],
    tunnel_of: Mapping[str, str | None] = {},
) -> tuple[Link, ...]:
    """Return the links that matter, leaving out unused bridges and container interfaces.

    `placed` has the addresses of names that were looked up, and `tunnel_of` is from `Routing`.
    """
    interfaces, switch_of = _with_switches(_without_translators(interfaces, config), config)
    tunnels = frozenset(tunnel.index for tunnel in real_tunnels(interfaces))
    targets = {
        d.name: (d.host, known_addresses(d.host) or (placed.get(d.host, []) if tunnels else []))
        for d in config.destinations.values()
    }
    modes = {name: config.vpn_of(destination) for name, destination in config.destinations.items()}
    tunnelled = any(i.is_tunnel and i.carrier and i.has_default_route for i in interfaces)
    shown: list[tuple[Interface, Link]] = []
    every: list[tuple[Interface, Link]] = []
    for interface in interfaces:
        rule = rule_for(interface, config.links)
        reached = frozenset(n for n, at in targets.items() if _reaches(interface, *at, tunnelled))
        if interface.is_tunnel and interface.routes:  # an unresolved host may be inside the tunnel
            reached |= {n for n, (_, known) in targets.items() if not known and modes[n] == "use"}
        if interface.is_tunnel:
            reached = frozenset(n for n in reached if modes[n] != "auto")
            reached |= {n for n, tunnel in tunnel_of.items() if tunnel == interface.name}
        link = _link(interface, interfaces, rule or LinkRule(), reached, targets, config)
        link = replace(link, tunnels=tunnels)
        if switch := switch_of.get(interface.name):
            link = _on_demand(link, interface, switch, targets)
        every.append((interface, link))
        named = rule is not None and not interface.is_loopback
        physical = interface.driver is not None and interface.hardware_type == ETHERNET
        radio = interface.device_type in ("wlan", "wwan") or interface.name.startswith(("wl", "ww"))
        pinned = any(route.is_pinned for route in interface.routes)
        full_tunnel = interface.is_tunnel and interface.has_default_route
        if named or physical or radio or pinned or full_tunnel or link.destinations:
            shown.append((interface, link))
    shown = [(i, _beside_the_others(i, link, every, config)) for i, link in shown]

    through = frozenset(tunnel_of) | {
        name
        for name, (_, known) in targets.items()
        if modes[name] == "use" and not _is_loopback(known)
    }
    return apply_tunnels(shown, through, all_tunnelled="bypass" not in modes.values())


def _beside_the_others(interface: Interface, link: Link, every: Shown, config: Config) -> Link:
    """Add what follows from the other links: traffic that we cannot bind may leave over them."""
    others = [(i, k) for i, k in every if k is not link and i.carrier and not i.is_tunnel]
    link = replace(link, beside_metered=any(k.metered and i.has_default_route for i, k in others))
    if not (interface.is_loopback and (paid := _paid_default_route(others))):
        return link
    rule = rule_for(interface, config.links) or LinkRule()
    cost = weigh(Exhibit(interface, link.kind, rule, config, paid))
    if link.metered or not cost.metered:
        return link
    return replace(link, metered=True, cost=cost, plan=paid.plan, carried_by=paid.name)


def _paid_default_route(shown: Shown) -> Link | None:
    """The link with a family's best default route, if there is evidence that it is metered."""
    routes = [(route, link) for i, link in shown for route in i.routes if route.is_default]
    routes.sort(key=lambda pair: -pair[0].metric)
    holders = {route.family: link for route, link in routes}.values()
    return next((k for k in holders if k.metered and k.cost and not k.cost.presumed), None)


def _without_translators(interfaces: Sequence[Interface], config: Config) -> Sequence[Interface]:
    def cost(interface: Interface) -> int:
        rule = rule_for(interface, config.links) or LinkRule()
        kind = LinkKind(rule.kind or _own_kind(interface))
        metered = weigh(Exhibit(interface, kind, rule, config)).metered
        return -1 if kind is LinkKind.TUNNEL else metered

    for translator in filter(is_translator, interfaces):
        if not (rule_for(translator, config.links) or LinkRule()).kind:
            interfaces = fold_translator(translator, interfaces, cost)
    return interfaces


def _with_switches(
    interfaces: Sequence[Interface], config: Config
) -> tuple[list[Interface], dict[str, str]]:
    """Add a placeholder for each missing on-demand interface, and map interfaces to switches."""
    listed, switch_of = list(interfaces), dict[str, str]()
    for switch, rule in switches(config.links).items():
        fitting = [interface for interface in listed if fits(rule, interface)]
        if not fitting:
            listed += (fitting := [stand_in(rule)])
        free = (i for i in fitting if i.name not in switch_of and not i.is_loopback)
        if chosen := min(free, key=lambda i: (not i.addresses, i.name), default=None):
            switch_of[chosen.name] = switch
    return listed, switch_of


def _on_demand(link: Link, interface: Interface, switch: str, targets: Targets) -> Link:
    link = replace(link, switch=switch, network=link.network if link.ssid else f"switch {switch}")
    if link.held and interface.managed.connecting:
        return replace(link, held=Reason.CONNECTING)  # another program may have asked for it
    if link.held in (Reason.DOWN, Reason.NO_CARRIER, Reason.NO_ADDRESS):
        remote = frozenset(name for name, (_, known) in targets.items() if not _is_loopback(known))
        return replace(
            link, held=Reason.STANDBY if remote else Reason.NOT_NEEDED, destinations=remote
        )
    # The modem may have crossed a border while it was off, so wait for its roaming state.
    if link.held in (None, Reason.ROAMING) and interface.modem and interface.modem.awaited:
        return replace(link, held=Reason.CONNECTING)
    return link


def _modem_under(interface: Interface, interfaces: Sequence[Interface]) -> Interface | None:
    """Find the modem under a VLAN, or the phone in a bridge. The link above is metered too."""
    under = (
        other
        for other in interfaces
        if other.index == interface.parent_index or other.master_index == interface.index
    )
    return next((other for other in under if _own_kind(other) is LinkKind.CELLULAR), None)


def _own_kind(interface: Interface) -> LinkKind:
    if interface.is_tunnel:
        return LinkKind.TUNNEL
    if interface.device_type == "wlan":
        return LinkKind.WIFI
    if (
        interface.modem
        or interface.device_type in ("wwan", "bluetooth")
        or interface.driver in _METERED_DRIVERS
        or interface.name.startswith(_MODEM_NAMES)
        or interface.hardware_type not in (ETHERNET, LOOPBACK)
    ):
        return LinkKind.CELLULAR
    return LinkKind.ETHERNET


def _link(
    interface: Interface,
    interfaces: Sequence[Interface],
    rule: LinkRule,
    destinations: frozenset[str],
    targets: Targets,
    config: Config,
) -> Link:
    detected = _own_kind(interface)
    under = _modem_under(interface, interfaces) if detected is LinkKind.ETHERNET else None
    kind = LinkKind(rule.kind or (LinkKind.CELLULAR if under else detected))
    cellular = kind is LinkKind.CELLULAR
    plan = config.plans[rule.plan or DEFAULT_PLAN]
    cost = weigh(Exhibit(interface, kind, rule, config))
    # A hotspot gives itself away only once DHCP has finished.
    awaits_evidence = interface.managed.awaits_lease or interface.awaits_signs
    unsettled = interface.managed.connecting or (awaits_evidence and cost.presumed)
    routing = None
    if not destinations:
        local = all(_is_loopback(known) for _, known in targets.values())
        routing = Reason.NOT_NEEDED if local else Reason.NO_ROUTE
        routing = Reason.ACCESS_POINT if interface.is_access_point else routing
    families = {family for family, _ in interface.addresses}
    if not interface.is_loopback:
        families &= {route.family for route in interface.routes if not route.network.is_link_local}
    return Link(
        interface.name,
        kind,
        interface.network,
        metered=cost.metered,
        cost=cost,
        power_w=_or(rule.power_w, CELLULAR_POWER_W if cellular else WIFI_POWER_W),
        wake_j=_or(rule.wake_j, CELLULAR_WAKE_J if cellular else 0.0),
        held=_hold(interface, kind, routing, unsettled, plan.roaming),
        index=interface.index,
        families=tuple(sorted(families)),
        destinations=destinations,
        wrapping_bytes=TUNNEL_WRAPPING_BYTES * interface.is_tunnel
        + TRANSLATION_BYTES * bool(interface.translator),
        dns=rule.dns or interface.managed.dns,
        ssid=interface.station.ssid,
        signal=_signal(interface),
        signal_dbm=interface.station.signal_dbm,
        bitrate=interface.station.bitrate,
        rate_guess=rule.rate_guess or DEFAULT_RATE_GUESS,
        plan=plan.name,
        max_rate=_or(rule.max_rate, math.inf),
        idle_power_w=_or(rule.idle_power_w, ON_DEMAND_IDLE_POWER_W if rule.on_demand else 0.0),
        power_source="assumed" if rule.power_w is None else "set",
        portal=interface.managed.portal,
        carried_by=under.name if under else None,
        translator=interface.translator,
        gateway=interface.gateway,
        has_neighbours=interface.has_neighbours,
        offered_dns=interface.offered_dns,
        dns_is_set=bool(rule.dns),
        search_domains=interface.managed.search_domains,
        dns_over_tls=interface.managed.dns_over_tls,
    )


def _or(given: float | None, default: float) -> float:
    return default if given is None else given


def _hold(
    interface: Interface, kind: LinkKind, routing: Reason | None, unsettled: bool, may_roam: bool
) -> Reason | None:
    holds = (
        (kind is LinkKind.IGNORED, Reason.IGNORED),
        (not interface.up, Reason.DOWN),
        (routing is Reason.ACCESS_POINT, routing),
        (not interface.carrier, Reason.NO_CARRIER),
        (not interface.addresses, Reason.NO_ADDRESS),
        (routing, routing),
        (kind is LinkKind.TUNNEL, Reason.TUNNEL_BYPASSED),
        (unsettled, Reason.CONNECTING),
        (interface.modem and interface.modem.roaming and not may_roam, Reason.ROAMING),
    )
    return next((reason for applies, reason in holds if applies), None)


def _reaches(interface: Interface, host: str, known: Addresses, tunnelled: bool) -> bool:
    """Whether the interface has a route to the host.

    We check the routes ourselves. For a socket that is bound to an interface, the kernel treats any
    address as directly reachable.
    """
    if interface.is_loopback:
        return _is_loopback(known)
    addresses = [ipaddress.ip_address(address) for _, address in known]
    families = {family for family, _ in interface.addresses}
    routes = [route for route in interface.routes if route.family in families]
    if addresses:
        return any(a in route.network for route in routes for a in addresses if not a.is_loopback)
    # The host is empty when an external program chooses it. Assume that it is remote then.
    nearby = is_local_name(host) and interface.driver is not None
    if tunnelled:  # a host route then leads to the VPN's server, not the destination
        routes = [route for route in routes if not route.is_pinned]
    return any(route.is_default or route.gateway or nearby for route in routes)


def _is_loopback(known: Addresses) -> bool:
    return any(ipaddress.ip_address(address).is_loopback for _, address in known)


def _signal(interface: Interface) -> float | None:
    if (dbm := interface.station.signal_dbm) is None:
        return interface.modem.signal if interface.modem else None
    weakest, strongest = _SIGNAL_DBM
    return min(max((dbm - weakest) / (strongest - weakest), 0.0), 1.0)
