"""Sending requests and reading their replies, one at a time, over a keep-alive connection."""

import os
import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial
from typing import Protocol

from opecd.config.model import Destination
from opecd.model.failures import PathFailure, Stalled, TemporaryFailure, TransferError, Unreachable
from opecd.net.connection import connect
from opecd.net.http.framing import Ended, Head, Malformed, ReplyReader
from opecd.net.line import Line

# A reply that trickles in is given up on after this many of the destination's timeouts.
REPLY_TIMEOUTS_MAX = 20
# No server drops an idle connection this soon, so skip the system call that would check.
SURELY_OPEN_S = 0.05
# A server that does not know "Expect: 100-continue" says nothing, and gets the body after this.
CONSENT_WAIT_S = 1.0
# How long to wait for the reply to a pipelined HEAD. Some servers drop pipelined requests.
OWED_WAIT_S = 1.0
NO_BLOCKS: Iterator[bytes] = iter(())

# Servers that have sent a body after their reply to HEAD, as Swift's S3 gateway does.
_untidy_after_head: set[tuple[str, int]] = set()


class ByteStream(Protocol):
    """A connection, or TLS on top of one."""

    def send(self, data: bytes) -> None: ...

    def receive(self, timeout_s: float | None = None, grace_s: float = 0.0) -> bytes: ...

    def close(self) -> None: ...


class StrayBytes(TemporaryFailure):
    """A body sent after a reply to HEAD corrupted this reply. From now on we reconnect after HEAD."""


class HungUp(TemporaryFailure):
    """The server closed a connection that had been kept, and may never have seen the request."""


class RequestDropped(Exception):
    """The server did not answer a pipelined request."""


