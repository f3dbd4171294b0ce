"""Reading what is left in a damaged queue, row by row, into a sound one."""

import json
import sqlite3
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import Any, NamedTuple

from opecd.errors import OpecdError
from opecd.store import schema
from opecd.store.database import Database, StoreDamaged, connect_read_only
from opecd.store.sources import SOURCE_COLUMNS, Source
from opecd.store.uploads import COLUMNS, UploadRow

# The errors that a row of a damaged database can cause.
NONSENSE = (sqlite3.DatabaseError, OpecdError, ValueError, TypeError, KeyError, AttributeError)
# Triggers fill the first two as rows are copied, and the others hold nothing worth keeping.
_NOT_COPIED = ("buckets", "spool", "filler", "sqlite_sequence")
_HISTORY = ("events", "samples", "waits", "revisions")
# The texts that can be longer than a page. None of them ever holds a zero byte.
_ZEROED = {
    table: " OR ".join(f"instr(CAST({column} AS BLOB), x'00')" for column in columns)
    for table, columns in {
        "cursors": ["cursor"],
        "unread": ["cursors"],
        "settings": ["value"],
        "sources": ["destinations", "meta"],
        "uploads": ["resume"],
        "events": ["details"],
        "waits": ["rules", "section"],
    }.items()
}
# Beyond a damaged page, this many row ids are tried one by one.
GAP_ROWS_MAX = 200_000
END_ROWS_MAX = (
    5000  # if the first or the last page is damaged too, so that the gap has no known end
)


class Orphan(NamedTuple):
    """An unfinished upload that cannot be kept, as its source or its terms are gone."""

    token: str
    name: str
    source_id: int
    destination: str | None


class Salvaged(NamedTuple):
    database: Database  # in memory, and in the present format
    is_whole: bool  # nothing was lost but history
    orphans: Sequence[Orphan] = ()


def salvage(damaged: Path) -> Salvaged:
    try:
        with closing(connect_read_only(damaged)) as old:
            old.execute("PRAGMA writable_schema = ON")  # use as much of the schema as is readable
            version = old.execute("PRAGMA user_version").fetchone()[0]
            new = Database.in_memory(schema.QUEUE[:version])
            with new.transaction():
                lossy = [table for table in _tables(new) if not _copy(old, new, table)]
        new.migrate(schema.QUEUE)
        with new.transaction():
            changes = new.value("SELECT total_changes()")
            orphans = _drop_unusable_rows(new)
            is_whole = (
                set(lossy) <= set(_HISTORY) and new.value("SELECT total_changes()") == changes
            )
            _restore_totals(new)
        return Salvaged(new, is_whole and version > 0, orphans)
    except NONSENSE:
        return Salvaged(Database.in_memory(schema.QUEUE), is_whole=False)


def check_rows(database: Database) -> None:
    """Raise StoreDamaged if a long row has lost its end, which SQLite's own check cannot see."""
    for table, condition in _ZEROED.items():
        if database.value(f"SELECT 1 FROM {table} WHERE {condition} LIMIT 1"):
            raise StoreDamaged(database.path, f"a row of {table} ends in zeros")


def pad(database: Database, size_bytes: int) -> None:
    """Add free pages, until it is nearly of this size."""
    page_bytes = database.value("PRAGMA page_size")
    lacking_bytes = size_bytes - database.value("PRAGMA page_count") * page_bytes
    with database.transaction():
        database.execute("INSERT INTO filler VALUES (0, zeroblob(?))", (int(lacking_bytes * 0.98),))
        database.execute("DELETE FROM filler")


def _tables(database: Database) -> list[str]:
    rows = database.rows("SELECT name FROM sqlite_master WHERE type = 'table'")
    return [row[0] for row in rows if row[0] not in _NOT_COPIED]


