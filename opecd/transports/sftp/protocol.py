"""The few SFTP version 3 requests that an upload needs.

paramiko's client can neither say which pipelined writes were acknowledged nor ask for fsync.
"""

import itertools
import re
import struct
from collections.abc import Callable
from enum import IntEnum

from opecd.model.failures import AccountFull, PermanentFailure, TemporaryFailure, TransferError
from opecd.text import excerpt

PACKET_BYTES_MAX = 262_144
OPEN_READ, OPEN_WRITE, OPEN_CREATE, OPEN_TRUNCATE = 0x01, 0x02, 0x08, 0x10
NO_ATTRIBUTES = bytes(4)
_HAS_SIZE, _HAS_OWNERS, _HAS_MODE, _HAS_TIMES = 0x01, 0x02, 0x04, 0x08
_HEADER = struct.Struct(">BI")
_SAYS_FULL = re.compile(
    r"no space|not enough space|space limit|disk (is )?full|quota", re.IGNORECASE
)


class Packet(IntEnum):
    INIT = 1
    VERSION = 2
    OPEN = 3
    CLOSE = 4
    READ = 5
    WRITE = 6
    LSTAT = 7
    FSTAT = 8
    SETSTAT = 9
    REMOVE = 13
    MKDIR = 14
    RENAME = 18
    STATUS = 101
    HANDLE = 102
    DATA = 103
    ATTRS = 105
    EXTENDED = 200
    EXTENDED_REPLY = 201


class StatusCode(IntEnum):
    OK = 0
    NO_SUCH_FILE = 2
    PERMISSION_DENIED = 3
    FAILURE = 4
    # From later versions of the protocol, but some servers send them anyway.
    NO_SPACE = 14
    OVER_QUOTA = 15


def string(value: str | bytes) -> bytes:
    data = value.encode() if isinstance(value, str) else value
    return struct.pack(">I", len(data)) + data


def times(modified_wall_s: int) -> bytes:
    """Attributes that set a file's date."""
    return struct.pack(">III", _HAS_TIMES, modified_wall_s, modified_wall_s)


class Answer:
    """A reply, read field by field."""

    def __init__(self, packet: bytes) -> None:
        self._rest = memoryview(packet)
        # The number is the request's, or the protocol's version.
        self.kind, self.number = _HEADER.unpack(self._take(_HEADER.size))
        self.status = self.integer(4) if self.kind == Packet.STATUS else None

    @property
    def finished(self) -> bool:
        return not self._rest

    def integer(self, size: int) -> int:
        return int.from_bytes(self._take(size))

    def string(self) -> bytes:
        return self._take(self.integer(4))

    def size_and_date(self) -> tuple[int, int | None]:
        present = self.integer(4)
        if not present & _HAS_SIZE:
            raise PermanentFailure("the server reports no sizes, so an upload cannot be confirmed")
        size_bytes = self.integer(8)
        self._take(8 * bool(present & _HAS_OWNERS) + 4 * bool(present & _HAS_MODE))
        if not present & _HAS_TIMES:
            return size_bytes, None
        self._take(4)  # when it was last read
        return size_bytes, self.integer(4)

    def rest(self) -> bytes:
        return self._take(len(self._rest))

    def expect(self, kind: Packet, doing: str) -> "Answer":
        if self.kind != kind or self.status:
            raise self.failure(doing)
        return self

    def failure(self, doing: str) -> TransferError:
        said = excerpt(self.string().decode(errors="replace")) if self.status and self._rest else ""
        message = f"the server could not {doing}: {said or 'no reason given'}"
        # Some servers quote a path before the cause. Ignore it: a file may be called "quota".
        cause = said.rpartition(": ")[2]
        if self.status in (StatusCode.NO_SPACE, StatusCode.OVER_QUOTA) or _SAYS_FULL.search(cause):
            return AccountFull(f"the account is full: {message}")
        # The generic FAILURE covers any error of the server's disk, and those may be temporary.
        passing = self.status in (None, StatusCode.FAILURE)
        return TemporaryFailure(message) if passing else PermanentFailure(message)

    def _take(self, size: int) -> bytes:
        if size > len(self._rest):
            raise TemporaryFailure("the server sent a malformed SFTP reply")
        taken, self._rest = self._rest[:size], self._rest[size:]
        return bytes(taken)


class SftpClient:
    def __init__(self, write: Callable[[bytes], None], read: Callable[[int], bytes]) -> None:
        """`read` returns exactly the number of bytes asked for."""
        self._write, self._read = write, read
        self._numbers = itertools.count(1)
        self._early: dict[int, Answer | None] = {}
        write(string(struct.pack(">BI", Packet.INIT, 3)))
        hello = self._receive().expect(Packet.VERSION, "start SFTP")
        self.extensions = set()
        while not hello.finished:
            self.extensions.add(hello.string().decode(errors="replace"))
            hello.string()

    def post(self, kind: Packet, *fields: bytes | memoryview) -> int:
        """Send a request without waiting; `collect` takes the number returned."""
        number = next(self._numbers) % 2**32
        self._early[number] = None
        header = struct.pack(">IBI", 5 + sum(map(len, fields)), kind, number)
        self._write(b"".join((header, *fields)))
        return number

    def collect(self, number: int) -> Answer:
        while (wanted := self._early[number]) is None:
            answer = self._receive()
            if answer.number not in self._early or self._early[answer.number]:
                raise TemporaryFailure("the server answered an SFTP request that was not made")
            self._early[answer.number] = answer
        del self._early[number]
        return wanted

    def call(self, kind: Packet, *fields: bytes) -> Answer:
        return self.collect(self.post(kind, *fields))

    def _receive(self) -> Answer:
        size = int.from_bytes(self._read(4))
        if size > PACKET_BYTES_MAX:
            raise PermanentFailure("the server does not answer in SFTP; does its shell print text?")
        return Answer(self._read(size))
