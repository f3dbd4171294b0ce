"""The uploads table. Methods that write expect the caller's transaction."""

import json
import math
import os
from collections.abc import Iterable, Iterator, Mapping
from functools import lru_cache
from typing import NamedTuple

from opecd.store.database import Database, Parameters
from opecd.store.settings import Timeline
from opecd.store.sources import PAGE_ROWS, Source, place_key
from opecd.store.states import MOVES, Move, State, sql_any, sql_list
from opecd.store.uploads import COLUMNS, Terms, UploadRow

_INSERT = """INSERT INTO uploads (
    state, source, token, name, size_bytes, extends, lane, priority, added_wall_s, changed_s,
    window_s, due_s, bucket_s, bucket_window_s)
    VALUES ('queued', ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)"""
# Deadlines are rounded down by at most this share of their window when summed up.
BUCKETS_A_WINDOW = 100
FINISHED_ROWS_MAX = 100_000

UNFINISHED_SQL = "state NOT IN ('done', 'cancelled')"
LANE_COLUMNS = "destination, wifi_only, lane_priority, newest_first, cellular_max_bytes, backfill"
# Uploads that wait for a retry, either of sending or of cleaning up after a cancel.
_PUT_OFF = "state IN ('deferred', 'cancelled') AND retry_at_s IS NOT NULL"

_UNPROVEN = "compared_bytes IS NOT NULL"


