"""The operations on a bucket that uploads are made of, each with its reply checked."""

import base64
import hashlib
import html
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from xml.etree.ElementTree import Element

from opecd.model.failures import PermanentFailure, TemporaryFailure
from opecd.model.jobs import Job
from opecd.names import PROBE_NAME
from opecd.net.http.replies import Reply, whole_number
from opecd.transports.comparison import digest_of
from opecd.transports.optional import PAIR, attempt, note_absent
from opecd.transports.s3.client import Payload, S3Client, element, error_code, failure

IF_FREE = {"if-none-match": "*"}
_ENCRYPTION = "x-amz-server-side-encryption"
# In the notes of a store whose encryption, unlike Amazon's default, changes the ETag.
OPAQUE_ETAGS = "opaque etags"
# A page of this many stays within what is read of one reply.
PARTS_TO_A_PAGE = 500
# The server no longer has the parts that we remember.
_PARTS_GONE = ("NoSuchUpload", "InvalidPart", "InvalidPartOrder")


class NameTaken(TemporaryFailure):
    def __init__(self) -> None:
        super().__init__("another file has taken the name; it will go beside it")


class PartsGone(TemporaryFailure):
    pass


class NoConditions(TemporaryFailure):
    """The store rejects If-None-Match as not implemented, as Backblaze B2 does."""


class Bucket(S3Client):
    def put(self, key: str, headers: Mapping[str, str], payload: Payload) -> Reply:
        return self._put(key, {}, self.object_headers(headers), payload)

    def put_and_look(
        self, key: str, headers: Mapping[str, str], payload: Payload
    ) -> tuple[Reply, Reply | None]:
        """Also returns the reply to a HEAD in the same round trip, unless that must be repeated."""
        headers = _with_md5(self.object_headers(headers), payload)
        reply, head, _ = self.put_with_head(key, headers, payload)
        self._check_put(reply, headers, payload)
        if head is None or head.status == 403:  # a key that may not read learns no more by waiting
            return reply, head
        if head.status == 200 and bare(head.headers.get("etag", "")) == bare(reply.headers["etag"]):
            return reply, head
        note_absent(self._notes, PAIR)  # the HEAD may have overtaken the PUT
        return reply, None

    def read(self, key: str, offset: int, length: int) -> Iterable[bytes] | None:
        """Read a range of an object. None if the store refuses."""
        wanted = {"range": f"bytes={offset}-{offset + length - 1}"}
        reply, blocks = self.open("GET", key, wanted)
        whole = reply.status == 200 and not offset and reply.number("content-length") == length
        return blocks if reply.status == 206 or whole else None

    def delete(self, key: str, version: str | None = None) -> bool:
        """Delete one of our probe objects. False if that is not allowed."""
        if version and self.request("DELETE", key, {"versionId": version}).status in (200, 204):
            return True
        reply = self.request("DELETE", key)
        if reply.headers.get("x-amz-delete-marker") == "true":
            marker = reply.headers.get("x-amz-version-id", "null")
            self.request("DELETE", key, {"versionId": marker})
        return reply.status in (200, 204, 404)

    def begin(self, key: str, headers: Mapping[str, str]) -> str:
        """Start an upload in parts, and return its id."""
        reply = self.request("POST", key, {"uploads": ""}, self.object_headers(headers))
        if reply.status != 200 or not (upload_id := element(reply, "UploadId")):
            raise failure(reply)
        return upload_id

    def put_part(self, key: str, upload_id: str, number: int, payload: Payload) -> str:
        """Upload a part, and return its ETag."""
        query = {"uploadId": upload_id, "partNumber": str(number)}
        return self._put(key, query, {}, payload).headers["etag"]

    def parts(self, key: str, upload_id: str) -> dict[int, tuple[str, int]] | None:
        """The ETag and size of each part that the store holds; None if it will not say."""
        found: dict[int, tuple[str, int]] = {}
        while True:
            last = max(found, default=0)
            query = {"uploadId": upload_id, "max-parts": str(PARTS_TO_A_PAGE)}
            reply = self.request(
                "GET", key, query | ({"part-number-marker": str(last)} if last else {})
            )
            if error_code(reply) == "NoSuchUpload":
                raise PartsGone("the server has dropped the parts")
            if reply.status != 200 or (listing := reply.xml("ListPartsResult")) is None:
                return None
            found.update(_listed_parts(listing))
            if element(reply, "IsTruncated") != "true":
                return found
            if max(found, default=0) == last:
                return None

    def complete(
        self,
        key: str,
        upload_id: str,
        etags: Sequence[str],
        headers: Mapping[str, str],
        size_bytes: int = 0,
    ) -> None:
        parts = "".join(
            f"<Part><PartNumber>{number}</PartNumber>"
            f"<ETag>{html.escape(etag, quote=False)}</ETag></Part>"
            for number, etag in enumerate(etags, 1)
        )
        payload = Payload.of(f"<CompleteMultipartUpload>{parts}</CompleteMultipartUpload>".encode())
        headers = {"content-type": "application/xml", **headers}
        reply = self.request("POST", key, {"uploadId": upload_id}, headers, payload, size_bytes)
        _check_write(reply, headers)
        if reply.status != 200 or reply.xml("CompleteMultipartUploadResult") is None:
            raise failure(reply)

    def abort(self, key: str, upload_id: str) -> bool:
        """Abort a multipart upload. False if that is not allowed."""
        reply = self.request("DELETE", key, {"uploadId": upload_id})
        # 403: tidying is not allowed, which must not hold up the upload itself.
        if reply.status not in (200, 204, 403, 404):
            raise failure(reply)
        return reply.status != 403

    def honours_conditions(self, in_parts: bool, token: str) -> bool | None:
        """Whether a write with IF_FREE spares an existing object.

        Some stores ignore it always, and Ceph only on uploads in parts. A key that cannot
        delete leaves one empty object behind.
        """
        may_delete = self._twice(partial(self.delete, self.key(PROBE_NAME)))
        key = self.key(f"{PROBE_NAME}-{token[:8]}" if may_delete else PROBE_NAME)
        version = None

        def spares() -> bool:
            nonlocal version
            with suppress(NameTaken):  # left by an earlier try, and as good as a new one
                version = self.put(key, IF_FREE, Payload.of(b"")).headers.get("x-amz-version-id")
            return self._spares(key, in_parts)

        honoured = bool(attempt(spares))
        if may_delete:
            self._twice(partial(self.delete, key, version if honoured else None))
        return honoured

    def _spares(self, key: str, in_parts: bool) -> bool:
        upload_id = self.begin(key, {}) if in_parts else None
        try:
            if upload_id:
                etag = self.put_part(key, upload_id, 1, Payload.of(b"\n"))
                self.complete(key, upload_id, [etag], IF_FREE)
            else:
                self.put(key, IF_FREE, Payload.of(b""))
        except (TemporaryFailure, PermanentFailure) as refusal:
            if upload_id:
                self._twice(partial(self.abort, key, upload_id))
            return isinstance(refusal, NameTaken)
        return False

    def _twice(self, tidy: Callable[[], bool]) -> bool:
        """Try a clean-up twice, so that one stray error does not leave a probe object behind."""
        return bool(attempt(tidy) or attempt(tidy))

    def _put(
        self, key: str, query: Mapping[str, str], headers: Mapping[str, str], payload: Payload
    ) -> Reply:
        """Send an object or a part."""
        reply = self.request("PUT", key, query, _with_md5(headers, payload), payload)
        self._check_put(reply, headers, payload)
        return reply

    def _check_put(self, reply: Reply, headers: Mapping[str, str], payload: Payload) -> None:
        """The server checks both digests, and we check its ETag."""
        _check_write(reply, headers)
        is_page = reply.is_web_page and reply.content  # a portal's may well have an ETag
        accepted = reply.status == 200 and not reply.cut_short and "etag" in reply.headers
        if not accepted or is_page or error_code(reply):
            raise failure(reply)
        if md5_in(reply) not in (None, payload.md5):
            if _ENCRYPTION not in reply.headers:
                raise TemporaryFailure("the server's checksum differs from that of the bytes sent")
            self._notes[OPAQUE_ETAGS] = True


