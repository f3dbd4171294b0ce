"""A program's only way out: an HTTP proxy and a forwarded port, over ordinary `Connection`s.

So a program's traffic is resolved, bound, counted, paced and cut like any other. Each connection
has one thread for each direction, and neither holds more than one block.
"""

import math
import re
import socket
import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from io import BufferedReader
from ipaddress import ip_address
from typing import Any, cast
from urllib.parse import urlsplit

from opecd.device.links.hosts import known_addresses
from opecd.errors import OpecdError
from opecd.model.failures import PathFailure, Stalled, TemporaryFailure, TransferError
from opecd.net.connection import RESET_ON_CLOSE, Connection, connect
from opecd.net.line import Line
from opecd.net.meter import Meter

Target = tuple[str, int]

CONNECTIONS_MAX = 32
HEAD_BYTES_MAX = 65536
BLOCK_BYTES = 65536
GREETING_BYTES = 64
# A thread that is blocked in getaddrinfo cannot be woken, so we wait only this long for it.
THREAD_END_WAIT_S = 1.0
# The program has closed its end, or our other thread has closed a socket just before a poll.
_CLOSED = (OSError, ValueError)
_REQUEST_LINE = re.compile(rb"([A-Z-]+) (\S+) (HTTP/1\.[01])\r?\n")
_HTTP_URL = re.compile(rb"(?i)http://([^/?]+)/?(.*)")


class _OwnShare:
    """Stands in for the link's meter, and also counts what this program alone has delivered."""

    def __init__(self, meter: Meter) -> None:
        self._meter = meter
        self._lock = threading.Lock()
        self.sent_bytes = 0.0

    def record(self, wire_bytes: float, acked_bytes: float = 0, busy_s: float = 0) -> None:
        self._meter.record(wire_bytes, acked_bytes, busy_s)
        with self._lock:
            self.sent_bytes += acked_bytes

    def __getattr__(self, name: str) -> Any:
        return getattr(self._meter, name)


class Proxy:
    def __init__(self, line: Line, timeout_s: float) -> None:
        self.received_bytes = 0
        self.unanswered_bytes = 0  # what the program has written since a server last said anything
        self.broke_off_a_request = False  # which can be seen only without TLS
        # Why the latest connection failed, which the program cannot know.
        self.failure: TransferError | None = None
        # That failure again, if the program may wrongly believe that its bytes arrived.
        self.unnoticed_failure: TransferError | None = None
        # A failure that ends the run: the cap is reached, or the ledger cannot be written.
        self.fatal: TransferError | OpecdError | None = None
        # Given the server's first words and a block that is not HTTP, what to send in its place.
        self.edit: Callable[[bytes, bytes], bytes] = lambda greeting, block: block
        self._timeout_s = timeout_s
        self._share = _OwnShare(line.meter)
        self._relays: list[_Relay] = []
        # These lines are our own, so that ending the program does not cut the sender's.
        # A server on this device is counted too: it may well pass the bytes on.
        loopback = replace(line.link, name="lo", translator=None, families=())
        self._outside = Line(line.link, cast(Meter, self._share), line.notes, line.placed)
        self._outside.privacy = line.privacy
        self._local = Line(loopback, cast(Meter, self._share), {})

    @property
    def sent_bytes(self) -> int:
        """What the servers have acknowledged."""
        return int(self._share.sent_bytes)

    @property
    def is_delivering(self) -> bool:
        return any(relay.is_delivering for relay in self._relays)

    def serve(self, client: socket.socket, target: Target | None) -> None:
        """Carry a connection to `target`, or else to wherever its HTTP requests ask."""
        self._relays = [relay for relay in self._relays if relay.thread.is_alive()]
        if len(self._relays) >= CONNECTIONS_MAX:
            self.failure = TemporaryFailure(f"it opened over {CONNECTIONS_MAX} connections at once")
            client.close()
        else:
            self._relays.append(_Relay(self, client, target))

    def connect(self, host: str, port: int) -> Connection:
        is_local = any(ip_address(address).is_loopback for _, address in known_addresses(host))
        connection = connect(
            self._local if is_local else self._outside, host, port, self._timeout_s
        )
        self.failure = self.unnoticed_failure = None
        return connection

    def note(self, error: TransferError | OpecdError, unnoticed: bool) -> None:
        if isinstance(error, PathFailure | TemporaryFailure):
            self.failure = error
            self.unnoticed_failure = error if unnoticed else self.unnoticed_failure
        else:
            self.fatal = self.fatal or error

    def forget_failures(self) -> None:
        self.failure = self.fatal = None

    def count_received(self, size_bytes: int) -> None:
        self.received_bytes += size_bytes
        self.unanswered_bytes = 0

    def close(self) -> None:
        lines = (self._outside, self._local)
        for line in lines:
            line.cut()
        for relay in self._relays:
            relay.abort()
        for relay in self._relays:
            relay.thread.join(THREAD_END_WAIT_S)
        for line in lines:
            line.close()


