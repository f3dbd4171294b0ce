"""The uploads table. Methods that write expect the caller's transaction."""

import json
import math
import os
from collections.abc import Iterable, Iterator, Mapping
from functools import cache, lru_cache
from typing import Any, NamedTuple

from opecd.store.database import Database, Parameters
from opecd.store.settings import Timeline
from opecd.store.sources import source_key
from opecd.store.uploads import COLUMNS, MOVES, Move, NewUpload, Origin, State, Terms, Upload

_SELECT = f"SELECT {COLUMNS} FROM uploads {{}} CROSS JOIN lanes ON lane = lanes.id WHERE {{}}"
_INSERT = f"""INSERT INTO uploads (
    state, token, name, size_bytes, lane, priority, added_wall_s, changed_s,
    window_s, due_s, bucket_s, bucket_window_s, spooled, folder, path, {", ".join(Origin._fields[3:])})
    VALUES ('queued'{", ?" * (11 + len(Origin._fields))})"""
# Deadlines are rounded down by at most this share of their window when summed up.
BUCKETS_A_WINDOW = 100
PAGE_ROWS = 500
FINISHED_ROWS_MAX = 100_000

_UNFINISHED = "state NOT IN ('done', 'cancelled')"
# Waiting for the next try: at sending, or at tidying up after a cancel.
_PUT_OFF = "state IN ('deferred', 'cancelled') AND retry_at_s IS NOT NULL"


