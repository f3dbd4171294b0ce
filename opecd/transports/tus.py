"""tus 1.0: resumes at whatever offset the server reports.

An upload's `path` is a path on the configured server, or a whole HTTPS URL if that server has
handed the upload to another host, as Cloudflare Stream does. Such a host gets no credentials.
"""

import base64
import re
import time
from collections.abc import Generator, Mapping
from dataclasses import replace
from functools import partial
from urllib.parse import SplitResult, quote, urljoin, urlsplit

from opecd.config.model import Destination
from opecd.model.failures import PermanentFailure, TemporaryFailure, TransferError
from opecd.model.jobs import BLOCK_BYTES, Checkpoint, Job, Notes, Sending
from opecd.names import PROBE_NAME, name_beside, spellings
from opecd.net.http.client import Body, HttpClient
from opecd.net.http.content_types import content_type
from opecd.net.http.replies import Reply
from opecd.net.line import Line
from opecd.transports.base import Examination, Transport
from opecd.transports.comparison import digest_of
from opecd.transports.optional import attempt

VERSION = {"Tus-Resumable": "1.0.0"}
BYTES_TYPE = {"Content-Type": "application/offset+octet-stream"}
# A chunk is sized to take this long. That hides the pause between requests, and wastes little when
# a proxy or a checksum discards an interrupted request.
CHUNK_S = 5.0
CHUNK_BYTES_FIRST = 1024 * 1024
CHUNK_BYTES_MIN = 64 * 1024
CHUNK_BYTES_MAX = 256 * 1024 * 1024
CHUNK_GROWTH_MAX = 8
# The largest file that `one_request` sends with its creation. If that request is cut, all of it is
# lost, because only the reply gives the upload's URL.
ONE_REQUEST_BYTES_MAX = 64 * 1024
PROBE_BYTES = 1000
# From this size on, asking for the offset once more costs under 1% of the file.
ASK_AGAIN_BYTES_MIN = 100_000
_GONE = (403, 404, 410)
# Statuses that do not show that finishing the upload failed. The server's own reply may have been
# lost, or the server may still be busy with an earlier request.
_NOT_ABOUT_FINISHING = (401, 408, 409, 423, 429, 502, 503, 504)
_SAYS_NOTHING = (302, 303, 307, 408, 429, 500, 502, 503, 504, 511)
_OFFERS = "offers"
# Supabase takes the name under this key of the metadata, and chunks of exactly this size.
_SUPABASE_KEY = "objectName"
SUPABASE_CHUNK_BYTES = 6 * 1024 * 1024
_PATH = re.compile(
    r"(?P<origin>https://(?:[a-z0-9._-]+|\[[0-9a-f:.]+\])(?::\d+)?)?(?P<target>/[!-~]*)"
)

# Pairs of a destination's URL and another origin to which it has handed an upload. They are not in
# the notes, because whoever can write in the state folder could then have files sent anywhere.
_named_origins: set[tuple[str, str]] = set()


