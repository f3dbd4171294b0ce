"""S3 and compatible stores: one PUT for a small file, a multipart upload for the rest."""

import os
from collections.abc import Generator, Mapping
from contextlib import closing
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

from opecd.config.model import Destination
from opecd.model.failures import PermanentFailure, TemporaryFailure
from opecd.model.jobs import Checkpoint, Job, Notes, Sending
from opecd.names import PROBE_NAME, name_beside, spellings
from opecd.net.http.content_types import content_type
from opecd.net.http.replies import Reply
from opecd.net.line import Line
from opecd.transports.base import Examination, Transport
from opecd.transports.comparison import (
    Digest,
    Stored,
    has_date_of,
    is_damaged,
    is_ours,
    is_recognised,
    is_same,
)
from opecd.transports.folder import damage, tiny_job
from opecd.transports.optional import (
    LAST_LOOK,
    LOOK_AGAIN_BYTES,
    attempt,
    impatient,
    is_absent,
    may_be_due_to_guard,
    note_absent,
    with_last_look,
)
from opecd.transports.s3.bucket import (
    IF_FREE,
    OPAQUE_ETAGS,
    Bucket,
    NameTaken,
    NoConditions,
    PartsGone,
    bare,
    joined_etag,
    md5_in,
    md5_of,
    payload_of,
)
from opecd.transports.s3.client import HONOURS, KeyRefused, Payload
from opecd.transports.s3.meta import meta_headers
from opecd.transports.s3.parts import parts_from

# The smallest that S3 allows, since a cut part is lost whole.
PART_BYTES_MIN = 5 * 1024 * 1024
PARTS_MAX = 10_000
PROBE_BYTES = 1000
# Up to this size, the check is pipelined behind the PUT. Its signature must not expire meanwhile,
# and a store that cannot cope with pipelining then wastes little.
PAIRED_BYTES_MAX = 128 * 1024
# Marks an object as this upload's, so that our own retry is told from another's file.
TOKEN_HEADER = "x-amz-meta-opecd-upload"
# In seconds, as rclone writes and reads it.
DATE_HEADER = "x-amz-meta-mtime"
# Noted after a write with If-None-Match fails. A probe then tests whether that header was why.
_DOUBTS = "doubts conditions"


