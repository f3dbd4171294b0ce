"""`growing = "parts"`: a log's new bytes go as numbered parts.

New bytes are copied out as soon as they are seen, since a truncation gives no warning. A part
and the cursor after it are committed together, so a kill neither loses nor doubles a byte.
"""

import math
import os
import time
from contextlib import suppress
from dataclasses import dataclass

from opecd import files
from opecd.config.model import Watch
from opecd.store.copies import Draft
from opecd.store.fingerprints import READ_BYTES
from opecd.store.sources import Source, SourceKind, new_token
from opecd.store.store import Store
from opecd.store.watched import Cursor
from opecd.watch.findings import Findings
from opecd.watch.problems import NoRoom
from opecd.watch.rotation import MARK_BYTES, Generation, Rotating, generations, opened, rotated_from
from opecd.watch.tracker import File

PART_BYTES_MAX = 64_000_000
# If a copy is this recent and the log still holds the same bytes, expect a truncation next.
COPYING_S = 10.0
# Every generation may begin with the same heading, so a match this early is not conclusive.
HEADING_BYTES_MAX = 4096


@dataclass(slots=True)
class _Tail:
    watch: Watch
    log: str
    cursor: Cursor
    since_s: float
    is_old: bool
    is_late: bool = False  # it reads late writes to a generation that was already rotated
    draft: Draft | None = None


class Parts:
    def __init__(self, store: Store, findings: Findings) -> None:
        self._store = store
        self._findings = findings
        self._tails: dict[File, _Tail] = {}  # those with bytes that are not queued yet

    def log_of(self, watch: Watch, path: str) -> str:
        """The log that this file is a generation of. Usually that is the file itself."""
        folder = str(watch.path)
        if (log := rotated_from(path)) and (
            os.path.isfile(watch.path / log) or self._cursor(folder, log)
        ):
            return log
        if self._cursor(folder, path) is None:
            # An error shows again when the log is read.
            with suppress(OSError), opened(watch.path, path) as file:
                in_memory = [(t.log, t.cursor) for t in self._tails.values() if t.watch == watch]
                for log, cursor in in_memory + self._store.watched.cursors_at(folder, file.inode):
                    beside = os.path.dirname(log) == os.path.dirname(path)
                    if beside and cursor.inode == file.inode and file.holds(cursor):
                        return log
        return path

    def may_have_grown(self, log: File, generation: os.stat_result) -> bool:
        """Whether a rotated generation that a scan found may have unread bytes."""
        cursors = self._store.watched.cursors_at(log[0], generation.st_ino)
        if read := [cursor.offset for path, cursor in cursors if path == log[1]]:
            return read[0] != generation.st_size
        cursor = self._cursor(*log)
        return cursor is not None and generation.st_mtime_ns >= cursor.modified_ns

    def skip(self, watch: Watch, log: str) -> None:
        """Begin at the log's present end."""
        if self._cursor(str(watch.path), log) is None:
            with generations(watch, log, 0) as found, self._store.transaction():
                if found:
                    self._store.watched.set_cursor(str(watch.path), log, found[-1].end())

    def capture(self, watch: Watch, log: str, since_s: float, is_old: bool, look_back: bool) -> int:
        """Copy out what is new, and say how much waits to become a part.

        Raises Rotating, NoRoom or OSError, and keeps what it had copied until then.
        """
        file = (str(watch.path), log)
        tail = self._tails.get(file) or _Tail(
            watch, log, self._cursor(*file) or Cursor(), since_s, is_old
        )
        tail.watch, self._tails[file] = watch, tail
        try:
            if not self._follow_live(tail):
                self._follow_rotation(tail)
            if look_back:
                self._follow_late_writers(tail)
        finally:
            if tail.draft is None:
                del self._tails[file]
        return tail.draft.size_bytes if tail.draft else 0

    def uncut(self) -> list[File]:
        return list(self._tails)

    def cut(self, file: File) -> None:
        if tail := self._tails.pop(file, None):
            self._cut(tail)

    def _cursor(self, folder: str, log: str) -> Cursor | None:
        if tail := self._tails.get((folder, log)):
            return tail.cursor
        return next(iter(self._store.watched.cursors(folder, log, 1)), None)

    def _follow_live(self, tail: _Tail) -> bool:
        """Read on in the live file. False if the cursor is not surely in it, or it is a symlink."""
        cursor = tail.cursor
        try:
            with opened(tail.watch.path, tail.log) as live:
                conclusive = (
                    cursor.offset > HEADING_BYTES_MAX or live.modified_ns == cursor.modified_ns
                )
                if conclusive and live.inode == cursor.inode and live.holds(cursor):
                    self._drain(tail, live)
                    return True
        except OSError as error:
            if not files.is_absence(error):
                raise
        return False

    def _follow_late_writers(self, tail: _Tail) -> None:
        """A second process may still have an earlier generation open."""
        cursors = self._store.watched.cursors(str(tail.watch.path), tail.log)
        with generations(tail.watch, tail.log, tail.cursor.inode) as found:
            for generation in found:
                left = generation.path != tail.log and generation.inode != tail.cursor.inode
                cursor = _end_of_reading(generation, found, cursors, tail.cursor) if left else None
                if cursor and generation.after(cursor, 1)[0]:
                    self._cut(tail)
                    late = _Tail(
                        tail.watch, tail.log, cursor, tail.since_s, tail.is_old, is_late=True
                    )
                    self._drain(late, generation)
                    self._cut(late)

    def _follow_rotation(self, tail: _Tail) -> None:
        """Read on through the rotated generations.

        The cursor moves to a newer generation only once that has content. Until then, the writer
        may still append to the renamed file.
        """
        with generations(tail.watch, tail.log, tail.cursor.inode) as found:
            current, newer = _locate(tail.cursor, found, tail.log)
            if current and current.path == tail.log:
                current = self._copy_before_truncation(tail, found, current) or current
                newer = found[found.index(current) + 1 :]
            if current:
                self._drain(tail, current)
            elif tail.draft:
                self._cut(tail)  # ours is the only copy now
            for generation in newer:
                if (
                    current
                    and generation.path == tail.log
                    and _is_being_copied(generation, current, tail.cursor)
                ):
                    raise Rotating
                self._cut(tail)
                current = generation
                self._drain(tail, generation, generation.start(tail.cursor))

    def _copy_before_truncation(
        self, tail: _Tail, found: list[Generation], live: Generation
    ) -> Generation | None:
        """Find the copy that holds the cursor, if the live file was truncated and only looks alike."""
        cursor, folder = tail.cursor, str(tail.watch.path)
        for copy in found:
            made_since = cursor.modified_ns < copy.modified_ns <= live.modified_ns
            if made_since and copy.holds(cursor) and copy.parts_from(live, cursor):
                stored = self._store.watched.cursors(folder, tail.log, 2)
                sent = next((other for other in stored if other.inode != cursor.inode), None)
                if not (sent and sent.offset > cursor.offset and copy.holds(sent)):
                    return copy
        return None

    def _drain(self, tail: _Tail, generation: Generation, start: Cursor | None = None) -> None:
        room_bytes = None
        # A part ends with the block that fills it, and so is at most twice this.
        full_bytes = min(PART_BYTES_MAX, tail.watch.cellular_max_bytes / 2 or math.inf)
        block_bytes = int(max(min(READ_BYTES, full_bytes), MARK_BYTES))
        while True:
            block, after = generation.after(start or tail.cursor, block_bytes)
            if not block:
                return
            if room_bytes is None:
                room_bytes = self._store.room_bytes(self._findings.config)
            room_bytes -= len(block)
            if room_bytes < 0:
                self._cut(tail)
                raise NoRoom
            tail.draft = tail.draft or self._store.copies.draft(new_token())
            tail.draft.append(block)
            tail.cursor, start = after, None
            if tail.draft.size_bytes >= full_bytes:
                self._cut(tail)

    def _cut(self, tail: _Tail) -> None:
        """Queue the draft as a part.

        After a failure its bytes are read again from the saved cursor.
        """
        draft, tail.draft = tail.draft, None
        if draft is None:
            return
        try:
            if not draft.size_bytes:
                return
            draft.keep()
            if draft.folder:
                _flush(tail.watch, tail.log)
        finally:
            draft.discard()
        watched, file = self._store.watched, (str(tail.watch.path), tail.log)
        part = Source(
            draft.token, SourceKind.PART, *file, draft.size_bytes, tail.cursor.modified_ns / 1e9
        )
        with self._findings.queueing():
            # The cursor with the highest number is the one in the newest generation.
            newest = next(iter(watched.cursors(*file, 1)), Cursor())
            number = newest.parts + 1
            if number == 1:
                watched.begin_numbering(*file)
            if tail.is_late:
                watched.set_cursor(*file, tail.cursor)
            watched.set_cursor(
                *file, (newest if tail.is_late else tail.cursor)._replace(parts=number)
            )
            part = part._replace(is_old=tail.is_old, since_s=tail.since_s)
            self._findings.queue(part, "cut", f".{number:06}")


