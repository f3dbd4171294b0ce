"""The one interface behind which every protocol stands."""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

from opecd.config.model import Destination
from opecd.model.jobs import Job, Notes, Sending
from opecd.net.line import Line


class Examination(NamedTuple):
    """What `Transport.examine` saw. None stands for what it could not find out."""

    wrote: bool = False  # a tiny file went all the way that a real one would
    resumes: bool | None = None
    keeps_dates: bool | None = None
    untested: tuple[str, ...] = ()  # each completes "could not test ...", and says why
    guards_names: bool | None = None  # the server refuses a write that would replace a file


class HostKey(NamedTuple):
    text: str  # as the setting `host_key` takes it
    fingerprint: str  # as ssh shows it
    known: bool  # the destination's settings already trust it


class Transport(ABC):
    """One connection to one destination over one line, used by one thread.

    Methods raise only the errors in `failures`. After an error the transport is closed
    and never used again. They never retry after a delay: the engine does that.
    """

    parallel_max: ClassVar[int] = 32
    can_overwrite: ClassVar[bool] = True
    probe_logs_in: ClassVar[bool] = True  # if not, a passed probe says nothing of the credentials

    def __init__(self, destination: Destination, line: Line, notes: Notes) -> None:
        self.destination = destination
        self.line = line
        self.notes = notes  # what has been learned about this server

    @classmethod
    def chunk_bytes(
        cls, destination: Destination, notes: Notes, size_bytes: int, confirmed_bytes: int
    ) -> int:
        """How much must now go uncut for any of it to count; 0 if it resumes at any byte.

        The answer never falls as `size_bytes` grows. It assumes the best of a server that is not
        known yet, or a large file would never be tried. If `send` then learns worse, it yields a
        durable checkpoint before it goes on.
        """
        return 0

    def probe(self) -> None:
        """Find out with a few kilobytes whether a file would be taken, and leave no trace."""
        self.check_access()

    def examine(self) -> Examination:
        """Prove the destination as far as that leaves no trace. Raises what an upload would."""
        self.check_access()
        return Examination(untested=("whether it takes files, since that would leave one there",))

    def host_key(self) -> HostKey | None:
        """The key that the server offers, if its protocol has one. No credential is sent."""
        return None

    @abstractmethod
    def send(self, job: Job) -> Sending:
        """Upload from `job.resume`, and return where the file is once the destination confirms it.

        The process may die at any point and start again from any earlier checkpoint, back
        to the last durable one. That must give neither a duplicate nor a mixture.
        """

    @abstractmethod
    def discard(self, job: Job) -> None:
        """Remove what an abandoned upload left behind. Never touches a finished file."""

    @abstractmethod
    def check_access(self) -> None:
        """Check the address and the credentials, storing no file."""

    @abstractmethod
    def close(self) -> None: ...
