"""Which SSH host keys a destination trusts, and which one a server offers.

A server has keys of several kinds, and shows one in each handshake. A fingerprint does not tell its
key's kind, so "host_key_kind" in the server's notes says which one to ask for.
"""

import base64
import hashlib
import hmac
import re
from collections.abc import Callable, Sequence
from pathlib import Path

from opecd.config.model import Destination
from opecd.errors import describe
from opecd.model.failures import AccessRefused, Untrusted
from opecd.model.jobs import Notes
from opecd.transports.base import HostKey

KNOWN_HOSTS_FILES = ("~/.ssh/known_hosts", "/etc/ssh/ssh_known_hosts")
CERTIFICATE_SUFFIX = "-cert-v01@openssh.com"
RSA_ALGORITHMS = ("rsa-sha2-512", "rsa-sha2-256")
_KINDS = ("ssh-ed25519", *(f"ecdsa-sha2-nistp{bits}" for bits in (256, 384, 521)), "ssh-rsa")
_PINNED_KIND = "host_key_kind"
_GREETING = re.compile(rb"^SSH-.*\n", re.MULTILINE)
# The messages that end a key exchange. Each begins with the host key (RFC 4253, 4419 and 5656).
_EXCHANGE_REPLIES = (31, 33)
_KEY_KIND = re.compile(rb"\0\0\0.((?:ssh|ecdsa|sk)-[\w@.-]+)\0", re.DOTALL)


class KnownHosts:
    def __init__(self, destination: Destination, host: str, port: int) -> None:
        """`text` is in the format of known_hosts. `keys` may also hold a fingerprint."""
        if destination.host_key:
            self.keys = [" ".join(destination.host_key.split()[:2])]
            self.text = f"* {self.keys[0]}\n"
            return
        self.text = _read_known_hosts(destination)
        entry = host if port == 22 else f"[{host}]:{port}"
        lines = [words for words in map(str.split, self.text.splitlines()) if len(words) > 2]
        revoked = {" ".join(words[2:4]) for words in lines if words[0] == "@revoked"}
        keys = [" ".join(words[1:3]) for words in lines if _names_host(words[0], entry)]
        self.keys = [key for key in keys if key not in revoked]

    def judge(self, kind: str, key: bytes) -> HostKey:
        text = f"{kind} {base64.b64encode(key).decode()}"
        digest = base64.b64encode(hashlib.sha256(key).digest()).decode().rstrip("=")
        fingerprint = f"SHA256:{digest}"
        return HostKey(text, fingerprint, text in self.keys or fingerprint in self.keys)

    def refusal(self, key: HostKey, peer: str) -> Untrusted:
        if CERTIFICATE_SUFFIX in key.text:
            return Untrusted(
                f"the host certificate of {peer} has expired, names another host, "
                "or is from no @cert-authority in known_hosts"
            )
        if self.keys:
            return Untrusted(
                f"the host key of {peer} has changed: it is now {key.fingerprint}. "
                "If its owner confirms that, put it in host_key"
            )
        return Untrusted(
            f"the host key of {peer} is unknown. If {key.fingerprint} is right, "
            f'set host_key = "{key.text}"'
        )


def pins_fingerprint(destination: Destination) -> bool:
    return (destination.host_key or "").startswith("SHA256:")


def wanted_algorithms(destination: Destination, notes: Notes) -> list[str]:
    """The host key algorithms to ask for, best first. Empty if the trusted keys show them."""
    if not pins_fingerprint(destination):
        return []
    return _algorithms(sorted(_KINDS, key=lambda kind: kind != notes.get(_PINNED_KIND)))


def find_host_key(
    destination: Destination, notes: Notes, shake_hands: Callable[[Sequence[str]], HostKey]
) -> HostKey:
    """The server's key with the pinned fingerprint, or else the one that it offers first."""
    first = key = shake_hands(wanted_algorithms(destination, notes))
    seen: list[str] = []
    while pins_fingerprint(destination) and (kind := key.text.split()[0]) not in seen:
        if key.known:
            notes[_PINNED_KIND] = kind
            return key
        if kind not in _KINDS:
            break
        # With the kinds that we have seen at the end, one comes again only if there is no other.
        seen.append(kind)
        key = shake_hands(_algorithms(sorted(_KINDS, key=seen.__contains__)))
    return first


def _algorithms(kinds: Sequence[str]) -> list[str]:
    return [name for kind in kinds for name in (RSA_ALGORITHMS if kind == "ssh-rsa" else [kind])]


def offered_key(received: bytes) -> tuple[str, bytes] | None:
    """The kind and bytes of the host key in the unencrypted start of a connection, if it has come.

    This only reads the key. It is ssh that makes the server prove that it owns it.
    """
    greeting = _GREETING.search(received)
    rest = received[greeting.end() :] if greeting else b""
    # A packet is its length, the length of its padding, the message's number and the fields.
    while len(rest) >= (end := 4 + int.from_bytes(rest[:4])) > 10:
        key = rest[10:end][: int.from_bytes(rest[6:10])]
        if rest[5] in _EXCHANGE_REPLIES and (kind := _KEY_KIND.match(key)):
            return kind[1].decode(), key
        rest = rest[end:]
    return None


def _read_known_hosts(destination: Destination) -> str:
    text = ""
    for path in [destination.known_hosts] if destination.known_hosts else KNOWN_HOSTS_FILES:
        try:
            text += Path(path).expanduser().read_text(errors="replace") + "\n"
        except (OSError, RuntimeError) as error:
            if destination.known_hosts:
                raise AccessRefused(f"cannot read known_hosts: {describe(error)}") from None
    return text


def _names_host(names: str, entry: str) -> bool:
    if not names.startswith("|1|"):
        return entry in names.lower().split(",")
    try:
        salt, digest = map(base64.b64decode, names.split("|")[2:])
    except ValueError:
        return False
    return hmac.digest(salt, entry.encode(), "sha1") == digest
