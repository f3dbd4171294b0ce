"""The bytes of HTTP/1.1, for a client. Nothing here touches a socket.

A general parser would take more processor time than all the rest of a small upload.
"""

import re
from collections.abc import Callable, Iterator, Mapping
from functools import lru_cache
from typing import NamedTuple

HEAD_BYTES_MAX = 65_536
INTERIM_REPLIES_MAX = 100

_NAME = r"[A-Za-z0-9!#$%&'*+.^_`|~-]+"
_REQUEST_LINE = re.compile(r"[A-Z]+ [!-~]+ HTTP/1\.1")
_STATUS_LINE = re.compile(r"HTTP/1\.([0-9]) ([1-9][0-9]{2})(?:[ \t\r\n]|$)")
_FIELD = re.compile(rf"({_NAME}):(.*)")
_VISIBLE = b"\t" + bytes(range(0x20, 0x7F))
_END_OF_HEAD = re.compile(rb"\n\r?\n")
_END_OF_LINE = re.compile(rb"\n")
_FOLD = re.compile(r"\r?\n[ \t]+")
_CHUNK_SIZE = re.compile(rb"([0-9A-Fa-f]{1,15})[ \t]*(;.*)?")


class Malformed(Exception):
    """What arrived is not HTTP."""


class Ended(Exception):
    """The stream ended before the reply did."""


class Head(NamedTuple):
    status: int
    headers: dict[str, str]  # lower-case names; repeated fields are joined by commas
    has_body: bool
    keeps_alive: bool


def format_request(method: str, target: str, fields: Mapping[str, str]) -> bytes:
    """Raises ValueError if a value has a character that would allow header injection."""
    start = f"{method} {target} HTTP/1.1"
    request = "\r\n".join((start, *map(": ".join, fields.items()), "\r\n")).encode("ascii")
    line_ends = b"\r\n" * (len(fields) + 2)
    if not _REQUEST_LINE.fullmatch(start) or request.translate(None, _VISIBLE) != line_ends:
        raise ValueError("a forbidden character")
    return request


class ReplyReader:
    """The replies on one connection. `receive` gives more bytes, or none at the stream's end."""

    def __init__(self) -> None:
        self.unread = b""

    def head(self, method: str, receive: Callable[[], bytes], final: bool = True) -> Head:
        """Read the next reply's head. If `receive` raises, a later call resumes the reading."""
        for _ in range(INTERIM_REPLIES_MAX):
            text = self._until(_END_OF_HEAD, receive, b"HTTP/1.").decode("latin-1")
            head = _parse_head(method, text)
            if head.status >= 200 or not final:
                return head
        raise Malformed

    def body(self, head: Head, receive: Callable[[], bytes]) -> Iterator[bytes]:
        if not head.has_body:
            return
        if coding := head.headers.get("transfer-encoding"):
            if coding.lower() != "chunked":
                raise Malformed
            yield from self._chunks(receive)
        elif length := head.headers.get("content-length"):
            yield from self._exactly(int(length), receive)
        else:
            while block := self.unread or receive():
                self.unread = b""
                yield block

    def _chunks(self, receive: Callable[[], bytes]) -> Iterator[bytes]:
        while True:
            if not (size := _CHUNK_SIZE.fullmatch(self._line(receive))):
                raise Malformed
            if not (size_bytes := int(size[1], 16)):
                break
            yield from self._exactly(size_bytes, receive)
            if self._line(receive):
                raise Malformed
        trailer_bytes = 0
        while trailer := self._line(receive):
            if (trailer_bytes := trailer_bytes + len(trailer)) > HEAD_BYTES_MAX:
                raise Malformed

    def _exactly(self, size_bytes: int, receive: Callable[[], bytes]) -> Iterator[bytes]:
        while size_bytes:
            if not (data := self.unread or receive()):
                raise Ended
            block, self.unread = data[:size_bytes], data[size_bytes:]
            size_bytes -= len(block)
            yield block

    def _line(self, receive: Callable[[], bytes]) -> bytes:
        return self._until(_END_OF_LINE, receive).removesuffix(b"\r")

    def _until(
        self, end: re.Pattern[bytes], receive: Callable[[], bytes], start: bytes = b""
    ) -> bytes:
        while not (found := end.search(self.unread)):
            if len(self.unread) > HEAD_BYTES_MAX or not start.startswith(self.unread[: len(start)]):
                raise Malformed
            if not (data := receive()):
                raise Ended
            self.unread += data
        taken, self.unread = self.unread[: found.start()], self.unread[found.end() :]
        return taken


def _parse_head(method: str, text: str) -> Head:
    if "\n " in text or "\n\t" in text:
        text = _FOLD.sub(" ", text)
    first, *lines = text.split("\n")
    if not (start := _STATUS_LINE.match(first)):
        raise Malformed
    fields = list(map(_parse_field, lines))
    headers = dict(fields)
    if len(headers) < len(fields):
        headers = _with_repeats(fields)
    length = headers.get("content-length", "0")
    if not (length.isascii() and length.isdigit() and len(length) < 20):
        raise Malformed
    status = int(start[2])
    chunked = "transfer-encoding" in headers
    empty = length == "0" and "content-length" in headers and not chunked
    has_body = not (empty or method == "HEAD" or status in (204, 304))
    unbounded = has_body and not (chunked or "content-length" in headers)
    closes = unbounded or start[1] == "0" or "close" in headers.get("connection", "").lower()
    return Head(status, headers, has_body, not closes)


@lru_cache(maxsize=32)  # most lines are the same in every reply
def _parse_field(line: str) -> tuple[str, str]:
    if not (field := _FIELD.match(line)):
        raise Malformed
    return field[1].lower(), field[2].strip(" \t\r")


def _with_repeats(fields: list[tuple[str, str]]) -> dict[str, str]:
    values: dict[str, dict[str, None]] = {}
    for name, value in fields:
        values.setdefault(name, {})[value] = None
    return {name: ", ".join(distinct) for name, distinct in values.items()}