def part_bytes(size_bytes: int, wanted_bytes: int | None = None) -> int:
    return max(wanted_bytes or PART_BYTES_MIN, -(-size_bytes // PARTS_MAX))


class Place(NamedTuple):
    """Where a file goes, and what must stay true until it is there."""

    key: str
    present: bool = False  # it is there already
    must_be_free: bool = False
    replaces_etag: str | None = None  # of our earlier upload, which the file extends
    unseen: bool = False  # we may not look at this key


class S3Transport(Transport):
    def __init__(self, destination: Destination, line: Line, notes: Notes) -> None:
        super().__init__(destination, line, notes)
        self._bucket = Bucket(destination, line, notes)

    @classmethod
    def chunk_bytes(
        cls, destination: Destination, notes: Notes, size_bytes: int, confirmed_bytes: int
    ) -> int:
        return min(part_bytes(size_bytes, destination.chunk_bytes), size_bytes - confirmed_bytes)

    def send(self, job: Job) -> Sending:
        names = spellings(job.name)
        reached = job.resume.get("key")
        first = next((i for i, name in enumerate(names) if reached in self._keys_for(name, job)), 0)
        for name, safer in pairwise(names[first:]):
            try:
                return (yield from self._send_as(job, name))
            except KeyRefused:
                yield Checkpoint(0, {"key": self._bucket.key(safer)}, durable=True)
        return (yield from self._send_as(job, names[-1]))

    def discard(self, job: Job) -> None:
        key, upload_id = job.resume.get("key", ""), job.resume.get("upload_id")
        if upload_id and key.startswith(self._bucket.key("")):
            self._bucket.abort(key, upload_id)

    def look_up(self, stored_as: str, just_sent: bool = False) -> Stored | None:
        head = self._look(key := self._key_in(stored_as))
        return self._stored(key, head) if head.status == 200 else None

    def remove(self, stored_as: str) -> None:
        self._bucket.delete(self._key_in(stored_as))

    def check_access(self) -> None:
        self._try_key(self._bucket.key(PROBE_NAME))

    def probe(self) -> None:
        key = self._bucket.key(PROBE_NAME)
        upload_id = self._bucket.begin(key, {})
        try:
            self._bucket.put_part(key, upload_id, 1, Payload.of(bytes(PROBE_BYTES)))
        except (TemporaryFailure, PermanentFailure):
            self._bucket.abort(key, upload_id)
            raise
        self._bucket.abort(key, upload_id)

    def examine(self) -> Examination:
        self.probe()
        job = tiny_job(os.urandom(8).hex())
        key = self._bucket.key(job.name)
        if not self._bucket.delete(key):
            return Examination(
                resumes=True, untested=("a whole file, since this key may not delete",)
            )
        # Both ways, since a store may refuse on a large file what it takes on a small one.
        guards = [self._honours_conditions(in_parts, job.token) for in_parts in (False, True)]
        for in_parts in (True, False):
            try:
                for checkpoint in self._write(job, Place(key, must_be_free=True), in_parts):
                    job.resume = checkpoint.resume
                job.resume = {}
                head = self._bucket.request("HEAD", key)
            finally:
                attempt(partial(self.discard, job))
            self._bucket.delete(key, head.headers.get("x-amz-version-id"))
        if head.status != 200:
            return Examination(
                True, True, None, ("dates, since this key may not read",), all(guards)
            )
        return Examination(True, True, has_date_of(job, self._stored(key, head)), (), all(guards))

    def has_file(self, name: str) -> bool:
        return self._look(self._bucket.key(name)).status == 200

    def close(self) -> None:
        self._bucket.close()

    def _send_as(self, job: Job, name: str) -> Sending:
        place = self._earlier_place(job) or (yield from self._choose_place(job, name))
        if place.present or job.resume.get("key") != place.key:
            self.discard(job)
        try:
            if not place.present:
                yield from self._write(job, place, self._in_parts(job))
        except NoConditions:
            self.notes.update(dict.fromkeys(HONOURS.values(), False))
            raise
        except NameTaken:
            if place.unseen:  # otherwise the next HEAD shows whose object it is
                yield Checkpoint(0, {"key": self._keys_for(name, job)[1]}, durable=True)
            raise
        except (TemporaryFailure, PermanentFailure) as failure:
            blameless = isinstance(failure, PartsGone) or not may_be_due_to_guard(failure)
            if place.must_be_free and not blameless and job.streamed_bytes == job.size_bytes:
                self.notes[_DOUBTS] = True
            raise
        return f"s3://{self._bucket.bucket}/{place.key}"

    def _key_in(self, stored_as: str) -> str:
        """A row can be forged, so a key outside the destination's prefix is put under it."""
        key = stored_as.removeprefix(f"s3://{self._bucket.bucket}/")
        return key if key.startswith(self._bucket.key("")) else self._bucket.key(key)

    def _keys_for(self, name: str, job: Job) -> tuple[str, str]:
        """The wanted key, and the one beside it that no other upload would take."""
        return self._bucket.key(name), self._bucket.key(name_beside(name, job.token))

    def _earlier_place(self, job: Job) -> Place | None:
        """The place of the upload that this one extends, if that object is still unchanged."""
        earlier, start = job.particulars.extends, f"s3://{self._bucket.bucket}/"
        if not earlier or not earlier.stored_as.startswith(start + self._bucket.key("")):
            return None
        key = earlier.stored_as.removeprefix(start)
        if (head := self._look(key)).status != 200:
            return None
        if head.headers.get(TOKEN_HEADER) == job.token:
            return Place(key, present=not is_damaged(job, self._stored(key, head)))
        stored = self._stored(key, head)
        if (
            is_recognised(earlier, stored)
            if earlier.recognises
            else is_ours(job, stored, earlier.size_bytes)
        ):
            return Place(key, replaces_etag=head.headers["etag"])
        return None

    def _choose_place(self, job: Job, name: str) -> Generator[Checkpoint, None, Place]:
        wanted, beside = self._keys_for(name, job)
        moved_aside = job.resume.get("taken") or job.resume.get("key") == beside
        for key in (beside,) if moved_aside else (wanted, beside):
            head = self._look(key)
            if head.status == 200 and head.headers.get(TOKEN_HEADER) == job.token:
                return Place(key, present=not is_damaged(job, self._stored(key, head)))
            if head.status == 200 and (yield from self._was_there_before(job, key, head)):
                return Place(key, present=True)
            if key == beside or self.destination.overwrite:
                break
            if head.status == 404:
                return Place(key, must_be_free=True)
            if head.status != 200 and self._honours_conditions(self._in_parts(job), job.token):
                return Place(key, must_be_free=True, unseen=True)
        return Place(key)

    def _look(self, key: str) -> Reply:
        """HEAD a key. Only 200 and 404 are conclusive: without the right to list, S3 answers 403."""
        head = self._bucket.request("HEAD", key)
        if head.status in (301, 400):
            self._try_key(key)  # unlike HEAD, this gets a reply that explains the error
        elif head.status not in (403, 404) and "etag" not in head.expect(200).headers:
            raise head.failure("no ETag")
        return head

    def _try_key(self, key: str) -> None:
        self._bucket.abort(key, self._bucket.begin(key, {}))

    def _honours_conditions(self, in_parts: bool, token: str) -> bool:
        known = self.notes.get(HONOURS[in_parts])
        if known is None:
            known = self._bucket.honours_conditions(in_parts, token)
            self.notes[HONOURS[in_parts]] = known
        return bool(known)

    def _was_there_before(
        self, job: Job, key: str, head: Reply
    ) -> Generator[Checkpoint, None, bool]:
        stored = self._stored(key, head)
        begun = "upload_id" in job.resume
        if begun or not job.particulars.may_be_there or stored.size_bytes != job.size_bytes:
            return False
        if self._has_etag(job, bare(head.headers["etag"])):
            job.checksum_agreed = True
            return True
        return (yield from is_same(job, stored, self.line.link.metered))

    def _has_etag(self, job: Job, etag: str) -> bool:
        """Whether the ETag matches the file. A mismatch may only mean another part size."""
        if "-" not in etag:
            return md5_of(job, 0, job.size_bytes) == etag
        step = part_bytes(job.size_bytes, self.destination.chunk_bytes)
        offsets = range(0, job.size_bytes, step)
        return etag.endswith(f"-{len(offsets)}") and etag == joined_etag(
            [md5_of(job, offset, min(step, job.size_bytes - offset)) for offset in offsets]
        )

    def _stored(self, key: str, head: Reply) -> Stored:
        if (size_bytes := head.number("content-length")) is None:
            raise head.failure("no Content-Length")
        # The ETag of a multipart object varies between stores, and may only look like an MD5.
        etag_is_md5 = size_bytes <= PART_BYTES_MIN and OPAQUE_ETAGS not in self.notes
        md5 = md5_in(head) if etag_is_md5 else None
        try:
            modified_wall_s: float | None = float(head.headers.get(DATE_HEADER, ""))
        except ValueError:
            modified_wall_s = head.date_s("last-modified")
        digest = Digest("md5", md5) if md5 else None
        read = partial(self._bucket.read, key)
        return Stored(size_bytes, read, lambda: modified_wall_s, lambda: digest)

    def _in_parts(self, job: Job) -> bool:
        return job.size_bytes > part_bytes(job.size_bytes, self.destination.chunk_bytes)

    def _write(self, job: Job, place: Place, in_parts: bool) -> Generator[Checkpoint, None, None]:
        headers = {TOKEN_HEADER: job.token, "content-type": content_type(job.name)}
        headers |= meta_headers(job.particulars.meta)
        if job.particulars.modified_wall_s is not None:
            headers[DATE_HEADER] = f"{job.particulars.modified_wall_s:.6f}"
        begun = job.resume.get("key") == place.key and "upload_id" in job.resume
        in_parts |= begun
        if place.must_be_free and self.notes.pop(_DOUBTS, None):
            self._honours_conditions(in_parts, job.token)
        # Send the condition unless it is known not to work. Even unproven, it may prevent a race.
        usable = self.notes.get(HONOURS[in_parts]) is not False
        condition = IF_FREE if place.must_be_free and usable else {}
        head = None
        if in_parts:
            etag = yield from self._write_parts(job, place, headers, condition)
        else:
            payload = whole = payload_of(job, 0, job.size_bytes)
            if place.must_be_free and self._needs_last_look(job):
                look = partial(self._look_again, place)
                payload = whole._replace(
                    blocks=lambda: with_last_look(whole.blocks(), job.size_bytes, look)
                )
            condition = {} if self.notes.get(HONOURS[False]) is False else condition
            if job.size_bytes <= PAIRED_BYTES_MAX:
                reply, head = self._bucket.put_and_look(place.key, headers | condition, payload)
            else:
                reply = self._bucket.put(place.key, headers | condition, payload)
            etag = reply.headers["etag"]
        self._confirm(job, place.key, etag, head or self._bucket.request("HEAD", place.key))
        job.checksum_agreed = True  # the store has checked each part's SHA-256 and MD5

    def _write_parts(
        self, job: Job, place: Place, headers: Mapping[str, str], condition: Mapping[str, str]
    ) -> Generator[Checkpoint, None, str | None]:
        """Returns the ETag that the object should have."""
        key = place.key
        if not (state := self._kept_parts(job, key)):
            step = part_bytes(job.size_bytes, self.destination.chunk_bytes)
            upload_id = self._bucket.begin(key, headers)
            state = {"key": key, "upload_id": upload_id, "part_bytes": step, "etags": []}
        upload_id, step = state["upload_id"], state["part_bytes"]
        if state != job.resume:
            yield Checkpoint(min(len(state["etags"]) * step, job.size_bytes), state, durable=True)
        try:
            for offset, payload in parts_from(job, len(state["etags"]) * step, step):
                etag = self._bucket.put_part(key, upload_id, offset // step + 1, payload)
                state = state | {"etags": [*state["etags"], etag]}
                yield Checkpoint(offset + payload.size_bytes, state, durable=True)
            self._check_place(place)
            self._bucket.complete(key, upload_id, state["etags"], condition, job.size_bytes)
        except (PartsGone, NameTaken, KeyRefused):
            self._bucket.abort(key, upload_id)
            yield Checkpoint(0, {"key": key}, durable=True)
            raise
        return joined_etag(state["etags"])

    def _kept_parts(self, job: Job, key: str) -> dict[str, Any] | None:
        """The saved state, cut or extended to the parts that the store really holds."""
        if job.resume.get("key") != key or "upload_id" not in job.resume:
            return None
        state: dict[str, Any] = {"part_bytes": part_bytes(job.size_bytes), **job.resume}
        try:
            held = self._bucket.parts(key, state["upload_id"])
        except PartsGone:
            return None
        if held is None:
            return state  # completing it will fail if one of them is missing
        step, remembered, etags = state["part_bytes"], state["etags"], []
        for index, offset in enumerate(range(0, job.size_bytes, step)):
            length = min(step, job.size_bytes - offset)
            etag, size_bytes = held.get(index + 1, ("", 0))
            if size_bytes != length:
                break
            ours = remembered[index] if index < len(remembered) else md5_of(job, offset, length)
            if bare(ours) != bare(etag):
                break
            etags.append(remembered[index] if index < len(remembered) else etag)
        return state | {"etags": etags}

    def _check_place(self, place: Place) -> None:
        """Hours may have passed since we looked, and some stores ignore If-None-Match."""
        if place.unseen or not (place.must_be_free or place.replaces_etag):
            return
        head = self._look(place.key)
        if head.status != 404 and head.headers.get("etag", "") != place.replaces_etag:
            raise TemporaryFailure("the name may have been taken since the upload began")

    def _needs_last_look(self, job: Job) -> bool:
        """False if the store honours If-None-Match. Probes that, if the probe can be deleted."""
        untried = HONOURS[False] not in self.notes and not is_absent(self.notes, "delete")
        if untried and job.size_bytes > LOOK_AGAIN_BYTES:
            if attempt(partial(self._bucket.delete, self._bucket.key(PROBE_NAME))):
                self._honours_conditions(False, job.token)
            else:
                note_absent(self.notes, "delete")
        return not (self.notes.get(HONOURS[False]) or is_absent(self.notes, LAST_LOOK))

    def _look_again(self, place: Place) -> None:
        """Check on a second connection that the key is still free, before the last byte is sent."""
        with closing(Bucket(impatient(self.destination), self.line, self.notes)) as bucket:
            head = attempt(partial(bucket.request, "HEAD", place.key))
        if head is None:
            note_absent(self.notes, LAST_LOOK)
        elif head.status == 200:
            raise NameTaken

    def _confirm(self, job: Job, key: str, etag: str | None, head: Reply) -> None:
        # The store has acknowledged checked bytes. By now a consumer may have taken them away.
        if head.status in (403, 404):
            return
        stored = self._stored(key, head.expect(200))
        if stored.size_bytes != job.size_bytes:
            raise damage(job, stored)
        proven = etag and bare(etag) == bare(head.headers.get("etag", ""))
        if not proven and is_damaged(job, stored):
            raise TemporaryFailure("the stored object differs from the bytes sent")
