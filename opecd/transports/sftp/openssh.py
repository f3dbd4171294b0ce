"""An SSH session in which OpenSSH's client does the cryptography, and we carry its bytes.

    SFTP  <->  plain  <->  ssh  <->  cipher  <->  Connection  <->  server

ssh never holds the TCP socket. So the link, the cap and `max_rate` apply to each byte just as they
do for HTTP, and nothing more is sent once we have died. Bytes move only during `read` and `write`.
"""

import re
import select
import socket
import time
from collections.abc import Callable, Sequence
from contextlib import suppress

from opecd.config.model import Destination
from opecd.errors import describe
from opecd.model.failures import PermanentFailure, Stalled, TemporaryFailure, TransferError
from opecd.net.connection import READ_BYTES_MAX, Connection
from opecd.text import excerpt
from opecd.transports.base import HostKey
from opecd.transports.sftp.host_keys import KnownHosts, offered_key
from opecd.transports.sftp.login import Login, outdated
from opecd.transports.sftp.openssh_process import SshProcess
from opecd.units import format_duration

# Far more than a greeting and a key exchange take.
HANDSHAKE_BYTES_MAX = 256 * 1024
LOG_CHARACTERS_KEPT = 64 * 1024
# ssh's answer to a keepalive is smaller than this, and is no sign that our requests are moving.
PROGRESS_BYTES_MIN = 1024
_GONE = select.POLLHUP | select.POLLERR
# Lines of ssh's log that name no cause. ssh does not know the server's address, so it writes
# "UNKNOWN" or "port 0" in its place.
_ROUTINE = re.compile(
    r"debug\d|OpenSSH_|Authenticated |Transferred: |Bytes per |.* UNKNOWN port|.* port 0$"
)


