"""Where a destination may be contacted. Every connection is checked here before it is opened.

A connection does not go around a tunnel that the kernel would use. And a private address belongs to
someone else on every other network, so a server that cannot prove who it is stays tied to the
network where it first worked.
"""

import json
from collections.abc import Mapping
from ipaddress import ip_address, ip_network

from opecd.config.model import Destination
from opecd.device.links.hosts import Addresses, is_local_name, known_addresses
from opecd.device.links.kernel import chosen_interface, has_own_route
from opecd.model.failures import OtherNetwork, PathFailure, Rerouted
from opecd.model.links import Link, LinkKind
from opecd.net.line import Line
from opecd.net.routers import network_of, what_differs

# Not `is_private`, which leaves out the carriers' shared range and varies between Pythons.
_PRIVATE = tuple(
    ip_network(network)
    for network in (
        *("10.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16", "100.64.0.0/10", "169.254.0.0/16"),
        *("fc00::/7", "fe80::/10", "fec0::/10"),
    )
)


class Privacy:
    """The rules of one destination, on one line."""

    def __init__(self, destination: Destination, vpn: str, ties: Mapping[str, str]) -> None:
        """`ties` has the network to which each of the destination's hosts is tied."""
        self.follows_routes = vpn == "auto"
        self.new_ties: dict[str, str] = {}  # to be stored once the destination has worked
        self._destination = destination
        self._ties = ties

    def take_new_ties(self) -> dict[str, str]:
        taken, self.new_ties = self.new_ties, {}
        self._ties = {**self._ties, **taken}
        return taken

    def check_route(self, line: Line, host: str, addresses: Addresses) -> None:
        """Raise unless the line and the kernel agree on whether the host is in a tunnel."""
        link, own_host = line.link, self._destination.host
        if not (self.follows_routes and link.tunnels and addresses):
            return
        is_inside = any(chosen_interface(*address) in link.tunnels for address in addresses)
        if is_inside == (link.index in link.tunnels):
            return
        if self._destination.runs_programs and own_host not in (host, ""):
            if is_inside:  # a second host, such as the one that gives out tokens
                raise PathFailure(
                    f'{host} is inside a tunnel, and {own_host} is not: set vpn = "use"'
                )
        # A program with hosts on both sides stays in the tunnel, or it would move for ever.
        elif is_inside or own_host not in line.placed:
            line.placed[own_host] = addresses
            raise Rerouted(own_host, addresses, is_inside)

    def check_network(self, line: Line, host: str, address: str) -> None:
        """Raise if a stranger may have this address on the line's network."""
        destination, link = self._destination, line.link
        if destination.proves_identity or not _is_private(host, address):
            return
        tied = self._ties.get(host)
        if tied and not (here := what_differs(line, address, tied)):
            return
        if tied and link.kind is LinkKind.TUNNEL and self._is_meant_for(link, address):
            return
        if tied and not destination.networks:
            name = json.dumps(link.ssid or link.name, ensure_ascii=False)
            advice = f"If this network is yours, add networks = [{name}] to"
            if link.kind is LinkKind.TUNNEL:
                advice = f"If it leads there, list {name} and that network as networks in"
            raise OtherNetwork(
                f"{host} first worked through {tied}, and {link.name} has {here}. "
                f"{advice} [destination.{destination.name}]"
            )
        self.new_ties[host] = network_of(line, address)

    def _is_meant_for(self, tunnel: Link, address: str) -> bool:
        """A VPN that just takes all traffic may end in a provider's or an employer's network."""
        ((family, _),) = known_addresses(address)
        is_chosen = bool(self._destination.networks) or not self.follows_routes
        return is_chosen or has_own_route(tunnel.index, family, address)


def _is_private(host: str, address: str) -> bool:
    parsed = ip_address(address)
    parsed = getattr(parsed, "ipv4_mapped", None) or parsed
    if parsed.is_loopback:
        return False
    return (host != address and is_local_name(host)) or any(parsed in block for block in _PRIVATE)
