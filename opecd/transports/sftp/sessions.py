"""What SFTP needs of SSH, and the choice of who provides it."""

from collections.abc import Callable, Sequence
from typing import Protocol

from opecd.config.model import Destination
from opecd.installation import missing_extra
from opecd.net.connection import Connection
from opecd.transports.base import HostKey
from opecd.transports.sftp.openssh import OpenSshSession
from opecd.transports.sftp.openssh_process import find_openssh


class Session(Protocol):
    def start(self, host: str, port: int, command: str = "") -> None:
        """Check the host's key, log in, and ask for SFTP or else run the command."""

    def host_key(self, host: str, port: int) -> HostKey:
        """Fetch the host's key, instead of calling `start`. No credential is sent."""

    def write(self, data: bytes) -> None: ...

    def read(self, size: int) -> bytes:
        """Exactly this many bytes."""

    def recv_ready(self) -> bool:
        """Whether a reply has begun to arrive."""

    def close(self) -> None: ...


def session_class() -> Callable[[Connection, Destination, Sequence[str]], Session]:
    """OpenSSH's client where there is one, since paramiko takes several times its CPU.

    A session's last argument is the host key algorithms to ask for, or none for the usual ones.
    """
    if find_openssh():
        return OpenSshSession
    try:
        from opecd.transports.sftp.paramiko_session import SshSession
    except ModuleNotFoundError as error:
        if error.name != "paramiko":
            raise
        raise missing_extra("without OpenSSH's ssh (8.7 or later), SFTP", "sftp") from None
    return SshSession
