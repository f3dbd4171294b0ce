"""`growing = "parts"`: a log's new bytes go as numbered parts.

New bytes are copied out as soon as they are seen, since a truncation gives no warning. A part
and the cursor after it are committed together, so a kill neither loses nor doubles a byte.
"""

import math
import os
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from opecd.config.model import Watch
from opecd.store.snapshots import Draft
from opecd.store.sources import READ_BYTES, open_beneath
from opecd.store.store import Store
from opecd.store.uploads import Form, NewUpload, Origin, new_token
from opecd.store.watched import Cursor
from opecd.watch.changes import Changes
from opecd.watch.rotation import MARK_BYTES, Generation, Rotating, generations, opened, rotated_from
from opecd.watch.selection import name_of, terms_of

PART_BYTES_MAX = 64_000_000
# A copy that is this fresh, of a log that still holds it all, is about to be followed by truncation.
COPYING_S = 10.0
# Every generation may begin with the same heading, so a place this early proves less.
HEADING_BYTES_MAX = 4096


class NoRoom(Exception):
    """The spool's limits leave no room for more of a log."""


@dataclass(slots=True)
class _Tail:
    watch: Watch
    log: str
    cursor: Cursor
    since_s: float
    backfill: bool
    draft: Draft | None = None


class Parts:
    def __init__(self, store: Store, changes: Changes, room_bytes: Callable[[], float]) -> None:
        self._store = store
        self._changes = changes
        self._room_bytes = room_bytes
        self._tails: dict[tuple[str, str], _Tail] = {}  # those with bytes that are not queued yet

    def log_of(self, watch: Watch, path: str) -> str:
        """The log that this file is a generation of, which is mostly itself."""
        folder = str(watch.path)
        if (log := rotated_from(path)) and (
            os.path.isfile(watch.path / log) or self._cursor(folder, log)
        ):
            return log
        if self._cursor(folder, path) is None:
            with suppress(OSError), opened(watch.path, path) as file:
                in_memory = [(t.log, t.cursor) for t in self._tails.values() if t.watch == watch]
                for log, cursor in in_memory + self._store.watched.cursors_at(folder, file.inode):
                    beside = os.path.dirname(log) == os.path.dirname(path)
                    if beside and cursor.inode == file.inode and file.holds(cursor):
                        return log
        return path

    def skip(self, watch: Watch, log: str) -> None:
        """Begin at the log's present end."""
        folder = str(watch.path)
        if self._cursor(folder, log) is None:
            with opened(watch.path, log) as live:
                self._changes.later(
                    partial(self._store.watched.set_cursor, folder, log, live.end())
                )

    def capture(self, watch: Watch, log: str, since_s: float, backfill: bool) -> int:
        """Copy out what is new, and say how much waits to become a part.

        Raises Rotating, NoRoom or OSError, and keeps what it had copied until then.
        """
        key = (str(watch.path), log)
        tail = self._tails.get(key) or _Tail(
            watch, log, self._cursor(*key) or Cursor(), since_s, backfill
        )
        tail.watch, self._tails[key] = watch, tail
        try:
            if not self._follow_live(tail):
                self._follow_rotation(tail)
        finally:
            if tail.draft is None:
                del self._tails[key]
        return tail.draft.size_bytes if tail.draft else 0

    def queue(self, watch: Watch, log: str) -> None:
        if tail := self._tails.pop((str(watch.path), log), None):
            self._cut(tail)

    def _cursor(self, folder: str, log: str) -> Cursor | None:
        tail = self._tails.get((folder, log))
        return tail.cursor if tail else self._store.watched.cursor(folder, log)

    def _follow_live(self, tail: _Tail) -> bool:
        with suppress(FileNotFoundError), opened(tail.watch.path, tail.log) as live:
            cursor = tail.cursor
            conclusive = cursor.offset > HEADING_BYTES_MAX or live.modified_ns == cursor.modified_ns
            if conclusive and live.inode == cursor.inode and live.holds(cursor):
                self._drain(tail, live)
                return True
        return False

    def _follow_rotation(self, tail: _Tail) -> None:
        """The cursor leaves a generation only for a newer one with content: until the writer has
        moved on, it may still add to a file that was renamed."""
        with generations(tail.watch.path, tail.log, tail.cursor.inode) as found:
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
        """The live file may hold the cursor only because it has begun again with the same heading."""
        cursor, folder = tail.cursor, str(tail.watch.path)
        for copy in found:
            made_since = cursor.modified_ns < copy.modified_ns <= live.modified_ns
            if made_since and copy.holds(cursor) and copy.parts_from(live, cursor):
                sent = self._store.watched.cursor(folder, tail.log, other_than_inode=cursor.inode)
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
            room_bytes = (self._room_bytes() if room_bytes is None else room_bytes) - len(block)
            if room_bytes < 0:
                self._cut(tail)
                raise NoRoom
            tail.draft = tail.draft or self._store.snapshots.draft(new_token())
            tail.draft.append(block)
            tail.cursor, start = after, None
            if tail.draft.size_bytes >= full_bytes:
                self._cut(tail)

    def _cut(self, tail: _Tail) -> None:
        """If this fails, the draft is dropped, and the stored cursor leads to its bytes again."""
        draft, tail.draft = tail.draft, None
        if draft is None:
            return
        store, watch, folder = self._store, tail.watch, str(tail.watch.path)
        cursor = tail.cursor._replace(parts=tail.cursor.parts + 1)
        wall_s = cursor.modified_ns / 1e9
        try:
            name = f"{name_of(watch, tail.log, wall_s)}.{cursor.parts:06}"
            if not draft.size_bytes:
                return
            draft.keep()
            if draft.path:
                _flush(watch, tail.log)
        finally:
            draft.discard()
        origin = Origin(False, folder, tail.log, form=Form.PART, modified_wall_s=wall_s)
        waited_s = store.timeline.clock.uptime_s() - tail.since_s
        terms = terms_of(watch, tail.backfill)
        upload = NewUpload(draft.token, name, draft.size_bytes, terms, origin, waited_s)
        self._changes.later(partial(store.enqueue, [upload], "cut"), durable=True)
        self._changes.later(partial(store.watched.set_cursor, folder, tail.log, cursor))
        self._changes.commit()
        tail.cursor = cursor


def _flush(watch: Watch, log: str) -> None:
    """A power cut must not leave the log shorter than the cursor, or it would seem a new one."""
    with suppress(OSError), open(open_beneath(watch.path, log), "rb") as file:
        os.fdatasync(file.fileno())


def _locate(
    cursor: Cursor, found: list[Generation], log: str
) -> tuple[Generation | None, list[Generation]]:
    """The generation that the cursor is in, if it is still there, and those that came after."""
    holding = [generation for generation in found if generation.holds(cursor)]
    # Generations can be alike, so the inode counts first, and then being no older than our read.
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


def _is_being_copied(live: Generation, copy: Generation, end_of_copy: Cursor) -> bool:
    return abs(time.time() - copy.changed_wall_s) < COPYING_S and live.holds(end_of_copy)