class Queue:
    def __init__(self, database: Database, timeline: Timeline) -> None:
        self._database = database
        self._timeline = timeline

    def add(self, uploads: Iterable[NewUpload]) -> list[int]:
        now_s, wall_s = self._timeline.mark(), self._timeline.clock.wall_s()
        lanes: dict[Terms, int] = {}
        ids = []
        for token, name, size_bytes, asked, origin, waited_s in uploads:
            # In a shared lane, files too large for cellular would hide the deadlines of the rest.
            too_large = size_bytes > asked.cellular_max_bytes
            terms = asked._replace(cellular_max_bytes=0) if too_large else asked
            lane = lanes.get(terms) or lanes.setdefault(terms, self.lane_for(terms))
            row = (
                *(token, name, size_bytes, lane, terms.priority, wall_s, now_s),
                *_deadline(now_s - waited_s, terms.deadline_s),
                *(origin.spooled, *source_key(origin.folder, origin.path), *origin[3:]),
            )
            ids.append(self._database.execute(_INSERT, row).lastrowid or 0)
        return ids

    def get(self, upload_id: int) -> Upload | None:
        return next(iter(self.where("uploads.id = ?", (upload_id,))), None)

    def where(self, condition: str, parameters: Parameters = (), index: str = "") -> list[Upload]:
        rows = self._database.all(_select_sql(condition, index), parameters)
        return list(map(Upload.from_row, rows))

    def each(self, *states: State) -> Iterator[Upload]:
        """In the order they were added, a page at a time, so that the caller may write between."""
        listed = ", ".join(f"'{state}'" for state in states or State)
        after = 0
        # The plus keeps SQLite on the id order instead of sorting the rest for each page.
        condition = f"uploads.id > ? AND +state IN ({listed}) ORDER BY uploads.id LIMIT {PAGE_ROWS}"
        while page := self.where(condition, (after,)):
            yield from page
            after = page[-1].id

    def first(self, state: State, limit: int) -> list[Upload]:
        return self.where("state = ? LIMIT ?", (state, limit), index="by_state")

    def from_source(self, folder: str, path: str) -> list[Upload]:
        """The uploads of this local file that still matter, oldest first.

        They are those that hold it, the last of all, and the last that arrived.
        """
        rows = "uploads INDEXED BY by_source WHERE folder = ?1 AND path = ?2"
        condition = f"""folder = ?1 AND path = ?2 AND (holds_source OR uploads.id IN (
            (SELECT max(id) FROM {rows}), (SELECT max(id) FROM {rows} AND state = 'done')))
            ORDER BY uploads.id"""
        return self.where(condition, source_key(folder, path), index="by_source")

    def unfinished_paths(self, folder: str) -> Iterator[str]:
        sql = f"SELECT path FROM uploads INDEXED BY by_source WHERE folder = ? AND {_UNFINISHED}"
        return (os.fsdecode(row[0]) for row in self._database.rows(sql, (os.fsencode(folder),)))

    def holding(self, tokens: list[str]) -> set[str]:
        sql = """SELECT token FROM uploads
            WHERE holds_source AND token IN (SELECT value FROM json_each(?))"""
        return {row[0] for row in self._database.rows(sql, (json.dumps(tokens),))}

    def kept(self, folder: str, sent_before_s: float, skip: int) -> list[Upload]:
        """A page of the sent files that stay for a while, oldest file first."""
        condition = """kept AND holds_source AND folder = ? AND changed_s <= ?
            ORDER BY modified_wall_s, uploads.id LIMIT ? OFFSET ?"""
        parameters = (os.fsencode(folder), sent_before_s, PAGE_ROWS, skip)
        return self.where(condition, parameters, index="being_kept")

    def backfill_files(self) -> int:
        sql = "SELECT total(files) FROM buckets CROSS JOIN lanes ON lane = lanes.id WHERE backfill"
        return int(self._database.value(sql))

    def end_backfill(self, folder: str, deadline_s: float) -> None:
        """Let a folder's old files go like its new ones, with a deadline that starts now."""
        columns = _deadline(self._timeline.now_s(), deadline_s)._asdict()
        self._database.execute(
            f"""UPDATE uploads SET ({", ".join(columns)}) = (:{", :".join(columns)})
            WHERE folder = :folder AND {_UNFINISHED}
            AND lane IN (SELECT id FROM lanes WHERE backfill)""",
            {**columns, "folder": os.fsencode(folder)},
        )
        self.change_terms(folder, backfill=False)

    def older_namesakes(self, upload: Upload) -> list[Upload]:
        condition = (
            "name = ? AND state NOT IN ('done', 'cancelled') AND destination = ? AND uploads.id < ?"
        )
        return self.where(
            condition, (upload.name, upload.terms.destination, upload.id), index="by_name"
        )

    def holds_files_in(self, folder: str) -> bool:
        sql = "SELECT 1 FROM uploads INDEXED BY by_source WHERE folder = ? AND holds_source LIMIT 1"
        return bool(self._database.value(sql, (os.fsencode(folder),)))

    def only_copies_cancelled(self) -> int:
        sql = (
            "SELECT count(*) FROM uploads WHERE state = 'cancelled' AND only_copy AND holds_source"
        )
        return int(self._database.value(sql))

    def spooled_bytes(self) -> int:
        sql = "SELECT total(size_bytes) FROM uploads INDEXED BY in_spool WHERE spooled AND holds_source"
        return int(self._database.value(sql))

    def oldest_spooled_wall_s(self) -> float | None:
        sql = """SELECT added_wall_s FROM uploads WHERE id =
            (SELECT min(id) FROM uploads INDEXED BY in_spool WHERE spooled AND holds_source)"""
        added_wall_s: float | None = self._database.value(sql)
        return added_wall_s

    def move(self, upload_id: int, move: Move, **columns: object) -> bool:
        """Make a move; False if the upload is no longer in a state that allows it."""
        values = (*columns.values(), self._timeline.now_s(), upload_id)
        return self._database.execute(_move_sql(move, *columns), values).rowcount == 1

    def save_progress(self, upload_id: int, sent_bytes: int, resume: Mapping[str, object]) -> None:
        columns = {"sent_bytes": sent_bytes, "resume": json.dumps(resume) if resume else None}
        self._update(upload_id, columns, "state != 'done'")

    def put_off_tidying(self, upload_id: int, tries: int, until_s: float) -> None:
        self._update(upload_id, {"refusals": tries, "retry_at_s": until_s}, "state = 'cancelled'")

    def set_deadline(self, upload_id: int, deadline_s: float) -> None:
        self.amend(upload_id, **_deadline(self._timeline.mark(), deadline_s)._asdict())

    def change_terms(self, folder: str, **changes: Any) -> None:
        """Move a folder's unfinished uploads to the lanes that differ from theirs in this."""
        waiting = f"folder = ? AND {_UNFINISHED}"
        key = os.fsencode(folder)
        for sample in self.where(f"{waiting} GROUP BY lane", (key,), index="by_source"):
            if (terms := sample.terms._replace(**changes)) != sample.terms:
                self._timeline.mark()  # dates the change in each upload's story
                self._database.execute(
                    f"UPDATE uploads INDEXED BY by_source SET lane = ? WHERE {waiting} AND lane = ?",
                    (self.lane_for(terms), key, sample.lane),
                )

    def amend(self, upload_id: int, **columns: object) -> None:
        self._update(upload_id, columns, "TRUE")

    def requeue_interrupted(self) -> None:
        """For a daemon that is sending nothing: whatever says "sending" was cut off."""
        self._database.execute(
            "UPDATE uploads SET state = 'queued', changed_s = ? WHERE state = 'sending'",
            (self._timeline.now_s(),),
        )

    def next_retry_s(self) -> float:
        soonest = self._database.value(f"SELECT min(retry_at_s) FROM uploads WHERE {_PUT_OFF}")
        return math.inf if soonest is None else float(soonest)

    def requeue_deferred(self, due_by_s: float) -> None:
        self._database.execute(
            "UPDATE uploads SET state = iif(state = 'deferred', 'queued', state), retry_at_s = NULL, "
            "changed_s = iif(state = 'deferred', ?, changed_s) "
            f"WHERE {_PUT_OFF} AND retry_at_s <= ?",
            (self._timeline.now_s(), due_by_s),
        )

    def releasable(self, after_id: int, limit: int) -> list[Upload]:
        """Confirmed uploads whose local file has not been dealt with yet."""
        condition = """state = 'done' AND holds_source AND NOT kept AND uploads.id > ?
            ORDER BY uploads.id LIMIT ?"""
        return self.where(condition, (after_id, limit), index="to_release")

    def expired(self, state: State, before_s: float) -> list[Upload]:
        """Uploads that have held a local file in this state since before then; never the only copy."""
        condition = "state = ? AND changed_s < ? AND holds_source AND NOT only_copy LIMIT ?"
        return self.where(condition, (state, before_s, PAGE_ROWS), index="by_state")

    def prune(self, before_s: float) -> None:
        """Forget finished uploads that are old, or far down the list."""
        self._database.execute(
            """DELETE FROM uploads WHERE state IN ('done', 'cancelled') AND NOT holds_source
            AND (changed_s < ? OR id <= (SELECT max(id) FROM uploads) - ?)""",
            (before_s, FINISHED_ROWS_MAX),
        )

    def lane_for(self, terms: Terms) -> int:
        """Uploads whose terms differ only in the deadline share a lane."""
        key = terms._asdict()
        del key["deadline_s"]
        key["lane_priority"] = key.pop("priority")
        columns, values = ", ".join(key), ", ".join(f":{column}" for column in key)
        self._database.execute(f"INSERT OR IGNORE INTO lanes ({columns}) VALUES ({values})", key)
        return int(
            self._database.value(f"SELECT id FROM lanes WHERE ({columns}) = ({values})", key)
        )

    def _update(self, upload_id: int, columns: Mapping[str, object], condition: str) -> bool:
        assignments = ", ".join(f"{column} = ?" for column in columns)
        sql = f"UPDATE uploads SET {assignments} WHERE id = ? AND {condition}"
        return self._database.execute(sql, (*columns.values(), upload_id)).rowcount == 1


@lru_cache
def _select_sql(condition: str, index: str) -> str:
    return _SELECT.format(index and f"INDEXED BY {index}", condition)


@cache
def _move_sql(move: Move, *columns: str) -> str:
    sources, target = MOVES[move]
    assignments = ", ".join(f"{column} = ?" for column in (*columns, "changed_s"))
    if "retry_at_s" not in columns:
        assignments += ", retry_at_s = NULL"
    allowed = " OR ".join(f"state = '{state}'" for state in sources)
    return f"UPDATE uploads SET {assignments}, state = '{target}' WHERE id = ? AND ({allowed})"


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
