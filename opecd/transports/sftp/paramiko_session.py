"""An SSH session by paramiko, for a device that has no OpenSSH client.

The host's key is always checked before any credential is sent.
"""

import io
import logging
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, cast

import paramiko
from paramiko.ssh_exception import IncompatiblePeer

from opecd.config.model import Destination
from opecd.errors import describe
from opecd.model.failures import AccessRefused, PermanentFailure, TemporaryFailure, TransferError
from opecd.net.connection import Connection
from opecd.text import excerpt
from opecd.transports.base import HostKey
from opecd.transports.sftp.host_keys import RSA_ALGORITHMS, KnownHosts
from opecd.transports.sftp.login import UNUSABLE_KEY, Login, cannot_check_key, outdated
from opecd.units import format_duration

SSH_ERRORS = (paramiko.SSHException, OSError, EOFError)
_KEY_CLASSES = (paramiko.Ed25519Key, paramiko.ECDSAKey, paramiko.RSAKey)

# Its errors reach the user through ours; left alone it would print tracebacks.
logging.getLogger("paramiko").propagate = False
logging.getLogger("paramiko").addHandler(logging.NullHandler())


class _SocketShape:
    """Wraps a Connection as the socket that paramiko expects, and records why it ended."""

    def __init__(self, connection: Connection) -> None:
        self.failure: TransferError | None = None
        self._connection = connection
        self._unread = b""
        self._closed = False

    def send(self, data: bytes) -> int:
        try:
            self._connection.send(data)
        except TransferError as error:
            self._fail(error)
            raise EOFError from None
        return len(data)

    def recv(self, size: int) -> bytes:
        try:
            self._unread = self._unread or self._connection.receive(timeout_s=1.0)
        except TransferError as error:
            self._fail(error)
        data, self._unread = self._unread[:size], self._unread[size:]
        return data

    def settimeout(self, timeout_s: float) -> None:
        """Does nothing: the Connection has its own timeouts."""

    def close(self) -> None:
        self._closed = True
        self._connection.close()

    def _fail(self, error: TransferError) -> None:
        if not self._closed:
            self.failure = error
        self.close()


class SshSession:
    def __init__(
        self, connection: Connection, destination: Destination, algorithms: Sequence[str]
    ) -> None:
        self._algorithms = algorithms
        self._destination = destination
        self._peer = connection.peer
        self._socket = _SocketShape(connection)
        self._ssh = paramiko.Transport(cast(Any, self._socket))
        self._ssh.banner_timeout = self._ssh.auth_timeout = destination.timeout_s
        self._ssh.handshake_timeout = destination.timeout_s

    def start(self, host: str, port: int, command: str = "") -> None:
        try:
            known = KnownHosts(self._destination, host, port)
            if not (key := self._shake_hands(known)).known:
                raise known.refusal(key, self._peer)
            self._log_in()
            self._channel = self._ssh.open_session(timeout=self._destination.timeout_s)
        except SSH_ERRORS as error:
            raise self._failure(error) from None
        # paramiko would wait for ever for the answer to the next request.
        give_up = threading.Timer(self._destination.timeout_s, self.close)
        give_up.daemon = True
        give_up.start()
        try:
            if command:
                self._channel.exec_command(command)
            else:
                self._channel.invoke_subsystem("sftp")
        except SSH_ERRORS as error:
            if self._ssh.is_active():
                raise PermanentFailure(f"{self._peer} offers no SFTP") from None
            raise self._failure(error) from None
        finally:
            give_up.cancel()
        self._channel.settimeout(self._destination.timeout_s)

    def write(self, data: bytes) -> None:
        with self._translated():
            self._channel.sendall(data)

    def read(self, size: int) -> bytes:
        data = b""
        with self._translated():
            while len(data) < size:
                if not (more := self._channel.recv(size - len(data))):
                    raise EOFError
                data += more
        return data

    def recv_ready(self) -> bool:
        return self._channel.recv_ready()

    def host_key(self, host: str, port: int) -> HostKey:
        """Shake hands, and go no further."""
        try:
            return self._shake_hands(KnownHosts(self._destination, host, port))
        except SSH_ERRORS as error:
            raise self._failure(error) from None

    def _failure(self, error: BaseException) -> TransferError:
        """The connection's own reason if it has one: paramiko only sees the end of a stream."""
        cause = "it was closed" if isinstance(error, EOFError) else excerpt(describe(error))
        return self._socket.failure or TemporaryFailure(f"SSH with {self._peer} broke: {cause}")

    def close(self) -> None:
        self._socket.close()
        self._ssh.close()

    @contextmanager
    def _translated(self) -> Iterator[None]:
        try:
            yield
        except TimeoutError:
            waited = format_duration(self._destination.timeout_s)
            raise TemporaryFailure(f"{self._peer} stalled for {waited}") from None
        except SSH_ERRORS as error:
            raise self._failure(error) from None

    def _shake_hands(self, known: KnownHosts) -> HostKey:
        options = self._ssh.get_security_options()
        # Ask for a kind of key that we know, or a genuine server would look like a stranger.
        kinds = [*self._algorithms, *(key.split()[0] for key in known.keys)]
        kinds += RSA_ALGORITHMS if "ssh-rsa" in kinds else ()
        usable = options.key_types
        options.key_types = [kind for kind in dict.fromkeys([*kinds, *usable]) if kind in usable]
        try:
            self._ssh.start_client(timeout=self._destination.timeout_s)
        except IncompatiblePeer as error:
            raise outdated(self._peer, str(error)) from None
        key = self._ssh.get_remote_server_key()
        return known.judge(key.get_name(), key.asbytes())

    def _log_in(self) -> None:
        login = Login.of(self._destination)
        key = _load_key(login.key, login.password or None) if login.key else None
        if key and login.certificate and self._takes_certificate(login, key):
            return
        try:
            if key:
                self._ssh.auth_publickey(login.user, key)
            else:
                self._ssh.auth_password(login.user, login.password)
        except paramiko.AuthenticationException as error:
            if "agree on a pubkey algorithm" in str(error):
                raise cannot_check_key(self._peer) from None
            # paramiko raises this for a lost connection and for a timeout too.
            if not self._ssh.is_active() or "timeout" in str(error):
                raise
        if not self._ssh.is_authenticated():
            raise login.refused_by(self._peer, isinstance(key, paramiko.RSAKey))

    def _takes_certificate(self, login: Login, key: paramiko.PKey) -> bool:
        """As with ssh, the key is offered alone if its certificate is refused."""
        try:
            with suppress(paramiko.AuthenticationException, ValueError):
                key.load_certificate(login.certificate)
                self._ssh.auth_publickey(login.user, key)
        finally:
            key.public_blob = None
        return self._ssh.is_authenticated()


def _load_key(text: str, passphrase: str | None) -> paramiko.PKey:
    for key_class in _KEY_CLASSES:
        try:
            return key_class.from_private_key(io.StringIO(text + "\n"), passphrase)
        except (paramiko.SSHException, ValueError, IndexError):
            continue
    raise AccessRefused(UNUSABLE_KEY)
