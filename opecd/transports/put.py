"""Plain HTTP PUT: one request for the whole file, with a HEAD before and after."""

from collections.abc import Callable, Generator, Mapping
from contextlib import closing
from functools import partial

from opecd.config.model import Destination
from opecd.model.failures import PermanentFailure, TemporaryFailure, TransferError
from opecd.model.jobs import Checkpoint, Job, Notes, Sending
from opecd.names import PROBE_NAME, name_beside, spellings, temporary_name
from opecd.net.http.replies import Reply
from opecd.net.line import Line
from opecd.transports.base import Examination, Transport
from opecd.transports.claims import IF_FREE, Claims, SecondPut
from opecd.transports.comparison import READ_BACK_BYTES_MAX, Stored, is_damaged, is_ours, is_same
from opecd.transports.folder import FolderTransport, damage, tiny_job
from opecd.transports.http_folder import (
    MISSING,
    NAME_REFUSALS,
    TOO_LARGE,
    HttpFolder,
    check_not_too_large,
    dated,
    note_too_large,
    refusal,
    too_large,
)
from opecd.transports.optional import (
    LAST_LOOK,
    attempt,
    impatient,
    is_absent,
    may_be_due_to_guard,
    note_absent,
)
from opecd.transports.refusals import NameRefused, Offers, maybe_the_name

ACKNOWLEDGEMENT_BYTES_MAX = 256
# Above this, trying an odd name with a tiny file first is cheaper than a refused body.
TRY_NAME_BYTES = 16 * 1024

_GUARD = "guard"  # the name of the If-None-Match feature in the server's notes
_BEGUN = {"begun": True}


class _Taken(TemporaryFailure):
    def __init__(self) -> None:
        super().__init__("another file took the name just now")