class Queue:
    def __init__(self, database: Database, timeline: Timeline) -> None:
        self._database = database
        self._timeline = timeline

    def add(
        self,
        source: Source,
        token: str,
        name: str,
        terms: Terms,
        since_s: float,
        extends: int | None,
    ) -> int:
        row = (
            *(source.id, token, name, source.size_bytes, extends),
            *(self._lane_for(terms, source.size_bytes), terms.priority),
            *(self._timeline.clock.wall_s(), self._timeline.now_s()),
            *_deadline(since_s, terms.deadline_s),
        )
        return self._database.execute(_INSERT, row).lastrowid or 0

    def get(self, upload_id: int) -> UploadRow | None:
        return next(iter(self.where("uploads.id = ?", (upload_id,))), None)

    def where(
        self, condition: str, parameters: Parameters = (), index: str = ""
    ) -> list[UploadRow]:
        table = f"uploads INDEXED BY {index}" if index else "uploads"
        sql = f"""SELECT {COLUMNS} FROM {table} CROSS JOIN lanes ON lane = lanes.id
            CROSS JOIN sources ON source = sources.id WHERE {condition}"""
        rows = self._database.rows(sql, parameters)
        return list(map(UploadRow.from_row, rows))

    def each(self, *states: State) -> Iterator[UploadRow]:
        """Yield uploads in the order added. They are read in pages, so the caller may write."""
        listed, after = sql_list(states or State), 0
        # The plus keeps SQLite on the id order instead of sorting the rest for each page.
        condition = f"uploads.id > ? AND +state IN {listed} ORDER BY uploads.id LIMIT {PAGE_ROWS}"
        while page := self.where(condition, (after,)):
            yield from page
            after = page[-1].id

    def first(self, state: State, limit: int) -> list[UploadRow]:
        return self.where("state = ? LIMIT ?", (state, limit), index="by_state")

    def of(self, source: Source) -> list[UploadRow]:
        return self.where("source = ? ORDER BY uploads.id", (source.id,), index="by_source")

    def unsent_parts(self, folder: str, log: str, destination: str) -> list[UploadRow]:
        """This reads the whole table."""
        condition = "folder = ? AND path = ? AND kind = 'part' AND destination = ?"
        return self.where(
            f"{condition} AND state != 'done'", (*place_key(folder, log), destination)
        )

    def states_of(self, source: Source) -> list[tuple[str, State]]:
        """The destination and the state of each of its uploads."""
        sql = (
            "SELECT destination, state FROM uploads JOIN lanes ON lane = lanes.id WHERE source = ?"
        )
        return [(row[0], State(row[1])) for row in self._database.rows(sql, (source.id,))]

    def unreadable(self, limit: int) -> list[UploadRow]:
        """Those whose last failure was a read error on this device."""
        return self.where("reason = 'FILE_UNREADABLE' LIMIT ?", (limit,), index="unreadable")

    def to_read_back(self, destination: str, limit: int) -> list[UploadRow]:
        condition = f"""{_UNPROVEN} AND retry_at_s IS NULL
            AND lane IN (SELECT id FROM lanes WHERE destination = ?) LIMIT ?"""
        return self.where(condition, (destination, limit), index="unproven")

    def unproven_since(self, before_s: float) -> list[UploadRow]:
        condition = f"{_UNPROVEN} AND changed_s < ? LIMIT {PAGE_ROWS}"
        return self.where(condition, (before_s,), index="unproven")

    def unproven_files(self) -> int:
        sql = f"SELECT count(DISTINCT source) FROM uploads INDEXED BY unproven WHERE {_UNPROVEN}"
        return int(self._database.value(sql))

    def has_unproven(self, source: Source) -> bool:
        sql = f"SELECT 1 FROM uploads INDEXED BY by_source WHERE source = ? AND {_UNPROVEN}"
        return bool(self._database.value(sql, (source.id,)))

    def backfill_files(self) -> int:
        sql = "SELECT total(files) FROM buckets CROSS JOIN lanes ON lane = lanes.id WHERE backfill"
        return int(self._database.value(sql))

    def move(self, upload_id: int, move: Move, **columns: object) -> bool:
        """Make a move; False if the upload is no longer in a state that allows it."""
        return bool(self._move(move, "id = ?", (upload_id,), columns))

    def move_each(self, move: Move, rows: Iterable[tuple[object, ...]], *columns: str) -> None:
        """Move many uploads. Each row is an upload's id, and then its values for the columns."""
        now_s = self._timeline.now_s()
        values = [(*row[1:], now_s, row[0]) for row in rows]
        self._database.execute_each(_move_sql(move, "id = ?", *columns), values)

    def move_all(self, move: Move, state: State) -> None:
        self._move(move, f"state = '{state}'", (), {})

    def move_due(self, move: Move, retry_by_s: float) -> None:
        """Move the deferred uploads whose retry is due."""
        self._move(move, "state = 'deferred' AND retry_at_s <= ?", (retry_by_s,), {})

    def move_waiting(self, move: Move, source: Source, **columns: object) -> None:
        """Move a source's uploads, except those being sent and those already in the new state."""
        condition = f"source = ? AND state NOT IN ('sending', '{MOVES[move][1]}')"
        self._move(move, condition, (source.id,), columns)

    def save_progress(self, upload_id: int, sent_bytes: int, resume: Mapping[str, object]) -> None:
        columns = {"sent_bytes": sent_bytes, "resume": json.dumps(resume) if resume else None}
        self._update(upload_id, columns, "state != 'done'")

    def begin_comparison(self, upload_id: int) -> None:
        """Have a confirmed upload wait to be read back."""
        self._update(upload_id, {"compared_bytes": 0, "refusals": 0}, "state = 'done'")

    def save_comparison(self, upload_id: int, compared_bytes: int | None) -> None:
        """Record how far a file has been read back. None ends its wait for that."""
        self._update(upload_id, {"compared_bytes": compared_bytes, "retry_at_s": None}, _UNPROVEN)

    def put_off_upkeep(self, upload_id: int, tries: int, until_s: float) -> None:
        """Delay cleaning up after a cancelled upload, or reading a finished one back."""
        columns = {"refusals": tries, "retry_at_s": until_s}
        self._update(upload_id, columns, f"(state = 'cancelled' OR {_UNPROVEN})")

    def resume_upkeep(self, due_by_s: float) -> None:
        for waiting in ("state = 'cancelled'", _UNPROVEN):
            sql = f"UPDATE uploads SET retry_at_s = NULL WHERE {waiting} AND retry_at_s <= ?"
            self._database.execute(sql, (due_by_s,))

    def set_deadline(self, upload_id: int, since_s: float, deadline_s: float) -> None:
        self._update(upload_id, _deadline(since_s, deadline_s)._asdict(), UNFINISHED_SQL)

    def set_terms(self, upload: UploadRow, terms: Terms) -> None:
        """Change every term except the deadline."""
        if (lane := self._lane_for(terms, upload.size_bytes)) != upload.lane:
            self._update(upload.id, {"lane": lane, "priority": terms.priority}, UNFINISHED_SQL)

    def set_requested(self, upload_id: int) -> None:
        self._update(upload_id, {"is_requested": True}, UNFINISHED_SQL)

    def set_name(self, upload: UploadRow, name: str) -> None:
        """Rename the upload, unless the destination may already hold part of it."""
        if name != upload.name and not (upload.begun or upload.resume):
            self._update(upload.id, {"name": name, "extends": None}, UNFINISHED_SQL)

    def set_order(self, folder: str, newest_first: bool) -> None:
        """Set the sending order of a watched folder's unfinished uploads."""
        waiting = f"""{UNFINISHED_SQL} AND source IN (SELECT id FROM sources
            WHERE source_state IN ('queued', 'away', 'orphaned', 'outdated') AND folder = ?)"""
        key = os.fsencode(folder)
        self._timeline.mark()  # dates the change in each upload's story
        for sample in self.where(f"{waiting} GROUP BY lane", (key,), index="by_source"):
            lane = self._lane_for(sample.terms._replace(newest_first=newest_first), 0)
            sql = f"UPDATE uploads INDEXED BY by_source SET lane = ? WHERE {waiting} AND lane = ?"
            if lane != sample.lane:
                self._database.execute(sql, (lane, key, sample.lane))

    def next_retry_s(self) -> float:
        soonest = (
            self._database.value(f"SELECT min(retry_at_s) FROM uploads WHERE {waiting}")
            for waiting in (_PUT_OFF, f"{_UNPROVEN} AND retry_at_s IS NOT NULL")
        )
        return min((float(at_s) for at_s in soonest if at_s is not None), default=math.inf)

    def prune(self, before_s: float) -> None:
        """Delete finished uploads that are too old or too many."""
        self._database.execute(
            """DELETE FROM uploads WHERE state IN ('done', 'cancelled')
            AND (changed_s < ? OR id <= (SELECT max(id) FROM uploads) - ?)
            AND (SELECT source_state FROM sources WHERE id = source)
                IN ('kept', 'skipped', 'deleted', 'dropped', 'lost')""",
            (before_s, FINISHED_ROWS_MAX),
        )

    def _move(
        self, move: Move, condition: str, parameters: tuple[object, ...], columns: dict[str, object]
    ) -> int:
        values = (*columns.values(), self._timeline.now_s(), *parameters)
        return self._database.execute(_move_sql(move, condition, *columns), values).rowcount

    def _lane_for(self, terms: Terms, size_bytes: int) -> int:
        """Uploads whose terms differ only in the deadline share a lane."""
        destination, _, priority, wifi_only, newest_first, largest_bytes, backfill = terms
        # In a shared lane, files too large for cellular would hide the deadlines of the rest.
        largest_bytes = 0 if size_bytes > largest_bytes else largest_bytes
        key = (destination, wifi_only, priority, newest_first, largest_bytes, backfill)
        columns, values = f"({LANE_COLUMNS})", "(?, ?, ?, ?, ?, ?)"
        if lane := self._database.value(f"SELECT id FROM lanes WHERE {columns} = {values}", key):
            return int(lane)
        sql = f"INSERT INTO lanes {columns} VALUES {values}"
        return self._database.execute(sql, key).lastrowid or 0

    def _update(self, upload_id: int, columns: Mapping[str, object], condition: str) -> None:
        assignments = ", ".join(f"{column} = ?" for column in columns)
        sql = f"UPDATE uploads SET {assignments} WHERE id = ? AND {condition}"
        self._database.execute(sql, (*columns.values(), upload_id))


@lru_cache
def _move_sql(move: Move, condition: str, *columns: str) -> str:
    allowed, target = MOVES[move]
    assignments = [f"{column} = ?" for column in (*columns, "changed_s")]
    assignments += [] if "retry_at_s" in columns else ["retry_at_s = NULL"]
    return f"""UPDATE uploads SET {", ".join(assignments)}, state = '{target}'
        WHERE {condition} AND {sql_any("state", allowed)}"""


class _Deadline(NamedTuple):
    window_s: float
    due_s: float
    bucket_s: float
    bucket_window_s: float


def _deadline(now_s: float, window_s: float) -> _Deadline:
    due_s = bucket_s = now_s + window_s
    rounded_s = float(f"{window_s:.2g}")
    if 0 < window_s < math.inf:
        bucket_s -= due_s % (rounded_s / BUCKETS_A_WINDOW)
        bucket_s = round(bucket_s, 3)  # or float noise would split a bucket
    return _Deadline(window_s, due_s, bucket_s, rounded_s)
