"""HTTP/1.1 to one configured origin. It follows no redirect and uses no proxy."""

import base64
import re
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import NamedTuple
from urllib.parse import quote, urlsplit

from opecd import __version__
from opecd.config.model import Destination
from opecd.model.failures import AccessRefused, TemporaryFailure
from opecd.net.credentials import reveal
from opecd.net.http.digest import Challenge
from opecd.net.http.exchange import NO_BLOCKS, Exchange, HungUp, RequestDropped, StrayBytes
from opecd.net.http.framing import Head, format_request
from opecd.net.http.replies import Reply
from opecd.net.line import Line
from opecd.text import excerpt

REPLY_BYTES_MAX = 262_144
# A server may scan or forward a file before it answers, and giving up would waste the body. So a
# write waits this many extra timeouts, plus the time to process its bytes at this rate.
GRACE_TIMEOUTS = 5
SERVER_BYTES_A_SECOND = 2_000_000
_WRITES = ("POST", "PUT", "PATCH", "MOVE")
_SAFE_TO_REPEAT = ("HEAD", "GET", "OPTIONS", "PROPFIND", "MKCOL", "DELETE", "PUT")
# From this size on, send "Expect: 100-continue". The round trip costs less than a refused body.
ASK_FIRST_BYTES = 8_000_000
# Servers let a digest challenge lapse after some minutes, and refuse a body only after taking it.
CHALLENGE_FRESH_S = 30.0
# Secrets shorter than this would blank out ordinary words.
SECRET_LENGTH_MIN = 4
_STRAY_PERCENT = re.compile("%(?![0-9A-Fa-f]{2})")

# Origins that have asked for digest authentication, and so are not sent the password again. The
# value is the latest challenge, for a connection that cannot get one of its own.
_wanting_digest: dict[str, Challenge] = {}
# Origins that have answered "Expect: 100-continue" with 417.
_refusing_expect: set[str] = set()


class Body(NamedTuple):
    blocks: Iterable[bytes]  # an iterator is never sent twice; a list may be
    size_bytes: int


class Pair(NamedTuple):
    reply: Reply
    # A server may handle both requests at once, so the HEAD can show the state before the first.
    head: Reply | None = None
    dropped: bool = False  # the HEAD is missing by the server's fault


