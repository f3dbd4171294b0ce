"""What a link's DHCP server says about it: in a client's lease file, or when we ask it."""

import os
import re
import socket
import struct
import threading
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from opecd.device.links.facts import Interface

# An Android phone puts this in the vendor's option when it shares a metered connection.
ANDROID_METERED = b"ANDROID_METERED"
SERVER_PORT = 67
# The first packets on a new WiFi connection are often lost, so the question is repeated.
TRIES = 3
ANSWER_WAIT_S = 0.5

NETWORKD_LEASES = Path("/run/systemd/netif/leases")
DHCLIENT_LEASES = (Path("/var/lib/dhcp"), Path("/var/lib/dhclient"))
DHCPCD_LEASES = (Path("/var/lib/dhcpcd"), Path("/var/lib/dhcpcd5"), Path("/var/db/dhcpcd"))

# RFC 2131: the operation, the hardware's type and address length, the transaction, the client's
# address, the address that it is given, its hardware address, and the cookie before the options.
_HEADER = struct.Struct("!BBBx4s4x4s4s8x16s192x4s")
_COOKIE = bytes((99, 130, 83, 99))
_REQUEST, _REPLY, _ETHERNET, _INFORM = 1, 2, 1, 8
_PAD, _NAME_SERVERS, _VENDOR, _MESSAGE_TYPE, _WANTED, _END = 0, 6, 43, 53, 55, 255
_MESSAGE_BYTES_MIN = 300


class DhcpReply(NamedTuple):
    transaction: bytes
    given_address: str
    says_metered: bool
    name_servers: tuple[str, ...]


def inform(interface: Interface, address: str, abandoned: threading.Event) -> DhcpReply | None:
    """Ask the link's DHCP server for its options, by broadcast. None if it gives no answer.

    DHCPINFORM changes no lease. From an ordinary port, it needs no privilege.
    """
    transaction, mac = os.urandom(4), bytes.fromhex((interface.mac or "").replace(":", ""))
    own = socket.inet_aton(address)
    question = _HEADER.pack(_REQUEST, _ETHERNET, len(mac), transaction, own, b"", mac, _COOKIE)
    question += bytes((_MESSAGE_TYPE, 1, _INFORM, _WANTED, 2, _NAME_SERVERS, _VENDOR, _END))
    with suppress(OSError), socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, os.fsencode(interface.name))
        sock.settimeout(ANSWER_WAIT_S)
        sock.bind((address, 0))
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
        for _ in range(TRIES):
            if abandoned.is_set():
                break
            sock.sendto(question.ljust(_MESSAGE_BYTES_MIN, b"\0"), ("<broadcast>", SERVER_PORT))
            with suppress(TimeoutError):
                reply = parse_reply(sock.recv(65535))
                if reply and reply.transaction == transaction:
                    return reply
    return None


def parse_reply(message: bytes) -> DhcpReply | None:
    if len(message) < _HEADER.size:
        return None
    operation, _, _, transaction, _, given, _, cookie = _HEADER.unpack_from(message)
    if (operation, cookie) != (_REPLY, _COOKIE):
        return None
    options = dict(_options(message[_HEADER.size :]))
    servers = re.findall(b"(?s).{4}", options.get(_NAME_SERVERS, b""))
    return DhcpReply(
        transaction,
        socket.inet_ntoa(given),
        ANDROID_METERED in options.get(_VENDOR, b""),
        tuple(map(socket.inet_ntoa, servers)),
    )


def _options(data: bytes) -> Iterator[tuple[int, bytes]]:
    while len(data := data.lstrip(bytes([_PAD]))) >= 2 and data[0] != _END:
        end = 2 + data[1]
        yield data[0], data[2:end]
        data = data[end:]


def lease_says_metered(interface: Interface) -> bool:
    """Whether a DHCP client has kept Android's mark with the lease of a present address."""
    addresses = {address for _, address in interface.addresses}
    leases = (*_networkd_lease(interface), *_dhclient_lease(interface), *_dhcpcd_lease(interface))
    return any(is_marked and address in addresses for address, is_marked in leases)


def _networkd_lease(interface: Interface) -> Iterator[tuple[str, bool]]:
    text = _newest([NETWORKD_LEASES / str(interface.index)]).decode(errors="replace")
    if address := re.search(r"(?m)^ADDRESS=(\S+)", text):
        yield address[1], ANDROID_METERED.hex() in text.lower()


def _dhclient_lease(interface: Interface) -> Iterator[tuple[str, bool]]:
    """dhclient appends to its file, so the last lease is the present one."""
    paths = [
        path
        for path in _files_in(DHCLIENT_LEASES)
        if path.name == "dhclient.leases" or interface.name in re.split("[-.]", path.name)
    ]
    leases = _newest(paths).decode(errors="replace").split("lease {")
    own = [lease for lease in leases if f'interface "{interface.name}"' in lease]
    if own and (address := re.search(r"fixed-address ([0-9.]+)", own[-1])):
        yield address[1], ANDROID_METERED.decode() in own[-1]


def _dhcpcd_lease(interface: Interface) -> Iterator[tuple[str, bool]]:
    """dhcpcd keeps the server's reply as it came, in one file for each SSID."""
    name = re.compile(rf"(dhcpcd-)?{re.escape(interface.name)}(-.*)?\.lease")
    paths = [path for path in _files_in(DHCPCD_LEASES) if name.fullmatch(path.name)]
    if reply := parse_reply(_newest(paths)):
        yield reply.given_address, reply.says_metered


def _files_in(folders: tuple[Path, ...]) -> Iterator[Path]:
    for folder in folders:
        with suppress(OSError):
            yield from folder.iterdir()


def _newest(paths: list[Path]) -> bytes:
    """The content of the file that was written last. Empty if there is none that we may read."""
    with suppress(OSError):
        if paths:
            return max(paths, key=os.path.getmtime).read_bytes()
    return b""
