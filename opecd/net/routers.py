"""Telling networks apart by their routers, since anyone can use the same SSID and addresses."""

import socket
from contextlib import suppress

from opecd.device.links.hosts import known_addresses
from opecd.device.links.kernel import hardware_address, is_neighbour
from opecd.model.failures import Unreachable
from opecd.model.links import LinkKind
from opecd.net.line import Line

DISCARD_PORT = 9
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
    link = line.link
    if link.kind is LinkKind.TUNNEL:
        return "a tunnel"
    if not link.has_neighbours:
        return f"the modem ({link.network})"
    # We may send nothing to a router that is not one of the link's name servers. A packet for a
    # server behind it makes the kernel ask all the same, but one for a server beside it does not.
    if link.gateway and (
        link.gateway in (address, *link.dns) or not is_neighbour(link.index, address)
    ):
        target = link.gateway if link.gateway in link.dns else address
        return f"the router {_hardware_address(line, link.gateway, target)}"
    return f"a direct link to {_hardware_address(line, address, address)}"


def _hardware_address(line: Line, neighbour: str, target: str) -> str:
    """`target` is the neighbour, or a host behind it."""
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
