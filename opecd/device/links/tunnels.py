"""Interfaces whose packets leave through another: VPNs, and IPv4 on an IPv6-only carrier."""

import socket
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from ipaddress import ip_address, ip_network

from opecd.device.links.facts import Interface
from opecd.model.links import Link, LinkKind
from opecd.model.reasons import Reason

Shown = Sequence[tuple[Interface, Link]]

_TRANSLATOR_NAMES = ("clat", "v4-", "nat46", "464-")
_TRANSLATOR_ADDRESSES = ip_network("192.0.0.0/29")  # RFC 7335


def is_translator(interface: Interface) -> bool:
    """Whether this is the IPv4 end of 464XLAT. Some modems have such an address of their own."""
    return interface.virtual_kind in ("tun", "nat46") and (
        interface.name.startswith(_TRANSLATOR_NAMES)
        or any(ip_address(address) in _TRANSLATOR_ADDRESSES for _, address in interface.addresses)
    )


def fold_translator(
    translator: Interface, interfaces: Sequence[Interface], cost: Callable[[Interface], int]
) -> list[Interface]:
    """Merge a translator into the link that it runs over. In doubt, choose the costliest."""
    ipv6_only = [
        interface
        for interface in interfaces
        if interface is not translator
        and any(r.is_default and r.family == socket.AF_INET6 for r in interface.routes)
    ]
    named = [interface for interface in ipv6_only if translator.name.endswith(f"-{interface.name}")]
    under = max(named or ipv6_only, key=cost, default=None)
    if under is None or not translator.carrier:
        return list(interfaces)
    others = [interface for interface in interfaces if interface is not translator]
    if any(route.is_default and route.family == socket.AF_INET for route in under.routes):
        return others  # the link has native IPv4
    folded = replace(
        under,
        translator=translator.name,
        addresses=under.addresses + [a for a in translator.addresses if a[0] == socket.AF_INET],
        routes=under.routes + [r for r in translator.routes if r.family == socket.AF_INET],
    )
    return [folded if interface is under else interface for interface in others]


def real_tunnels(interfaces: Sequence[Interface]) -> list[Interface]:
    return [i for i in interfaces if i.is_tunnel and not is_translator(i)]


def apply_tunnels(shown: Shown, tunnelled: frozenset[str], all_tunnelled: bool) -> tuple[Link, ...]:
    """Route the `tunnelled` destinations through tunnels, and all others around them.

    A tunnel takes its costs from the link under it.
    """
    under = _carrier(shown)
    used = [k for _, k in shown if _is_open(k) and tunnelled.intersection(k.destinations or ())]
    in_the_way = next((i.name for i, link in shown if _is_open(link) and i.has_default_route), None)
    links = []
    for interface, link in shown:
        if link in used:
            link = _carried(link, under, keeps_switch=link is used[0])
            link = replace(link, destinations=tunnelled.intersection(link.destinations or ()))
        elif not (interface.is_tunnel or interface.is_loopback or link.held is Reason.STANDBY):
            left = (link.destinations or frozenset()) - tunnelled
            is_under = bool(used) and link is under
            if link.held is Reason.NO_ROUTE and (used or in_the_way):
                displaced_by = None if all_tunnelled else in_the_way
                link = replace(link, held=Reason.TUNNEL_REQUIRED, displaced_by=displaced_by)
            elif link.held is None and not left:
                link = replace(link, held=Reason.TUNNEL_REQUIRED)
            link = replace(
                link, destinations=left, switch=None if is_under and not left else link.switch
            )
        links.append(replace(link, tunnelled=tunnelled))
    return tuple(links)


def _carried(tunnel: Link, under: Link | None, keeps_switch: bool) -> Link:
    if under is None:
        return replace(tunnel, held=Reason.NO_CARRIER)
    return replace(
        tunnel,
        network=f"tunnel over {under.network}",
        metered=under.metered,
        cost=under.cost,
        power_w=under.power_w,
        wake_j=under.wake_j,
        held=None if under.held is Reason.NO_ROUTE else under.held,
        plan=under.plan,
        max_rate=min(tunnel.max_rate, under.max_rate),
        idle_power_w=under.idle_power_w,
        power_source=under.power_source,
        switch=under.switch if keeps_switch else None,
        portal=under.portal,
        carried_by=under.name,
    )


def _is_open(link: Link) -> bool:
    return link.held is Reason.TUNNEL_BYPASSED


def _carrier(shown: Shown) -> Link | None:
    """The costliest link that a tunnel's own packets may take.

    The candidates are the links with each family's best default route, and those with a host route,
    which VPNs add for their server. With neither, the server is on some link's local network.
    """
    routes = [
        (route, link)
        for interface, link in shown
        if link.kind is not LinkKind.TUNNEL and interface.up and not interface.is_loopback
        for route in interface.routes
    ]
    defaults = sorted(((r, k) for r, k in routes if r.is_default), key=lambda pair: -pair[0].metric)
    possible = list({route.family: link for route, link in defaults}.values())
    possible += [link for route, link in routes if route.is_pinned]
    return _costliest(possible) or _costliest(k for _, k in routes if k.held is Reason.NO_ROUTE)


def _costliest(links: Iterable[Link]) -> Link | None:
    return max(links, key=lambda link: (link.metered, link.held is None), default=None)
