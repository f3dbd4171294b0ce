"""Netlink requests, written and read by pyroute2's message classes over a plain socket.

pyroute2's own sockets run on asyncio, and its `__init__` imports every protocol that it knows.
Together they take longer to load than all the rest of `opecd status`.
"""

import errno
import importlib.util
import os
import socket
import struct
import sys
from collections.abc import Iterator
from typing import Any


def _defer_package(name: str) -> None:
    """Allow importing submodules without running the package's `__init__` until it is needed."""
    spec = None if name in sys.modules else importlib.util.find_spec(name)
    if spec is None or spec.loader is None:
        return
    package, loader = importlib.util.module_from_spec(spec), spec.loader

    def load_the_rest(attribute: str) -> Any:
        if importlib.util.find_spec(f"{name}.{attribute}"):
            return importlib.import_module(f"{name}.{attribute}")
        del vars(package)["__getattr__"]
        loader.exec_module(package)
        return getattr(package, attribute)

    vars(package)["__getattr__"] = load_the_rest
    sys.modules[name] = package


_defer_package("pyroute2")

from pyroute2.netlink import ctrlmsg, genlmsg, nla, nlmsg  # noqa: E402
from pyroute2.netlink.rtnl.ifaddrmsg import ifaddrmsg  # noqa: E402
from pyroute2.netlink.rtnl.ndmsg import ndmsg  # noqa: E402
from pyroute2.netlink.rtnl.rtmsg import rtmsg  # noqa: E402

ROUTE, GENERIC = 0, 16
ANSWER_WAIT_S = 5.0
_HEADER = struct.Struct("IHH8x")
_ERROR, _DONE = 2, 3
_REQUEST, _MULTIPART, _INTERRUPTED, _DUMP = 0x1, 0x2, 0x10, 0x300
_GET_LINK, _GET_ADDRESS, _GET_ROUTE, _GET_NEIGHBOUR = 18, 22, 26, 30
_FIB_MATCH = 0x2000
_CONTROLLER, _GET_FAMILY = 16, 3
_GET_INTERFACE, _GET_STATION, _GET_SCAN = 5, 17, 32
# Links, and the addresses, routes and routing rules of both families.
_CHANGE_GROUPS = 0x1 | 0x10 | 0x40 | 0x80 | 0x100 | 0x400 | 0x40000


class _Link(nlmsg):  # type: ignore[misc]
    """The few attributes that we read. pyroute2's `ifinfmsg` loads one codec for each driver."""

    fields = (
        ("family", "B"),
        ("pad", "B"),
        ("type", "H"),
        ("index", "i"),
        ("flags", "I"),
        ("change", "I"),
    )
    nla_map = (
        (1, "ADDRESS", "l2addr"),
        (3, "NAME", "asciiz"),
        (5, "PARENT", "uint32"),
        (10, "MASTER", "uint32"),
        (16, "STATE", "uint8"),
        (18, "INFO", "Info"),
        (37, "PARENT_NAMESPACE", "int32"),
    )

    class Info(nla):  # type: ignore[misc]
        nla_map = ((1, "KIND", "asciiz"),)


class _Wireless(genlmsg):  # type: ignore[misc]
    """The few attributes of nl80211 that we read."""

    nla_map = (
        (3, "IFINDEX", "uint32"),
        (5, "IFTYPE", "uint32"),
        (21, "STATION", "Station"),
        (47, "BSS", "AccessPoint"),
        (52, "SSID", "cdata"),
    )

    class AccessPoint(nla):  # type: ignore[misc]
        nla_map = (
            (1, "BSSID", "cdata"),
            (6, "ELEMENTS", "cdata"),
            (9, "STATUS", "uint32"),
            (11, "BEACON_ELEMENTS", "cdata"),
        )

    class Station(nla):  # type: ignore[misc]
        nla_map = ((7, "SIGNAL", "int8"), (8, "TX_RATE", "Rate"))

        class Rate(nla):  # type: ignore[misc]
            nla_map = ((5, "BITRATE32", "uint32"),)


