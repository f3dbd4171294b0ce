"""What a transport is asked to send, and how it reports its progress."""

import math
from collections.abc import Callable, Generator, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol, runtime_checkable

# Large enough that per-block work is noise, small enough for eight at once on a Pi Zero.
BLOCK_BYTES = 256 * 1024
Resume = Mapping[str, Any]
# The keys under which a resume state may name a file to use. The engine checks their values.
RESUME_NAMES = ("moved", "stump", "damaged", "damaged_copy", "key")
# What has been found out about a server or a network. The engine keeps it across restarts, and
# forgets it when the address changes. Values must fit in JSON, and are replaced, never mutated.
Notes = dict[str, Any]


class Content(Protocol):
    def read(self, offset: int, length: int) -> bytes:
        """Exactly these bytes of the queued content, or SourceChanged or SourceUnreadable."""


@runtime_checkable
class OnDisk(Protocol):
    """Content that a program can read where it lies."""

    def lend(self) -> int | None:
        """The descriptor of a file that is just the queued content. None if no file is."""

    def check_lent(self) -> None:
        """Raise SourceChanged unless that file has held the queued content ever since."""


class Earlier(NamedTuple):
    """An earlier upload of ours, to which the new file only adds."""

    stored_as: str
    size_bytes: int
    # Set for a database, which adds rows and not bytes. It says whether a file of that size is the
    # upload, and gets a function that reads the file by length and offset.
    recognises: Callable[[Callable[[int, int], bytes]], bool] | None = None


class Particulars(NamedTuple):
    modified_wall_s: float | None = None
    extends: Earlier | None = None  # replace that upload, if it is unchanged on the server
    may_be_there: bool = False  # it predates our records, so check the server before sending
    upload_id: int = 0
    meta: Mapping[str, str] = {}


@dataclass(slots=True)
class Job:
    token: str  # unique to this upload and the same on every attempt
    name: str
    size_bytes: int
    source: Content
    resume: Resume  # from the last checkpoint that was saved; empty at first
    streamed_bytes: int = 0  # for progress bars only
    particulars: Particulars = field(default_factory=Particulars)
    total_streamed_bytes: int = 0  # by this attempt, with all that it sent twice
    contact_s: float = math.inf  # how long the link has lately stayed up at a time
    checksum_agreed: bool = False  # the server's checksum has matched the whole file

    def blocks(self, offset: int, length: int) -> Iterator[bytes]:
        for start in range(offset, offset + length, BLOCK_BYTES):
            yield self.source.read(start, min(BLOCK_BYTES, offset + length - start))

    def stream(self, offset: int, length: int) -> Iterator[bytes]:
        """The blocks, counted as progress."""
        self.streamed_bytes = offset
        for block in self.blocks(offset, length):
            yield block
            self.streamed_bytes += len(block)
            self.total_streamed_bytes += len(block)


class Checkpoint(NamedTuple):
    confirmed_bytes: int
    resume: Resume  # must fit in JSON
    # If set, wait until the checkpoint is on disk and the engine allows the next chunk.
    durable: bool = False


Sending = Generator[Checkpoint, None, str]
