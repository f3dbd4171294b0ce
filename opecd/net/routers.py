"""Telling networks apart by their routers, since anyone can use the same SSID and addresses."""

import socket
from contextlib import suppress

from opecd.device.links.hosts import known_addresses
from opecd.device.links.kernel import hardware_address
from opecd.model.failures import Unreachable
from opecd.model.links import LinkKind
from opecd.net.line import Line

DISCARD_PORT = 9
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
    if link.gateway:
        return f"the router {_hardware_address(line, link.gateway)}"
    return f"a direct link to {_hardware_address(line, address)}"


def _hardware_address(line: Line, neighbour: str) -> str:
    ((family, _),) = known_addresses(neighbour)
    if found := hardware_address(line.link.index, family, neighbour):
        return found
    # Without privileges, the only way to make the kernel ask is to give it something to send.
    with line.open_socket(family, socket.SOCK_DGRAM) as sock:
        line.require(sock, ASKING_BYTES)
        line.meter.record(ASKING_BYTES)
        line.meter.release(sock)
        with suppress(OSError):
            sock.sendto(b"", (neighbour, DISCARD_PORT))
    for wait_s in ANSWER_WAITS_S:
        line.wait(None, 0, wait_s)
        if found := hardware_address(line.link.index, family, neighbour):
            return found
    raise Unreachable(f"no answer from {neighbour}, so the network cannot be recognised")
