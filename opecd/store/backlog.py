"""The engine's queries on the queue: totals, deadlines and what to send next.

No result grows with the length of the queue.
"""

import math
from collections.abc import Collection, Iterator
from itertools import chain
from typing import NamedTuple

from opecd.model.lanes import PRIORITY_MAX, Group, Lane, LaneLoad, Search, one_file
from opecd.model.reasons import Reason
from opecd.store.database import Database
from opecd.store.queue import BUCKETS_A_WINDOW, LANE_COLUMNS, Queue
from opecd.store.states import State
from opecd.store.uploads import UploadRow

OVERDUE_BUCKETS_MAX = 20
LONG_OVERDUE_S = -1.0
UPKEEP_AT_ONCE = 8
SMALLEST_FILES = 16

_UNSENT = "size_bytes - sent_bytes"
SET_ASIDE = {
    State.DEFERRED: Reason.RETRY_LATER,
    State.MISSING: Reason.FILE_MISSING,
    State.HELD: Reason.REST_OF_FOLDER,
}


class Tally(NamedTuple):
    lane: Lane
    state: State  # "queued" includes what is being sent
    files: int
    size_bytes: int


class Arrivals(NamedTuple):
    """The files of one lane that came in one minute."""

    at_s: float
    destination: str
    priority: int
    files: int
    size_bytes: float


def as_file(upload: UploadRow) -> Group:
    """The upload as the scheduler sees it. Cleaning up a cancelled one counts as zero bytes."""
    unsent_bytes = 0 if upload.state is State.CANCELLED else upload.unsent_bytes
    return one_file(unsent_bytes, upload.bucket_s, upload.bucket_window_s)


