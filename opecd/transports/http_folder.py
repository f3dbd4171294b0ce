"""Files under a URL: the requests that WebDAV and plain PUT share."""

import base64
import hashlib
import re
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from urllib.parse import quote

from opecd.model.failures import PermanentFailure, TemporaryFailure, TransferError
from opecd.model.jobs import Job, Notes
from opecd.net.http.client import Body, HttpClient
from opecd.net.http.content_types import content_type
from opecd.net.http.replies import Reply
from opecd.transports.comparison import Digest, Stored
from opecd.transports.optional import with_last_look
from opecd.transports.refusals import maybe_the_name
from opecd.units import format_size

MISSING = (404, 410)
TOO_LARGE = 413
# The statuses with which servers reject a name that they or their file system cannot store.
NAME_REFUSALS = (400, 403, 404, 405, 406, 409, 414, 415, 422, 500)
# How long a server's size limit is remembered on a metered link. Its owner may raise it.
LIMIT_BELIEVED_S = 86400
# Nextcloud refuses the whole request for a date within the first day of 1970.
_DATES_WALL_S = range(86401, 2**32)
# A compressed reply would have another length, or none.
AS_STORED = {"Accept-Encoding": "identity", "Cache-Control": "no-cache"}
_CHECKSUM_HEADERS = {"content-md5": "md5=", "repr-digest": "", "digest": "", "oc-checksum": ""}
_NEEDS_QUOTING = re.compile(r"[^A-Za-z0-9._/-]")  # far quicker to ask than `quote` is to call
_CHECKSUM = re.compile(r"\b(md5|sha-?(?:1|256|512))[=:]+([A-Za-z0-9+/]+=*)", re.IGNORECASE)


class HttpFolder(HttpClient):
    _ignores_ranges = False

    def target(self, name: str) -> str:
        return f"{self.path.rstrip('/')}/{quote(name) if _NEEDS_QUOTING.search(name) else name}"

    def put(
        self,
        name: str,
        job: Job,
        headers: Mapping[str, str] | None = None,
        last_look: Callable[[], None] | None = None,
    ) -> Reply:
        blocks = job.stream(0, job.size_bytes)
        if last_look:
            blocks = with_last_look(blocks, job.size_bytes, last_look)
        body = Body(blocks, job.size_bytes)
        return self.request("PUT", self.target(name), {**self.typed(job), **(headers or {})}, body)

    def typed(self, job: Job) -> dict[str, str]:
        configured = "content-type" in self.fixed_headers
        return {} if configured else {"Content-Type": content_type(job.name)}

    def head(self, name: str) -> Reply:
        return self.request("HEAD", self.target(name), AS_STORED)

    def delete(self, name: str) -> Reply:
        reply = self.request("DELETE", self.target(name))
        if reply.is_web_page and self.head(name).is_web_page:  # a login page says 200 to everything
            raise TemporaryFailure(str(reply.failure()))
        return reply

    def stored(self, name: str, head: Reply) -> Stored | None:
        """The file that a reply to HEAD shows."""
        if head.status in NAME_REFUSALS and head.status not in MISSING:
            raise refusal(head)
        if (size_bytes := size_in(head)) is None:
            return None
        read, date = partial(self.read_part, name), partial(head.date_s, "last-modified")
        return Stored(size_bytes, read, date, partial(_digest, head), streams=True)

    def read_part(self, name: str, offset: int, length: int) -> Iterable[bytes] | None:
        if offset and self._ignores_ranges:
            return None
        span = f"{offset}-{offset + length - 1}"
        reply, blocks = self.open("GET", self.target(name), AS_STORED | {"Range": f"bytes={span}"})
        if reply.status == 206 and f" {offset}-" in reply.headers.get("content-range", ""):
            return blocks
        if reply.status == 200:
            self._ignores_ranges |= reply.number("content-length") != length
            if not offset:
                return self._first(length, blocks)
        self.close()
        reply.expect(200, 206, 403, 405, 416, 501, *MISSING)
        return () if reply.status == 416 else None

    def _first(self, length: int, blocks: Iterator[bytes]) -> Iterator[bytes]:
        for block in blocks:
            yield block[:length]
            length -= len(block)
            if length < 0 or (length == 0 and self._ignores_ranges):
                self.close()
                return


def size_in(reply: Reply) -> int | None:
    """The size in a reply to HEAD; None if there is no such file."""
    if reply.status in MISSING:
        return None
    size = reply.expect(200).number("content-length")
    if size is None and reply.is_web_page:
        raise reply.failure()
    if size is None:
        raise PermanentFailure(
            f"{reply.origin} does not report sizes, so an upload cannot be confirmed"
        )
    return size


def refusal(reply: Reply) -> TransferError:
    """The failure of a request that named a file."""
    return maybe_the_name(reply.failure()) if reply.status in NAME_REFUSALS else reply.failure()


def dated(job: Job) -> dict[str, str]:
    """Headers that set the file's date: Date for nginx, X-OC-Mtime for Nextcloud and rclone."""
    wall_s = int(job.particulars.modified_wall_s or 0)
    if wall_s not in _DATES_WALL_S:
        return {}
    weekday, month, day, clock, year = time.asctime(time.gmtime(wall_s)).split()  # in English
    return {"Date": f"{weekday}, {day:0>2} {month} {year} {clock} GMT", "X-OC-Mtime": str(wall_s)}


def note_too_large(notes: Notes, size_bytes: int) -> None:
    notes["too_large"] = [size_bytes, time.time()]


def check_not_too_large(notes: Notes, size_bytes: int, metered: bool) -> None:
    """On a metered link, refuse a size that the server has refused lately.

    Some servers read the whole body before they refuse it, and those bytes are paid for.
    """
    refused_bytes, at_wall_s = notes.get("too_large", (0, 0))
    if (
        metered
        and 0 < refused_bytes <= size_bytes
        and 0 <= time.time() - at_wall_s < LIMIT_BELIEVED_S
    ):
        raise too_large(refused_bytes)


def too_large(size_bytes: int) -> TransferError:
    return PermanentFailure(
        f"the server refuses a request of {format_size(size_bytes)} (413) and takes no smaller "
        "chunks; raise its limit (nginx: client_max_body_size; Apache: LimitRequestBody), "
        "or use SFTP, tus or S3"
    )


def _digest(head: Reply) -> Digest | None:
    if head.headers.keys().isdisjoint(_CHECKSUM_HEADERS):
        return None
    claims = (
        f"{prefix}{head.headers[header]}"
        for header, prefix in _CHECKSUM_HEADERS.items()
        if header in head.headers
    )
    for name, text in _CHECKSUM.findall(" ".join(claims)):
        algorithm = name.lower().replace("-", "")
        size = hashlib.new(algorithm, usedforsecurity=False).digest_size
        with suppress(ValueError):
            value = bytes.fromhex(text) if len(text) == 2 * size else base64.b64decode(text)
            if len(value) == size:
                return Digest(algorithm, value)
    return None