class Netlink(socket.socket):
    """A netlink socket with the requests that opecd needs. Every failure raises OSError."""

    def __init__(self, protocol: int) -> None:
        super().__init__(socket.AF_NETLINK, socket.SOCK_RAW, protocol)
        self.settimeout(ANSWER_WAIT_S)

    def links(self) -> list[Any]:
        return self._ask(_Link, _GET_LINK, _DUMP)

    def addresses(self) -> list[Any]:
        return self._ask(ifaddrmsg, _GET_ADDRESS, _DUMP)

    def routes(self, family: int) -> list[Any]:
        return self._ask(rtmsg, _GET_ROUTE, _DUMP, family=family)

    def route_to(self, family: int, address: str, index: int = 0, as_listed: bool = False) -> Any:
        """The route that the kernel would choose for a socket of this user's.

        With an `index`, the socket is bound to that interface. With `as_listed`, the answer is the
        entry of the routing table, and not a route to this one address.
        """
        bits = 32 if family == socket.AF_INET else 128
        wanted, flags = [("RTA_DST", address), ("RTA_OIF", index)], _FIB_MATCH * as_listed
        fields = {"family": family, "dst_len": bits, "flags": flags, "attrs": wanted}
        return self._ask(rtmsg, _GET_ROUTE, 0, **fields)[0]

    def neighbours(self, family: int) -> list[Any]:
        return self._ask(ndmsg, _GET_NEIGHBOUR, _DUMP, family=family)

    def wireless(self, index: int) -> tuple[Any, list[Any]]:
        """A WiFi interface, and its peers."""
        family, chosen = self._wireless_family(), [("IFINDEX", index)]
        (own,) = self._ask(_Wireless, family, 0, cmd=_GET_INTERFACE, attrs=chosen)
        return own, self._ask(_Wireless, family, _DUMP, cmd=_GET_STATION, attrs=chosen)

    def access_points(self, index: int) -> list[Any]:
        """Those that a WiFi interface has heard."""
        family, chosen = self._wireless_family(), [("IFINDEX", index)]
        heard = self._ask(_Wireless, family, _DUMP, cmd=_GET_SCAN, attrs=chosen)
        return [found for message in heard if (found := message.get_attr("BSS"))]

    def _wireless_family(self) -> int:
        named = [("CTRL_ATTR_FAMILY_NAME", "nl80211")]
        (found,) = self._ask(ctrlmsg, _CONTROLLER, 0, cmd=_GET_FAMILY, attrs=named)
        return int(found.get_attr("CTRL_ATTR_FAMILY_ID"))

    def _ask(self, codec: Any, kind: int, flags: int, /, **fields: object) -> list[Any]:
        request = codec()
        request.update(fields)
        request["header"].update(type=kind, flags=_REQUEST | flags)
        request.encode()
        self.send(request.data)
        answers = [codec(message) for message in self._answers()]
        for answer in answers:
            answer.decode()
        return answers

    def _answers(self) -> Iterator[bytes]:
        while True:
            data = self.recv(65536)
            while data:
                length, kind, flags = _HEADER.unpack_from(data)
                if flags & _INTERRUPTED:
                    raise OSError(errno.EINTR, "they changed while being read")
                if kind in (_ERROR, _DONE):
                    (code,) = struct.unpack_from("i", data, _HEADER.size)
                    # ENOENT means that the kernel lacks this address family: an empty result.
                    if code < 0 and not (kind == _DONE and code == -errno.ENOENT):
                        raise OSError(-code, os.strerror(-code))
                    return
                yield data[:length]
                if not flags & _MULTIPART:
                    return
                data = data[(length + 3) & ~3 :]


def listen_for_changes() -> socket.socket | None:
    """Open a socket that becomes readable whenever a link, an address or a route changes."""
    try:
        events = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW | socket.SOCK_NONBLOCK, ROUTE)
        events.bind((0, _CHANGE_GROUPS))
    except OSError:
        return None
    return events