class _Relay:
    """Carries one of the program's connections to its server."""

    def __init__(self, proxy: Proxy, client: socket.socket, target: Target | None) -> None:
        self.is_delivering = True  # bytes of the program's may still be on their way
        self._proxy = proxy
        self._client = client
        self._server: Connection | None = None
        self._replies: threading.Thread | None = None
        self._awaits_reply = target is None  # as an HTTP client does, until it has a tunnel
        self._greeting = b""  # the start of what the server has said
        client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.thread = _start_thread(lambda: self._run(target))

    def abort(self) -> None:
        """Reset both ends. After a normal close, either might take partial data for complete."""
        self._drop_server()
        with suppress(OSError):
            self._client.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, RESET_ON_CLOSE)
            self._client.shutdown(socket.SHUT_RD)

    def _run(self, target: Target | None) -> None:
        with self._client, self._client.makefile("rb") as reader:
            try:
                self._carry(reader, target)
            except (TransferError, OpecdError) as error:
                self._fail(error)
            except _CLOSED:
                self.abort()
            self.is_delivering = False
            if self._replies:
                self._replies.join()
            self._drop_server()

    def _carry(self, reader: BufferedReader, target: Target | None) -> None:
        if target:
            self._connect(target)
            self._start_replies()
        else:
            self._carry_requests(reader)
        for block in _blocks(reader, math.inf):
            self._send(self._proxy.edit(self._greeting, block))
        if server := self._server:
            server.finish_sending()

    def _carry_requests(self, reader: BufferedReader) -> None:
        """Forward HTTP requests until the program sends no more, or asks for a tunnel."""
        connected_to = None
        while request := _read_request(reader):
            target, head = request
            if target != connected_to or not head:
                self._connect(connected_to := target)
                if not head:
                    self._awaits_reply = False
                    self._client.sendall(b"HTTP/1.1 200 Connected\r\n\r\n")
                self._start_replies()
            if not head:
                return
            self._send(head)
            self._carry_body(reader, head)

    def _carry_body(self, reader: BufferedReader, head: bytes) -> None:
        left_bytes = _stated_bytes(head)
        try:
            for block in _body(reader, head):
                self._send(block)
                left_bytes -= len(block)
        finally:
            if left_bytes > 0:
                self._proxy.broke_off_a_request = True

    def _connect(self, target: Target) -> None:
        self._drop_server()
        if self._replies:
            self._replies.join()
        self._server = self._proxy.connect(*target)

    def _send(self, block: bytes) -> None:
        if not (server := self._server):
            raise ConnectionAbortedError
        self._proxy.unanswered_bytes += len(block)
        server.send(block)

    def _start_replies(self) -> None:
        if server := self._server:
            self._replies = _start_thread(lambda: self._carry_replies(server))

    def _carry_replies(self, server: Connection) -> None:
        try:
            while block := server.receive(timeout_s=math.inf):
                self._greeting = self._greeting or block[:GREETING_BYTES]
                self._proxy.count_received(len(block))
                self._client.sendall(block)
            if server is self._server:
                self._client.shutdown(socket.SHUT_WR)
        except (TransferError, OpecdError) as error:
            if server is self._server:
                self._note(error)
                self.abort()
        except _CLOSED:
            pass  # what the program wrote before it closed its end is still being delivered

    def _fail(self, error: TransferError | OpecdError) -> None:
        """Abort without an error page, which a program could mistake for the server's reply."""
        was_aborted = self._replies and not self._server
        if not was_aborted:
            self._note(error)
        if self._replies and type(error) is TemporaryFailure:
            self._replies.join(THREAD_END_WAIT_S)  # a server that hangs up may first say why
        self.abort()

    def _note(self, error: TransferError | OpecdError) -> None:
        # Many servers reset a connection once they have answered, and nothing is lost by that.
        harmless = self._greeting and not isinstance(error, PathFailure | Stalled)
        self._proxy.note(error, unnoticed=not (self._awaits_reply or harmless))

    def _drop_server(self) -> None:
        server, self._server = self._server, None
        if server:
            server.close()