def _copy(old: sqlite3.Connection, new: Database, table: str) -> bool:
    """False if any row may have been lost."""
    columns = new.rows(f"PRAGMA table_info({table})")
    names = ", ".join(column["name"] for column in columns)
    keys = [c["name"] for c in sorted(columns, key=lambda c: c["pk"]) if c["pk"]]
    has_ids = "WITHOUT ROWID" not in new.value(
        "SELECT sql FROM sqlite_master WHERE name = ?", (table,)
    )
    reader = _TableReader(old, table, names, ["rowid"] if has_ids else keys)
    insert = f"INSERT OR IGNORE INTO {table} ({names}) VALUES ({', '.join('?' * len(columns))})"
    for row in reader.rows():
        try:
            new.execute(insert, row)
        except NONSENSE:
            reader.is_whole = False
    return reader.is_whole


class _TableReader:
    """Reads from both ends of a table, and then between the damaged pages. It uses no index."""

    def __init__(self, old: sqlite3.Connection, table: str, columns: str, keys: list[str]) -> None:
        self.is_whole = True
        self._old = old
        self._select = f"SELECT {keys[0]}, {columns} FROM {table} NOT INDEXED"
        self._keys = keys

    def rows(self) -> Iterator[Sequence[Any]]:
        """A row may come twice."""
        ends: list[Any] = []
        for direction in ("ASC", "DESC"):
            ends.append(None)
            for ends[-1], *row in self._from_one_end(direction):
                yield row
            if self.is_whole:
                return
        # If neither end can be read, the table's root is gone, and with it the way to every row.
        if self._keys == ["rowid"] and ends != [None, None]:
            first = ends[1] - END_ROWS_MAX if ends[0] is None else ends[0]
            last = first + END_ROWS_MAX if ends[1] is None else ends[1]
            for row_id in range(first, min(last, first + GAP_ROWS_MAX)):
                with suppress(sqlite3.Error):
                    found = self._old.execute(f"{self._select} WHERE rowid = ?", (row_id,))
                    yield from (row[1:] for row in found)

    def _from_one_end(self, direction: str) -> Iterator[Sequence[Any]]:
        sql = f"{self._select} ORDER BY {', '.join(f'{key} {direction}' for key in self._keys)}"
        count = 0
        try:
            for row in self._old.execute(sql):
                count += 1
                yield row
        except sqlite3.Error:
            self.is_whole = False
            # Python reads one row ahead, and so has dropped the last good one.
            with suppress(sqlite3.Error):
                yield from self._old.execute(f"{sql} LIMIT 1 OFFSET {count}")


def _drop_unusable_rows(database: Database) -> list[Orphan]:
    for table, condition in _ZEROED.items():
        database.execute(f"DELETE FROM {table} WHERE {condition}")
    for key, value in database.rows("SELECT key, value FROM settings"):
        if not _parses(json.loads, value):
            database.execute("DELETE FROM settings WHERE key = ?", (key,))
    sources = database.execute(f"SELECT {SOURCE_COLUMNS} FROM sources")
    for source_id in [row[-1] for row in sources if not _parses(Source.from_row, row)]:
        database.execute("DELETE FROM sources WHERE id = ?", (source_id,))
    joined = "uploads JOIN lanes ON lane = lanes.id JOIN sources ON source = sources.id"
    rows = database.execute(f"SELECT {COLUMNS} FROM {joined}")
    usable = json.dumps([row[0] for row in rows if _parses(UploadRow.from_row, row)])
    others = "uploads.id NOT IN (SELECT value FROM json_each(?))"
    orphans = database.rows(
        f"""SELECT token, name, source, destination FROM uploads LEFT JOIN lanes ON lane = lanes.id
        WHERE {others} AND state NOT IN ('done', 'cancelled') ORDER BY uploads.id""",
        (usable,),
    )
    database.execute(f"DELETE FROM uploads WHERE {others}", (usable,))
    return [Orphan(*row) for row in orphans]


def _restore_totals(database: Database) -> None:
    database.execute("DELETE FROM waits WHERE lane NOT IN (SELECT id FROM lanes)")
    database.execute("DELETE FROM revisions WHERE old_lane NOT IN (SELECT id FROM lanes)")
    database.execute(
        """UPDATE spool SET bytes = (SELECT total(source_bytes) FROM sources
        WHERE kind IN ('added', 'moved') AND source_state != 'deleted')"""
    )


def _parses(parse: Callable[[Any], object], value: object) -> bool:
    with suppress(*NONSENSE):
        parse(value)
        return True
    return False
