"""An SSH session on a line, with the host's key always checked before any credential is sent."""

import base64
import hashlib
import io
import logging
import threading
from pathlib import Path
from typing import Any, cast

import paramiko
from paramiko.ssh_exception import IncompatiblePeer

from opecd.config.model import Destination
from opecd.errors import describe
from opecd.text import excerpt
from opecd.transports.base import HostKey, reveal
from opecd.transports.connection import Connection
from opecd.transports.failures import (
    AccessRefused,
    PermanentFailure,
    TemporaryFailure,
    TransferError,
    Untrusted,
)

SSH_ERRORS = (paramiko.SSHException, OSError, EOFError)
KNOWN_HOSTS_FILES = ("~/.ssh/known_hosts", "/etc/ssh/ssh_known_hosts")
_KEY_CLASSES = (paramiko.Ed25519Key, paramiko.ECDSAKey, paramiko.RSAKey)
_RSA_ALGORITHMS = ("rsa-sha2-512", "rsa-sha2-256")
_RSA_ADVICE = "use an Ed25519 key: an old server takes RSA keys only as ssh-rsa, which is unsafe"

# Its errors reach the user through ours; left alone it would print tracebacks.
logging.getLogger("paramiko").propagate = False
logging.getLogger("paramiko").addHandler(logging.NullHandler())


class _SocketShape:
    """A Connection in the shape that paramiko wants, remembering why it ended."""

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
        """The connection keeps its own time."""

    def close(self) -> None:
        self._closed = True
        self._connection.close()

    def _fail(self, error: TransferError) -> None:
        if not self._closed:
            self.failure = error
        self.close()


class SshSession:
    def __init__(self, connection: Connection, destination: Destination) -> None:
        self._destination = destination
        self._peer = connection.peer
        self._socket = _SocketShape(connection)
        self._ssh = paramiko.Transport(cast(Any, self._socket))
        self._ssh.banner_timeout = self._ssh.auth_timeout = destination.timeout_s
        self._ssh.handshake_timeout = destination.timeout_s

    def open_sftp(self, host: str, port: int) -> paramiko.Channel:
        try:
            self._verify_host(host, port)
            self._log_in()
            channel = self._ssh.open_session(timeout=self._destination.timeout_s)
        except SSH_ERRORS as error:
            raise self.failure(error) from None
        # paramiko would wait for this answer for ever.
        give_up = threading.Timer(self._destination.timeout_s, self.close)
        give_up.daemon = True
        give_up.start()
        try:
            channel.invoke_subsystem("sftp")
        except SSH_ERRORS as error:
            if self._ssh.is_active():
                raise PermanentFailure(f"{self._peer} offers no SFTP") from None
            raise self.failure(error) from None
        finally:
            give_up.cancel()
        return channel

    def host_key(self, host: str, port: int) -> HostKey:
        """Shake hands, and go no further."""
        try:
            return self._shake_hands(self._known_keys(host, port))
        except SSH_ERRORS as error:
            raise self.failure(error) from None

    def failure(self, error: BaseException) -> TransferError:
        """The connection's own reason if it has one: paramiko only sees the end of a stream."""
        cause = "it was closed" if isinstance(error, EOFError) else excerpt(describe(error))
        return self._socket.failure or TemporaryFailure(f"SSH with {self._peer} broke: {cause}")

    def close(self) -> None:
        self._socket.close()
        self._ssh.close()

    def _shake_hands(self, known: list[str]) -> HostKey:
        options = self._ssh.get_security_options()
        # Ask for a kind of key that we know, or a genuine server would look like a stranger.
        kinds = {key.split()[0] for key in known}
        kinds |= set(_RSA_ALGORITHMS if "ssh-rsa" in kinds else ())
        options.key_types = sorted(options.key_types, key=lambda kind: kind not in kinds)
        try:
            self._ssh.start_client(timeout=self._destination.timeout_s)
        except IncompatiblePeer as error:
            raise AccessRefused(
                f"{self._peer} offers only outdated SSH algorithms, such as ssh-rsa with SHA-1; "
                f"update it, or give it an Ed25519 host key: {excerpt(str(error))}"
            ) from None
        key = self._ssh.get_remote_server_key()
        offered = f"{key.get_name()} {key.get_base64()}"
        digest = base64.b64encode(hashlib.sha256(key.asbytes()).digest()).decode().rstrip("=")
        fingerprint = f"SHA256:{digest}"
        return HostKey(offered, fingerprint, offered in known or fingerprint in known)

    def _verify_host(self, host: str, port: int) -> None:
        known = self._known_keys(host, port)
        key = self._shake_hands(known)
        if key.known:
            return
        if known:
            raise Untrusted(
                f"the host key of {self._peer} has changed: it is now {key.fingerprint}. "
                "If its owner confirms that, put it in host_key"
            )
        raise Untrusted(
            f"the host key of {self._peer} is unknown. If {key.fingerprint} is right, "
            f'set host_key = "{key.text}"'
        )

    def _known_keys(self, host: str, port: int) -> list[str]:
        destination = self._destination
        entry = host if port == 22 else f"[{host}]:{port}"
        if destination.host_key:
            return [" ".join(destination.host_key.split()[:2])]
        paths = [destination.known_hosts] if destination.known_hosts else KNOWN_HOSTS_FILES
        lines: list[list[str]] = []
        for path in paths:
            try:
                text = Path(path).expanduser().read_text(errors="replace")
            except (OSError, RuntimeError) as error:
                if destination.known_hosts:
                    raise AccessRefused(f"cannot read known_hosts: {describe(error)}") from None
            else:
                lines += [words for words in map(str.split, text.splitlines()) if len(words) > 2]
        # paramiko's own reader gives up at a marker such as @revoked.
        revoked = {" ".join(words[2:4]) for words in lines if words[0] == "@revoked"}
        keys = [" ".join(words[1:3]) for words in lines if _names_host(words[0], entry)]
        return [key for key in keys if key not in revoked]

    def _log_in(self) -> None:
        destination = self._destination
        if not destination.user or not (destination.private_key or destination.password):
            raise AccessRefused("SFTP needs a user, and private_key or password")
        password = reveal(destination.password) if destination.password else None
        key = destination.private_key and _load_key(reveal(destination.private_key), password)
        try:
            if key:
                self._ssh.auth_publickey(destination.user, key)
            else:
                self._ssh.auth_password(destination.user, password or "")
        except paramiko.AuthenticationException as error:
            if "agree on a pubkey algorithm" in str(error):
                raise AccessRefused(f"{self._peer} cannot check our key; {_RSA_ADVICE}") from None
            # paramiko raises this for a lost connection and for a timeout too.
            if not self._ssh.is_active() or "timeout" in str(error):
                raise
        if not self._ssh.is_authenticated():
            advice = f", or {_RSA_ADVICE}" if isinstance(key, paramiko.RSAKey) else ""
            raise AccessRefused(
                f"{self._peer} refused {destination.user}; check the credentials{advice}"
            )


def _names_host(names: str, entry: str) -> bool:
    if not names.startswith("|1|"):
        return entry in names.lower().split(",")
    try:
        return paramiko.HostKeys.hash_host(entry, names) == names
    except (ValueError, AssertionError):
        return False


def _load_key(text: str, passphrase: str | None) -> paramiko.PKey:
    for key_class in _KEY_CLASSES:
        try:
            return key_class.from_private_key(io.StringIO(text + "\n"), passphrase)
        except (paramiko.SSHException, ValueError, IndexError):
            continue
    raise AccessRefused(
        'private_key is no usable key: give it as { file = "PATH" }, and a passphrase as password'
    )
