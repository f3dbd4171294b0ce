"""The sources table. Methods that write expect the caller's transaction."""

import json
import math
import os
from collections.abc import Iterable, Iterator, Sequence
from enum import StrEnum
from functools import lru_cache
from typing import Any, NamedTuple, Self

from opecd.store.database import Database, Parameters
from opecd.store.fingerprints import Fingerprint
from opecd.store.settings import Timeline
from opecd.store.states import (
    NEEDS_COPY,
    OWED,
    SOURCE_MOVES,
    WAITING,
    SourceMove,
    SourceState,
    sql_any,
    sql_list,
)
from opecd.store.tokens import part_ending

PAGE_ROWS = 500
LIKE_ROWS = 4
OWN_DISK = "own"  # prefix of the name of the volume that holds the state folder
# The index `by_place` holds only live sources, so lookups stay fast for a name that is often
# reused.
_LIVE = "(source_state != 'deleted' AND source_state != 'dropped' AND source_state != 'lost')"
_UNBUNDLED = f"""source_state = 'packed' AND folder = ?1 AND bundle NOT IN (SELECT source_token
    FROM sources WHERE source_state IN {sql_list(NEEDS_COPY)} AND folder = ?1 AND kind = 'bundle')"""


class SourceKind(StrEnum):
    ADDED = "added"  # a copy in the spool
    MOVED = "moved"  # the same, but moved or piped in, so the user has no other
    FILE = "file"  # a watched file, which is sent from where it lies
    PART = "part"  # new bytes of a log
    BUNDLE = "bundle"

    @property
    def is_watched(self) -> bool:
        return self not in (SourceKind.ADDED, SourceKind.MOVED)


class Source(NamedTuple):
    """One version of a local file."""

    token: str  # names our copy of it
    kind: SourceKind
    folder: str  # a tree of watches, or a batch of the spool
    path: str
    size_bytes: int
    modified_wall_s: float | None = None
    fingerprint: Fingerprint | None = None  # of a watched file
    volume: str | None = None  # the file system that it was last seen on
    was_open: bool = False  # a writer had it open, and may have changed it without a trace
    is_old: bool = False  # it was there before its watch
    may_be_there: bool = False  # it is older than our records, so it may have been sent
    bundle: str | None = None  # the token of the bundle that it is packed in
    was_renamed: bool = False  # its uploads may still carry an earlier path's name
    is_overwritten: bool = False  # a destination has since stored another file under its name
    tables: str | None = None  # a summary of a database's rows
    first_member: str | None = None  # of a bundle: a path beside it, which tells its watch
    meta: str | None = None  # of an added file, as JSON
    destinations: tuple[str, ...] = ()  # all that must confirm it
    since_s: float | None = None  # when its deadline began to run; None for when it is added
    sent_s: float | None = None
    state: SourceState = SourceState.QUEUED
    id: int = 0

    @property
    def place(self) -> str:
        return f"{self.folder}/{self.path}"

    @property
    def part_suffix(self) -> str:
        """What is added to the log's name to name this part. Empty for any other source."""
        return f".{part_ending(self.token)}" if self.kind is SourceKind.PART else ""

    @classmethod
    def from_row(cls, row: Sequence[Any]) -> Self:
        token, kind, folder, path, size, modified_s, fingerprint, *plain, to = row[:-4]
        return cls._make(
            (
                *(token, SourceKind(kind), os.fsdecode(folder), os.fsdecode(path)),
                *(size, modified_s, fingerprint and Fingerprint.parse(fingerprint), *plain),
                *(_names_in(to), *row[-4:-2], SourceState(row[-2]), row[-1]),
            )
        )


# Columns that an upload has too are named differently here, so that a join needs no prefixes.
_STORED = """source_token, kind, folder, path, source_bytes, modified_wall_s, fingerprint, volume,
    was_open, is_old, may_be_there, bundle, was_renamed, is_overwritten, tables, first_member,
    meta, destinations, since_s, sent_s, source_state"""
SOURCE_COLUMNS = f"{_STORED}, sources.id"
_INSERT = f"""INSERT INTO sources ({_STORED}, moved_s)
    VALUES ({", ".join("?" * len(Source._fields))})"""