class PutTransport(FolderTransport):
    def __init__(self, destination: Destination, line: Line, notes: Notes) -> None:
        super().__init__(destination, line, notes)
        self._http = HttpFolder(destination, line, destination.url)
        self._claims = Claims(self._http, notes, self._remove_leftovers)
        self._is_nginx = False

    @classmethod
    def chunk_bytes(
        cls, destination: Destination, notes: Notes, size_bytes: int, confirmed_bytes: int
    ) -> int:
        return size_bytes

    def send(self, job: Job) -> Sending:
        self._arrival = None
        self._remove_leftovers()
        names = spellings(job.name)
        if not self.destination.write_only:
            if found := (yield from self._find_unrecorded(job, names)):
                return found
            if earlier := self._extended_name(job):
                return (yield from self._store(job, earlier))
        offers = Offers(names)
        for name in offers:
            try:
                if name != names[-1]:
                    self._try_name(job, name)
                return (yield from self._send_as(job, name))
            except NameRefused as refused:
                # After a temporary error, do not resend a large body at once under another name.
                if isinstance(refused, TemporaryFailure) and job.streamed_bytes > TRY_NAME_BYTES:
                    raise
                offers.refusals.append(refused)
        raise offers.refusals[0]

    def discard(self, job: Job) -> None:
        """A PUT leaves nothing under a name that is surely ours, except for its claim."""
        if not (self.destination.write_only or self.destination.overwrite):
            for name in spellings(job.name):
                self._claims.release_if_ours(name, job.token)

    def look_up(self, stored_as: str, just_sent: bool = False) -> Stored | None:
        return None if self.destination.write_only else super().look_up(stored_as, just_sent)

    def check_access(self) -> None:
        if self.destination.write_only:
            if (reply := self._http.head(PROBE_NAME)).status in (401, 407):
                raise reply.failure()
        elif self._look(PROBE_NAME) is not None:
            raise self._http.head(PROBE_NAME).failure()

    def probe(self) -> None:
        if self._can_remove():
            super().probe()
        else:
            self.check_access()

    def examine(self) -> Examination:
        if self._can_remove():
            return super().examine()
        return Transport.examine(self)._replace(resumes=False)

    def close(self) -> None:
        self._http.close()

    def _send_as(self, job: Job, wanted: str) -> Sending:
        if self.destination.write_only:
            beside = name_beside(wanted, job.token)
            # We cannot check names, so only a name with our token is sure to replace nothing.
            return self._send_blind(job, wanted if self.destination.overwrite else beside)
        if self.destination.overwrite:
            sent = job.resume.get("sent") and job.resume["name"] == wanted
            # Compare in full: the stored file may be an older version that samples would not tell
            # apart.
            if sent and (yield from is_same(job, self._look(wanted), self.line.link.metered)):
                return wanted
            return (yield from self._store(job, wanted))
        if not self._needs_claim(job, wanted):
            return (yield from self._send_unless_taken(job, wanted, may_create=True))
        # With some state saved, cancelling the upload removes its claim.
        yield Checkpoint(0, job.resume or _BEGUN)
        claimed = self._claims.take(wanted, job.token)
        try:
            name = yield from self._send_unless_taken(job, wanted, may_create=claimed)
        except (PermanentFailure, NameRefused):
            if claimed:
                self._claims.release(wanted)
            raise
        if claimed:
            self._claims.release(wanted)
        return name

    def _needs_claim(self, job: Job, name: str) -> bool:
        if job.token in name:  # a probe's name, which no other device would choose
            return False
        if not self._claims.is_probed:
            self._look(name)  # so that nothing is written to a server that cannot confirm it
        return self._claims.second_put(job.token) is SecondPut.TELLS

    def _send_unless_taken(self, job: Job, wanted: str, may_create: bool) -> Sending:
        """Send it under the wanted name, or else beside that."""
        small = job.size_bytes <= READ_BACK_BYTES_MAX
        beside = name_beside(wanted, job.token)
        if job.resume.get("name") == beside and is_ours(job, self._look(beside), job.size_bytes):
            return beside  # only the reply was lost, and the wanted name may be free by now
        for name in (wanted, beside):
            if (found := self._look(name)) is None:
                if name == wanted and not may_create:
                    continue
                return (yield from self._store(job, name, must_be_free=True))
            if (small or job.resume.get("name") == name) and is_ours(job, found, job.size_bytes):
                return name
            if job.resume.get("stump") == name and is_ours(job, found, found.size_bytes):
                break
        return (yield from self._store(job, name))

    def _send_blind(self, job: Job, name: str) -> str:
        reply = self._put(name, job, {})
        # The upload cannot be checked, so assume that a web page in reply is a captive portal's.
        is_page = reply.is_web_page or len(reply.content) > ACKNOWLEDGEMENT_BYTES_MAX
        if reply.status == 200 and reply.content and is_page and not self._http.secure:
            raise reply.failure()
        return name

    def _store(self, job: Job, name: str, must_be_free: bool = False) -> Sending:
        # The guard header or the last look may have failed the last try, so leave the suspect out.
        suspect = job.resume.get("suspect") if must_be_free else None
        if suspect == LAST_LOOK and job.resume["taken"] == name:  # it is free after all
            note_absent(self.notes, LAST_LOOK)
        guarded = must_be_free and suspect != _GUARD and not is_absent(self.notes, _GUARD)
        looks = must_be_free and not is_absent(self.notes, LAST_LOOK)
        large = job.size_bytes > READ_BACK_BYTES_MAX
        yield Checkpoint(0, {"name": name}, durable=large and not self.destination.overwrite)
        try:
            last_look = partial(self._look_again, job, name) if looks else None
            reply = self._put(name, job, IF_FREE if guarded else {}, last_look)
        except TransferError as failure:
            # If only part of the body was sent, a file that appears under this name is not ours.
            sent = job.streamed_bytes == job.size_bytes
            state: dict[str, object] = {"name": name, "sent": True} if sent else {}
            if isinstance(failure, _Taken):
                state = state or {"suspect": LAST_LOOK, "taken": name}
            elif guarded and may_be_due_to_guard(failure):
                state["suspect"] = _GUARD
            yield Checkpoint(0, state or _BEGUN)
            raise
        if suspect == _GUARD:
            note_absent(self.notes, _GUARD)
        yield from self._confirm(job, name, reply)
        return name

    def _look_again(self, job: Job, name: str) -> None:
        """Check on a second connection that the name is still free, before the last byte is sent."""

        def is_free() -> bool:
            with closing(
                HttpFolder(impatient(self.destination), self.line, self.destination.url)
            ) as http:
                found = http.stored(name, http.head(name))
                # Some servers show what has arrived of our own file.
                return found is None or (
                    found.size_bytes < job.size_bytes and is_ours(job, found, found.size_bytes)
                )

        if (free := attempt(is_free)) is None:
            note_absent(self.notes, LAST_LOOK)
        elif not free:
            raise _Taken

    def _guards_names(self, job: Job, name: str) -> bool:
        return self._claims.second_put(job.token) is not SecondPut.HIDES

    def _put(
        self,
        name: str,
        job: Job,
        headers: Mapping[str, str],
        last_look: Callable[[], None] | None = None,
    ) -> Reply:
        check_not_too_large(self.notes, job.size_bytes, self.line.link.metered)
        date = dated(job)
        if not self._is_nginx:  # a store that signs requests would call an old Date a wrong clock
            date.pop("Date", None)
        reply = self._http.put(name, job, {**date, **headers}, last_look)
        if reply.status == 412:
            raise _Taken
        if reply.status == 409:
            advice = f"{reply.failure()}; its folder may have to be made first"
            raise maybe_the_name(PermanentFailure(advice))
        if reply.status == TOO_LARGE:
            note_too_large(self.notes, job.size_bytes)
            raise too_large(job.size_bytes)
        if reply.status in NAME_REFUSALS:
            raise refusal(reply)
        return reply.expect(200, 201, 204)

    def _confirm(self, job: Job, name: str, reply: Reply) -> Generator[Checkpoint, None, None]:
        try:
            stored = self._look(name)
        except NameRefused as refused:  # the PUT accepted this name, so another would not help
            kind = TemporaryFailure if isinstance(refused, TemporaryFailure) else PermanentFailure
            raise kind(str(refused)) from None
        if reply.status == 200:
            # A login page says 200 to everything, and could even be the right size.
            if is_ours(job, stored, job.size_bytes):
                return
            if reply.is_web_page or (stored and stored.size_bytes == job.size_bytes):
                raise reply.failure()
        if stored is None or is_damaged(job, stored, samples_max=4):
            yield Checkpoint(0, {"stump": name})
            raise damage(job, stored)
        self._arrival = name, stored

    def _try_name(self, job: Job, name: str) -> None:
        """Probe an unusual name with a tiny hidden file, if the server lets us remove it again."""
        if job.size_bytes <= TRY_NAME_BYTES or not self._can_remove():
            return
        hidden = f"{temporary_name(name, job.token[:8])}-{name.rpartition('/')[2]}"
        with self._scratch(hidden):
            reply = attempt(partial(self._http.put, hidden, tiny_job(job.token)))
        if reply and reply.status in NAME_REFUSALS:
            raise refusal(reply)

    def _can_remove(self) -> bool:
        if self.destination.write_only:
            return False
        reply = attempt(partial(self._http.delete, PROBE_NAME))
        return reply is not None and reply.status in (204, *MISSING)

    def _resumes(self, job: Job) -> bool:
        return False

    def _look(self, name: str) -> Stored | None:
        head = self._http.head(name)
        self._is_nginx = "nginx" in head.headers.get("server", "")
        if head.status in (403, 405, 501):
            advice = (
                f"{head.failure()}; check the credentials, or set write_only = true "
                "if the server allows nothing but PUT"
            )
            raise maybe_the_name(PermanentFailure(advice))
        return self._http.stored(name, head)

    def _remove(self, name: str) -> None:
        self._http.delete(name).expect(200, 204, *MISSING)
