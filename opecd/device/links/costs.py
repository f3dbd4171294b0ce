"""Gathers the evidence of what each network costs, and remembers it for when it is missing."""

import time
from collections.abc import Callable, Sequence

from opecd.config.model import LinkRule
from opecd.device.links.facts import Interface, Modem
from opecd.device.links.phones import Inquiry, dhcp_server, signs_on_this_device
from opecd.device.links.rules import rule_for
from opecd.device.memory import Memory

# Without NetworkManager we cannot see whether a lease is on its way. Clients take a few seconds.
UNMANAGED_LEASE_WAIT_S = 8.0
# NetworkManager gives DHCP 45 s. A network that is silent for longer has only IPv6.
LEASE_WAIT_S = 60.0
# ModemManager takes a while to probe a modem that has just been given power.
MODEM_WAIT_S = 60.0


class Costs:
    def __init__(self, memory: Memory, on_answer: Callable[[], None] = lambda: None) -> None:
        """`on_answer` is called from another thread when there is more evidence to settle."""
        self._memory = memory
        self._on_answer = on_answer
        self._inquiries: dict[int, Inquiry] = {}
        self._no_lease_since_s: dict[int, float] | None = None

    def settle(
        self, interfaces: Sequence[Interface], rules: Sequence[LinkRule], modem_manager_runs: bool
    ) -> None:
        """Add the evidence to the interfaces, save it, and fill in from memory what is missing."""
        self._settle_roaming(interfaces, modem_manager_runs)
        earlier = set(self._inquiries.values())
        self._inquiries = {
            interface.index: self._inquiry_into(interface)
            for interface in interfaces
            if _is_wifi_in_question(interface, rule_for(interface, rules) or LinkRule())
        }
        for inquiry in earlier.difference(self._inquiries.values()):
            inquiry.abandoned.set()
        for interface in interfaces:
            self._settle_phone(interface, self._inquiries.get(interface.index))
            self._settle_metered(interface)
        self._settle_uplinks(interfaces)
        self._limit_waits_for_leases(interfaces)
        self._memory.save()

    def wait_for_answers(self) -> None:
        """Wait until each DHCP server has answered or has been given up on, a second or two."""
        for inquiry in self._inquiries.values():
            inquiry.finished.wait()

    def _inquiry_into(self, interface: Interface) -> Inquiry:
        inquiry = self._inquiries.get(interface.index)
        if inquiry is None or not inquiry.is_about(interface):
            inquiry = Inquiry(interface, self._on_answer)
        return inquiry

    def _settle_phone(self, interface: Interface, inquiry: Inquiry | None) -> None:
        memory, network, server = self._memory, interface.network, dhcp_server(interface)
        # Read this before the signs, or an answer that came in between would be missed.
        finished = inquiry is not None and inquiry.finished.is_set()
        signs = (*signs_on_this_device(interface), *(inquiry.signs() if inquiry else ()))
        interface.phone_signs = frozenset(signs)
        if inquiry is None:
            return
        reply = inquiry.reply if finished else None
        interface.offered_dns = reply.name_servers if reply else ()
        if signs or reply or (finished and interface.managed.looks_free):
            memory.put("phones", network, True if signs else None)
        asked = memory.get("asked", network)
        if server is None:  # IPv6 may work before the IPv4 lease comes
            interface.awaits_signs = asked is None and interface.age_s < UNMANAGED_LEASE_WAIT_S
        elif finished:
            memory.put("asked", network, server)
        else:
            interface.awaits_signs = asked != server

    def _settle_metered(self, interface: Interface) -> None:
        managed, memory = interface.managed, self._memory
        if managed.metered:
            memory.put("metered", interface.network, True)
        elif managed.metered is False or managed.looks_free:
            memory.put("metered", interface.network, None)
        networks = (*memory.keys("metered"), *memory.keys("phones"))
        may_be_any = interface.is_nameless_wifi and not managed.looks_free
        interface.was_metered = interface.network in networks or (
            may_be_any and any(network.startswith("ssid ") for network in networks)
        )

    def _settle_uplinks(self, interfaces: Sequence[Interface]) -> None:
        """An uplink is a network that has given a default route, or a modem even while it is off."""
        uplinks = [
            interface
            for interface in interfaces
            if (interface.is_modem or (interface.has_default_route and interface.carrier))
            and not (interface.is_tunnel or interface.is_loopback or interface.is_nameless_wifi)
        ]
        for interface in uplinks:
            if len(self._memory.keys("uplinks")) < 2:  # a third would change nothing
                self._memory.put("uplinks", _uplink_key(interface), True)
        for interface in uplinks:
            interface.is_only_uplink = self._memory.keys("uplinks") == [_uplink_key(interface)]

    def _limit_waits_for_leases(self, interfaces: Sequence[Interface]) -> None:
        """Wait for a DHCPv4 lease for at most LEASE_WAIT_S.

        A phone's hotspot says that it is metered in that lease, and IPv6 may work before it
        arrives.
        """
        now_s, before = time.monotonic(), self._no_lease_since_s
        waiting = [interface for interface in interfaces if interface.managed.awaits_lease]
        self._no_lease_since_s = {
            i.index: now_s - i.age_s if before is None else before.get(i.index, now_s)
            for i in waiting
        }
        for interface in waiting:
            waited_s = min(now_s - self._no_lease_since_s[interface.index], interface.age_s)
            if interface.managed.metered is not None or waited_s >= LEASE_WAIT_S:
                interface.managed = interface.managed._replace(awaits_lease=False)

    def _settle_roaming(self, interfaces: Sequence[Interface], modem_manager_runs: bool) -> None:
        said: dict[str, bool] = {}
        for interface in interfaces:
            if interface.modem and interface.modem.roaming is not None:
                key = _modem_key(interface)  # two modems with the same driver share a key
                said[key] = said.get(key, False) or interface.modem.roaming
        for key, roaming in said.items():
            self._memory.put("roaming", key, roaming)
        for interface in interfaces:
            modem = interface.modem or Modem()
            last = self._memory.get("roaming", _modem_key(interface))
            if modem.roaming is None and last is not None:
                awaited = modem_manager_runs and interface.age_s < MODEM_WAIT_S
                interface.modem = modem._replace(roaming=last, recalled=True, awaited=awaited)


def _is_wifi_in_question(interface: Interface, rule: LinkRule) -> bool:
    """Whether this is a connected WiFi whose cost the owner has not stated."""
    is_wifi = rule.kind == "wifi" if rule.kind else interface.device_type == "wlan"
    is_station = not (interface.is_access_point or interface.is_loopback)
    is_connected = interface.carrier and bool(interface.addresses)
    return is_wifi and is_station and is_connected and rule.metered is None and not rule.plan


def _uplink_key(interface: Interface) -> str:
    """A virtual interface, such as a bridge, may have a new MAC after each boot."""
    is_real = interface.station.ssid or interface.driver
    return interface.network if is_real else f"interface {interface.name}"


def _modem_key(interface: Interface) -> str:
    """An interface with no driver, such as PPP, keeps only its name between connections."""
    return interface.network if interface.driver else f"interface {interface.name}"
