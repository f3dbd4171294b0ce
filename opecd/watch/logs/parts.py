"""`growing = "parts"`: a log's new bytes go as numbered parts.

New bytes are copied out as soon as they are seen, since a truncation gives no warning. A part
and the cursor after it are committed together, so a kill neither loses nor doubles a byte.
"""

import math
import os
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from pathlib import Path

from opecd import files
from opecd.steps import Steps
from opecd.store.copies import Draft
from opecd.store.database import StoreUnwritable
from opecd.store.fingerprints import READ_BYTES
from opecd.store.sources import Source, SourceKind
from opecd.store.tokens import new_token, part_token
from opecd.store.watched import Cursor
from opecd.watch.context import Context
from opecd.watch.identity import HEADING_BYTES_MAX
from opecd.watch.logs.locating import end_of_reading, is_being_copied, locate
from opecd.watch.logs.names import Listings, rotated_from, styled_readings
from opecd.watch.logs.rotation import (
    MARK_BYTES,
    Generation,
    Generations,
    Rotating,
    generations,
    opened,
)
from opecd.watch.logs.styles import Styles
from opecd.watch.problems import NoRoom

PART_BYTES_MAX = 64_000_000
# Unread lines are known by a place this far into them, which is past any heading.
UNREAD_MARK_BYTES = 2 * HEADING_BYTES_MAX


@dataclass(slots=True)
class _Tail:
    log: str
    cursor: Cursor
    since_s: float
    is_old: bool
    is_late: bool = False  # it reads late writes to a generation that was already rotated
    draft: Draft | None = None


