"""Files in one folder of an SFTP server, over a connection that is made when first needed."""

import posixpath
import struct
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Sequence
from functools import cached_property, partial
from typing import NamedTuple
from urllib.parse import unquote, urlsplit

from opecd.config.model import Destination
from opecd.model.failures import AccountFull, TransferError, Untrusted
from opecd.model.jobs import Job, Notes
from opecd.net.connection import Connection, connect
from opecd.net.line import Line
from opecd.transports.base import HostKey
from opecd.transports.comparison import Digest, Stored
from opecd.transports.refusals import maybe_the_name
from opecd.transports.sftp.checksum import remote_sha256
from opecd.transports.sftp.host_keys import find_host_key, pins_fingerprint, wanted_algorithms
from opecd.transports.sftp.protocol import (
    NO_ATTRIBUTES,
    OPEN_CREATE,
    OPEN_READ,
    OPEN_TRUNCATE,
    OPEN_WRITE,
    Answer,
    Packet,
    SftpClient,
    StatusCode,
    string,
    times,
)
from opecd.transports.sftp.sessions import Session, session_class
from opecd.units import format_size

# Every server accepts this much in one request, and with its header it fills one SSH packet.
WRITE_BYTES = 32_000
# Unanswered writes: enough for 80 Mbit/s at a round trip of 200 ms.
WINDOW_WRITES = 64
WINDOW_READS = 16
# Larger writes take less CPU. They are only for a fast link, since a cut loses the last one whole.
_LARGE_WRITE_BYTES = 128 * 1024
_FAST_BYTES_A_SECOND = 1_000_000
# A slow NAS needs ten seconds to hash this much, and is silent meanwhile.
CHECKSUM_BYTES_MAX = 128 * 1024 * 1024
# With less than this free, a write that failed for no given reason failed for want of room.
FULL_BYTES = 1024 * 1024
FSYNC = "fsync@openssh.com"
POSIX_RENAME = "posix-rename@openssh.com"
STATVFS = "statvfs@openssh.com"
_LIMITS = "limits@openssh.com"
CHECK_FILE = "check-file"
_DIGEST_SIZES = {"sha256": 32, "sha1": 20, "md5": 16}


class Sight(NamedTuple):
    """The answer to a pipelined look. If it shows neither, only a look of its own says why."""

    stored: Stored | None
    is_free: bool


