"""The ways in which a WebDAV server may take a file in chunks. None of them is standard."""

import re
from abc import ABC, abstractmethod
from typing import Any, ClassVar
from urllib.parse import quote
from xml.etree.ElementTree import XMLPullParser

from opecd.config.model import Destination
from opecd.model.failures import TemporaryFailure
from opecd.model.jobs import Job
from opecd.net.http.client import Body
from opecd.net.http.replies import XML_ERRORS, Reply, whole_number
from opecd.transports.http_folder import MISSING, HttpFolder, dated, size_in
from opecd.transports.webdav.client import length_in, properties_query

MIB = 1024 * 1024
_NEXTCLOUD_PATH = re.compile(r"(.*/remote\.php)/(?:dav/files/([^/]+)|webdav)(?:/|\Z)")
_LIST_BYTES_MAX = 10_000_000


class Chunks(ABC):
    """One file's chunked upload to its temporary name."""

    key: ClassVar[str]  # in the server's notes
    keeps_cut_chunk: ClassVar[bool] = False
    any_size: ClassVar[bool] = True  # chunks may vary in size, to suit the link's speed

    def __init__(self, http: HttpFolder, destination: Destination, job: Job, name: str) -> None:
        self._http = http
        self._job = job
        self._name = name

    @staticmethod
    @abstractmethod
    def bytes_max(size_bytes: int, chosen_bytes: int | None) -> int:
        """The largest chunk for a file of this size, given the user's `chunk_size`."""

    def is_offered(self) -> bool:
        """Whether the server may support this method, so that a probe is worthwhile."""
        return True

    def kept_bytes(self, staged_bytes: int) -> int:
        """How much the server has, given how much of the temporary file is good."""
        return staged_bytes

    def begin(self) -> Reply:
        headers = self._http.typed(self._job)
        return self._http.request("PUT", self._http.target(self._name), headers)

    @abstractmethod
    def put(self, offset: int, length: int) -> Reply: ...

    def has_reached(self, size_bytes: int) -> bool:
        """Check the size after each chunk. A server that ignores offsets still reports success."""
        return (size_in(self._http.head(self._name)) or 0) >= size_bytes

    def finish(self) -> Reply | None:
        return None

    def abandon(self) -> None:  # noqa: B027
        """Remove whatever there is besides the temporary file."""

    def _body(self, offset: int, length: int) -> Body:
        return Body(self._job.stream(offset, length), length)


