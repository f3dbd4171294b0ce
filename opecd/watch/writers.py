"""Whether a file is open for writing. The kernel tells only its owner; for others, events must."""

import math
import os
from contextlib import suppress
from dataclasses import dataclass
from enum import Enum, auto

from opecd.store import files


class Sign(Enum):
    """What an event says of a file."""

    CREATED = auto()
    WRITTEN = auto()
    CLOSED = auto()
    TOUCHED = auto()


class Writer(Enum):
    OPEN = auto()
    CLOSED = auto()
    UNSEEN = auto()


@dataclass(slots=True)
class Trace:
    """What events have shown of one file's writer."""

    writer: Writer = Writer.UNSEEN
    written: bool = False
    closed_s: float = -math.inf
    closed_bytes: int | None = None  # its size when it last had no writer
    created: bool = False  # and not closed since

    def note(self, sign: Sign, path: str, now_s: float) -> None:
        self.written |= sign in (Sign.CREATED, Sign.WRITTEN)
        if sign is Sign.CLOSED:
            self.writer, self.closed_s, self.created = Writer.CLOSED, now_s, False
            self.closed_bytes = _size_of(path)
        elif sign is Sign.WRITTEN:
            self.writer = Writer.OPEN
        # A file created with content may be a link, which no close will follow.
        elif sign is Sign.CREATED:
            self.created = True
            self.writer = Writer.UNSEEN if _size_of(path) else Writer.OPEN

    def shrank(self, path: str) -> bool:
        """Since it was closed, as when its name is used again."""
        return self.writer is Writer.CLOSED and (_size_of(path) or 0) < (self.closed_bytes or 0)

    def verdict(self, descriptor: int, size_bytes: int) -> Writer:
        if (is_open := files.open_for_writing(descriptor)) is not None:
            return Writer.OPEN if is_open else Writer.CLOSED
        if self.writer is Writer.OPEN and not self._shows_a_write(descriptor, size_bytes):
            return Writer.UNSEEN
        return self.writer

    def _shows_a_write(self, descriptor: int, size_bytes: int) -> bool:
        """`touch -m` and `truncate` are reported as writes too, and no close follows them."""
        if self.created or self.closed_bytes is None:
            return True
        added = (self.closed_bytes, max(self.closed_bytes, size_bytes - 4096))
        return any(os.pread(descriptor, 4096, offset).strip(b"\0") for offset in added)


def _size_of(path: str) -> int | None:
    with suppress(OSError):
        return os.lstat(path).st_size
    return None
