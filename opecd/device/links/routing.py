"""Which tunnel the kernel would send each destination's packets into.

VPNs take traffic by default routes, half routes, or policy rules with tables of their own. So we
ask the kernel for its choice, and do not work it out from the routes.
"""

import socket
import time
from collections.abc import Iterable, Mapping, Sequence

from opecd.config.model import Config
from opecd.device.links.facts import Interface
from opecd.device.links.hosts import Addresses, known_addresses
from opecd.device.links.kernel import chosen_interface
from opecd.device.links.tunnels import real_tunnels
from opecd.device.memory import Memory

# A VPN takes its routes away while it reconnects, and starts after the link under it. A tunnel that
# stays away for this long, while the destination could be reached without it, was switched off.
TUNNEL_AWAITED_S = 300.0
# These stand for the internet until a name has been looked up. No packet is sent to them.
_INTERNET: Addresses = [(socket.AF_INET, "192.88.99.77"), (socket.AF_INET6, "2001:db8:77::77")]


class Routing:
    """Follows the kernel's routes for the destinations that have `vpn = "auto"`."""

    def __init__(self, memory: Memory) -> None:
        self.awaits_tunnel = False  # the answer will change with time alone
        self._memory = memory

    def tunnels_of(
        self, config: Config, interfaces: Sequence[Interface], placed: Mapping[str, Addresses]
    ) -> dict[str, str | None]:
        """The tunnel of each destination that has one, or None while that tunnel is awaited."""
        tunnels = {tunnel.index: tunnel.name for tunnel in real_tunnels(interfaces)}
        found: dict[str, str | None] = {}
        if tunnels or self._memory.keys("tunnelled"):
            internet = [address for address in _INTERNET if chosen_interface(*address)][:1]
            for name, destination in config.destinations.items():
                if config.vpn_of(destination) != "auto":
                    continue
                host = destination.host
                addresses = known_addresses(host) or (placed.get(host, []) if tunnels else [])
                if not addresses and not host.endswith(".local"):
                    addresses = internet
                if taken := _taken(addresses, tunnels):
                    found[name] = next(iter(taken.values()))
                    self._remember(host, next(iter(_taken(internet, tunnels) or taken)))
                elif self._is_awaited(host, tunnels):
                    found[name] = None
            self._memory.save()
        self.awaits_tunnel = None in found.values()
        return found

    def _remember(self, host: str, address: str | None) -> None:
        """Keep an address whose route will show whether the host's tunnel is still there."""
        self._memory.put("tunnelled", host, address)
        self._memory.put("tunnel_lost", host, None)

    def _is_awaited(self, host: str, tunnels: Mapping[int, str]) -> bool:
        """Whether the host went through a tunnel that has not been gone for long."""
        address = self._memory.get("tunnelled", host)
        if address is None:
            return False
        chosen = {chosen_interface(*known) for known in known_addresses(address)}
        if chosen == {None}:  # the device is offline, so the VPN has had no chance to return
            self._remember(host, address)
            return True
        now_s = time.time()
        lost_s = self._memory.get("tunnel_lost", host) or now_s
        if chosen.isdisjoint(tunnels) and abs(now_s - lost_s) < TUNNEL_AWAITED_S:
            self._memory.put("tunnel_lost", host, lost_s)
            return True
        self._remember(host, None)
        return False


def _taken(addresses: Iterable[tuple[int, str]], tunnels: Mapping[int, str]) -> dict[str, str]:
    """The addresses that are routed into a tunnel, each with that tunnel's name."""
    chosen = {address: chosen_interface(family, address) for family, address in addresses}
    return {
        address: tunnels[index] for address, index in chosen.items() if index and index in tunnels
    }
