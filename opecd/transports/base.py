"""The interface that every protocol implements."""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

from opecd.config.model import Destination
from opecd.model.jobs import Job, Notes, Sending
from opecd.net.line import Line
from opecd.transports.comparison import Stored


class Examination(NamedTuple):
    """What `Transport.examine` saw. None stands for what it could not find out."""

    wrote: bool = False  # a tiny file was uploaded just as a real one would be
    resumes: bool | None = None
    keeps_dates: bool | None = None
    untested: tuple[str, ...] = ()  # each completes "could not test ...", and says why
    guards_names: bool | None = None  # two devices that send one name at once both keep their file


class HostKey(NamedTuple):
    text: str  # as the setting `host_key` takes it
    fingerprint: str  # as ssh shows it
    known: bool  # the destination's settings already trust it


class Transport(ABC):
    """One connection to one destination over one line, used by one thread.

    Methods raise only the errors in `model/failures.py`. After an error the transport is closed and
    never used again. A transport never waits to retry: the engine does that.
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
        """The size of the next chunk, which is lost whole if it is cut. 0 if any byte resumes.

        The result never falls as `size_bytes` grows. It is optimistic about an unknown server,
        because otherwise a large file would never be tried. If `send` finds that the server needs
        larger chunks, it yields a durable checkpoint before it goes on.
        """
        return 0

    def probe(self) -> None:
        """Find out with a few kilobytes whether a file would be taken, and leave no trace."""
        self.check_access()

    def examine(self) -> Examination:
        """Test all that can be tested without leaving a file. Raises what an upload would."""
        self.check_access()
        return Examination(untested=("whether it takes files, since that would leave one there",))

    def host_key(self) -> HostKey | None:
        """The key that the server offers, if its protocol has one. No credential is sent."""
        return None

    def look_up(self, stored_as: str, just_sent: bool = False) -> Stored | None:
        """The file at a place that `send` returned. None if it is gone, or cannot be looked at.

        With `just_sent`, what `send` saw there last may stand in for a request.
        """
        return None

    def sha256(self, stored_as: str, size_bytes: int) -> bytes | None:
        """Have the server hash a stored file. This costs more than the checksum in `look_up`."""
        return None

    def remove(self, stored_as: str) -> None:
        """Remove a file that `look_up` has found, if the server allows that."""
        raise NotImplementedError

    def has_file(self, name: str) -> bool:
        """False also if this destination cannot be asked."""
        return False

    @abstractmethod
    def send(self, job: Job) -> Sending:
        """Upload from `job.resume`, and return where the file is once the destination confirms it.

        The process may die at any point, and restart from any checkpoint back to the last durable
        one. That must never produce a duplicate or a corrupt file.
        """

    @abstractmethod
    def discard(self, job: Job) -> None:
        """Remove what an abandoned upload left behind. Never touches a finished file."""

    @abstractmethod
    def check_access(self) -> None:
        """Check the address and the credentials, storing no file."""

    @abstractmethod
    def close(self) -> None: ...
