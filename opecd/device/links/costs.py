"""Remembers that a network is metered or roaming until a manager reports that it is not."""

import time
from collections.abc import Sequence

from opecd.device.links.facts import Interface, Modem
from opecd.device.memory import Memory

# NetworkManager gives DHCP 45 s. A network that is silent for longer has only IPv6.
LEASE_WAIT_S = 60.0
# ModemManager takes a while to probe a modem that has just been given power.
MODEM_WAIT_S = 60.0


class Costs:
    def __init__(self, memory: Memory) -> None:
        self._memory = memory
        self._no_lease_since_s: dict[int, float] | None = None

    def settle(self, interfaces: Sequence[Interface], modem_manager_runs: bool) -> None:
        """Save what the managers report, and fill in from memory what they leave out."""
        self._settle_roaming(interfaces, modem_manager_runs)
        for interface in interfaces:
            self._settle_metered(interface)
        self._limit_waits_for_leases(interfaces)
        self._memory.save()

    def _settle_metered(self, interface: Interface) -> None:
        managed, memory = interface.managed, self._memory
        if managed.metered:
            memory.put("metered", interface.network, True)
        elif managed.metered is False or managed.looks_free:
            memory.put("metered", interface.network, None)
        elif memory.get("metered", interface.network) or (
            interface.is_nameless_wifi
            and any(k.startswith("ssid ") for k in memory.keys("metered"))
        ):
            interface.managed = managed._replace(metered=True)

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


def _modem_key(interface: Interface) -> str:
    """An interface with no driver, such as PPP, keeps only its name between connections."""
    return interface.network if interface.driver else f"interface {interface.name}"