class SftpFiles:
    def __init__(self, destination: Destination, line: Line, notes: Notes) -> None:
        parts = urlsplit(destination.url)
        self._host, self._port = parts.hostname or "", parts.port or 22
        # As in curl, /~/ starts a path in the home folder.
        path = unquote(parts.path) or "/~"
        self._folder = path[3:] if path == "/~" or path.startswith("/~/") else path
        self._destination = destination
        self._line = line
        self._notes = notes
        self._connection: Connection | None = None
        self._session: Session | None = None

    def host_key(self) -> HostKey:
        return find_host_key(self._destination, self._notes, self._offered_key)

    def _offered_key(self, algorithms: Sequence[str]) -> HostKey:
        try:
            return self._connect(algorithms).host_key(self._host, self._port)
        finally:
            self.close()

    def close(self) -> None:
        if self._session:
            self._session.close()
        self._connection = self._session = None

    def reconnect_if_dropped(self) -> None:
        """Call between files. A server may drop an idle connection, and that is not a failure."""
        if self._connection and self._connection.has_hung_up():
            self.close()
            vars(self).pop("_sftp", None)

    def look(self, name: str) -> Stored | None:
        answer = self._sftp.call(Packet.LSTAT, self._path(name))
        stored, is_free = self._sight(name, answer)
        if not (stored or is_free):
            raise maybe_the_name(answer.failure("look at the file"))
        return stored

    def sha256(self, name: str, size_bytes: int, notes: Notes) -> bytes | None:
        address, path = (self._host, self._port), posixpath.join(self._folder, name)
        return remote_sha256(self._destination, self._line, notes, address, path, size_bytes)

    def create(self, name: str) -> bytes:
        """The handle of an empty file, in a folder that is made if need be."""
        flags = OPEN_WRITE | OPEN_CREATE | OPEN_TRUNCATE
        answer = self._open(name, flags)
        if answer.kind != Packet.HANDLE:
            if answer.status == StatusCode.NO_SUCH_FILE:
                self.make_folder(posixpath.dirname(name))
            else:
                # ProFTPD may forbid overwriting, or still have a dead connection's hidden ".in."
                # file.
                folder, base = posixpath.split(name)
                for obstacle in (name, posixpath.join(folder, f".in.{base}.")):
                    self._sftp.call(Packet.REMOVE, self._path(obstacle))
            answer = self._open(name, flags)
        if answer.kind != Packet.HANDLE:
            raise self._failure(answer, f"create a file in {self._folder or '~'}")
        return string(answer.string())

    def reopen(self, name: str, job: Job, offset: int, length: int) -> bytes | None:
        """Reopen a file, write `length` bytes at `offset`, and return the handle. None if that fails.

        Some servers refuse to open it, some open a fresh one in its place, and some refuse
        the first write.
        """
        answer = self._open(name, OPEN_WRITE)
        if answer.kind != Packet.HANDLE:
            return None
        handle = string(answer.string())
        opened = self._sftp.call(Packet.FSTAT, handle)
        if opened.kind != Packet.ATTRS or opened.size_and_date()[0] >= offset:
            data = job.source.read(offset, length)
            written = self._sftp.collect(self._post_write(handle, offset, data))
            if written.status == StatusCode.OK:
                return handle
            if isinstance(failure := self._failure(written, "write the file"), AccountFull):
                raise failure
        self._sftp.call(Packet.CLOSE, handle)
        return None

    def write(
        self,
        name: str,
        handle: bytes,
        offset: int,
        blocks: Iterable[bytes],
        modified_wall_s: float | None = None,
        then_look_at: Sequence[str] = (),
    ) -> Generator[int, None, dict[str, Sight]]:
        """Write the rest of a file, then flush, close and date it, and look at some names.

        No step waits for the answer to the one before, since a server takes the requests for one
        file in order. Yields how far the server has confirmed, with no gap.
        """
        unanswered: deque[tuple[int, int]] = deque()
        began_s, first, confirmed = time.monotonic(), offset, offset

        def confirm_oldest() -> int:
            request, end = unanswered.popleft()
            self._expect_done(request, "write the file")
            return end

        for block in blocks:
            is_fast = confirmed - first > _FAST_BYTES_A_SECOND * max(time.monotonic() - began_s, 1)
            step = self._largest_write_bytes if is_fast else WRITE_BYTES
            for start in range(0, len(block), step):
                data = memoryview(block)[start : start + step]
                request = self._post_write(handle, offset, data)
                offset += len(data)
                unanswered.append((request, offset))
                while unanswered and (
                    offset - confirmed >= WINDOW_WRITES * WRITE_BYTES or self._channel.recv_ready()
                ):
                    yield (confirmed := confirm_oldest())
        steps = {}
        if FSYNC in self._sftp.extensions:
            steps["flush"] = self._sftp.post(Packet.EXTENDED, string(FSYNC), handle)
        steps["close the file"] = self._sftp.post(Packet.CLOSE, handle)
        dating = self._post_date(name, modified_wall_s)
        looks = {each: self._post_look(each) for each in then_look_at}
        while unanswered:
            yield confirm_oldest()
        for doing, request in steps.items():
            self._expect_done(request, doing)
        if dating is not None:
            self._sftp.collect(dating)  # a server that keeps no dates still gets the file
        return {each: look() for each, look in looks.items()}

    def seal_closed(self, name: str, modified_wall_s: float | None) -> None:
        """Flush and date a file that an earlier connection wrote, as far as the server allows."""
        if (
            FSYNC in self._sftp.extensions
            and (opened := self._open(name, OPEN_READ)).status is None
        ):
            handle = string(opened.string())
            self._sftp.call(Packet.EXTENDED, string(FSYNC), handle)
            self._sftp.call(Packet.CLOSE, handle)
        if (dating := self._post_date(name, modified_wall_s)) is not None:
            self._sftp.collect(dating)

    def make_folder(self, folder: str) -> None:
        self._make_path(posixpath.join(self._folder, folder).rstrip("/"))

    def rename(self, name: str, new_name: str) -> Callable[[], Stored | None]:
        """Returns what awaits a pipelined look at the new name. Its failure is not the rename's."""
        request = self._sftp.post(Packet.RENAME, self._path(name), self._path(new_name))
        look = self._post_look(new_name)
        if (answer := self._sftp.collect(request)).status != StatusCode.OK:
            look()
            raise maybe_the_name(answer.failure("rename the file"))
        return lambda: look().stored

    def rename_over(self, name: str, new_name: str) -> bool:
        paths = self._path(name), self._path(new_name)
        if POSIX_RENAME in self._sftp.extensions:
            answer = self._sftp.call(Packet.EXTENDED, string(POSIX_RENAME), *paths)
        else:
            self._sftp.call(Packet.REMOVE, paths[1])
            answer = self._sftp.call(Packet.RENAME, *paths)
        return answer.status == StatusCode.OK

    def remove(self, name: str) -> None:
        answer = self._sftp.call(Packet.REMOVE, self._path(name))
        if answer.status != StatusCode.NO_SUCH_FILE:
            answer.expect(Packet.STATUS, "remove a temporary file")

    @cached_property
    def _sftp(self) -> SftpClient:
        try:
            session = self._log_in()
        except Untrusted:  # the fingerprint may be that of another of the server's keys
            self.close()
            if not (pins_fingerprint(self._destination) and self.host_key().known):
                raise
            session = self._log_in()
        return SftpClient(session.write, session.read)

    def _log_in(self) -> Session:
        self._channel = session = self._connect(wanted_algorithms(self._destination, self._notes))
        session.start(self._host, self._port)
        return session

    @cached_property
    def _largest_write_bytes(self) -> int:
        if _LIMITS not in self._sftp.extensions:
            return WRITE_BYTES
        answer = self._sftp.call(Packet.EXTENDED, string(_LIMITS))
        if answer.kind != Packet.EXTENDED_REPLY:
            return WRITE_BYTES
        _, _, write_bytes = (answer.integer(8) for _ in range(3))  # of a packet, a read, a write
        return min(max(write_bytes, WRITE_BYTES), _LARGE_WRITE_BYTES)

    def _connect(self, algorithms: Sequence[str]) -> Session:
        new_session = session_class()
        self._connection = connect(self._line, self._host, self._port, self._destination.timeout_s)
        self._session = new_session(self._connection, self._destination, algorithms)
        return self._session

    def _open(self, name: str, flags: int) -> Answer:
        return self._sftp.call(
            Packet.OPEN, self._path(name), struct.pack(">I", flags), NO_ATTRIBUTES
        )

    def _post_look(self, name: str) -> Callable[[], Sight]:
        request = self._sftp.post(Packet.LSTAT, self._path(name))
        return lambda: self._sight(name, self._sftp.collect(request))

    def _sight(self, name: str, answer: Answer) -> Sight:
        if answer.kind != Packet.ATTRS:
            return Sight(None, is_free=answer.status == StatusCode.NO_SUCH_FILE)
        size_bytes, modified_wall_s = answer.size_and_date()
        digest = partial(self._digest, name, size_bytes)
        stored = Stored(size_bytes, partial(self._read, name), lambda: modified_wall_s, digest)
        return Sight(stored, is_free=False)

    def _post_write(self, handle: bytes, offset: int, data: bytes | memoryview) -> int:
        return self._sftp.post(Packet.WRITE, handle, struct.pack(">QI", offset, len(data)), data)

    def _post_date(self, name: str, modified_wall_s: float | None) -> int | None:
        if modified_wall_s is None or not 0 <= modified_wall_s < 2**32:
            return None
        return self._sftp.post(Packet.SETSTAT, self._path(name), times(int(modified_wall_s)))

    def _expect_done(self, request: int, doing: str) -> None:
        if (answer := self._sftp.collect(request)).status != StatusCode.OK:
            raise self._failure(answer, doing)

    def _failure(self, answer: Answer, doing: str) -> TransferError:
        """OpenSSH calls a full disk only "Failure", so it is asked how much room there is."""
        failure = answer.failure(doing)
        if answer.status == StatusCode.FAILURE and STATVFS in self._sftp.extensions:
            disk = self._sftp.call(Packet.EXTENDED, string(STATVFS), string(self._folder or "."))
            if disk.kind == Packet.EXTENDED_REPLY:
                _, block_bytes, blocks, _, free_blocks = (disk.integer(8) for _ in range(5))
                if blocks and (free_bytes := free_blocks * block_bytes) < FULL_BYTES:
                    free = format_size(free_bytes)
                    return AccountFull(f"the account is full: {self._host} has {free} free")
        return failure

    def _make_path(self, path: str) -> None:
        answer = self._sftp.call(Packet.MKDIR, string(path), NO_ATTRIBUTES)
        if answer.status == StatusCode.NO_SUCH_FILE and posixpath.dirname(path).strip("/"):
            self._make_path(posixpath.dirname(path))
            answer = self._sftp.call(Packet.MKDIR, string(path), NO_ATTRIBUTES)
        if answer.status == StatusCode.PERMISSION_DENIED:  # others may mean that it exists
            raise maybe_the_name(answer.failure("create a folder"))

    def _read(self, name: str, offset: int, length: int) -> list[bytes] | None:
        opened = self._open(name, OPEN_READ)
        if opened.kind != Packet.HANDLE:
            return None
        handle, end, blocks = string(opened.string()), offset + length, []
        while offset < end and (block := self._read_window(handle, offset, end)):
            offset += len(block)
            blocks.append(block)
        self._sftp.call(Packet.CLOSE, handle)
        return blocks or None

    def _read_window(self, handle: bytes, offset: int, end: int) -> bytes:
        starts = range(offset, min(end, offset + WINDOW_READS * WRITE_BYTES), WRITE_BYTES)
        spans = (struct.pack(">QI", start, min(WRITE_BYTES, end - start)) for start in starts)
        requests = [self._sftp.post(Packet.READ, handle, span) for span in spans]
        data = b""
        for start, answer in zip(starts, list(map(self._sftp.collect, requests)), strict=True):
            if answer.kind == Packet.DATA and start == offset + len(data):  # reads may fall short
                data += answer.string()
        return data

    def _digest(self, name: str, size_bytes: int) -> Digest | None:
        # ProFTPD supports check-file without announcing it. Its "versions" extension identifies it.
        if (
            not {CHECK_FILE, "versions"} & self._sftp.extensions
            or not 0 < size_bytes <= CHECKSUM_BYTES_MAX
        ):
            return None
        wanted = string(",".join(_DIGEST_SIZES)), struct.pack(">QQI", 0, 0, 0)  # all, as one block
        answer = self._sftp.call(
            Packet.EXTENDED, string("check-file-name"), self._path(name), *wanted
        )
        if answer.kind != Packet.EXTENDED_REPLY:
            return None
        algorithm = answer.string().decode(errors="replace")
        if algorithm == CHECK_FILE:  # the drafts disagree on whether the reply repeats this
            algorithm = answer.string().decode(errors="replace")
        value = answer.rest()
        return Digest(algorithm, value) if len(value) == _DIGEST_SIZES.get(algorithm) else None

    def _path(self, name: str) -> bytes:
        return string(posixpath.join(self._folder, name))