class OpenSshSession:
    def __init__(
        self, connection: Connection, destination: Destination, algorithms: Sequence[str]
    ) -> None:
        self._algorithms = algorithms
        self._connection = connection
        self._destination = destination
        self._peer = connection.peer
        self._ssh: SshProcess | None = None
        self._login = Login("")
        self._logging_in, self._server_left = True, False
        self._handshake = b""  # what the server has sent, until it has shown its key
        self._offered: HostKey | None = None
        self._log = ""
        self._requests = bytearray()  # on their way to ssh
        self._replies = bytearray()  # from ssh, and not read yet
        self._received = b""  # from the server, on its way to ssh
        self._unsent_bytes = 0  # of the requests, here or inside ssh
        self._progress_at_s = 0.0

    def start(self, host: str, port: int, command: str = "") -> None:
        self._launch(host, port, Login.of(self._destination), command)
        self._carry_until(lambda: not self._logging_in)
        assert self._ssh
        self._ssh.forget_secrets()

    def host_key(self, host: str, port: int) -> HostKey:
        """Shake hands, and go no further."""
        self._launch(host, port, Login("nobody"), plain_key=True)
        self._carry_until(lambda: self._offered is not None)
        assert self._offered
        return self._offered

    def write(self, data: bytes) -> None:
        """Small requests wait for the next `read`, and then go in one packet.

        ssh would take megabytes at once, and the upload would seem further along than it is.
        """
        self._requests += data
        self._unsent_bytes += len(data)
        if self._unsent_bytes > 2 * (burst_bytes := self._connection.burst_bytes):
            self._carry_until(lambda: self._unsent_bytes <= burst_bytes)

    def read(self, size: int) -> bytes:
        if len(self._replies) < size:
            self._carry_until(lambda: len(self._replies) >= size)
        data = bytes(self._replies[:size])
        del self._replies[:size]
        return data

    def recv_ready(self) -> bool:
        return bool(self._replies)

    def close(self) -> None:
        self._connection.close()
        if self._ssh:
            self._ssh.close()

    def _launch(
        self, host: str, port: int, login: Login, command: str = "", plain_key: bool = False
    ) -> None:
        self._known, self._login = KnownHosts(self._destination, host, port), login
        known_hosts = self._known.text
        if plain_key:  # with no authority to trust, ssh asks for no certificate
            known_hosts = "".join(f"* {key}\n" for key in self._known.keys)
        try:
            self._ssh = SshProcess(host, port, known_hosts, self._algorithms, login, command)
        except OSError as error:
            raise TemporaryFailure(f"cannot start ssh: {describe(error)}") from None

    def _carry_until(self, is_done: Callable[[], bool]) -> None:
        assert self._ssh
        timeout_s = self._destination.timeout_s
        self._progress_at_s = time.monotonic()
        self._connection.expect_progress()
        try:
            while not is_done():
                if time.monotonic() - self._progress_at_s > timeout_s:
                    raise Stalled(f"{self._peer} stalled for {format_duration(timeout_s)}")
                self._carry(self._ssh)
        except (OSError, EOFError):
            raise self._why_ssh_ended(self._ssh) from None

    def _carry(self, ssh: SshProcess) -> None:
        """Wait until something can move, and move it. Raises EOFError once ssh has ended."""
        plain, cipher, log = ssh.plain.fileno(), ssh.cipher.fileno(), ssh.log.fileno()
        if self._requests:
            with suppress(BlockingIOError):
                del self._requests[: ssh.plain.send(self._requests)]
        wanted = {
            plain: select.POLLIN | (select.POLLOUT if self._requests else 0),
            cipher: select.POLLIN | (select.POLLOUT if self._received else 0),
            log: select.POLLIN,
        }
        to_read = not (self._received or self._server_left)
        has_data, ready = self._connection.wait_beside(wanted, to_read)
        if log in ready:
            self._read_log(ssh)
        if ready.get(plain, 0) & (select.POLLIN | _GONE):
            self._replies += _not_the_end(ssh.plain.recv(READ_BYTES_MAX))
            self._progress_at_s = time.monotonic()
        elif ready.get(cipher, 0) & (select.POLLIN | _GONE):
            self._pass_to_server(ssh)
        if has_data:
            self._take_from_server(ssh)
        if self._received:
            with suppress(BlockingIOError):
                self._received = self._received[ssh.cipher.send(self._received) :]

    def _pass_to_server(self, ssh: SshProcess) -> None:
        data = _not_the_end(ssh.cipher.recv(self._connection.burst_bytes))
        if self._logging_in:
            ssh.hand_over_key()
            self._read_log(ssh)  # ssh logs what it is about to try, so this can still stop it
        self._connection.send(data)
        self._unsent_bytes = max(self._unsent_bytes - len(data), 0)
        if len(data) >= PROGRESS_BYTES_MIN:
            self._progress_at_s = time.monotonic()

    def _take_from_server(self, ssh: SshProcess) -> None:
        try:
            self._received = self._connection.receive(timeout_s=0)
        except TimeoutError:
            return
        if not self._received:  # ssh may have a last message to read, such as why we were dropped
            self._server_left = True
            ssh.cipher.shutdown(socket.SHUT_WR)
        elif not self._offered:
            self._look_for_host_key(ssh)

    def _look_for_host_key(self, ssh: SshProcess) -> None:
        """Give ssh the offered key if we trust it, since known_hosts cannot hold a fingerprint."""
        self._handshake += self._received
        if offered := offered_key(self._handshake):
            self._offered, self._handshake = self._known.judge(*offered), b""
            if self._offered.known:
                ssh.trust(self._offered.text)
        elif len(self._handshake) > HANDSHAKE_BYTES_MAX:
            raise TemporaryFailure(f"{self._peer} does not answer in SSH")

    def _read_log(self, ssh: SshProcess) -> None:
        self._log = (self._log + ssh.new_messages())[-LOG_CHARACTERS_KEPT:]
        if self._logging_in and self._login.has_failed(self._log):
            raise self._login.refusal(self._log, self._peer)
        self._logging_in &= "\nAuthenticated to " not in self._log

    def _why_ssh_ended(self, ssh: SshProcess) -> TransferError:
        self._read_log(ssh)
        said = [line for line in self._log.splitlines() if line and not line.startswith("debug")]
        last_words = said[-1] if said else ""
        if self._offered and last_words.startswith("Host key verification failed"):
            return self._known.refusal(self._offered, self._peer)
        if last_words.startswith("Unable to negotiate"):
            return outdated(self._peer, last_words.partition(": ")[2])
        if last_words.startswith("subsystem request failed"):
            return PermanentFailure(f"{self._peer} offers no SFTP")
        if self._logging_in and "authentication failures" in self._log:
            return self._login.refusal(self._log, self._peer)
        causes = [line for line in said if not _ROUTINE.match(line)]
        cause = excerpt(causes[-1]) if causes else "it was closed"
        return TemporaryFailure(f"SSH with {self._peer} broke: {cause}")


def _not_the_end(data: bytes) -> bytes:
    if not data:
        raise EOFError
    return data
