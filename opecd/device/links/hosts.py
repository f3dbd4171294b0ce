"""Reads /etc/hosts and /etc/resolv.conf. Nothing here uses the network."""

import ipaddress
import re
import socket
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

Addresses = list[tuple[int, str]]

HOSTS_FILE = Path("/etc/hosts")
RESOLV_CONF = Path("/etc/resolv.conf")
_LOCAL_DOMAINS = (".local", ".lan", ".home.arpa", ".internal")
# Servers print these as their address, and the kernel takes a connection to them for loopback.
_WILDCARDS = {"0.0.0.0": "127.0.0.1", "::": "::1"}


class ResolvConf(NamedTuple):
    search: tuple[str, ...]
    ndots: int  # a name with fewer dots is tried in the search domains first
    is_local: bool  # every server is on this device
    remote_servers: tuple[str, ...]


def read_resolv_conf() -> ResolvConf:
    search: list[str] = []
    servers: list[str] = []
    ndots = 1
    with suppress(OSError):
        for line in RESOLV_CONF.read_text(errors="replace").splitlines():
            match re.split("[#;]", line)[0].split():
                case ["search" | "domain", *domains]:
                    search = domains
                case ["nameserver", server, *_]:
                    servers.append(server)
                case ["options", *_] if option := re.search(r"\bndots:([0-9]{1,2})", line):
                    ndots = int(option[1])
    remote = [server for server in servers if not server.startswith(("127.", "::1", "0.0.0.0"))]
    is_local = bool(servers) and not remote
    return ResolvConf(tuple(search), ndots, is_local, tuple(filter(_literal, remote)))


def known_addresses(host: str) -> Addresses:
    """The family and address of an IP literal, or of the host's entries in the hosts file."""
    found = _literal(host)
    if not found:
        with suppress(OSError), HOSTS_FILE.open(errors="replace") as lines:
            for line in lines:
                words = line.partition("#")[0].lower().split()
                if host.lower() in words[1:]:
                    found += _literal(words[0])
    return found or (_literal("127.0.0.1") if host == "localhost" else [])


def is_local_name(host: str) -> bool:
    """Whether each network may give this name to a host of its own."""
    name = host.rstrip(".")
    return bool(name) and ("." not in name or name.endswith(_LOCAL_DOMAINS))


def _literal(host: str) -> Addresses:
    host = _WILDCARDS.get(host, host)
    try:
        version = ipaddress.ip_address(host).version
    except ValueError:
        return []
    return [(socket.AF_INET if version == 4 else socket.AF_INET6, host)]
