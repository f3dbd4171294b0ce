"""An SSH login: the credentials, and what ssh's log says became of them."""

import os
import re
from dataclasses import dataclass, field
from typing import Self

from opecd.config.model import Destination
from opecd.config.secrets import Secret
from opecd.model.failures import AccessRefused
from opecd.net.credentials import reveal
from opecd.text import excerpt

UNUSABLE_KEY = (
    'private_key is no usable key: give it as { file = "PATH" }, and a passphrase as password'
)
_RSA_ADVICE = "use an Ed25519 key: an old server takes RSA keys only as ssh-rsa, which is unsafe"
# How a key in OpenSSH's format begins, in base64, and how it goes on if its cipher is "none".
_HAS_PASSPHRASE = re.compile(r"ENCRYPTED|^b3BlbnNzaC1rZXktdjEAAAAA(?!BG5vbmU)", re.MULTILINE)
# PEM's label, or "ssh-rsa" in base64 at each of the three offsets that it can have.
_IS_RSA = re.compile(r"BEGIN RSA|B3NzaC1yc2|dzc2gtcnNh|AHc3NoLXJzY")
_METHOD = re.compile(r"^debug1: Next authentication method: (\S+)", re.MULTILINE)
_STEP_PASSED = re.compile(r"^Authenticated .*with partial success", re.MULTILINE)
# ssh could not read the key, or it set out to sign with it and then sent the server nothing.
_KEY_NOT_USED = re.compile(
    r"^Load key |(Server accepts key|Trying private key).*\n(.*(read_pass|askpass).*\n)*"
    r"debug1: (Next|No more) authentication method",
    re.MULTILINE,
)


@dataclass(frozen=True)
class Login:
    user: str
    key: str = field(default="", repr=False)
    password: str = field(default="", repr=False)  # also the key's passphrase, if it has one
    certificate: str = ""

    @classmethod
    def of(cls, destination: Destination) -> Self:
        user, key, password = destination.user, destination.private_key, destination.password
        if not user or not (key or password):
            raise AccessRefused("SFTP needs a user, and private_key or password")
        if not user.isprintable():
            raise AccessRefused("the user's name has a control character in it")
        return cls(
            user,
            reveal(key) if key else "",
            reveal(password) if password else "",
            _certificate_beside(key) if key else "",
        )

    @property
    def methods(self) -> list[str]:
        methods = ["publickey"] if self.key else []
        if self.password or not self.key:
            methods += ["password", "keyboard-interactive"]
        return methods

    def has_failed(self, log: str) -> bool:
        """Whether ssh has turned to another method after a refusal, or to the wrong one.

        Each further method would be one more failure on the server's way to a ban. And a
        passphrase must not go to the server as a password merely because the key was no use.
        """
        tried = _METHOD.findall(log)
        if tried and tried[0] != "publickey" and _HAS_PASSPHRASE.search(self.key):
            return True
        gave_up = "debug1: No more authentication methods to try" in log
        return gave_up or len(tried) > 1 + len(_STEP_PASSED.findall(log))

    def refusal(self, log: str, peer: str) -> AccessRefused:
        if _STEP_PASSED.search(log):
            return AccessRefused(
                f"{peer} wants more than one credential from {self.user}, and took only the "
                "first; check the credentials, both private_key and password"
            )
        if "no mutual signature" in log:
            return cannot_check_key(peer)
        if _KEY_NOT_USED.search(log):
            return AccessRefused(UNUSABLE_KEY)
        return self.refused_by(peer, is_rsa=bool(_IS_RSA.search(self.key.replace("\n", ""))))

    def refused_by(self, peer: str, is_rsa: bool) -> AccessRefused:
        advice = ", and whether the certificate has expired" if self.certificate else ""
        advice += f", or {_RSA_ADVICE}" if is_rsa else ""
        return AccessRefused(f"{peer} refused {self.user}; check the credentials{advice}")


def cannot_check_key(peer: str) -> AccessRefused:
    return AccessRefused(f"{peer} cannot check our key; {_RSA_ADVICE}")


def outdated(peer: str, detail: str) -> AccessRefused:
    return AccessRefused(
        f"{peer} offers only outdated SSH algorithms, such as ssh-rsa with SHA-1; "
        f"update it, or give it an Ed25519 host key: {excerpt(detail)}"
    )


def _certificate_beside(key: Secret) -> str:
    """As with ssh, the certificate of the key in FILE is in FILE-cert.pub."""
    if key.source not in ("file", "credential"):
        return ""
    folder = os.environ["CREDENTIALS_DIRECTORY"] if key.source == "credential" else ""
    path = os.path.join(folder, f"{key.locator}-cert.pub")
    return reveal(Secret("file", path)) if os.path.lexists(path) else ""
