"""A server's certificate, as the setting `server_cert` names it."""

from contextlib import closing
from urllib.parse import urlsplit

from opecd.config.model import Destination
from opecd.net.connection import connect
from opecd.net.line import Line


def format_fingerprint(digest: bytes) -> str:
    """Format a SHA-256 fingerprint as browsers and openssl show it."""
    return f"SHA256:{digest.hex(':').upper()}"


def offered_fingerprint(destination: Destination, line: Line) -> str | None:
    """The fingerprint of the server's certificate, trusted or not. No credential is sent."""
    from opecd.net.tls import ANY_CERTIFICATE, TlsStream

    address = urlsplit(destination.endpoint or destination.url)
    if address.scheme != "https":
        return None
    host = (address.hostname or "").encode("idna").decode()
    with closing(connect(line, host, address.port or 443, destination.timeout_s)) as connection:
        return format_fingerprint(
            TlsStream(connection, host, None, pinned=ANY_CERTIFICATE).fingerprint
        )
