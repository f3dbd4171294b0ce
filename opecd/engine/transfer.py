"""One attempt at one upload. The executor runs it, and the engine's thread reads it."""

import logging
import threading
from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from queue import SimpleQueue
from typing import TYPE_CHECKING, NamedTuple

from opecd.config.model import Destination
from opecd.errors import OpecdError
from opecd.model.failures import (
    AccessRefused,
    Interrupted,
    PermanentFailure,
    TemporaryFailure,
    TransferError,
)
from opecd.model.jobs import RESUME_NAMES, Checkpoint, Job, Notes, Resume
from opecd.model.reasons import Reason
from opecd.model.status import TransferStatus
from opecd.names import confined, stays_inside
from opecd.net.credentials import with_stray_spaces
from opecd.net.line import Line
from opecd.policy.waste import TRIFLE_BYTES
from opecd.store.states import State
from opecd.store.uploads import UploadRow
from opecd.text import printable
from opecd.transports.base import Transport
from opecd.transports.catalogue import transport_class
from opecd.transports.numbering import highest_part, renumbered
from opecd.transports.proof import Discovery, Proof, prove, read_back, remove_damaged_copy
from opecd.units import format_size
from opecd.uploads.reading import Reader

if TYPE_CHECKING:
    from opecd.model.requests import RequestFile, RequestQuery

log = logging.getLogger(__name__)

OpenTransport = Callable[[Destination, Line, Notes], Transport]

# Progress is worth waking the engine for after this much, which bounds what a kill loses.
REPORT_BYTES = 4 * 1024 * 1024


class Success(NamedTuple):
    stored_as: str
    proof: Proof | None = None  # sought only for a file's only copy
    discovery: Discovery | None = None  # of a read-back


# An OpecdError says that the ledger could not be written.
Outcome = Success | TransferError | OpecdError


class Channel:
    """A connection to a destination, kept from one file to the next."""

    def __init__(
        self, destination: Destination, line: Line, open_transport: OpenTransport, notes: Notes
    ) -> None:
        self.notes = notes
        self.destination = destination
        self.line = line
        self._open_transport = open_transport
        self._transport: Transport | None = None

    @property
    def is_open(self) -> bool:
        return self._transport is not None

    @property
    def transport(self) -> Transport:
        if self._transport is None:
            self._transport = self._open_transport(self.destination, self.line, self.notes)
        return self._transport

    def close(self) -> None:
        self.line.close()
        if self._transport:
            self._transport.close()
            self._transport = None


def _is_safe(resume: object) -> bool:
    """Whether a resume state, which may be forged, names no file outside the destination."""
    return isinstance(resume, dict) and all(
        stays_inside(resume.get(key) or "") for key in RESUME_NAMES
    )