class Exchange:
    def __init__(
        self, destination: Destination, line: Line, host: str, port: int, secure: bool
    ) -> None:
        self._destination = destination
        self._line = line
        self._server = (host, port)
        self._secure = secure
        self._peer = f"{host}:{port}"
        self._stream: ByteStream | None = None
        self._reader = ReplyReader()
        self._reusable = self._after_head = self._owes_head = False
        self._asked_s = self._answered_s = self._grace_s = 0.0

    @property
    def is_kept(self) -> bool:
        """Whether the server has left the connection open after its last reply."""
        return bool(self._stream) and self._reusable

    def ask(
        self,
        method: str,
        request: bytes,
        blocks: Iterable[bytes],
        grace_s: float,
        asks_first: bool,
        owes_head: bool = False,
    ) -> tuple[Head, Iterator[bytes], bool]:
        """The reply's head and body, and whether it came before the request was complete.

        Once the server has taken the whole request, it gets `grace_s` beyond the timeout.
        With `owes_head`, these bytes end in a pipelined HEAD, whose reply `owed_head` reads.
        """
        before, stream = self._stream, self._fresh_stream()
        self._reusable, self._grace_s, self._owes_head = False, grace_s, owes_head
        try:
            early = self._ask_first(stream, method, request) if asks_first else None
            early = early or self._transmit(stream, method, b"" if asks_first else request, blocks)
            self._asked_s = time.monotonic()
            head = early or self._reader.head(method, self._receive)
        except Ended:
            kind = HungUp if stream is before else TemporaryFailure
            raise kind(f"{self._peer} hung up without a reply") from None
        except TemporaryFailure as failure:
            was_reset = stream is before and not isinstance(failure, Stalled)
            raise HungUp(str(failure)) if was_reset else failure from None
        except Malformed:
            if self._after_head:
                _untidy_after_head.add(self._server)
                raise StrayBytes(f"{self._peer} sent stray bytes after a reply") from None
            raise PathFailure(f"{self._peer} does not answer in HTTP") from None
        self._answered_s = time.monotonic()
        self._after_head = method == "HEAD"
        if not (head.has_body or early):
            self._reusable = head.keeps_alive
            return head, NO_BLOCKS, False
        return head, self._read_body(head, cut_short=bool(early)), bool(early)

    def owed_head(self) -> Head | None:
        """Read the reply to the pipelined HEAD. None if the connection has ended.

        Raises only RequestDropped. Any other failure is left for the next request to meet, so that
        the reply before this one is not lost with it.
        """
        stream, reusable, self._reusable = self._stream, self._reusable, False
        if not (stream and reusable):
            return None
        wait_s = OWED_WAIT_S + 2 * (self._answered_s - self._asked_s)
        try:
            head = self._reader.head("HEAD", partial(self._receive_within, wait_s))
        except (TimeoutError, Ended, Malformed, TemporaryFailure):
            raise RequestDropped from None
        except TransferError:
            return None
        self._reusable, self._after_head, self._owes_head = head.keeps_alive, True, False
        return head

    def close(self) -> None:
        if self._stream:
            self._stream.close()
            self._stream = None

    def _fresh_stream(self) -> ByteStream:
        if self._stream and self._reusable and not self._owes_head and self._is_quiet(self._stream):
            return self._stream
        self.close()
        self._reader, self._after_head, self._owes_head = ReplyReader(), False, False
        host, port = self._server
        destination = self._destination
        try:
            self._stream = plain = connect(
                self._line, host, port, destination.timeout_s, speaks_first=True
            )
        except PathFailure as failure:
            if (variable := _proxy_variable(self._secure)) and self._line.link.name != "lo":
                failure.args = (f"{failure}. opecd does not use the proxy in ${variable}",)
            raise
        if self._secure:
            from opecd.net.tls import TlsStream  # OpenSSL's TLS is slow to load

            self._stream = TlsStream(
                plain,
                host,
                destination.ca_file,
                destination.client_cert,
                destination.client_key,
                destination.server_cert,
            )
        return self._stream

    def _is_quiet(self, stream: ByteStream) -> bool:
        """Whether the server has neither hung up nor sent anything unasked."""
        unasked = self._reader.unread
        if not unasked and time.monotonic() - self._answered_s >= SURELY_OPEN_S:
            try:
                if not (unasked := stream.receive(0)):
                    return False
            except TimeoutError:
                pass
            except (TemporaryFailure, Unreachable):
                return False
        if unasked and self._after_head and not unasked.startswith(b"HTTP/"):
            _untidy_after_head.add(self._server)
        return not unasked and not (self._after_head and self._server in _untidy_after_head)

    def _ask_first(self, stream: ByteStream, method: str, request: bytes) -> Head | None:
        """Send only the headers, with "Expect: 100-continue". Return the refusal, if one comes."""
        stream.send(request)
        try:
            head = self._reader.head(method, lambda: stream.receive(CONSENT_WAIT_S), final=False)
        except TimeoutError:
            return None
        return head if head.status >= 200 else None

    def _transmit(
        self, stream: ByteStream, method: str, pending: bytes, blocks: Iterable[bytes]
    ) -> Head | None:
        """Send the request. If the server answers before the end, stop and return that answer."""
        try:
            for block in blocks:
                if not pending and (early := self._early_reply(stream, method)):
                    return early
                stream.send(pending + block if pending else block)
                pending = b""
            if pending:
                stream.send(pending)
        except (TemporaryFailure, Unreachable):
            # A server that refuses a body often says why, then hangs up.
            with suppress(TemporaryFailure, Unreachable, Ended):
                if early := self._early_reply(stream, method):
                    return early
            raise
        return None

    def _early_reply(self, stream: ByteStream, method: str) -> Head | None:
        try:
            return self._reader.head(method, lambda: stream.receive(0))
        except TimeoutError:
            return None

    def _receive(self) -> bytes:
        limit_s = REPLY_TIMEOUTS_MAX * self._destination.timeout_s + self._grace_s
        if not self._stream or time.monotonic() - self._asked_s > limit_s:
            raise TemporaryFailure(f"the reply from {self._peer} takes too long")
        return self._stream.receive(grace_s=self._grace_s)

    def _receive_within(self, wait_s: float) -> bytes:
        assert self._stream
        if (left_s := self._answered_s + wait_s - time.monotonic()) <= 0:
            raise TimeoutError
        return self._stream.receive(left_s)

    def _read_body(self, head: Head, cut_short: bool) -> Iterator[bytes]:
        try:
            yield from self._reader.body(head, self._receive)
        except (Ended, Malformed, TemporaryFailure):
            # The status of a refusal is worth having even if its explanation is cut off.
            if not cut_short:
                raise TemporaryFailure(f"the reply from {self._peer} broke off") from None
        else:
            self._reusable = head.keeps_alive and not cut_short


def _proxy_variable(secure: bool) -> str | None:
    """The proxy variable that is set, for an error message. opecd itself uses no proxy."""
    names = ("https_proxy", "all_proxy") if secure else ("http_proxy", "all_proxy", "https_proxy")
    return next(
        (name for lower in names for name in (lower, lower.upper()) if os.environ.get(name)), None
    )