class HttpClient:
    def __init__(self, destination: Destination, line: Line, url: str) -> None:
        parts = urlsplit(url)
        self.secure = parts.scheme == "https"
        self.host = (parts.hostname or "").encode("idna").decode()
        usual_port = 443 if self.secure else 80
        port = parts.port or usual_port
        self.authority = f"[{self.host}]" if ":" in self.host else self.host
        if port != usual_port:
            self.authority += f":{port}"
        self.origin = f"{parts.scheme}://{self.authority}"
        # Escapes in the configured URL are kept; spaces and accents in it are escaped.
        self.path = quote(_STRAY_PERCENT.sub("%25", parts.path), safe="/%:@!$&'()*+,;=") or "/"
        self._destination = destination
        self._secrets: list[str] = []
        self._login: tuple[str, str] | None = None
        self._challenge: Challenge | None = None
        self._refusal: Reply | None = None
        self.fixed_headers = self._configured_headers()
        self._exchange = Exchange(destination, line, self.host, port, self.secure)

    def request(
        self,
        method: str,
        target: str,
        headers: Mapping[str, str] | None = None,
        body: Body | None = None,
        work_bytes: int = 0,
    ) -> Reply:
        """Send a request and read its reply, up to REPLY_BYTES_MAX."""
        reply = _filled(*self.open(method, target, headers, body, work_bytes))
        if reply.status == 412 and method in ("POST", "PUT"):
            self.close()  # a server that has left a body unread may hang up without saying so
        return reply

    def open(
        self,
        method: str,
        target: str,
        headers: Mapping[str, str] | None = None,
        body: Body | None = None,
        work_bytes: int = 0,
    ) -> tuple[Reply, Iterator[bytes]]:
        """Send a request; return the reply's head, and its body to be read or dropped.

        `work_bytes` is what the server must handle beyond the body, as when it joins chunks.
        """
        if self._refusal:  # every further request would count towards a ban
            raise self._refusal.failure()
        fields = self._fields(headers) | _framing(method, body)
        repeatable = not (body and hasattr(body.blocks, "__next__"))
        if not repeatable and self._needs_challenge():
            self._challenge = None
            asked = _filled(*self._send("OPTIONS", target, self.fixed_headers))
            if not self._take_challenge(asked):
                self._challenge = _wanting_digest.get(self.origin)
        try:
            reply, blocks = self._send(method, target, fields, body, work_bytes)
        except (StrayBytes, HungUp):
            if not repeatable or method not in _SAFE_TO_REPEAT or "if-none-match" in fields:
                raise
            reply, blocks = self._send(method, target, fields, body, work_bytes)
        answered = self._challenge is not None
        if reply.status == 401 and self._take_challenge(reply):
            if repeatable:
                _filled(reply, blocks)
                reply, blocks = self._send(method, target, fields, body, work_bytes)
            elif not answered or "stale=true" in reply.headers["www-authenticate"].lower():
                raise TemporaryFailure(f"{self.origin} asks for digest authentication")
        if reply.status == 401 and method != "OPTIONS":
            self._refusal = reply
        return reply, blocks

    @property
    def wants_digest(self) -> bool:
        return self.origin in _wanting_digest

    @property
    def may_pair(self) -> bool:
        return self._exchange.is_kept and not (self.wants_digest or self._refusal)

    def request_pair(
        self,
        method: str,
        target: str,
        headers: Mapping[str, str],
        head_target: str,
        head_headers: Mapping[str, str],
        body: Body | None = None,
    ) -> Pair:
        """Pipeline a request and a HEAD. Use this only if `may_pair` is true."""
        behind = _formatted("HEAD", head_target, self._fields(head_headers))
        fields = self._fields(headers) | _framing(method, body)
        reply = _filled(*self._send(method, target, fields, body, head_behind=behind))
        if reply.status == 401:
            if not body and self._take_challenge(reply):
                return Pair(self.request(method, target, headers))
            self._refusal = reply
            return Pair(reply)
        if body and reply.status >= 300:  # the server may have read neither the body nor the HEAD
            return Pair(reply)
        try:
            head = self._exchange.owed_head()
        except RequestDropped:
            return Pair(reply, dropped=True)
        return Pair(reply, head and self._reply("HEAD", head_target, head, cut_short=False))

    def take_headers(self, wanted: Callable[[str], bool]) -> dict[str, str]:
        """Stop sending the fixed headers with these names on every request, and return them."""
        names = list(filter(wanted, self.fixed_headers))
        return {name: self.fixed_headers.pop(name) for name in names}

    def hide(self, secret: str) -> str:
        """Keep a secret out of every message that quotes the server."""
        self._secrets += [
            word for word in (secret, *secret.split()[1:]) if len(word) >= SECRET_LENGTH_MIN
        ]
        return secret

    def redact(self, message: str) -> str:
        for secret in self._secrets:
            message = message.replace(secret, "[secret]")
        return excerpt(message)

    def close(self) -> None:
        self._exchange.close()

    def _configured_headers(self) -> dict[str, str]:
        destination = self._destination
        headers = {"host": self.authority, "user-agent": f"opecd/{__version__}"}
        if destination.user:
            password = self.hide(reveal(destination.password)) if destination.password else ""
            self._login = (destination.user, password)
            pair = f"{destination.user}:{password}".encode(errors="surrogateescape")
            headers["authorization"] = self.hide(f"Basic {base64.b64encode(pair).decode()}")
        for name, secret in destination.headers.items():
            headers[name.lower()] = self.hide(reveal(secret).strip())
        return headers

    def _fields(self, headers: Mapping[str, str] | None) -> dict[str, str]:
        return self.fixed_headers | {name.lower(): value for name, value in (headers or {}).items()}

    def _send(
        self,
        method: str,
        target: str,
        fields: Mapping[str, str],
        body: Body | None = None,
        work_bytes: int = 0,
        head_behind: bytes = b"",
    ) -> tuple[Reply, Iterator[bytes]]:
        if self._login and self.origin in _wanting_digest:
            fields = {name: value for name, value in fields.items() if name != "authorization"}
            if self._challenge:
                fields["authorization"] = self._challenge.answer(*self._login, method, target)
        blocks, size_bytes = body or ((), 0)
        large = method == "PUT" and size_bytes >= ASK_FIRST_BYTES
        if asks_first := large and self.origin not in _refusing_expect:
            fields = {**fields, "expect": "100-continue"}
        grace_s = 0.0
        if method in _WRITES:
            work_s = (size_bytes + work_bytes) // SERVER_BYTES_A_SECOND
            grace_s = GRACE_TIMEOUTS * self._destination.timeout_s + work_s
        request = _formatted(method, target, fields)
        if not size_bytes:
            request += head_behind
        elif head_behind:
            blocks = _followed_by(head_behind, blocks, size_bytes)
        head, content, cut_short = self._exchange.ask(
            method, request, blocks, grace_s, asks_first, bool(head_behind)
        )
        if asks_first and head.status == 417:
            _refusing_expect.add(self.origin)
            raise TemporaryFailure(f"{self.origin} cannot be asked before a body is sent")
        return self._reply(method, target, head, cut_short), content

    def _reply(self, method: str, target: str, head: Head, cut_short: bool) -> Reply:
        return Reply(
            method, self.origin, head.status, head.headers, cut_short, self.redact, target=target
        )

    def _needs_challenge(self) -> bool:
        if not self._login or self.origin not in _wanting_digest:
            return False
        return not self._challenge or time.monotonic() > self._challenge.given_s + CHALLENGE_FRESH_S

    def _take_challenge(self, reply: Reply) -> bool:
        """Whether the reply asks for a kind of login that is worth another try."""
        if not self._login or reply.status != 401:
            return False
        asked = reply.headers.get("www-authenticate", "")
        self._challenge = Challenge.find(asked)
        if self._challenge:
            _wanting_digest[self.origin] = self._challenge
        elif asked.lower().startswith("basic"):
            _wanting_digest.pop(self.origin, None)
        return self._challenge is not None


def _framing(method: str, body: Body | None) -> dict[str, str]:
    if body or method in ("POST", "PUT", "PATCH"):
        return {"content-length": str(body.size_bytes if body else 0)}
    return {}


def _followed_by(ending: bytes, blocks: Iterable[bytes], size_bytes: int) -> Iterator[bytes]:
    """The ending is joined to the last block, so that it needs no packet of its own."""
    for block in blocks:
        size_bytes -= len(block)
        yield block if size_bytes else block + ending


def _formatted(method: str, target: str, fields: Mapping[str, str]) -> bytes:
    try:
        return format_request(method, target, fields)
    except ValueError:
        raise AccessRefused("a header or credential holds a forbidden character") from None


def _filled(reply: Reply, blocks: Iterator[bytes]) -> Reply:
    """Read the body into the reply. If it is too long, the connection is not reused."""
    if blocks is NO_BLOCKS:
        return reply
    content = bytearray()
    for block in blocks:
        content += block
        if len(content) > REPLY_BYTES_MAX:
            break
    reply.content = bytes(content)
    return reply