def _flush(watch: Watch, log: str) -> None:
    """Flush the log.

    If a power cut left it shorter than the cursor, it would look like a new log.
    """
    with suppress(OSError), open(files.open_beneath(watch.path, log), "rb") as file:
        os.fdatasync(file.fileno())


def _locate(
    cursor: Cursor, found: list[Generation], log: str
) -> tuple[Generation | None, list[Generation]]:
    """The generation that the cursor is in, if it is still there, and those that came after."""
    holding = [generation for generation in found if generation.holds(cursor)]
    # Generations can look alike. Prefer the same inode, then one that is no older than our read.
    holding.sort(key=lambda g: (g.inode != cursor.inode, g.modified_ns < cursor.modified_ns))
    if holding:
        return holding[0], found[found.index(holding[0]) + 1 :]
    for place, generation in enumerate(found):
        if cursor.offset and generation.path != log and generation.falls_short_of(cursor):
            return None, found[place + 1 :]
    return None, [
        generation
        for generation in found
        if generation.path == log
        or (generation.modified_ns > cursor.modified_ns and rotated_from(generation.path) == log)
    ]


def _end_of_reading(
    generation: Generation, found: list[Generation], cursors: list[Cursor], newest: Cursor
) -> Cursor | None:
    """How far a generation that the log has left behind was read."""

    def is_in_it(cursor: Cursor) -> bool:
        if cursor.inode == generation.inode:
            return generation.holds(cursor)
        # Packing gives it a new inode. Generations can be alike, so no other may hold the cursor.
        repacked = generation.packed and generation.modified_ns > cursor.modified_ns
        return repacked and generation.holds(cursor) and sum(g.holds(cursor) for g in found) == 1

    if generation.packed and generation.holds(newest):  # it is the one that is being followed
        return None
    return max(filter(is_in_it, cursors), key=lambda cursor: cursor.offset, default=None)


def _is_being_copied(live: Generation, copy: Generation, end_of_copy: Cursor) -> bool:
    return abs(time.time() - copy.changed_wall_s) < COPYING_S and live.holds(end_of_copy)
