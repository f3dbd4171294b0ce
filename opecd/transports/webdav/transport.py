"""WebDAV: a PUT under a temporary name, in chunks where the server allows, and then a MOVE.

In the server's notes, "chunks" is the chunking method that works, or "none". "chunk_bytes_max" is
the size limit after a 413. "guards" says whether the server honours `Overwrite: F`.
"guards_failed_wall_s" and "pair_failed_wall_s" are when that or a pipelined request last failed.
"folders" are those that have lately taken a file. "software" is what the server calls itself.
"""

import time
from collections.abc import Generator
from functools import partial

from opecd.config.model import Destination
from opecd.model.failures import TemporaryFailure
from opecd.model.jobs import Checkpoint, Job, Notes, Sending
from opecd.names import PROBE_NAME, spellings
from opecd.net.http.replies import Reply
from opecd.net.line import Line
from opecd.transports.claims import Claims, SecondPut
from opecd.transports.comparison import Stored, is_damaged, is_ours, part_matches
from opecd.transports.folder import tiny_job
from opecd.transports.http_folder import (
    MISSING,
    NAME_REFUSALS,
    TOO_LARGE,
    check_not_too_large,
    dated,
    note_too_large,
    refusal,
    too_large,
)
from opecd.transports.optional import attempt, is_absent, note_absent
from opecd.transports.refusals import NameRefused
from opecd.transports.staging import StagingTransport
from opecd.transports.webdav.chunks import MIB, WAYS, Chunks, NextcloudChunks
from opecd.transports.webdav.client import WebdavClient

# Chunks cost extra requests, so a file up to this size is first tried in one PUT.
WHOLE_BYTES_MAX = MIB
CHUNK_BYTES_MIN = 32 * 1024
# A chunk is sized to take this long, or this share of a contact if that is shorter.
CHUNK_S = 10.0
CHUNKS_TO_A_CONTACT = 4
CHUNK_GROWTH_MAX = 8
FOLDERS_NOTED = 8

_STORED = (200, 201, 204)
# How a server says that it does not know a kind of request.
_NOT_UNDERSTOOD = (400, 403, 404, 405, 409, 411, 412, 415, 416, 422, 500, 501)
_UNSTAGED = {"staged": False}
# Absent from a server on which a noted folder has gone, perhaps because empty ones are removed.
_LASTING_FOLDERS = "lasting_folders"

Steps = Generator[Checkpoint, None, None]