def _start_thread(work: Callable[[], None]) -> threading.Thread:
    thread = threading.Thread(target=work, name="proxy", daemon=True)
    thread.start()
    return thread


def _read_request(reader: BufferedReader) -> tuple[Target, bytes] | None:
    """Where the next request goes, and its head as the server expects it; no head for CONNECT."""
    if not (first := reader.readline(HEAD_BYTES_MAX)):
        return None
    if not (request := _REQUEST_LINE.fullmatch(first)):
        raise TemporaryFailure("it does not speak HTTP to the proxy; give it a port with `forward`")
    method, url, version = request.groups()
    fields = b"".join(line for line in _fields(reader) if not line.lower().startswith(b"proxy-"))
    if method == b"CONNECT":
        return _target(url, 443), b""
    if not (parts := _HTTP_URL.fullmatch(url)):
        raise TemporaryFailure("for anything but http:// it must ask for a tunnel, as curl -p does")
    return _target(parts[1], 80), b"%s /%s %s\r\n%s" % (method, parts[2], version, fields)


def _target(authority: bytes, usual_port: int) -> Target:
    with suppress(ValueError):
        parts = urlsplit(f"//{authority.decode('ascii')}")
        if (host := parts.hostname) and host.isprintable() and host.encode("idna"):
            return host, parts.port or usual_port
    raise TemporaryFailure("it asked the proxy for a malformed host or port")


def _fields(reader: BufferedReader) -> Iterator[bytes]:
    """The header lines, including the empty line that ends them."""
    left_bytes = HEAD_BYTES_MAX
    while (line := reader.readline(left_bytes)).endswith(b"\n"):
        yield line
        if not line.strip():
            return
        left_bytes -= len(line)
    raise TemporaryFailure("it sent the proxy a request that is cut short or too long")


def _body(reader: BufferedReader, head: bytes) -> Iterator[bytes]:
    """The body, unchanged. It is parsed only to find where the next request begins."""
    if re.search(rb"(?im)^transfer-encoding:.*chunked", head):
        while size := re.match(rb"[0-9A-Fa-f]{1,15}", line := reader.readline(HEAD_BYTES_MAX)):
            yield line
            if not (size_bytes := int(size[0], 16)):
                yield from _fields(reader)
                return
            yield from _blocks(reader, size_bytes + len(b"\r\n"))
    else:
        yield from _blocks(reader, _stated_bytes(head))


def _stated_bytes(head: bytes) -> int:
    length = re.search(rb"(?im)^content-length:[ \t]*([0-9]{1,18})", head)
    return int(length[1]) if length else 0


def _blocks(reader: BufferedReader, size_bytes: float) -> Iterator[bytes]:
    while size_bytes and (block := reader.read1(int(min(size_bytes, BLOCK_BYTES)))):
        size_bytes -= len(block)
        yield block
