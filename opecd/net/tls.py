"""TLS on top of a Connection, so that handshakes and records are metered like any other byte."""

import hashlib
import ssl
import threading
import time
from functools import lru_cache
from pathlib import Path

from opecd.config.secrets import Secret
from opecd.errors import describe
from opecd.files import memory_file
from opecd.model.failures import (
    AccessRefused,
    NoTls,
    Stalled,
    TemporaryFailure,
    TransferError,
    Untrusted,
    UnusableSetting,
)
from opecd.net.connection import Connection
from opecd.net.credentials import reveal

RECORD_BYTES_MAX = 16_384
ANY_CERTIFICATE = b""  # in place of a pin, for a connection that only looks at the certificate
# OpenSSL's codes for "not yet valid" and "has expired".
_DATE_ERRORS = (9, 10)
# Its codes for a certificate that is for another host name or address.
_NAME_ERRORS = (62, 64)
# The alerts by which a server turns down our certificate, or the lack of one.
_CERTIFICATE_ALERTS = ("ALERT_UNKNOWN_CA", "ALERT_CERTIFICATE", "ALERT_BAD_CERTIFICATE")
_context_lock = threading.Lock()


def _version(path: Path | None) -> int:
    try:
        return path.stat().st_mtime_ns if path else 0
    except OSError:
        return 0  # loading it will say what is wrong


@lru_cache(maxsize=8)
def _context(
    ca_file: Path | None,
    certificate: Path | None,
    key: str | None,
    versions: tuple[int, int],
    pins: bool,
) -> ssl.SSLContext:
    try:
        context = _unverifying_context() if pins else ssl.create_default_context(cafile=ca_file)
    except OSError as error:
        raise UnusableSetting(f"cannot use ca_file {ca_file}: {describe(error)}") from None
    # Judge as curl does, on every Python. From 3.13 on, the default is strict, and refuses an
    # authority that was made with openssl's defaults. Any certificate in ca_file may end a chain.
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
    context.set_alpn_protocols(["http/1.1"])
    if certificate:
        _load_identity(context, certificate, key)
    return context


def _unverifying_context() -> ssl.SSLContext:
    """A context for a pinned certificate, whose names, dates and signer do not matter."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    return context


def _load_identity(context: ssl.SSLContext, certificate: Path, key: str | None) -> None:
    def refuse_to_prompt() -> str:
        raise AccessRefused("client_key has a passphrase: give it without one")

    # OpenSSL reads keys only from files, and this one must not reach the disk.
    with open(memory_file("client_key"), "wb", buffering=0) as key_file:
        key_file.write(f"{key}\n".encode(errors="replace") if key else b"")
        key_path = f"/proc/self/fd/{key_file.fileno()}" if key else None
        try:
            context.load_cert_chain(certificate, key_path, refuse_to_prompt)
        except ssl.SSLError as error:
            cause = (
                "client_key belongs to another certificate"
                if error.reason in ("KEY_VALUES_MISMATCH", "NO_CERTIFICATE_ASSIGNED")
                else 'it must be PEM, with its key inside or in client_key = { file = "PATH" }'
            )
            raise AccessRefused(f"cannot use client_cert {certificate}: {cause}") from None
        except OSError as error:
            raise AccessRefused(
                f"cannot use client_cert {certificate}: {describe(error)}"
            ) from None


class TlsStream:
    def __init__(
        self,
        connection: Connection,
        host: str,
        ca_file: Path | None,
        client_cert: Path | None = None,
        client_key: Secret | None = None,
        pinned: bytes | None = None,
    ) -> None:
        """`pinned` is the SHA-256 of the one certificate to trust."""
        self._connection = connection
        self._ca_file, self._client_cert = ca_file, client_cert
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        key = reveal(client_key) if client_key else None
        # Loading the system's CA certificates is slow, so only one thread does it.
        with _context_lock:
            context = _context(
                ca_file,
                client_cert,
                key,
                (_version(ca_file), _version(client_cert)),
                pinned is not None,
            )
        self._tls = context.wrap_bio(self._incoming, self._outgoing, server_hostname=host)
        try:
            self._shake_hands()
        except Stalled as stall:
            # A handshake needs no time on the server, and its certificate comes in large packets.
            # So a stall here suggests that large packets are dropped.
            raise connection.try_smaller_segments() or stall from None
        if pinned not in (None, ANY_CERTIFICATE, self.fingerprint):
            raise Untrusted(
                f"the certificate of {connection.peer} is not the one in server_cert: a login page "
                "may be in the way, or the server has a new one (opecd doctor)"
            )

    @property
    def fingerprint(self) -> bytes:
        return hashlib.sha256(self._tls.getpeercert(binary_form=True) or b"").digest()

    def send(self, data: bytes | memoryview) -> None:
        rest = memoryview(data)
        try:
            while rest:
                rest = rest[self._tls.write(rest) :]
        except ssl.SSLError as error:
            raise self._broken(error) from None
        self._flush()

    def receive(self, timeout_s: float | None = None, grace_s: float = 0.0) -> bytes:
        """As `Connection.receive`."""
        wants_more = not (self._incoming.pending or self._incoming.eof or self._tls.pending())
        while True:
            if wants_more:
                self._fill(timeout_s, grace_s)
            try:
                return self._tls.read(RECORD_BYTES_MAX)
            except ssl.SSLWantReadError:
                wants_more = True
            except (ssl.SSLEOFError, ssl.SSLZeroReturnError):
                return b""
            except ssl.SSLError as error:
                raise self._broken(error) from None

    def close(self) -> None:
        self._connection.close()

    def _shake_hands(self) -> None:
        peer = self._connection.peer
        while True:
            try:
                self._tls.do_handshake()
                return
            except ssl.SSLWantReadError:
                self._flush()
                self._fill(None)
            except ssl.SSLCertVerificationError as error:
                advice = self._advice(error.verify_code)
                raise Untrusted(
                    f"the certificate of {peer} is not trusted ({error.verify_message}): {advice}"
                ) from None
            except ssl.SSLError as error:
                raise self._refusal(error) or NoTls(
                    f"no TLS from {peer}: {error.reason or error}"
                ) from None

    def _advice(self, verify_code: int) -> str:
        if verify_code in _DATE_ERRORS:
            today = time.strftime("%Y-%m-%d", time.gmtime())
            return f"check this device's clock, which says {today}"
        if verify_code in _NAME_ERRORS:
            remedy = "use the name that is in the certificate, or set server_cert"
        elif self._ca_file:
            remedy = f"{self._ca_file} does not vouch for it; server_cert would trust it alone"
        else:
            remedy = "it needs ca_file or server_cert"
        return f"a login page may be in the way, or {remedy} (opecd doctor)"

    def _flush(self) -> None:
        if self._outgoing.pending:
            self._connection.send(self._outgoing.read())

    def _fill(self, timeout_s: float | None, grace_s: float = 0.0) -> None:
        if data := self._connection.receive(timeout_s, grace_s):
            self._incoming.write(data)
        else:
            self._incoming.write_eof()

    def _broken(self, error: ssl.SSLError) -> TransferError:
        return self._refusal(error) or TemporaryFailure(
            f"TLS with {self._connection.peer} broke: {error.reason or error}"
        )

    def _refusal(self, error: ssl.SSLError) -> AccessRefused | None:
        if not any(alert in (error.reason or "") for alert in _CERTIFICATE_ALERTS):
            return None
        advice = "it refused the one in client_cert" if self._client_cert else "set client_cert"
        return AccessRefused(
            f"{self._connection.peer} wants a certificate that it trusts ({error.reason}): {advice}"
        )
