"""HTTP's digest authentication (RFC 7616), which proves a password without sending it."""

import hashlib
import os
import re
import time
from collections.abc import Mapping

_HASHES = {"MD5": "md5", "SHA-256": "sha256", "SHA-512-256": "sha512_256"}
_PARAMETER = re.compile(r'([\w-]+)\s*=\s*(?:"((?:[^"\\]|\\.)*)"|([^\s,]*))')
_SCHEME = re.compile(r"(?:^|,)\s*Digest\s+", re.IGNORECASE)


class Challenge:
    def __init__(self, parameters: Mapping[str, str]) -> None:
        self._parameters = parameters
        self._algorithm = parameters.get("algorithm", "MD5").upper()
        self._uses = 0
        self.given_s = time.monotonic()

    @classmethod
    def find(cls, header: str) -> "Challenge | None":
        """The first challenge in a WWW-Authenticate header that we can answer."""
        for offer in _SCHEME.split(header)[1:]:
            parameters: dict[str, str] = {}
            for name, quoted, bare in _PARAMETER.findall(offer):
                parameters.setdefault(name.lower(), re.sub(r"\\(.)", r"\1", quoted) or bare)
            algorithm = parameters.get("algorithm", "MD5").upper().removesuffix("-SESS")
            protections = re.split(r"\s*,\s*", parameters.get("qop", "auth"))
            if "nonce" in parameters and algorithm in _HASHES and "auth" in protections:
                return cls(parameters)
        return None

    def answer(self, user: str, password: str, method: str, target: str) -> str:
        """The Authorization header for one request."""
        self._uses += 1
        realm, nonce = self._parameters.get("realm", ""), self._parameters["nonce"]
        count, our_nonce = f"{self._uses:08x}", os.urandom(8).hex()
        secret = self._hash(user, realm, password)
        if self._algorithm.endswith("-SESS"):
            secret = self._hash(secret, nonce, our_nonce)
        quoted = {"username": user, "realm": realm, "nonce": nonce, "uri": target}
        bare = {"algorithm": self._parameters.get("algorithm", "MD5")}
        freshness: tuple[str, ...] = ()
        if "qop" in self._parameters:
            freshness = (count, our_nonce, "auth")
            quoted["cnonce"] = our_nonce
            bare |= {"qop": "auth", "nc": count}
        quoted["response"] = self._hash(secret, nonce, *freshness, self._hash(method, target))
        if "opaque" in self._parameters:
            quoted["opaque"] = self._parameters["opaque"]
        fields = {name: _quote(value) for name, value in quoted.items()} | bare
        return "Digest " + ", ".join(f"{name}={value}" for name, value in fields.items())

    def _hash(self, *parts: str) -> str:
        name = _HASHES[self._algorithm.removesuffix("-SESS")]
        return hashlib.new(name, ":".join(parts).encode(errors="surrogateescape")).hexdigest()


def _quote(value: str) -> str:
    return '"' + re.sub(r'(["\\])', r"\\\1", value) + '"'
