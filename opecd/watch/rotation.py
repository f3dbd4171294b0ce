"""A log's generations: the live file, and what rotation has made of its earlier contents."""

import importlib
import os
import re
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import BinaryIO

from opecd.config.model import Watch
from opecd.files import open_beneath
from opecd.store.fingerprints import READ_BYTES
from opecd.store.watched import Cursor
from opecd.uploads.selection import is_off_limits

MARK_BYTES = 256
_UNPACKERS = {".gz": "gzip", ".bz2": "bz2", ".xz": "lzma"}
# As logrotate, syslog and Python's logging name them: app.log.1, app.log-20260115.gz, app.log.old.
# After a dash it must be a date: probe-2 is a log of its own.
_ROTATED = re.compile(
    r"(.+?)(?:\.|-(?=old|[\dT_:-]{6}))(\d[\dT_:-]*|old)(\.gz|\.bz2|\.xz|\.zst)?", re.DOTALL
)
# A smaller suffix counts generations backwards, and a larger one is a date.
_COUNT_MAX = 100_000
# An archive that is packed in the background can be this much newer than its live log.
_PACKING_NS_MAX = 600 * 10**9


class Rotating(Exception):
    """The files were being rotated while we read them. Try again later."""


def rotated_from(path: str) -> str | None:
    """The log of which this name could be an earlier generation."""
    folder, slash, name = path.rpartition("/")
    found = _ROTATED.fullmatch(name)
    return found and folder + slash + found[1]


class Generation:
    def __init__(self, path: str, file: BinaryIO, packed: bool) -> None:
        facts = os.fstat(file.fileno())
        self.path, self.inode = path, facts.st_ino
        self.modified_ns, self.changed_wall_s = facts.st_mtime_ns, facts.st_ctime
        self._raw = self._file = file
        if packed:
            self._file = importlib.import_module(_UNPACKERS[os.path.splitext(path)[1]]).open(file)
        self.packed = packed
        self.head = self._read(0, MARK_BYTES)

    def holds(self, cursor: Cursor) -> bool:
        """Whether this is the generation that the cursor is in."""
        if not (cursor.offset and self.head.startswith(cursor.head)):
            return False
        return self._read(cursor.offset - len(cursor.tail), len(cursor.tail)) == cursor.tail

    def falls_short_of(self, cursor: Cursor) -> bool:
        """Whether it is a copy made a moment before the last bytes that we read were written."""
        common = min(len(self.head), len(cursor.head))
        alike = common > 0 and self.head[:common] == cursor.head[:common]
        recent = self.modified_ns >= cursor.modified_ns
        return alike and recent and not self._read(cursor.offset - 1, 1)

    def start(self, before: Cursor) -> Cursor:
        """The cursor at this generation's start, given the end of the previous one.

        After a truncation, a writer without O_APPEND continues at its old offset. The hole that
        this leaves is skipped.
        """
        start = Cursor(before.parts, 0, self.inode, self.modified_ns)
        if before.offset < MARK_BYTES or any(self.head) or not self._is_blank_to(before.offset):
            return start
        return start._replace(offset=before.offset, head=self.head, tail=self.head)

    def end(self) -> Cursor:
        size_bytes = os.fstat(self._raw.fileno()).st_size
        tail = self._read(max(size_bytes - MARK_BYTES, 0), min(size_bytes, MARK_BYTES))
        return Cursor(0, size_bytes, self.inode, self.modified_ns, self.head, tail)

    def parts_from(self, other: "Generation", cursor: Cursor) -> bool:
        """Whether this generation has bytes after the cursor that `other` lacks."""
        return not other.after(cursor)[0].startswith(self.after(cursor)[0])

    def after(self, cursor: Cursor, length: int = READ_BYTES) -> tuple[bytes, Cursor]:
        """The next block, and the place after it. Empty at the end."""
        # Read the bytes before the cursor in the same call, to check that nothing was truncated.
        known = b"" if self.packed else cursor.tail
        data = self._read(cursor.offset - len(known), len(known) + length)
        if not (self.packed or data.startswith(known if cursor.offset else self.head)):
            raise Rotating
        block = data[len(known) :]
        return block, cursor._replace(
            offset=cursor.offset + len(block),
            inode=self.inode,
            modified_ns=os.fstat(self._raw.fileno()).st_mtime_ns,
            head=(cursor.head + block[:MARK_BYTES])[:MARK_BYTES],
            tail=(cursor.tail + block[-MARK_BYTES:])[-MARK_BYTES:],
        )

    def _is_blank_to(self, end: int) -> bool:
        for offset in range(0, end, READ_BYTES):
            length = min(READ_BYTES, end - offset)
            if self._read(offset, length) != bytes(length):
                return False
        return True

    def _read(self, offset: int, length: int) -> bytes:
        if not self.packed:
            return os.pread(self._raw.fileno(), length, offset)
        from gzip import BadGzipFile
        from lzma import LZMAError

        try:
            self._file.seek(offset)
            return self._file.read(length)
        except (EOFError, BadGzipFile, zlib.error, LZMAError):
            return b""  # a damaged archive ends there, and must not hold up the log for ever