class Sources:
    def __init__(self, database: Database, timeline: Timeline) -> None:
        self._database = database
        self._now_s = timeline.now_s

    def add(self, source: Source) -> int:
        token, kind, folder, path, size, modified_s, fingerprint, *plain, to = source[:-4]
        row = (
            *(token, kind, *place_key(folder, path), size, modified_s),
            *(fingerprint and str(fingerprint), *plain, json.dumps(to)),
            *(source.since_s, source.sent_s, source.state, self._now_s()),
        )
        return self._database.execute(_INSERT, row).lastrowid or 0

    def get(self, source_id: int) -> Source | None:
        return next(iter(self.where("id = ?", (source_id,))), None)

    def where(self, condition: str, parameters: Parameters = (), index: str = "") -> list[Source]:
        table = f"sources INDEXED BY {index}" if index else "sources"
        sql = f"SELECT {SOURCE_COLUMNS} FROM {table} WHERE {condition}"
        return list(map(Source.from_row, self._database.rows(sql, parameters)))

    def with_token(self, token: str) -> list[Source]:
        """This reads the whole table."""
        return self.where("source_token = ?", (token,))

    def at(self, folder: str, path: str) -> list[Source]:
        """The versions of one watched file that still matter, oldest first."""
        condition = f"folder = ? AND path = ? AND {_LIVE} AND kind = 'file' ORDER BY id"
        return self.where(condition, place_key(folder, path), "by_place")

    def like(self, folder: str, facts: os.stat_result) -> list[Source]:
        """A few files of this size and time, under any path. Those with this inode come first."""
        condition = f"""modified_wall_s = ? AND source_bytes = ? AND kind = 'file' AND {_LIVE}
            AND folder = ? ORDER BY instr(fingerprint, ?) = 0 LIMIT {LIKE_ROWS}"""
        key = (facts.st_mtime_ns / 1e9, facts.st_size, os.fsencode(folder), f" {facts.st_ino} ")
        return self.where(condition, key, "by_time")

    def each(self, folder: str, *states: SourceState) -> Iterator[Source]:
        """Yield a folder's sources. They are read in pages, so the caller may write meanwhile."""
        condition = f"source_state = ? AND folder = ? AND id > ? ORDER BY id LIMIT {PAGE_ROWS}"
        for state in states:
            after = -math.inf
            while page := self.where(condition, (state, os.fsencode(folder), after), "in_state"):
                yield from page
                after = page[-1].id

    def folders(self) -> list[str]:
        """The trees and the batches that have any live source."""
        sql = f"SELECT DISTINCT folder FROM sources INDEXED BY by_place WHERE {_LIVE}"
        return [os.fsdecode(row[0]) for row in self._database.rows(sql)]

    def waiting_under(self, folder: str, subfolder: str) -> list[str]:
        """The paths of the files that wait to be sent. An empty `subfolder` stands for all."""
        first, end = path_bounds(subfolder)
        index = "by_place" if subfolder else "in_state"
        sql = f"""SELECT DISTINCT path FROM sources INDEXED BY {index} WHERE {_LIVE} AND folder = ?
            AND source_state IN {sql_list(WAITING)} AND path >= ? AND path < ? AND kind = 'file'"""
        rows = self._database.rows(sql, (os.fsencode(folder), first, end))
        return [os.fsdecode(row[0]) for row in rows]

    def unarrived_under(self, folder: str, subfolder: str, destination: str) -> Iterator[str]:
        """Lazily yield the paths of files that wait for this destination, or lie in a bundle."""
        index = "by_place" if subfolder else "in_state"
        there = """SELECT 1 FROM uploads INDEXED BY by_source CROSS JOIN lanes ON lane = lanes.id
            WHERE source = sources.id AND destination = :to"""
        sql = f"""SELECT path FROM sources INDEXED BY {index} WHERE {_LIVE} AND folder = :folder
            AND source_state IN {sql_list((*OWED, SourceState.PACKED))}
            AND path >= :first AND path < :end AND kind != 'bundle'
            AND iif(source_state = 'packed', NOT EXISTS ({there}),
                EXISTS ({there} AND state NOT IN ('done', 'cancelled')))
            LIMIT :rows OFFSET :skipped"""
        first, end = path_bounds(subfolder)
        values = {"folder": os.fsencode(folder), "first": first, "end": end, "to": destination}
        skipped = 0
        while rows := self._database.rows(sql, values | {"rows": skipped + 2, "skipped": skipped}):
            yield from (os.fsdecode(row[0]) for row in rows)
            skipped += len(rows)

    def expired(self, state: SourceState, before_s: float) -> list[Source]:
        """A page of sources in this state since before `before_s`. Never a user's only copy."""
        condition = f"source_state = ? AND moved_s < ? AND kind != 'moved' LIMIT {PAGE_ROWS}"
        return self.where(condition, (state, before_s), "in_state")

    def remembered_since(self, folder: str, before_s: float) -> list[Source]:
        """Those that were sent and have not changed state since before then."""
        condition = "source_state IN ('kept', 'retained-away') AND folder = ? AND moved_s < ?"
        return self.where(condition, (os.fsencode(folder), before_s), "in_state")

    def sent(self, limit: int, but: Iterable[int]) -> list[Source]:
        condition = "source_state = 'sent' AND +id NOT IN (SELECT value FROM json_each(?)) LIMIT ?"
        return self.where(condition, (json.dumps([*but]), limit), "in_state")

    def any_unproven(self) -> bool:
        return bool(self.where("source_state = 'unproven' LIMIT 1", (), "in_state"))

    def each_unproven_copy(self) -> Iterator[Source]:
        """Lazily yield a page of the sources that wait to be read back, and lie in the state folder."""
        condition = f"source_state = 'unproven' AND kind != 'file' ORDER BY id LIMIT {PAGE_ROWS}"
        yield from self.where(condition, (), "in_state")

    def retained(self, folder: str, sent_by_s: float) -> list[int]:
        """The ids of the retained sources that were sent by that time, oldest file first."""
        sql = """SELECT id FROM sources INDEXED BY retained_since WHERE source_state = 'retained'
            AND folder = ? AND sent_s <= ? ORDER BY modified_wall_s, id"""
        return [row[0] for row in self._database.rows(sql, (os.fsencode(folder), sent_by_s))]

    def each_retained(self, folder: str) -> Iterator[int]:
        """The ids of all retained sources, oldest first. Lazy, as callers may need only a few."""
        sql = """SELECT modified_wall_s, id FROM sources INDEXED BY retained
            WHERE source_state = 'retained' AND folder = ? AND (modified_wall_s, id) > (?, ?)
            ORDER BY modified_wall_s, id LIMIT 1"""
        after = (-math.inf, 0)
        while rows := self._database.rows(sql, (os.fsencode(folder), *after)):
            after = tuple(rows[0])
            yield after[1]

    def oldest_packed_s(self, folder: str) -> float | None:
        """When the oldest file began to wait, of those whose bundle is not queued yet."""
        sql = f"SELECT min(since_s) FROM sources INDEXED BY in_state WHERE {_UNBUNDLED}"
        since_s: float | None = self._database.value(sql, (os.fsencode(folder),))
        return since_s

    def unbundled(self, folder: str) -> list[Source]:
        return self.where(_UNBUNDLED, (os.fsencode(folder),), "in_state")

    def members(self, bundle: Source) -> list[Source]:
        condition = "source_state = 'packed' AND bundle = ? ORDER BY id"
        return self.where(condition, (bundle.token,), "in_bundle")

    def any_in(self, folder: str) -> bool:
        """Whether the folder has any source that is not deleted, dropped or lost."""
        sql = f"SELECT 1 FROM sources INDEXED BY by_place WHERE folder = ? AND {_LIVE} LIMIT 1"
        return bool(self._database.value(sql, (os.fsencode(folder),)))

    def ever_in(self, folder: str) -> set[str]:
        """The tokens of all the folder's sources, in any state. This reads the whole table."""
        sql = "SELECT source_token FROM sources WHERE folder = ?"
        return {row[0] for row in self._database.rows(sql, (os.fsencode(folder),))}

    def needing_copies(self, tokens: list[str]) -> set[str]:
        sql = f"""SELECT source_token FROM sources WHERE source_state IN {sql_list(NEEDS_COPY)}
            AND source_token IN (SELECT value FROM json_each(?))"""
        return {row[0] for row in self._database.rows(sql, (json.dumps(tokens),))}

    def needing_no_copies(self, tokens: list[str]) -> set[str]:
        """The tokens that are known, and whose copies can go. This may read the whole table."""
        if not (others := set(tokens) - self.needing_copies(tokens)):
            return set()
        sql = f"""SELECT source_token FROM sources WHERE source_state NOT IN {sql_list(NEEDS_COPY)}
            AND source_token IN (SELECT value FROM json_each(?))"""
        return {row[0] for row in self._database.rows(sql, (json.dumps([*others]),))}

    def only_copies_cancelled(self) -> int:
        sql = "SELECT count(*) FROM sources WHERE source_state = 'cancelled' AND kind = 'moved'"
        return int(self._database.value(sql))

    def spooled_bytes(self) -> int:
        return int(self._database.value("SELECT bytes FROM spool"))

    def oldest_spooled_s(self) -> float | None:
        sql = """SELECT since_s FROM sources INDEXED BY in_spool
            WHERE kind IN ('added', 'moved') AND source_state != 'deleted' ORDER BY id LIMIT 1"""
        since_s: float | None = self._database.value(sql)
        return since_s

    def move(self, source: Source, move: SourceMove, **columns: object) -> Source | None:
        """The source in its new state; None if the table has no such move from where it is now."""
        values = (*columns.values(), self._now_s(), source.id)
        if not self._database.execute(_move_sql(move, *columns), values).rowcount:
            return None
        # RETURNING would say this too, but its temporary table costs more than the update.
        state = self._database.value("SELECT source_state FROM sources WHERE id = ?", (source.id,))
        return source._replace(state=SourceState(state))

    def move_each(self, sources: Iterable[Source], move: SourceMove, **columns: object) -> None:
        values = (*columns.values(), self._now_s())
        rows = [(*values, source.id) for source in sources]
        self._database.execute_each(_move_sql(move, *columns), rows)

    def amend(self, source: Source, **changes: Any) -> Source:
        """Update any columns except the state, which only `move` may change."""
        assert "state" not in changes
        values = (_STORED_AS.get(key, lambda same: same)(value) for key, value in changes.items())
        assignments = ", ".join(f"{column} = ?" for column in changes)
        sql = f"UPDATE sources SET {assignments} WHERE id = ?"
        self._database.execute(sql, (*values, source.id))
        return source._replace(**changes)

    def prune(self) -> None:
        """Delete the deleted, dropped and lost sources that no longer have uploads."""
        self._database.execute(
            f"DELETE FROM sources WHERE NOT {_LIVE} AND id NOT IN (SELECT source FROM uploads)"
        )


