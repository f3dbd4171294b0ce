"""Telling networks apart by their routers, since anyone can use the same SSID and addresses."""

import socket
from collections.abc import Iterator
from contextlib import suppress

from opecd.device.links.hosts import known_addresses
from opecd.device.links.kernel import hardware_address, is_own_address, router_to
from opecd.model.failures import Unreachable
from opecd.model.links import LinkKind
from opecd.net.line import Line

DISCARD_PORT = 9
_ROUTER, _SEPARATOR = "the router ", " and "
# Reserved addresses that no host can have. A packet for one is handed to the router, and dropped.
_NO_HOST: dict[int, str] = {socket.AF_INET: "240.0.0.1", socket.AF_INET6: "100::1"}
_HOP_LIMITS: dict[int, tuple[int, int]] = {
    socket.AF_INET: (socket.IPPROTO_IP, socket.IP_TTL),
    socket.AF_INET6: (socket.IPPROTO_IPV6, socket.IPV6_UNICAST_HOPS),
}
# The question for a hardware address, its answer, an empty datagram and the error that it draws.
ASKING_BYTES = 500
# A router on the link answers in milliseconds. The kernel asks three times, a second apart.
ANSWER_WAITS_S = (0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.4, 0.8, 1.6)


def network_of(line: Line, address: str) -> str:
    """The lasting name of the network in which the line would reach this address."""
    return _SEPARATOR.join(_landmarks(line, address))


def what_differs(line: Line, address: str, network: str) -> str | None:
    """What shows that the line is not on this network, or None if it is.

    The first kind of landmark that is known on both sides decides.
    """
    known = network.split(_SEPARATOR)
    for landmark in _landmarks(line, address):
        if landmark in known:
            return None
        if landmark.startswith(_ROUTER) and network.startswith(_ROUTER):
            break
    return landmark


def _landmarks(line: Line, address: str) -> Iterator[str]:
    """What a network can be recognised by. The router comes first, to leave a stranger in peace."""
    link = line.link
    ((family, _),) = known_addresses(address)
    if is_own_address(link.index, family, address):
        yield "this device"
    elif link.kind is LinkKind.TUNNEL:
        yield "a tunnel"
    elif not link.has_neighbours:
        yield f"the modem ({link.network})"
    elif router := router_to(link.index, family, address):
        is_default = router_to(link.index, family, _NO_HOST[family]) == router
        yield _ROUTER + _hardware_address(line, router, _NO_HOST[family] if is_default else address)
    else:
        if found := _router_beside(line, address):
            yield _ROUTER + found
        if address != link.gateway:
            yield f"a direct link to {_hardware_address(line, address, target=address)}"


def _router_beside(line: Line, address: str) -> str | None:
    """The hardware address of a router that packets for this address do not pass.

    We may send it nothing, unless it is the server itself or one of the link's name servers.
    """
    link = line.link
    if link.gateway is None:
        return None
    if link.gateway in (address, *link.dns):
        return _hardware_address(line, link.gateway, target=link.gateway)
    ((family, _),) = known_addresses(link.gateway)
    return hardware_address(link.index, family, link.gateway)


def _hardware_address(line: Line, neighbour: str, target: str) -> str:
    """`target` is the neighbour, or an address behind it."""
    ((family, _),) = known_addresses(neighbour)
    if found := hardware_address(line.link.index, family, neighbour):
        return found
    # Without privileges, the only way to make the kernel ask is to give it something to send.
    ((target_family, _),) = known_addresses(target)
    with line.open_socket(target_family, socket.SOCK_DGRAM) as sock:
        line.require(sock, ASKING_BYTES)
        line.meter.record(ASKING_BYTES)
        line.meter.release(sock)
        with suppress(OSError):
            sock.setsockopt(*_HOP_LIMITS[target_family], 1)  # it must not get past the router
            sock.sendto(b"", (target, DISCARD_PORT))
    for wait_s in ANSWER_WAITS_S:
        line.wait(None, 0, wait_s)
        if found := hardware_address(line.link.index, family, neighbour):
            return found
    raise Unreachable(f"no answer from {neighbour}, so the network cannot be recognised")