class Parts:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._store = context.store
        self._findings = context.findings
        self._folder = context.folder
        self._listings = Listings()
        self._styles = Styles(context, self._listings, self._cursor)
        self._tails: dict[str, _Tail] = {}  # those with bytes that are not queued yet
        # The same logs, by the inodes that they were read from.
        self._uncut_logs: dict[int, str] = {}
        # By log and number. A retry replaces the copy, or a repair could take that for a part.
        self._unqueued_tokens: dict[tuple[str, int], str] = {}

    def forget_listing(self) -> None:
        self._listings.forget()

    def log_of(self, path: str) -> str:
        """The log that this file is a generation of. Usually that is the file itself."""
        root = self._context.root
        if (log := rotated_from(path)) and (os.path.isfile(root / log) or self._cursor(log)):
            return log
        if log := self._styles.log_of(path):
            return log
        if self._cursor(path) is None:
            # An error shows again when the log is read.
            with suppress(OSError), opened(root, path) as file:
                cursors = self._store.watched.cursors_at(self._folder, file.inode)
                if tail := self._tails.get(self._uncut_logs.get(file.inode, "")):
                    cursors.insert(0, (tail.log, tail.cursor))
                for log, cursor in cursors:
                    if os.path.dirname(log) == os.path.dirname(path) and file.is_renamed_from(
                        cursor
                    ):
                        return log
        return path

    def rotated_log(self, path: str) -> str | None:
        """Before a file is read as a log: the log that it turns out to be a generation of.

        Raises Rotating while it may be a copy of a log that is about to be truncated.
        """
        for log in {styled.log for styled in styled_readings(path)}:
            if self._cursor(log) and not self._styles.learn(log) and self._cursor(path) is None:
                root = self._context.root
                with suppress(OSError), opened(root, log) as live, opened(root, path) as copy:
                    if is_being_copied(live, copy, copy.end()):
                        raise Rotating
        return self._styles.log_of(path)

    def read_bytes(self, log: str) -> int:
        """How far the log's current generation has been read."""
        return (self._cursor(log) or Cursor()).offset

    def may_have_grown(self, log: str, generation: os.stat_result) -> bool:
        """Whether a rotated generation that a scan found may have unread bytes."""
        cursors = self._store.watched.cursors_at(self._folder, generation.st_ino)
        if read := [cursor.offset for path, cursor in cursors if path == log]:
            return read[0] != generation.st_size
        cursor = self._cursor(log)
        return cursor is not None and generation.st_mtime_ns >= cursor.modified_ns

    def skip(self, log: str) -> None:
        """Begin at the log's present end."""
        if self._cursor(log) is None:
            with self._generations(log, Cursor()) as (found, _):
                end = found[-1].end() if found else None
            if end:
                with self._store.transaction():
                    self._store.watched.set_cursor(self._folder, log, end)

    def capture(self, log: str, since_s: float, is_old: bool, look_back: bool) -> Steps[int]:
        """Copy out what is new, and say how much waits to become a part.

        Raises Rotating, NoRoom or OSError, and keeps what it had copied until then.
        """
        tail = self._tails.get(log) or _Tail(log, self._cursor(log) or Cursor(), since_s, is_old)
        self._tails[log] = tail
        self._uncut_logs.pop(tail.cursor.inode, None)
        try:
            if not (yield from self._follow_live(tail)):
                yield from self._follow_rotation(tail)
            if look_back:
                yield from self._follow_late_writers(tail)
            if log in self._findings.unread:  # those lines are safe only once they are queued
                self._cut(tail)
                self._findings.set_unread(log, [])
        except (NoRoom, OSError, StoreUnwritable):
            self._note_unread(log)
            raise
        finally:
            if tail.draft:
                self._uncut_logs[tail.cursor.inode] = log
            else:
                del self._tails[log]
        return tail.draft.size_bytes if tail.draft else 0

    def uncut(self) -> list[str]:
        return list(self._tails)

    def cut(self, log: str) -> None:
        if tail := self._tails.pop(log, None):
            self._uncut_logs.pop(tail.cursor.inode, None)
            try:
                self._cut(tail)
            except (OSError, StoreUnwritable):
                self._note_unread(log)
                raise

    def _cursor(self, log: str) -> Cursor | None:
        if tail := self._tails.get(log):
            return tail.cursor
        return self._saved_cursor(log)

    def _saved_cursor(self, log: str) -> Cursor | None:
        """The one with the highest number, which is in the newest generation."""
        return next(iter(self._store.watched.cursors(self._folder, log, 1)), None)

    def _generations(self, log: str, cursor: Cursor) -> AbstractContextManager[Generations]:
        root, watch = self._context.root, self._context.watch_of(log)
        return generations(root, watch, log, cursor, self._listings, self._styles.of(log))

    def _follow_live(self, tail: _Tail) -> Steps[bool]:
        """Read on in the live file. False if the cursor is not surely in it, or it is a symlink."""
        try:
            with opened(self._context.root, tail.log) as live:
                if live.is_untruncated_since(tail.cursor):
                    yield from self._drain(tail, live)
                    return True
        except OSError as error:
            if not files.is_absence(error):
                raise
        return False

    def _follow_late_writers(self, tail: _Tail) -> Steps[None]:
        """A second process may still have an earlier generation open."""
        cursors = self._store.watched.cursors(self._folder, tail.log)
        with self._generations(tail.log, tail.cursor) as (found, _):
            for generation in found:
                left = generation.path != tail.log and not generation.has_inode_of(tail.cursor)
                cursor = end_of_reading(generation, found, cursors, tail.cursor) if left else None
                if cursor and generation.after(cursor, 1)[0]:
                    self._cut(tail)
                    late = _Tail(tail.log, cursor, tail.since_s, tail.is_old, is_late=True)
                    yield from self._drain(late, generation)
                    self._cut(late)

    def _follow_rotation(self, tail: _Tail) -> Steps[None]:
        """Read on through the rotated generations.

        The cursor moves to a newer generation only once that has content. Until then, the writer
        may still append to the renamed file.
        """
        with self._generations(tail.log, tail.cursor) as (found, ruined):
            current, newer = locate(tail.cursor, found, tail.log)
            is_named = current and tail.log in (current.path, rotated_from(current.path))
            if not is_named and self._styles.learn(tail.log):
                yield from self._follow_rotation(tail)  # among the generations that are now known
                return
            if current and current.path == tail.log:
                current = self._copy_before_truncation(tail, found, current) or current
                newer = found[found.index(current) + 1 :]
            self._count_any_loss(tail, found, ruined, current, newer)
            if current:
                yield from self._drain(tail, current)
            elif tail.draft:
                self._cut(tail)  # ours is the only copy now
            for generation in newer:
                if (
                    current
                    and generation.path == tail.log
                    and is_being_copied(generation, current, tail.cursor)
                ):
                    raise Rotating
                self._cut(tail)
                current = generation
                yield from self._drain(tail, generation, generation.start(tail.cursor))

    def _count_any_loss(
        self,
        tail: _Tail,
        found: list[Generation],
        ruined: list[Generation],
        current: Generation | None,
        newer: list[Generation],
    ) -> None:
        cursor, unread, note = tail.cursor, self._findings.unread.get(tail.log), None
        if unread:
            left = [place for place in unread if any(g.holds(place) for g in found)]
            if left != unread:
                note = "lines were rotated away while there was no room to copy them"
                self._findings.set_unread(tail.log, left)
        elif cursor.offset and newer:
            is_gone = not (current or any(g.falls_short_of(cursor) for g in found))
            if any(cursor.modified_ns < g.modified_ns <= newer[0].modified_ns for g in ruined):
                note = "a rotated file was damaged before its last lines were copied"
            elif is_gone and newer[0].path != tail.log:
                note = "a rotated file was removed before opecd had seen its end"
        if note:
            self._findings.new.losses.append((tail.log, note))

    def _copy_before_truncation(
        self, tail: _Tail, found: list[Generation], live: Generation
    ) -> Generation | None:
        """Find the copy that holds the cursor, if the live file was truncated and only looks alike."""
        cursor = tail.cursor
        for copy in found:
            made_since = cursor.modified_ns < copy.modified_ns <= live.modified_ns
            if made_since and copy.holds(cursor) and copy.parts_from(live, cursor):
                stored = self._store.watched.cursors(self._folder, tail.log, 2)
                sent = next((other for other in stored if other.inode != cursor.inode), None)
                if not (sent and sent.offset > cursor.offset and copy.holds(sent)):
                    return copy
        return None

    def _drain(
        self, tail: _Tail, generation: Generation, start: Cursor | None = None
    ) -> Steps[None]:
        # A part ends with the block that fills it, and so is at most twice this.
        watch = self._context.watch_of(tail.log)
        full_bytes = min(PART_BYTES_MAX, watch.cellular_max_bytes / 2 or math.inf)
        block_bytes = int(max(min(READ_BYTES, full_bytes), MARK_BYTES))
        while True:
            block, after = generation.after(start or tail.cursor, block_bytes)
            if not block:
                return
            if not self._context.take_room(len(block)):
                self._cut(tail)
                raise NoRoom
            tail.draft = tail.draft or self._store.copies.draft(new_token())
            tail.draft.append(block)
            tail.cursor, start = after, None
            if tail.draft.size_bytes >= full_bytes:
                self._cut(tail)
            if len(block) == block_bytes:
                yield

    def _note_unread(self, log: str) -> None:
        """Remember each generation with lines that are not queued, so that we can tell if it goes."""
        cursor = self._saved_cursor(log) or Cursor()
        with suppress(OSError, Rotating), self._generations(log, cursor) as (found, _):
            current, newer = locate(cursor, found, log)
            starts = [(current, cursor)] if current else []
            starts += [(generation, generation.start(cursor)) for generation in newer]
            reads = (generation.after(start, UNREAD_MARK_BYTES) for generation, start in starts)
            places = [place._replace(modified_ns=-1) for block, place in reads if block]
            gone = [
                p for p in self._findings.unread.get(log, ()) if not any(g.holds(p) for g in found)
            ]
            self._findings.set_unread(log, gone + places)

    def _cut(self, tail: _Tail) -> None:
        """Queue the draft as a part.

        After a failure its bytes are read again from the saved cursor.
        """
        draft, tail.draft = tail.draft, None
        if draft is None:
            return
        try:
            if draft.size_bytes:
                self._queue(tail, draft)
        finally:
            draft.discard()

    def _queue(self, tail: _Tail, draft: Draft) -> None:
        watched, file = self._store.watched, (self._folder, tail.log)
        newest = self._saved_cursor(tail.log) or Cursor()
        number = newest.parts + 1
        draft.token = self._unqueued_tokens.setdefault(
            (tail.log, number), part_token(*file, number)
        )
        draft.keep()
        if draft.folder:
            _flush(self._context.root, tail.log)
        part = Source(
            draft.token, SourceKind.PART, *file, draft.size_bytes, tail.cursor.modified_ns / 1e9
        )
        with self._findings.queueing():
            part = part._replace(is_old=tail.is_old, since_s=tail.since_s)
            if not self._findings.queue(part, "cut"):
                return
            if number == 1:
                watched.begin_numbering(*file)
            if tail.is_late:
                watched.set_cursor(*file, tail.cursor)
            watched.set_cursor(
                *file, (newest if tail.is_late else tail.cursor)._replace(parts=number)
            )
        del self._unqueued_tokens[tail.log, number]


def _flush(root: Path, log: str) -> None:
    """Flush the log.

    If a power cut left it shorter than the cursor, it would look like a new log.
    """
    with suppress(OSError), open(files.open_beneath(root, log), "rb") as file:
        os.fdatasync(file.fileno())