class BacklogView:
    def __init__(self, database: Database, queue: Queue) -> None:
        self._database = database
        self._queue = queue
        self._lanes: dict[int, Lane] = {}

    def lane(self, lane_id: int) -> Lane:
        if lane_id not in self._lanes:
            ((name, wifi_only, priority, newest, largest, backfill),) = self._database.rows(
                f"SELECT {LANE_COLUMNS} FROM lanes WHERE id = ?", (lane_id,)
            )
            self._lanes[lane_id] = Lane(
                lane_id, name, bool(wifi_only), priority, bool(newest), largest, bool(backfill)
            )
        return self._lanes[lane_id]

    def tallies(self) -> list[Tally]:
        sql = "SELECT lane, standing, sum(files), sum(bytes) FROM buckets GROUP BY standing, lane"
        rows = self._database.rows(sql)
        return [Tally(self.lane(r[0]), State(r[1]), r[2], r[3]) for r in rows]

    def late_files(self, now_s: float) -> int:
        sql = f"SELECT total(files) FROM buckets WHERE due_s + window_s / {BUCKETS_A_WINDOW} < ?"
        return int(self._database.value(sql, (now_s,)))

    def waiting(self) -> list[LaneLoad]:
        """All queued and deferred files: those that can be sent without the user's help."""
        sql = """SELECT lane, due_s, window_s, files, bytes FROM buckets
            WHERE standing IN ('queued', 'deferred')"""
        return [LaneLoad(self.lane(lane), [Group(*row)]) for lane, *row in self._database.rows(sql)]

    def loads(
        self, tallies: list[Tally], now_s: float, destinations: Collection[str] = ()
    ) -> list[LaneLoad]:
        groups: dict[int, list[Group]] = {}
        mixed: dict[int, set[int]] = {}
        overdue: list[tuple[int, float]] = []
        sql = "SELECT lane, digits, due_s, window_s, files, bytes FROM buckets WHERE standing = 'queued'"
        for lane_id, digits, due_s, window_s, files, size_bytes in self._database.rows(sql):
            groups.setdefault(lane_id, []).append(Group(due_s, window_s, files, size_bytes))
            if LONG_OVERDUE_S < due_s < now_s:
                overdue.append((lane_id, due_s))
            if files > 1:
                mixed.setdefault(lane_id, set()).add(digits)
        if len(overdue) > OVERDUE_BUCKETS_MAX:
            self._merge_overdue(overdue, now_s)
        set_aside = {t.lane.id: self._why_aside(t) for t in tallies if t.state in SET_ASIDE}
        upkeep: dict[int, list[Group]] = {}
        for upload in self.upkeep(now_s, destinations):
            upkeep.setdefault(upload.lane, []).append(as_file(upload))
        return [
            LaneLoad(
                self.lane(lane_id),
                groups.get(lane_id, ()),
                [
                    file
                    for digits in mixed.get(lane_id, ())
                    for file in self._smallest(lane_id, digits)
                ],
                set_aside.get(lane_id),
                upkeep.get(lane_id, ()),
            )
            for lane_id in {*groups, *set_aside, *upkeep}
        ]

    def next_in(self, search: Search) -> list[UploadRow]:
        """The next uploads in the lane's order. The SQL condition mirrors `Cargo.takes`."""
        fits = f"""lane = :id AND state = 'queued' AND +{_UNSENT} <= :largest_bytes
            AND iif(due_s = :never,
                    :no_deadline AND {_UNSENT} <= :largest_undated_bytes,
                    bucket_s <= :due_by_s)"""
        values = search._asdict() | search.cargo._asdict()
        values |= {"id": search.lane.id, "never": math.inf}
        if not search.lane.newest_first:
            return self._queue.where(
                f"{fits} ORDER BY due_s, uploads.id LIMIT :files", values, "in_order"
            )
        # Finish started uploads first, or each newer file would leave a partial upload behind.
        return self._queue.where(f"{fits} AND sent_bytes > 0 LIMIT :files", values, "begun") or (
            self._queue.where(
                f"{fits} ORDER BY due_s DESC, uploads.id DESC LIMIT :files", values, "in_order"
            )
        )

    def upkeep(self, now_s: float, destinations: Collection[str]) -> list[UploadRow]:
        """The work for an idle free link: leftovers of cancelled uploads, blocked uploads that are
        due for a try, and files to read back.
        """
        leftover = "state = 'cancelled' AND resume IS NOT NULL AND retry_at_s IS NULL"
        blocked = "state = 'blocked' AND retry_at_s <= :now_s"
        unfinished = [
            upload
            for name in destinations
            for condition, index in ((leftover, "to_tidy"), (blocked, "by_state"))
            for upload in self._queue.where(
                f"{condition} AND destination = :name LIMIT {UPKEEP_AT_ONCE}",
                {"now_s": now_s, "name": name},
                index,
            )
        ]
        unproven = (self._queue.to_read_back(name, UPKEEP_AT_ONCE) for name in destinations)
        return [*unfinished, *chain.from_iterable(unproven)]

    def last_id(self) -> int:
        return int(self._database.value("SELECT max(id) FROM uploads") or 0)

    def arrivals(self, after_id: int, through_id: int, largest_bytes: float) -> Iterator[Arrivals]:
        """Arrivals of files whose deadline may put them on a metered link, oldest first."""
        rows = self._database.rows(
            """SELECT min(due_s - window_s), destination, priority, count(*), total(size_bytes)
            FROM uploads CROSS JOIN lanes ON lane = lanes.id
            WHERE uploads.id > ? AND uploads.id <= ? AND +due_s < 9e999 AND +state != 'cancelled'
                AND NOT (wifi_only OR backfill) AND size_bytes <= min(cellular_max_bytes, ?)
                AND priority <= ?
            GROUP BY round((due_s - window_s) / 60), lane ORDER BY 1""",
            (after_id, through_id, largest_bytes, PRIORITY_MAX),
        )
        return (Arrivals(*row) for row in rows)

    def end_backoff(self, keep_outlasting: bool) -> None:
        """Inside a transaction: let what failed be tried again now."""
        self._database.execute(
            "UPDATE uploads SET retry_at_s = -9e999 WHERE state IN ('deferred', 'cancelled') "
            "AND retry_at_s IS NOT NULL AND NOT (? AND reason IS ?)",
            (keep_outlasting, Reason.OUTLASTS_LINK.name),
        )
        self._database.execute(
            "UPDATE uploads SET retry_at_s = NULL "
            "WHERE compared_bytes IS NOT NULL AND retry_at_s IS NOT NULL"
        )

    def bring_daily_tries_forward(self) -> None:
        """Inside a transaction: make the daily retry of every blocked upload due now."""
        self._database.execute("UPDATE uploads SET retry_at_s = -9e999 WHERE state = 'blocked'")

    def postpone_added_since(self, since_s: float, by_s: float) -> None:
        """Inside a transaction: shift the deadlines that were set while the timeline was behind."""
        self._database.execute(
            "UPDATE uploads SET due_s = due_s + :by, bucket_s = bucket_s + :by "
            "WHERE state NOT IN ('done', 'cancelled') AND due_s - window_s > :since + 0.001",
            {"by": by_s, "since": since_s},
        )
        sql = "UPDATE sources SET since_s = since_s + ? WHERE since_s > ? + 0.001"
        self._database.execute(sql, (by_s, since_s))

    def _why_aside(self, tally: Tally) -> Reason:
        if tally.state is State.HELD:  # its rows may still have the reason of an earlier failure
            return Reason.REST_OF_FOLDER
        first = self._queue.where(
            "state = ? AND lane = ? LIMIT 1", (tally.state, tally.lane.id), "by_state"
        )
        return (first[0].reason if first else None) or SET_ASIDE[tally.state]

    def _smallest(self, lane_id: int, digits: int) -> list[Group]:
        rows = self._database.rows(
            f"SELECT bucket_s, bucket_window_s, 1, {_UNSENT} FROM uploads INDEXED BY by_size "
            f"WHERE state = 'queued' AND lane = ? AND {_UNSENT} >= ? ORDER BY {_UNSENT} LIMIT ?",
            (lane_id, 10 ** (digits - 1) if digits > 1 else 0, SMALLEST_FILES),
        )
        files: list[Group] = []
        for row in rows:  # a larger one matters only if it is due sooner
            if not files or row[0] < files[-1].due_s:
                files.append(Group(*row))
        return files

    def _merge_overdue(self, buckets: list[tuple[int, float]], now_s: float) -> None:
        """Merge each lane's overdue buckets into one, so that the number of buckets stays small.

        No file is due before its bucket, so the query can skip the files that were merged earlier.
        """
        sql = """UPDATE uploads INDEXED BY in_order SET bucket_s = :merged
            WHERE state = 'queued' AND lane = :lane AND due_s >= :from_s AND due_s < :now_s
                AND bucket_s > :merged AND bucket_s < :now_s"""
        earliest = dict(sorted(buckets, reverse=True))
        with self._database.transaction(durable=False):
            for lane_id, due_s in earliest.items():
                from_s = due_s - 0.001  # a bucket's time is rounded
                values = {"merged": LONG_OVERDUE_S, "lane": lane_id, "from_s": from_s}
                self._database.execute(sql, values | {"now_s": now_s})