class RangedPut(Chunks):
    """PUT with Content-Range, as in Apache, which keeps the bytes of an interrupted chunk."""

    key = "range"
    keeps_cut_chunk = True

    @staticmethod
    def bytes_max(size_bytes: int, chosen_bytes: int | None) -> int:
        # A proxy may hold a chunk back until it is whole, so none is over a tenth of the file.
        return chosen_bytes or min(max(size_bytes // 10, MIB), 64 * MIB)

    def put(self, offset: int, length: int) -> Reply:
        span = f"bytes {offset}-{offset + length - 1}/{self._job.size_bytes}"
        headers = {"Content-Range": span, **self._http.typed(self._job), **dated(self._job)}
        target = self._http.target(self._name)
        return self._http.request("PUT", target, headers, self._body(offset, length))


class PartialUpdate(Chunks):
    """PATCH with X-Update-Range, as in sabre/dav's PartialUpdate plugin."""

    key = "patch"

    @staticmethod
    def bytes_max(size_bytes: int, chosen_bytes: int | None) -> int:
        return chosen_bytes or min(max(size_bytes // 10, MIB), 5 * MIB)

    def is_offered(self) -> bool:
        reply = self._http.request("OPTIONS", self._http.target(self._name))
        if reply.status > 501:
            raise reply.failure()
        return "sabredav-partialupdate" in reply.headers.get("dav", "")

    def put(self, offset: int, length: int) -> Reply:
        headers = {
            "Content-Type": "application/x-sabredav-partialupdate",
            "X-Update-Range": f"bytes={offset}-{offset + length - 1}",
            **dated(self._job),
        }
        target = self._http.target(self._name)
        return self._http.request("PATCH", target, headers, self._body(offset, length))


class NextcloudChunks(Chunks):
    """Numbered chunks in a folder of their own, which the server then joins."""

    key = "chunks"
    any_size = False
    CHUNKS_MAX = 10_000

    def __init__(self, http: HttpFolder, destination: Destination, job: Job, name: str) -> None:
        super().__init__(http, destination, job, name)
        found = _NEXTCLOUD_PATH.match(http.path)
        user = found and (found[2] or quote(destination.user or "", safe=""))
        self._folder = f"{found[1]}/dav/uploads/{user}/opecd-{job.token}" if found and user else ""
        self._headers = {
            "Destination": http.origin + http.target(name),
            "OC-Total-Length": str(job.size_bytes),
        }
        self._chunks = 0

    @staticmethod
    def bytes_max(size_bytes: int, chosen_bytes: int | None) -> int:
        # Nextcloud needs chunks of at least 5 MiB when it stores to S3.
        return max(chosen_bytes or 5 * MIB, -(-size_bytes // NextcloudChunks.CHUNKS_MAX))

    def is_offered(self) -> bool:
        return bool(self._folder)

    def kept_bytes(self, staged_bytes: int) -> int:
        """Chunks cannot be read back, so their sizes must do until they are joined."""
        sizes = self._chunk_sizes()
        self._chunks = next(count for count in range(len(sizes) + 1) if count + 1 not in sizes)
        kept_bytes = sum(sizes.values())
        return (
            kept_bytes if self._chunks == len(sizes) and kept_bytes <= self._job.size_bytes else 0
        )

    def begin(self) -> Reply:
        self._chunks = 0
        reply = self._http.request("MKCOL", self._folder, self._headers)
        if reply.status == 405:
            self.abandon()
            reply = self._http.request("MKCOL", self._folder, self._headers)
        return reply

    def put(self, offset: int, length: int) -> Reply:
        target = f"{self._folder}/{self._chunks + 1:05}"
        reply = self._http.request("PUT", target, self._headers, self._body(offset, length))
        if reply.status in MISSING:
            raise TemporaryFailure("the server has dropped the chunks")
        self._chunks += reply.status < 300
        return reply

    def has_reached(self, size_bytes: int) -> bool:
        return True

    def finish(self) -> Reply:
        headers = self._headers | dated(self._job)
        joined = f"{self._folder}/.file"
        return self._http.request("MOVE", joined, headers, work_bytes=self._job.size_bytes)

    def abandon(self) -> None:
        if self._folder:
            self._http.request("DELETE", self._folder).expect(200, 204, 403, 405, *MISSING)

    def _chunk_sizes(self) -> dict[int, int]:
        reply, blocks = self._http.open("PROPFIND", self._folder, *properties_query(depth=1))
        listed = reply.expect(207, 403, 405, *MISSING).status == 207
        # Ten thousand chunks make a long list, so each entry is dropped once it has been read.
        sizes: dict[int, int] = {}
        parser: Any = XMLPullParser()
        read_bytes = 0
        try:
            for block in blocks if listed else ():
                if (read_bytes := read_bytes + len(block)) > _LIST_BYTES_MAX:
                    raise TemporaryFailure("the server's list of chunks does not end")
                parser.feed(block)
                for entry in (e for _, e in parser.read_events() if e.tag == "{DAV:}response"):
                    number = whole_number(entry.findtext("{*}href", "").rpartition("/")[2])
                    if number and (length := length_in(entry)) is not None:
                        sizes[number] = length
                    entry.clear()
        except XML_ERRORS:
            raise TemporaryFailure("the server's list of chunks is malformed") from None
        return sizes


# In the order in which they are tried.
WAYS = {way.key: way for way in (NextcloudChunks, RangedPut, PartialUpdate)}
