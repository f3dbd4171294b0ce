"""A log's generations: the live file, and what rotation has made of its earlier contents."""

import importlib
import os
import zlib
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import BinaryIO, NamedTuple

from opecd.config.model import Watch
from opecd.files import birth_ns, open_beneath
from opecd.store.fingerprints import READ_BYTES
from opecd.store.watched import Cursor
from opecd.watch.identity import Likeness, is_same_file
from opecd.watch.logs.names import UNPACKERS, Listings, count_of, date_of, is_packed, rotated_from

MARK_BYTES = 256
# An archive that is packed in the background can be this much newer than its live log.
_PACKING_NS_MAX = 600 * 10**9


class Rotating(Exception):
    """The files were being rotated while we read them. Try again later."""


class Generation:
    def __init__(self, path: str, file: BinaryIO, packed: bool) -> None:
        facts = os.fstat(file.fileno())
        self.path, self.inode, self.birth_ns = path, facts.st_ino, birth_ns(file.fileno())
        self.modified_ns, self.changed_wall_s = facts.st_mtime_ns, facts.st_ctime
        self._raw = self._file = file
        if packed:
            self._file = importlib.import_module(UNPACKERS[os.path.splitext(path)[1]]).open(file)
        self.packed = packed
        self.is_damaged = False
        self.head = self._read(0, MARK_BYTES)

    def holds(self, cursor: Cursor) -> bool:
        """Whether it has the bytes that the cursor remembers, in the same places."""
        if not (cursor.offset and self.head.startswith(cursor.head)):
            return False
        return self._read(cursor.offset - len(cursor.tail), len(cursor.tail)) == cursor.tail

    def has_inode_of(self, cursor: Cursor) -> bool:
        """Whether it has the cursor's inode number, and is not known to have inherited it."""
        is_reused = cursor.birth_ns and self.birth_ns and cursor.birth_ns != self.birth_ns
        return self.inode == cursor.inode and not is_reused

    def is_renamed_from(self, cursor: Cursor) -> bool:
        """Whether the cursor is surely in this file, although its name says nothing of that."""
        is_very_inode = cursor.birth_ns != 0 and cursor.birth_ns == self.birth_ns
        return self._is_file_of(cursor, is_very_inode)

    def has_taken_over(self, cursor: Cursor) -> bool:
        """Whether it has what the log held at the cursor, given that this has left the log."""
        if self.is_renamed_from(cursor):
            return True
        if self.modified_ns < cursor.modified_ns or not self.holds(cursor):
            return False
        # A copy has an inode of its own. Its name and its time stand in for that evidence.
        is_unchanged = self.modified_ns == cursor.modified_ns
        return is_same_file(Likeness(cursor.offset, cursor.head, is_unchanged, has_its_inode=True))

    def is_untruncated_since(self, cursor: Cursor) -> bool:
        """Whether the cursor is surely still in the live file. A truncation keeps the inode."""
        return self._is_file_of(cursor, inode_counts=False)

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
        start = Cursor(before.parts, 0, self.inode, self.modified_ns, birth_ns=self.birth_ns)
        if before.offset < MARK_BYTES or any(self.head) or not self._is_blank_to(before.offset):
            return start
        return start._replace(offset=before.offset, head=self.head, tail=self.head)

    def end(self) -> Cursor:
        size_bytes = os.fstat(self._raw.fileno()).st_size
        tail = self._read(max(size_bytes - MARK_BYTES, 0), min(size_bytes, MARK_BYTES))
        return Cursor(0, size_bytes, self.inode, self.modified_ns, self.head, tail, self.birth_ns)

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
            birth_ns=self.birth_ns,
            modified_ns=os.fstat(self._raw.fileno()).st_mtime_ns,
            head=(cursor.head + block[:MARK_BYTES])[:MARK_BYTES],
            tail=(cursor.tail + block[-MARK_BYTES:])[-MARK_BYTES:],
        )

    def _is_file_of(self, cursor: Cursor, inode_counts: bool) -> bool:
        if not (self.has_inode_of(cursor) and self.holds(cursor)):
            return False
        is_unchanged = self.modified_ns == cursor.modified_ns
        return is_same_file(Likeness(cursor.offset, cursor.head, is_unchanged, inode_counts))

    def _is_blank_to(self, end: int) -> bool:
        for offset in range(0, end, READ_BYTES):
            length = min(READ_BYTES, end - offset)
            if self._read(offset, length) != bytes(length):
                return False
        return True

    def _read(self, offset: int, length: int) -> bytes:
        if not self.packed:
            return os.pread(self._raw.fileno(), length, offset)
        from lzma import LZMAError

        try:
            self._file.seek(offset)
            return self._file.read(length)
        except (EOFError, OSError, zlib.error, LZMAError):
            self.is_damaged = True
            return b""  # a damaged archive ends there, and must not hold up the log for ever


@contextmanager
def opened(root: Path, path: str, packed: bool = False) -> Iterator[Generation]:
    with open(open_beneath(root, path), "rb") as file:
        yield Generation(path, file, packed)


class Generations(NamedTuple):
    found: list[Generation]  # those with content, oldest first
    ruined: list[Generation]  # archives of which nothing can be read


@contextmanager
def generations(
    root: Path, watch: Watch, log: str, cursor: Cursor, listings: Listings, styles: Collection[str]
) -> Iterator[Generations]:
    """Open the log's generations. The one that the cursor is in may have any name.

    Whatever its style, each is given the path that it would have in the usual one.
    """
    listed, found = listings.of(root, watch, log, cursor.inode, styles), []
    with ExitStack() as stack:
        for path, (_, usual_path) in listed.items():
            is_named = log in (path, rotated_from(usual_path))
            try:
                file = stack.enter_context(opened(root, path, path != log and is_packed(path)))
            except FileNotFoundError:
                raise Rotating from None
            except OSError:
                # A file that we cannot read holds up the log only if it may have newer lines.
                is_newer = cursor.offset and os.lstat(root / path).st_mtime_ns > cursor.modified_ns
                if path == log or (is_named and is_newer):
                    raise
                continue
            if is_named or file.is_renamed_from(cursor):
                file.path = usual_path
                found.append(file)
        if listings.of(root, watch, log, cursor.inode, styles) != listed:
            raise Rotating
        yield Generations(
            [generation for generation in _oldest_first(found, log) if generation.head],
            [generation for generation in found if generation.is_damaged and not generation.head],
        )


def _oldest_first(found: list[Generation], log: str) -> list[Generation]:
    """Sort by the numbers or dates in the names, if any, since a clock can be set back."""
    found = sorted(found, key=lambda g: (g.path == log, g.modified_ns, -count_of(g.path), g.path))
    counts = [count_of(generation.path) for generation in found if generation.path != log]
    dates = [date_of(generation.path) for generation in found if generation.path != log]
    if all(dates):  # a late write to an old generation makes it the newest by its time
        return sorted(found, key=lambda g: (g.path == log, date_of(g.path)))
    in_time = all(g.modified_ns <= found[-1].modified_ns + _PACKING_NS_MAX for g in found)
    counts_upwards = in_time and counts == sorted(counts)  # as log4j does
    if all(counts) and not counts_upwards:
        found.sort(key=lambda g: (g.path == log, -count_of(g.path)))
    return found