class TusTransport(Transport):
    can_overwrite = False  # the server names each upload itself

    def __init__(self, destination: Destination, line: Line, notes: Notes) -> None:
        super().__init__(destination, line, notes)
        self._http = HttpClient(destination, line, destination.url)
        self._other: HttpClient | None = None
        paced_bytes = max(line.link.max_rate * CHUNK_S, CHUNK_BYTES_MIN)
        self._prescribed_bytes = _prescribed_bytes(destination)
        self._chunk_bytes = self._prescribed_bytes or int(min(CHUNK_BYTES_FIRST, paced_bytes))
        self._chunk_bytes_max = CHUNK_BYTES_MAX

    @classmethod
    def chunk_bytes(
        cls, destination: Destination, notes: Notes, size_bytes: int, confirmed_bytes: int
    ) -> int:
        """A server that prescribes a chunk size keeps only whole chunks."""
        return min(_prescribed_bytes(destination), size_bytes - confirmed_bytes)

    def send(self, job: Job) -> Sending:
        path = self._saved_path(job)
        found = self._ask_offset(path, job) if path else None
        if path and found is None and job.resume.get("finished"):
            return self._place(path)  # and whatever reads the uploads has taken it away
        if path and found and not _is_credible(found, job):
            attempt(partial(self._delete, path))
            found = None
        may_be_whole = bool(found and job.resume.get("last_begun"))
        if not path or found is None:
            path, found = self._create(job)
            if found != (job.size_bytes, True):
                may_be_whole = self._next_length(job, found[0]) == job.size_bytes - found[0]
                yield Checkpoint(found[0], {"path": path, "last_begun": may_be_whole}, durable=True)
        offset, length_known = found
        in_chunks = False  # the engine has already allowed the first chunk
        while offset < job.size_bytes or not length_known:
            length = self._next_length(job, offset)
            begins_last = offset + length == job.size_bytes and not may_be_whole
            may_be_whole |= begins_last
            state = {"path": path, "last_begun": may_be_whole}
            yield Checkpoint(offset, state, durable=in_chunks or begins_last)
            offset, length_known = yield from self._patch(path, job, offset, length, length_known)
            in_chunks = bool(self._prescribed_bytes)
        if job.size_bytes >= ASK_AGAIN_BYTES_MIN:
            yield from self._confirm(path, job)
        return self._place(path)

    def discard(self, job: Job) -> None:
        path = self._saved_path(job)
        found = self._ask_offset(path, job) if path else None
        if path and found and not (found == (job.size_bytes, True) and _is_credible(found, job)):
            self._delete(path)

    def check_access(self) -> None:
        # Creating is the only request that every server authenticates.
        self._delete(self._create_probe(1))

    def probe(self) -> None:
        # Declare one byte more than is sent, so that the server never finishes and keeps the
        # upload.
        size_bytes = 0 if self._prescribed_bytes else PROBE_BYTES
        path = self._create_probe(size_bytes + 1)
        headers = {**VERSION, **BYTES_TYPE, "Upload-Offset": "0"}
        replies = []
        if size_bytes:
            replies.append(
                self._request("PATCH", path, headers, Body([bytes(size_bytes)], size_bytes))
            )
        replies.append(self._request("HEAD", path, VERSION))
        self._delete(path)
        for reply in replies:
            reply.expect(200, 204)

    def examine(self) -> Examination:
        self.probe()
        untested = ("finishing a file, since the server would keep it",)
        return Examination(resumes=True, keeps_dates=False, untested=untested)

    def close(self) -> None:
        self._http.close()
        if self._other:
            self._other.close()

    def _place(self, path: str) -> str:
        return ("" if _origin_of(path) else self._http.origin) + path.partition("?")[0]

    def _request(
        self, method: str, path: str, headers: dict[str, str], body: Body | None = None
    ) -> Reply:
        """A request about one upload, to the host that has it."""
        if not (origin := _origin_of(path)):
            return self._http.request(method, path, headers, body)
        if self._other and self._other.origin != origin:
            self._other.close()
            self._other = None
        self._other = self._other or HttpClient(_anonymous(self.destination), self.line, origin)
        reply = self._other.request(method, path.removeprefix(origin), headers, body)
        if reply.status == 401:  # the URL is the only credential there, so it has expired
            self._other.close()
            self._other, reply.status = None, 410
        return reply

    def _saved_path(self, job: Job) -> str | None:
        """The upload's path, unless a forged one would name a stranger or add to the request."""
        path = job.resume.get("path")
        if not (isinstance(path, str) and _PATH.fullmatch(path)):
            return None
        if not (origin := _origin_of(path)):
            return path
        if (self.destination.url, origin) not in _named_origins:
            self.check_access()  # which has the server name its host for uploads again
        return path if (self.destination.url, origin) in _named_origins else None

    def _offers(self, word: str) -> bool:
        """Whether the server has this extension or checksum. It is asked again after a refusal."""
        offers = self.notes.get(_OFFERS)
        if offers is None:
            reply = attempt(partial(self._http.request, "OPTIONS", self._http.path))
            if reply is None:
                return False
            lists = (reply.headers.get(f"tus-{n}", "") for n in ("extension", "checksum-algorithm"))
            offers = ",".join(lists).replace(",", " ").split()
            # A failing server or a login page says nothing of what is offered.
            if offers or not (reply.is_web_page or reply.status in _SAYS_NOTHING):
                self.notes[_OFFERS] = offers
        return word in offers

    def _create(self, job: Job) -> tuple[str, tuple[int, bool]]:
        """The new upload's path, its offset, and whether the server was told its length."""
        size_bytes = job.size_bytes
        at_once = self.destination.one_request and size_bytes <= ONE_REQUEST_BYTES_MAX
        # An empty upload is finished by its creation, so a lost reply would make two.
        defer = not (size_bytes or at_once) and self._offers("creation-defer-length")
        headers = {"Upload-Defer-Length": "1"} if defer else {"Upload-Length": str(size_bytes)}
        body = None
        if at_once and size_bytes and self._offers("creation-with-upload"):
            headers |= BYTES_TYPE | self._checksum(job, 0, size_bytes)
            body = Body(list(job.blocks(0, size_bytes)), size_bytes)
        meta = job.particulars.meta
        for name in spellings(job.name):
            fields = {**VERSION, **headers, "Upload-Metadata": self._metadata(name, meta)}
            reply = self._http.request("POST", self._http.path, fields, body)
            if reply.status not in (400, 422):
                break
        # Some servers store under a name from the metadata, and refuse one that is taken.
        for retry in (name, name if self.destination.overwrite else name_beside(name, job.token)):
            if reply.status == 409:
                upsert = {"x-upsert": "true"} if self.destination.overwrite else {}
                fields |= {"Upload-Metadata": self._metadata(retry, meta), **upsert}
                reply = self._http.request("POST", self._http.path, fields, body)
        path = self._location(reply)
        offset = (reply.number("upload-offset") or 0) if body else 0
        if offset > size_bytes:
            raise TemporaryFailure(f"the server stored up to byte {offset}, not {size_bytes}")
        return path, (offset, not defer)

    def _create_probe(self, size_bytes: int) -> str:
        headers = {"Upload-Length": str(size_bytes), "Upload-Metadata": self._metadata(PROBE_NAME)}
        return self._location(self._http.request("POST", self._http.path, VERSION | headers))

    def _metadata(self, name: str, meta: Mapping[str, str] = {}) -> str:
        """The destination's own keys win, since they may say where the file is stored."""
        given = {k: v.replace("{name}", name) for k, v in self.destination.metadata.items()}
        pairs = {**meta, "filename": name, "filetype": content_type(name), **given}
        if _SUPABASE_KEY in given:
            pairs.setdefault("contentType", content_type(name))
        return ",".join(f"{key} {_base64(text.encode())}".strip() for key, text in pairs.items())

    def _expect(self, reply: Reply, *statuses: int) -> Reply:
        if 400 <= reply.status < 500:
            self.notes.pop(_OFFERS, None)
        return reply.expect(*statuses)

    def _delete(self, path: str) -> None:
        # Termination is an extension, which a server may lack or refuse.
        self._request("DELETE", path, VERSION).expect(200, 204, 400, 405, 501, *_GONE)

    def _location(self, reply: Reply) -> str:
        written = self._expect(reply, 201).headers.get("location", "")
        try:
            location = urlsplit(urljoin(self._http.origin + self._http.path, written))
        except ValueError:
            written = ""
        if not written:
            raise reply.failure("no usable Location")
        target = (location.path or "/") + (f"?{location.query}" if location.query else "")
        target = quote(target, safe="/%:@!$&'()*+,;=?", encoding="latin-1")
        if location.hostname == self._http.host:
            return target  # servers behind a proxy often get scheme and port wrong
        if not (origin := _secure_origin(location)):
            raise PermanentFailure(
                f"the server wants the file sent to {reply.redact(location.hostname or '')}, "
                "which is not the configured host, and not by a usable HTTPS address"
            )
        _named_origins.add((self.destination.url, origin))
        return origin + target

    def _ask_offset(self, path: str, job: Job) -> tuple[int, bool] | None:
        """The server's offset and whether it knows the length; None to start again."""
        reply = self._request("HEAD", path, VERSION)
        # 400: an upload that it cannot describe, such as one without metadata that it needs.
        if reply.status in (400, *_GONE):
            return None
        offset = reply.expect(200, 204).number("upload-offset")
        length = reply.number("upload-length")
        if offset is None:
            raise reply.failure("no Upload-Offset")
        if offset > job.size_bytes or length not in (None, job.size_bytes):
            return None
        return offset, "upload-defer-length" not in reply.headers

    def _next_length(self, job: Job, offset: int) -> int:
        """The next chunk's size.

        A long upload ends with a short chunk, so that "last_begun" is true only near the very end.
        """
        left_bytes = job.size_bytes - offset
        if CHUNK_BYTES_FIRST < left_bytes <= self._chunk_bytes and not self._prescribed_bytes:
            return left_bytes - CHUNK_BYTES_MIN
        return min(self._chunk_bytes, left_bytes)

    def _patch(
        self, path: str, job: Job, offset: int, length: int, length_known: bool
    ) -> Generator[Checkpoint, None, tuple[int, bool]]:
        """Send one chunk, and return what `_ask_offset` would now."""
        headers = {
            **VERSION,
            **BYTES_TYPE,
            **self._checksum(job, offset, length),
            **({} if length_known else {"Upload-Length": str(job.size_bytes)}),
            "Upload-Offset": str(offset),
        }
        started_s = time.monotonic()
        job.streamed_bytes = offset
        try:
            reply = self._request("PATCH", path, headers, Body(job.stream(offset, length), length))
        except TransferError:
            last_block_unread = job.streamed_bytes + BLOCK_BYTES < job.size_bytes
            if last_block_unread and not job.resume.get("last_begun"):
                yield Checkpoint(offset, {"path": path})
            raise
        if reply.status == 413 and length > CHUNK_BYTES_MIN:
            self._chunk_bytes = self._chunk_bytes_max = max(length // 4, CHUNK_BYTES_MIN)
            found = self._ask_offset(path, job)
            return found if found and _is_credible(found, job) else (offset, length_known)
        # An earlier request, whose reply was lost, may have been stored since we asked.
        found = self._ask_offset(path, job) if reply.status == 409 else None
        if found and not _is_credible(found, job):
            yield Checkpoint(0, {"path": path}, durable=True)
            raise TemporaryFailure(
                "the server claims bytes that were never sent, so it has lost the upload"
            )
        if found and found > (offset, length_known):
            return found
        if reply.status in (404, 410):
            raise TemporaryFailure("the server has dropped the unfinished upload")
        at_end = offset + length == job.size_bytes
        if at_end and reply.status >= 400 and reply.status not in _NOT_ABOUT_FINISHING:
            yield Checkpoint(offset, {"path": path}, durable=True)
        reached = self._expect(reply, 200, 204).number("upload-offset")
        if reached is None:
            raise reply.failure("no Upload-Offset")
        if not offset + min(length, 1) <= reached <= offset + length:
            raise TemporaryFailure(f"the server stored up to byte {reached}, not {offset + length}")
        if length == self._chunk_bytes and not self._prescribed_bytes:
            growth = min(CHUNK_S / max(time.monotonic() - started_s, 1e-3), CHUNK_GROWTH_MAX)
            self._chunk_bytes = min(
                max(int(length * growth), CHUNK_BYTES_MIN), self._chunk_bytes_max
            )
        return reached, True

    def _checksum(self, job: Job, offset: int, length: int) -> dict[str, str]:
        if not self._offers("checksum"):
            return {}
        name = "sha256" if self._offers("sha256") else "sha1"
        return {"Upload-Checksum": f"{name} {_base64(digest_of(job, name, offset, length))}"}

    def _confirm(self, path: str, job: Job) -> Generator[Checkpoint, None, None]:
        """Check the finished upload's offset. A missing upload is fine: a consumer may have taken it.

        Nothing is read back. GET is not part of tus, and @tus/server ignores Range and can
        crash when a download is broken off.
        """
        yield Checkpoint(job.size_bytes, {"path": path, "finished": True})
        reply = attempt(partial(self._request, "HEAD", path, VERSION))
        offset = reply.number("upload-offset") if reply else None
        if offset is not None and offset < job.size_bytes:
            yield Checkpoint(offset, {"path": path}, durable=True)
            raise TemporaryFailure(
                f"the server holds {offset} bytes, not the {job.size_bytes} sent"
            )


def _is_credible(found: tuple[int, bool], job: Job) -> bool:
    """Whether to believe the server's offset.

    A claim to hold the whole file counts only if we began the last chunk, and the server did not
    report that finishing failed. A tus server on S3 claims every byte once its parts have expired.
    """
    return found != (job.size_bytes, True) or bool(
        job.resume.get("last_begun") or job.resume.get("finished")
    )


def _origin_of(path: str) -> str:
    """Empty for a path on the configured server."""
    parts = _PATH.fullmatch(path)
    return (parts["origin"] or "") if parts else ""


def _secure_origin(location: SplitResult) -> str:
    """The origin as HttpClient writes it. Empty unless it is a well-formed one of HTTPS."""
    try:
        host, port = (location.hostname or "").encode("idna").decode(), location.port
    except ValueError:
        return ""
    origin = f"{location.scheme}://{f'[{host}]' if ':' in host else host}"
    return _origin_of(f"{origin}/" if port in (None, 443) else f"{origin}:{port}/")


def _anonymous(destination: Destination) -> Destination:
    """The settings for another host: without the credentials, and the pin, of the configured one."""
    return replace(
        destination,
        user=None,
        password=None,
        headers={},
        client_cert=None,
        client_key=None,
        server_cert=None,
    )


def _prescribed_bytes(destination: Destination) -> int:
    """The size that every chunk but the last must have; 0 if any will do."""
    return destination.chunk_bytes or (
        SUPABASE_CHUNK_BYTES if _SUPABASE_KEY in destination.metadata else 0
    )


def _base64(data: bytes) -> str:
    return base64.b64encode(data).decode()
