"""Lookups through systemd-resolved, which can confine a query to one link's servers."""

import socket

from opecd.device.bus import BusError, SystemBus
from opecd.model.failures import Unreachable

_SERVICE = "org.freedesktop.resolve1"
_PATH = "/org/freedesktop/resolve1"
_MANAGER = f"{_SERVICE}.Manager"
_NO_SUCH_HOST = (f"{_SERVICE}.DnsError.NXDOMAIN", f"{_SERVICE}.NoSuchRR")
LOOKUP_TIMEOUT_S = 10.0


def serves(link_index: int) -> bool:
    """Whether resolved is running and knows a server on this link."""
    try:
        with SystemBus() as bus:
            servers = bus.property(_SERVICE, _PATH, _MANAGER, "DNS")
    except BusError:
        return False
    return bool(link_index) and any(server[0] == link_index for server in servers)


def routes_elsewhere(link_index: int, host: str) -> bool:
    """Whether the name is in a domain that only another link's servers know, such as a VPN's."""
    try:
        with SystemBus() as bus:
            domains = bus.property(_SERVICE, _PATH, _MANAGER, "Domains")
    except BusError:
        return False
    name = f".{host.lower().rstrip('.')}"
    return any(
        index != link_index and name.endswith(f".{domain.lower()}") for index, domain, _ in domains
    )


def look_up(link_index: int, host: str) -> list[tuple[int, str]] | None:
    """The host's addresses, or None if resolved has no server for this name on the link."""
    try:
        with SystemBus(LOOKUP_TIMEOUT_S) as bus:
            question = (link_index, host, socket.AF_UNSPEC, 0)
            answers = bus.call(_SERVICE, _PATH, _MANAGER, "ResolveHostname", "isit", question)[0]
    except BusError as error:
        if error.name in _NO_SUCH_HOST:
            return []
        if error.name == f"{_SERVICE}.NoNameServers":
            return None
        raise Unreachable(f"cannot look up {host}: {error}") from None
    return [(family, socket.inet_ntop(family, bytes(packed))) for _, family, packed in answers]