def place_key(folder: str, path: str) -> tuple[bytes, bytes]:
    """The key as the tables store it: bytes, because a file's name need not be valid text."""
    return os.fsencode(folder), os.fsencode(path)


def path_bounds(subfolder: str) -> tuple[bytes, bytes]:
    """The paths in a subfolder lie between these, because "0" sorts right after "/"."""
    if not subfolder:
        return b"", b"\xff" * 4097
    return os.fsencode(f"{subfolder}/"), os.fsencode(f"{subfolder}0")


@lru_cache(maxsize=16)
def _names_in(listed: str) -> tuple[str, ...]:
    return tuple(json.loads(listed))


@lru_cache
def _move_sql(move: SourceMove, *columns: str) -> str:
    targets = {state: moves[move] for state, moves in SOURCE_MOVES.items() if move in moves}
    cases = " ".join(f"WHEN '{state}' THEN '{target}'" for state, target in targets.items())
    assignments = ", ".join(f"{column} = ?" for column in (*columns, "moved_s"))
    return f"""UPDATE sources SET {assignments}, source_state = CASE source_state {cases} END
        WHERE id = ? AND {sql_any("source_state", targets)}"""


_STORED_AS: dict[str, Any] = {"path": os.fsencode, "fingerprint": str, "destinations": json.dumps}