@contextmanager
def opened(root: Path, path: str, packed: bool = False) -> Iterator[Generation]:
    with open(open_beneath(root, path), "rb") as file:
        yield Generation(path, file, packed)


@contextmanager
def generations(watch: Watch, log: str, inode: int) -> Iterator[list[Generation]]:
    """Open the log's non-empty generations, oldest first. `inode` finds one under any name."""
    listed = _listing(watch, log, inode)
    with ExitStack() as stack:
        try:
            found = [
                stack.enter_context(opened(watch.path, path, path != log and _is_packed(path)))
                for path in listed
            ]
        except FileNotFoundError:
            raise Rotating from None
        if _listing(watch, log, inode) != listed:
            raise Rotating
        yield [generation for generation in _oldest_first(found, log) if generation.head]


def _oldest_first(found: list[Generation], log: str) -> list[Generation]:
    """Sort by the numbers or dates in the names, if any, since a clock can be set back."""
    found = sorted(found, key=lambda g: (g.path == log, g.modified_ns, -_count_of(g.path), g.path))
    counts = [_count_of(generation.path) for generation in found if generation.path != log]
    dates = [_date_of(generation.path) for generation in found if generation.path != log]
    if all(dates):  # a late write to an old generation makes it the newest by its time
        return sorted(found, key=lambda g: (g.path == log, _date_of(g.path)))
    in_time = all(g.modified_ns <= found[-1].modified_ns + _PACKING_NS_MAX for g in found)
    counts_upwards = in_time and counts == sorted(counts)  # as log4j does
    if all(counts) and not counts_upwards:
        found.sort(key=lambda g: (g.path == log, -_count_of(g.path)))
    return found


def _listing(watch: Watch, log: str, inode: int) -> dict[str, int]:
    """The inode comes from a row, which may be forged, so it finds no file that is off limits."""
    folder, slash, _ = log.rpartition("/")
    try:
        with os.scandir(watch.path / folder) as entries:
            found = {
                path: entry.inode()
                for entry in entries
                if log in (path := folder + slash + entry.name, rotated_from(path))
                or (entry.inode() == inode and not is_off_limits(watch, path))
                if entry.is_file(follow_symlinks=False) and path not in watch.spared
            }
    except FileNotFoundError:
        return {}
    # While both are there, the packed one is still being written. Python cannot unpack zstd.
    return {
        path: number
        for path, number in found.items()
        if path == log
        or not (path.endswith(".zst") or (_is_packed(path) and path.rpartition(".")[0] in found))
    }


def _is_packed(path: str) -> bool:
    return path.endswith(tuple(_UNPACKERS))


def _date_of(path: str) -> str:
    found = _ROTATED.fullmatch(path.rpartition("/")[2])
    return found[2] if found and found[2] != "old" and not _count_of(path) else ""


def _count_of(path: str) -> int:
    found = _ROTATED.fullmatch(path.rpartition("/")[2])
    number = int(found[2]) if found and found[2].isdecimal() else 0
    return number if number < _COUNT_MAX else 0