def _with_md5(headers: Mapping[str, str], payload: Payload) -> dict[str, str]:
    return {**headers, "content-md5": base64.b64encode(payload.md5).decode()}


def payload_of(job: Job, offset: int, length: int) -> Payload:
    sha256, md5 = hashlib.sha256(), hashlib.md5(usedforsecurity=False)
    for block in job.blocks(offset, length):
        sha256.update(block)
        md5.update(block)
    return Payload(lambda: job.stream(offset, length), length, sha256.hexdigest(), md5.digest())


def md5_of(job: Job, offset: int, length: int) -> str:
    return digest_of(job, "md5", offset, length).hex()


def bare(etag: str) -> str:
    return etag.strip('"').lower()


def md5_in(reply: Reply) -> bytes | None:
    etag = bare(reply.headers.get("etag", ""))
    # With some kinds of encryption the ETag only looks like an MD5.
    # Amazon's default, with keys of its own, is not one of them.
    encrypted = any(
        _ENCRYPTION in name and (name, value) != (_ENCRYPTION, "AES256")
        for name, value in reply.headers.items()
    )
    return bytes.fromhex(etag) if re.fullmatch("[0-9a-f]{32}", etag) and not encrypted else None


def joined_etag(etags: Sequence[str]) -> str | None:
    """The ETag that Amazon and most other stores give an object made of these parts."""
    try:
        digests = b"".join(bytes.fromhex(bare(etag)) for etag in etags)
    except ValueError:
        return None
    return f"{hashlib.md5(digests, usedforsecurity=False).hexdigest()}-{len(etags)}"


def _check_write(reply: Reply, headers: Mapping[str, str]) -> None:
    if "if-none-match" in headers and reply.status == 412:
        raise NameTaken
    if "if-none-match" in headers and (
        reply.status == 501 or error_code(reply) == "NotImplemented"
    ):
        raise NoConditions("the store has no conditional writes; going on without them")
    if (code := error_code(reply)) in _PARTS_GONE:
        raise PartsGone(f"the server has dropped the parts ({code})")


def _listed_parts(listing: Element) -> Iterator[tuple[int, tuple[str, int]]]:
    for part in listing.iterfind("{*}Part"):
        number, size = (
            whole_number(part.findtext(f"{{*}}{key}")) for key in ("PartNumber", "Size")
        )
        if number and size is not None and (etag := part.findtext("{*}ETag")):
            yield number, (etag, size)