class Transfer:
    def __init__(
        self,
        upload: UploadRow,
        reader: Reader,
        channel: Channel,
        now_s: float,
        contact_s: float,
        probe: bool = False,
        only_copy: bool = False,
    ) -> None:
        self.upload = upload
        self.channel = channel
        self.tidying = upload.state is State.CANCELLED
        self.reading_back = upload.state is State.DONE
        self.is_upkeep = self.tidying or self.reading_back  # it sends none of the file
        self.compared_bytes = upload.compared_bytes or 0
        self._only_copy = only_copy
        # Progress made at another address means nothing at this one.
        self._address = channel.destination.address
        same_place = upload.resume.get("at") == self._address and _is_safe(
            upload.resume.get("state")
        )
        self.first = (
            Checkpoint(upload.sent_bytes, upload.resume["state"])
            if same_place
            else Checkpoint(0, {})
        )
        self.latest = self.saved = self.first
        self.job = Job(
            confined(upload.token).replace("/", "_"),
            confined(upload.name),
            upload.size_bytes,
            reader,
            self.first.resume,
            contact_s=contact_s,
        )
        self.job.streamed_bytes = self.first.confirmed_bytes
        self.last_moved = (self.job.streamed_bytes, now_s)
        self.outcome: Outcome | None = None
        self.resumed_at_bytes: int | None = None  # as the destination reports it
        # For a log's part: how many the destination had before our first. None if it must be asked.
        self.earlier_parts: int | None = 0
        self.found_parts: int | None = None  # its answer, for the engine to record
        self.query: RequestQuery | None = None  # set if it is to look for the owner's request too
        self.request: RequestFile | None = None
        self.in_probe = probe  # the probe has not succeeded yet
        self.passed_probe = False
        self.admitted_chunk_bytes = self.chunk_bytes
        self.awaits_engine = False
        self.go_on: SimpleQueue[None] = SimpleQueue()  # a tenth of what an Event costs to make
        # The next small file on the same channel, which its worker takes without asking the engine.
        self.follower: Transfer | None = None
        self.is_follower = self.has_begun = False
        self._reader = reader
        # Taken by the worker to start it, or by the engine to withdraw it.
        self._turn = threading.Lock()

    @property
    def sent_bytes(self) -> int:
        return max(self.job.streamed_bytes, self.latest.confirmed_bytes)

    @property
    def unconfirmed_bytes(self) -> int:
        return self.sent_bytes - self.latest.confirmed_bytes

    @property
    def gained_bytes(self) -> int:
        return max(self._kept_since_first(), 0)

    @property
    def wasted_bytes(self) -> int:
        """The bytes that this attempt sent and the destination did not keep."""
        sent_bytes = max(
            self.job.total_streamed_bytes, self.sent_bytes - self.first.confirmed_bytes
        )
        return max(sent_bytes - self._kept_since_first(), 0)

    @property
    def chunk_bytes(self) -> int:
        """How much would be lost by cutting it at the worst moment; 0 if it resumes anywhere."""
        if self.is_upkeep:
            return 0
        destination = self.channel.destination
        return transport_class(destination.protocol).chunk_bytes(
            destination, self.channel.notes, self.job.size_bytes, self.latest.confirmed_bytes
        )

    @property
    def stopped(self) -> bool:
        return self.channel.line.is_cut

    def status(self) -> TransferStatus:
        upload = self.upload
        return TransferStatus(
            id=upload.id, name=upload.name, size_bytes=upload.size_bytes, sent_bytes=self.sent_bytes
        )

    def stored_form(self, resume: Resume) -> dict[str, object]:
        return {"at": self._address, "state": resume} if resume else {}

    def batch(self) -> Iterator["Transfer"]:
        transfer: Transfer | None = self
        while transfer:
            yield transfer
            transfer = transfer.follower

    def withdraw(self) -> bool:
        """Take it out of its batch, unless its worker has reached it."""
        if taken := self._turn.acquire(blocking=False):
            self._reader.close(needed_again=False)
            self.outcome = Interrupted()
        return taken

    def stop(self) -> None:
        if self.outcome or (self.is_follower and self.withdraw()):
            return
        self.channel.line.cut()
        self.go_on.put(None)

    def steps(self) -> Iterator[bool]:
        """Run it, pausing at each checkpoint to say whether the engine should hear of it.

        While `awaits_engine` is set the caller must not go on. At the end `outcome` is set.
        """
        if self.is_follower and (self.stopped or not self._turn.acquire(blocking=False)):
            self.withdraw()
            return
        outcome: Outcome
        self.has_begun = True
        try:
            outcome = yield from self._run()
            if self.query:
                self._fetch_request(self.query)
        except (TransferError, OpecdError) as error:
            outcome = error
        except Exception as error:
            # A bug that one file or server provokes must not stop all the others for months.
            log.exception("unexpected error while sending upload %d", self.upload.id)
            outcome = TemporaryFailure(f"an error in opecd itself ({type(error).__name__})")
        self.finish(outcome)

    def finish(self, outcome: Outcome) -> None:
        shared = len(self.upload.source.destinations) > 1
        needed_again = shared or not isinstance(outcome, Success)
        self._reader.close(needed_again and not self.reading_back)
        if isinstance(outcome, AccessRefused):
            outcome = with_stray_spaces(outcome, self.channel.destination)
            self.passed_probe &= transport_class(self.channel.destination.protocol).probe_logs_in
        if not isinstance(outcome, Success):
            self.channel.close()
        self.outcome = outcome

    def _kept_since_first(self) -> int:
        """Bytes gained. A complete but unstored file counts as 0, as its last step may always fail."""
        size_bytes, ends = self.job.size_bytes, (self.first, self.latest)
        before, now = (end.confirmed_bytes * (end.confirmed_bytes < size_bytes) for end in ends)
        return (size_bytes if isinstance(self.outcome, Success) else now) - before

    def _run(self) -> Generator[bool, None, Success]:
        if self.tidying:
            self.channel.transport.discard(self.job)
            return Success("")
        self._reader.prepare(read_through=self.upload.reason is Reason.FILE_UNREADABLE)
        if self.reading_back:
            return (yield from self._read_back())
        if self.in_probe:
            self.channel.transport.probe()
            self.in_probe, self.passed_probe = False, True
        if self.earlier_parts is None:
            self.found_parts = highest_part(self.job.name, self.channel.transport.has_file)
            self.latest, self.awaits_engine = self.latest._replace(durable=True), True
            yield True
            self.channel.line.check()
        assert self.earlier_parts is not None
        self.job.name = confined(renumbered(self.upload.name, self.earlier_parts))
        reported_bytes = self.first.confirmed_bytes
        with closing(self._deliver()) as sending:
            while True:
                try:
                    checkpoint = next(sending)
                except StopIteration as finished:
                    return Success(*finished.value)
                if self.resumed_at_bytes is None:
                    resumed = self.first if self.chunk_bytes else checkpoint
                    self.resumed_at_bytes = resumed.confirmed_bytes
                    dropped_bytes = self.first.confirmed_bytes - checkpoint.confirmed_bytes
                    if dropped_bytes > TRIFLE_BYTES:  # it was admitted for less than it must send
                        self.latest, self.resumed_at_bytes = checkpoint, 0
                        raise TemporaryFailure(
                            f"the destination has dropped {format_size(dropped_bytes)} of it"
                        )
                self.latest = checkpoint
                self.awaits_engine = checkpoint.durable
                news = checkpoint.confirmed_bytes - reported_bytes >= REPORT_BYTES
                if news:
                    reported_bytes = checkpoint.confirmed_bytes
                yield news or checkpoint.durable
                self.channel.line.check()

    def _deliver(self) -> Generator[Checkpoint, None, tuple[str, Proof | None]]:
        transport, job = self.channel.transport, self.job
        yield from remove_damaged_copy(transport, job)
        stored_as = yield from transport.send(job)
        proof = (yield from prove(transport, job, stored_as)) if self._only_copy else None
        return stored_as, proof

    def _fetch_request(self, query: "RequestQuery") -> None:
        """The upload has arrived, so a failure here is none of its own."""
        from opecd.model.requests import RequestFile
        from opecd.transports.requests import fetch_request

        try:
            self.request = fetch_request(self.channel.transport, query)
        except TransferError as failure:
            self.channel.close()
            if isinstance(failure, TemporaryFailure | PermanentFailure):
                self.request = RequestFile(failure=printable(str(failure)))

    def _read_back(self) -> Generator[bool, None, Success]:
        note = self.upload.note
        stored_as = note if note and stays_inside(note) else self.job.name
        reading = read_back(self.channel.transport, self.job, stored_as, self.compared_bytes)
        with closing(reading):
            while True:
                try:
                    self.compared_bytes = next(reading)
                except StopIteration as finished:
                    return Success(stored_as, discovery=finished.value)
                yield False  # the engine saves this progress at its next tick
                self.channel.line.check()