class WebdavTransport(StagingTransport):
    def __init__(self, destination: Destination, line: Line, notes: Notes) -> None:
        super().__init__(destination, line, notes)
        self._http = WebdavClient(destination, line, notes)
        self._claims = Claims(self._http, notes, self._remove_leftovers)

    @classmethod
    def chunk_bytes(
        cls, destination: Destination, notes: Notes, size_bytes: int, confirmed_bytes: int
    ) -> int:
        left_bytes = size_bytes - confirmed_bytes
        if "chunks" not in notes:
            return min(left_bytes, WHOLE_BYTES_MAX)
        if not (way := WAYS.get(notes["chunks"])):
            return left_bytes
        if way.keeps_cut_chunk:
            return 0
        return min(left_bytes, _largest_chunk(way, destination, notes, size_bytes))

    def send(self, job: Job) -> Sending:
        name = yield from super().send(job)
        if job.resume:  # an earlier try may have ended after its move
            self._claims.release_if_ours(name, job.token)
        return name

    def check_access(self) -> None:
        reply = self._http.describe("").expect(207, 405, 501, *MISSING)
        if reply.status in (405, 501):  # plain nginx lacks PROPFIND, yet has all that we need
            moved = self._http.move(PROBE_NAME, f"{PROBE_NAME}-moved", False)
            moved.expect(409, 412, *MISSING)

    def discard(self, job: Job) -> None:
        temporary = self._temporary(job)
        NextcloudChunks(self._http, self.destination, job, temporary).abandon()
        if job.resume.get("decoy"):
            self._remove(_decoy(temporary))
        self._remove(temporary)
        for name in spellings(job.name):
            self._claims.release_if_ours(name, job.token)

    def close(self) -> None:
        self._http.close()

    def _spellings(self, name: str) -> list[str]:
        """Leave out spellings that the server truncates, since a MOVE could then replace any file."""
        *odd, plain = spellings(name)
        return [*(one for one in odd if self._stores_names_like(one) is not False), plain]

    def _stage(self, job: Job, temporary: str, staged: Stored | None) -> Steps:
        if job.resume.get("decoy"):
            self._remove(_decoy(temporary))
        if staged and staged.size_bytes == job.size_bytes:
            if self._is_complete(job, staged):  # only the reply was lost
                return
            staged = None
        folder, in_the_way = temporary.rpartition("/")[0], bool(staged or job.resume.get("spoiled"))
        if not self._assumes_folder(job, folder):
            self._http.make_folder(folder)
        if self._probes_guard(job):
            yield from self._probe_guard(job, temporary)
            staged = None
        # Before resending a large body, probe again a server that took no chunks last time.
        unknown = "chunks" not in self.notes or (job.resume and self.notes["chunks"] not in WAYS)
        if unknown and self._wants_chunks(job):
            self._probe_chunks(job, temporary)
            staged, in_the_way = None, True
            yield Checkpoint(0, _UNSTAGED, durable=True)
        if not self._goes_in_chunks(job):
            if in_the_way:  # some servers let no PUT replace a file
                attempt(partial(self._clear_away, temporary))
            if (yield from self._put_whole(job, temporary)):
                return
        yield from self._put_chunks(job, temporary, staged)

    def _assumes_folder(self, job: Job, folder: str) -> bool:
        """Whether to skip MKCOL. If the folder has gone, a small file is cheap to send twice."""
        is_cheap = job.size_bytes <= CHUNK_BYTES_MIN and not self._wants_chunks(job)
        return (
            is_cheap
            and self._trusted
            and folder in self.notes.get("folders", ())
            and not (job.resume or self._probes_guard(job))
            and not is_absent(self.notes, _LASTING_FOLDERS)
        )

    def _note_folder(self, folder: str) -> None:
        noted = self.notes.get("folders", [])
        if self._http.wants_digest:  # MKCOL is also what fetches a new process its challenge
            self.notes.pop("folders", None)
        elif folder not in noted:
            self.notes["folders"] = [*noted, folder][-FOLDERS_NOTED:]

    def _is_complete(self, job: Job, staged: Stored) -> bool:
        """Whether a staged file of the right size is ours. A tiny one may be a probe's leftover."""
        if job.size_bytes <= tiny_job(job.token).size_bytes:
            return is_ours(job, staged, job.size_bytes)
        return not is_damaged(job, staged, samples_max=2)

    def _wants_chunks(self, job: Job) -> bool:
        usual_bytes = 2 * CHUNK_BYTES_MIN if job.resume else WHOLE_BYTES_MAX
        limits = (self.destination.chunk_bytes, self.notes.get("chunk_bytes_max"))
        return job.size_bytes > min(filter(None, (usual_bytes, *limits)))

    def _goes_in_chunks(self, job: Job) -> bool:
        if not (way := WAYS.get(self.notes.get("chunks", ""))):
            return False
        if way.any_size:
            return self._wants_chunks(job)
        return job.size_bytes > _largest_chunk(way, self.destination, self.notes, job.size_bytes)

    def _put_whole(self, job: Job, temporary: str) -> Generator[Checkpoint, None, bool]:
        """Send the file in one PUT. False if the server finds it too large but takes chunks."""
        check_not_too_large(self.notes, job.size_bytes, self.line.link.metered)
        # After "staged", the next chunk becomes the whole file again, so the engine must approve
        # it.
        yield Checkpoint(0, _UNSTAGED, durable=bool(job.resume.get("staged")))
        folder = temporary.rpartition("/")[0]
        reply = self._http.put(temporary, job, dated(job))
        if reply.status in NAME_REFUSALS and not self._http.has_made(folder):
            note_absent(self.notes, _LASTING_FOLDERS)
            self._http.close()  # a server that has left a body unread may hang up without saying so
            self._http.make_folder(folder)
            reply = self._http.put(temporary, job, dated(job))
        if reply.status != TOO_LARGE:
            # A gateway to a full cloud answers 405, though it has stored files before.
            if reply.status == 405 and "stores" in self.notes:
                raise TemporaryFailure(
                    f"{reply.failure()}; it has taken files before, and may be full"
                )
            _expect_stored(reply)
            self._note_folder(folder)
            return True
        if self.notes.get("chunks") not in WAYS and not self._probe_chunks(job, temporary):
            note_too_large(self.notes, job.size_bytes)
            raise too_large(job.size_bytes)
        self._shrink_from(job.size_bytes)
        return False

    def _put_chunks(self, job: Job, temporary: str, staged: Stored | None) -> Steps:
        way = WAYS[self.notes["chunks"]]
        chunks = way(self._http, self.destination, job, temporary)
        good = staged and staged.size_bytes < job.size_bytes
        good_bytes = staged.size_bytes if staged and good else 0
        if staged and good_bytes and not self._still_holds(job, staged, good_bytes):
            good_bytes = 0
        offset = 0 if job.resume.get("spoiled") else chunks.kept_bytes(good_bytes)
        if not offset:
            _expect_stored(chunks.begin())
        paced = way.any_size and not self.destination.chunk_bytes
        # After a cut, start small: the link may be too slow or too brief for more.
        suited_bytes = 2 * CHUNK_BYTES_MIN if job.resume else WHOLE_BYTES_MAX // 2
        while offset < job.size_bytes:
            yield Checkpoint(offset, _UNSTAGED, durable=not way.keeps_cut_chunk)
            largest = _largest_chunk(way, self.destination, self.notes, job.size_bytes)
            length = min(suited_bytes if paced else largest, largest, job.size_bytes - offset)
            started_s = time.monotonic()
            reply = chunks.put(offset, length)
            if reply.status == TOO_LARGE:
                self._shrink_from(length)
                continue
            if reply.status == 400 and job.resume.get("refused_at") != offset:
                # 400 is also the answer to a body that a proxy cut short, so retry once at this
                # offset.
                yield Checkpoint(offset, _UNSTAGED | {"refused_at": offset})
                raise TemporaryFailure(str(reply.failure()))
            offset += length
            if reply.status not in _NOT_UNDERSTOOD or reply.status == 500:
                _expect_stored(reply)
            if reply.status not in _STORED or not chunks.has_reached(offset):
                yield from self._forget_chunk_support(reply)
            suited_bytes = _next_chunk_bytes(length, time.monotonic() - started_s, job.contact_s)
        yield Checkpoint(offset, _UNSTAGED)
        if joined := chunks.finish():
            if joined.status == 400:  # the chunks do not add up
                yield from self._forget_chunk_support(joined)
            _expect_stored(joined)

    def _forget_chunk_support(self, reply: Reply) -> Steps:
        """Fail the upload because chunking has stopped working. The next try probes it again."""
        self.notes.pop("chunks", None)
        yield Checkpoint(0, {"spoiled": True})
        if reply.status not in _STORED:
            raise reply.failure()
        raise TemporaryFailure("the destination did not add a chunk to the file")

    def _shrink_from(self, refused_bytes: int) -> None:
        if refused_bytes <= CHUNK_BYTES_MIN:
            raise too_large(refused_bytes)
        self.notes["chunk_bytes_max"] = max(refused_bytes // 2, CHUNK_BYTES_MIN)

    def _resumes(self, job: Job) -> bool:
        temporary = self._temporary(job)
        resumes = self._probe_chunks(job, temporary)
        self._remove(temporary)
        return resumes

    def _probe_chunks(self, job: Job, temporary: str) -> bool:
        """Probe each chunking method with a few bytes, under the job's temporary name."""
        tiny = tiny_job(job.token)
        ways = (way(self._http, self.destination, tiny, temporary) for way in WAYS.values())
        self.notes["chunks"] = next(
            (way.key for way in ways if self._tried(way, tiny, temporary)), "none"
        )
        return self.notes["chunks"] in WAYS

    def _tried(self, chunks: Chunks, tiny: Job, temporary: str) -> bool:
        if (works := attempt(partial(self._works, chunks, tiny, temporary))) is None:
            attempt(chunks.abandon)
        return bool(works)

    def _works(self, chunks: Chunks, tiny: Job, temporary: str) -> bool:
        def understood(reply: Reply | None) -> bool:
            return reply is None or reply.expect(*_STORED, *_NOT_UNDERSTOOD).status in _STORED

        cut = tiny.size_bytes // 2 if chunks.any_size else tiny.size_bytes
        spans = [span for span in ((0, cut), (cut, tiny.size_bytes - cut)) if span[1]]
        if not chunks.is_offered() or not understood(chunks.begin()):
            return False
        if not (
            all(understood(chunks.put(*span)) for span in spans) and understood(chunks.finish())
        ):
            chunks.abandon()
            return False
        stored = self._look(temporary)
        whole = stored is not None and stored.size_bytes == tiny.size_bytes
        return bool(stored and whole and part_matches(tiny, stored, 0, tiny.size_bytes))

    def _probes_guard(self, job: Job) -> bool:
        return not job.resume and self._doubts_guard(job) and not is_absent(self.notes, "guards")

    def _probe_guard(self, job: Job, temporary: str) -> Steps:
        """Probe whether the server honours `Overwrite: F`, without which a name needs a claim."""
        yield Checkpoint(0, _UNSTAGED | {"decoy": True}, durable=True)
        tiny = tiny_job(job.token)
        placed = attempt(lambda: self._http.put(temporary, tiny).status in _STORED)
        guards = self._refuses_to_overwrite(tiny, temporary) if placed else None
        # Claims cost requests for every file, so one stray error does not decide it.
        if guards is False or (guards is None and "guards" in self.notes):
            note_absent(self.notes, "guards")
        self.notes["guards"] = bool(guards)
        attempt(partial(self._clear_away, temporary))  # some servers let no PUT replace a file

    def _doubts_guard(self, job: Job) -> bool:
        """Whether `Overwrite: F` may fail to keep the job's name from another device."""
        if job.token in job.name:  # a probe's name, which no other device would choose
            return False
        if "guards" in self.notes:
            return not self.notes["guards"]
        # nginx honours it, so a first file goes at once. It may be a proxy, so the next one probes.
        return not self._http.is_nginx or "stores" in self.notes

    def _guards_names(self, job: Job, name: str) -> bool:
        return (
            self._refuses_to_overwrite(job, name)
            or self._claims.second_put(job.token) is not SecondPut.HIDES
        )

    def _refuses_to_overwrite(self, job: Job, name: str) -> bool | None:
        """None if the server fails the probe."""

        def is_spared() -> bool:
            _expect_stored(self._http.put(_decoy(name), job))
            move = partial(self._http.move, _decoy(name), name, False)
            if (reply := move()).status != 400:
                return not _moved(reply)
            self._remove(name)  # to see whether the taken name was the cause
            return _moved(move())

        with self._scratch(_decoy(name)):
            return attempt(is_spared)

    def _made_folder(self, folder: str) -> str:
        self._http.make_folder(folder)
        described = self._http.describe(f"{folder}/")
        if described.status not in (207, 405, 501):
            raise refusal(described)
        return folder

    def _needs_claim(self, job: Job) -> bool:
        if not self._doubts_guard(job):
            return False
        return self._claims.second_put(job.token) is not SecondPut.HIDES

    def _move_or_find(self, job: Job, temporary: str, name: str, replace: bool) -> bool:
        if replace or not self._needs_claim(job):
            return super()._move_or_find(job, temporary, name, replace)
        if not self._claims.take(name, job.token):
            return False
        try:
            moved = super()._move_or_find(job, temporary, name, replace)
        except NameRefused:
            self._claims.release(name)
            raise
        self._claims.release(name)
        return moved

    def _move(self, temporary: str, name: str, replace: bool) -> bool:
        # lighttpd would move to a name with a control character, and then refuse to show it.
        guarded = self.notes.get("guards") and name.isprintable()
        if guarded or not self._http.is_taken(name):
            if guarded and self._trusted:
                reply, stored = self._http.move_and_look(temporary, name)
                self._early_looks[name] = lambda: stored
            else:
                reply = self._http.move(temporary, name, False)
            # copyparty answers 400 for a name that is taken.
            taken = reply.status == 400 and self._http.is_taken(name)
            if reply.status not in (409, 412) and not taken:
                return _moved(reply)
            if reply.status == 409 and not replace and not self._http.may_be_folder(name):
                raise refusal(reply)
        if not replace or self._http.may_be_folder(name):
            return False
        return _moved(self._http.move(temporary, name, True))

    def _look(self, name: str) -> Stored | None:
        return self._http.look(name)

    def _remove(self, name: str) -> None:
        self._http.delete(name).expect(200, 204, *MISSING)


def _largest_chunk(
    way: type[Chunks], destination: Destination, notes: Notes, size_bytes: int
) -> int:
    largest = way.bytes_max(size_bytes, destination.chunk_bytes)
    return int(min(largest, notes.get("chunk_bytes_max", largest)))


def _next_chunk_bytes(length: int, taken_s: float, contact_s: float) -> int:
    wanted_s = min(CHUNK_S, contact_s / CHUNKS_TO_A_CONTACT)
    growth = min(wanted_s / max(taken_s, 1e-3), CHUNK_GROWTH_MAX)
    return max(int(length * growth), CHUNK_BYTES_MIN)


def _decoy(temporary: str) -> str:
    return f"{temporary}.tmp"


def _expect_stored(reply: Reply) -> None:
    if reply.expect(*_STORED).is_web_page:
        raise reply.failure()


def _moved(reply: Reply) -> bool:
    if reply.status not in (201, 204, 412):
        raise refusal(reply)
    return reply.status != 412
