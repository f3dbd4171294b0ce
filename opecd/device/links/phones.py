"""Looks for signs that a network is a phone's hotspot: its addresses, its DHCP and its beacon."""

import socket
import threading
import time
from collections.abc import Callable, Iterator
from ipaddress import ip_address, ip_network

from opecd.device.links import dhcp
from opecd.device.links.facts import Interface, PhoneSign
from opecd.device.links.kernel import read_beacon

IPHONE_SUBNET = ip_network("172.20.10.0/28")
# A known network is asked too, since a phone may have its name. It is held up for only this long.
PROMPT_ANSWER_S = 0.03
_VENDOR_ELEMENT = 221
_APPLE = bytes.fromhex("0017f2")
# Microsoft's network cost. The next byte is 1 for unrestricted use, and more for a data plan.
_NETWORK_COST = bytes.fromhex("0050f211")
_LOCALLY_ADMINISTERED = 0x02


class Inquiry:
    """What one WiFi connection says of itself. Its DHCP server is asked in the background."""

    def __init__(self, interface: Interface, on_finish: Callable[[], None]) -> None:
        """Wait for a prompt answer. After any other outcome, `on_finish` is called."""
        self.reply: dhcp.DhcpReply | None = None
        self.finished = threading.Event()
        self.abandoned = threading.Event()  # the link has dropped, so no more is asked on it
        self._subject = _subject(interface)
        self._began_s = time.monotonic()
        is_radio = interface.device_type == "wlan"
        self._beacon_says_hotspot = is_radio and is_hotspots_beacon(*read_beacon(interface.index))
        if (address := _ipv4_address(interface)) and dhcp_server(interface):
            arguments = (interface, address, on_finish)
            threading.Thread(target=self._ask, args=arguments, name="dhcp", daemon=True).start()
            self.finished.wait(PROMPT_ANSWER_S)
        else:
            self.finished.set()

    def is_about(self, interface: Interface) -> bool:
        """False once the link has joined a network anew."""
        has_new_address = interface.age_s + 1 < time.monotonic() - self._began_s
        return self._subject == _subject(interface) and not has_new_address

    def signs(self) -> Iterator[PhoneSign]:
        if self._beacon_says_hotspot:
            yield PhoneSign.BEACON
        if self.reply and self.reply.says_metered:
            yield PhoneSign.DHCP

    def _ask(self, interface: Interface, address: str, on_finish: Callable[[], None]) -> None:
        self.reply = dhcp.inform(interface, address, self.abandoned)
        self.finished.set()
        if time.monotonic() - self._began_s >= PROMPT_ANSWER_S:
            on_finish()


def signs_on_this_device(interface: Interface) -> Iterator[PhoneSign]:
    """The signs that can be read without asking the network."""
    if any(route.network == IPHONE_SUBNET and not route.gateway for route in interface.routes):
        yield PhoneSign.SUBNET
    if interface.has_default_route and dhcp.lease_says_metered(interface):
        yield PhoneSign.DHCP


def dhcp_server(interface: Interface) -> str | None:
    """The link's IPv4 router. On a hotspot that is the phone, which is also the DHCP server."""
    router = interface.gateway
    return router if router and ip_address(router).version == 4 else None


def is_hotspots_beacon(bssid: bytes, elements: bytes) -> bool:
    """Apple's routers have the same element as its phones, but a BSSID from the factory."""
    is_made_up = bool(bssid and bssid[0] & _LOCALLY_ADMINISTERED)
    return any(
        (body.startswith(_APPLE) and is_made_up)
        or (body.startswith(_NETWORK_COST) and body[4:5] > b"\x01")
        for body in _vendor_elements(elements)
    )


def _vendor_elements(elements: bytes) -> Iterator[bytes]:
    while len(elements) >= 2:
        end = 2 + elements[1]
        if elements[0] == _VENDOR_ELEMENT:
            yield elements[2:end]
        elements = elements[end:]


def _ipv4_address(interface: Interface) -> str | None:
    own = (address for family, address in interface.addresses if family == socket.AF_INET)
    return next((address for address in own if not address.startswith("169.254.")), None)


def _subject(interface: Interface) -> tuple[object, ...]:
    server = dhcp_server(interface)
    return interface.network, _ipv4_address(interface), server, interface.managed.metered
