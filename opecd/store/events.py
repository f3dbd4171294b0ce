"""The log: events for people to read, and samples for plots and traces."""

import json
from collections.abc import Callable, Iterable, Iterator, Mapping
from enum import StrEnum
from typing import Any, NamedTuple

from opecd.store.database import Database
from opecd.store.settings import Timeline

# With the time limit, these hold the log to a few tens of megabytes.
EVENTS_MAX = 100_000
SAMPLES_MAX = 100_000
WAITS_MAX = REVISIONS_MAX = 30_000
# This many of the events are set aside for problems, so that a busy week does not push them out.
OLD_PROBLEMS_MAX = 2000
PAGE_ROWS = 1000
# The levels of `logging`, which `opecd add` would otherwise load only for these numbers.
DEBUG, INFO, WARNING = 10, 20, 30


class EventKind(StrEnum):
    DECISION = "decision"
    LINK = "link"
    DAEMON = "daemon"
    PROBLEM = "problem"
    ADDED = "added"
    STARTED = "started"
    INTERRUPTED = "interrupted"
    FAILED = "failed"
    BLOCKED = "blocked"
    DONE = "done"
    CANCELLED = "cancelled"
    RETRIED = "retried"
    DELETED = "deleted"  # the watched source, once it was delivered


class Event(NamedTuple):
    kind: EventKind
    message: str
    level: int = INFO
    upload_id: int | None = None
    link: str | None = None
    details: Mapping[str, Any] = {}


Listener = Callable[[Event], None]


class Moment(NamedTuple):
    time_s: float  # on the queue's timeline
    wall_s: float  # what the calendar said


class Entry(NamedTuple):
    """An event as stored."""

    id: int
    time_s: float
    wall_s: float
    event: Event


class Sample(NamedTuple):
    """The state at the end of a slot. It holds until the next sample."""

    time_s: float
    wall_s: float
    wifi_rate: float  # of the best usable link, measured if it was sent over; 0 if there is none
    cellular_rate: float
    backlog_bytes: int
    debt_j: float
    cellular_bytes: int
    energy_j: float  # spent since the sample before
    sent_over: str | None  # "wifi" or "cellular", during the last `active_s`
    active_s: float

    def later(self, by_s: float) -> "Sample":
        """The same state, with nothing spent meanwhile."""
        moved = self._replace(time_s=self.time_s + by_s, wall_s=self.wall_s + by_s)
        return moved._replace(energy_j=0.0, sent_over=None, active_s=0.0)


_INSERT = "INSERT INTO events VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?)"
_to_json = json.JSONEncoder(separators=(",", ":"), check_circular=False).encode


def _row(event: Event, at: Moment) -> tuple[object, ...]:
    kind, message, level, upload_id, link, details = event
    message = message.encode(errors="backslashreplace").decode()  # SQLite rejects surrogates
    return (*at, str(kind), level, upload_id, link, message, _to_json(details))


def _entry(row: Iterable[Any]) -> Entry:
    entry_id, time_s, wall_s, kind, level, upload, link, message, details = row
    event = Event(EventKind(kind), message, level, upload, link, json.loads(details))
    return Entry(entry_id, time_s, wall_s, event)


class EventLog:
    """Methods that write expect the caller's transaction."""

    def __init__(self, database: Database, timeline: Timeline) -> None:
        self._database = database
        self._timeline = timeline

    def now(self) -> Moment:
        return Moment(self._timeline.now_s(), self._timeline.clock.wall_s())

    def append(self, event: Event, at: Moment | None = None) -> int:
        return self._database.execute(_INSERT, _row(event, at or self.now())).lastrowid or 0

    def extend(self, events: Iterable[Event]) -> None:
        now = self.now()
        self._database.execute_each(_INSERT, [_row(event, now) for event in events])

    def amend(self, entry_id: int, details: Mapping[str, Any]) -> None:
        sql = "UPDATE events SET details = ? WHERE id = ?"
        self._database.execute(sql, (_to_json(details), entry_id))

    def entries(
        self,
        after_id: int = 0,
        since_wall_s: float = -1e18,
        upload_id: int | None = None,
        kind: EventKind | None = None,
    ) -> Iterator[Entry]:
        """Oldest first."""
        condition = "id > :after AND wall_s >= :since"
        bounds = {"after": after_id, "since": since_wall_s, "upload": upload_id, "kind": kind}
        if kind is not None:
            condition += " AND kind = :kind"
        if upload_id is not None:
            condition += " AND upload_id = :upload"
        sql = f"SELECT * FROM events WHERE {condition} ORDER BY id LIMIT {PAGE_ROWS}"
        # Read in pages. A query left open by a slow reader would stop SQLite from reusing its WAL.
        while rows := self._database.rows(sql, bounds):
            yield from map(_entry, rows)
            bounds["after"] = rows[-1]["id"]

    def decisions(self, since_s: float) -> Iterator[Entry]:
        """The decisions since that time, starting with the one that was then in force."""
        sql = "SELECT max(id) FROM events WHERE kind = 'decision' AND time_s <= ?"
        first_id = self._database.value(sql, (since_s,)) or 0
        return self.entries(first_id - 1, kind=EventKind.DECISION)

    def last_arrival(self, upload_id: int | None = None, but_names: str = "") -> Entry | None:
        """The latest `done` entry, of one upload or of any, if the log still has it."""
        # The plus keeps SQLite on the index of the upload's few entries.
        chosen = "kind = 'done'" if upload_id is None else "upload_id = :upload AND +kind = 'done'"
        sql = f"""SELECT * FROM events WHERE {chosen}
            AND json_extract(details, '$.name') NOT GLOB :names ORDER BY id DESC LIMIT 1"""
        rows = self._database.rows(sql, {"upload": upload_id, "names": but_names})
        return _entry(rows[0]) if rows else None

    def add_sample(self, sample: Sample) -> None:
        self._database.execute(f"INSERT INTO samples VALUES (NULL{', ?' * len(sample)})", sample)

    def samples(self, since_wall_s: float, running: bool) -> list[Sample]:
        """Starting with the state at `since_wall_s` and, if the daemon runs, ending with now."""
        rows = self._database.rows(
            "SELECT * FROM samples WHERE id >= "
            "coalesce((SELECT max(id) FROM samples WHERE wall_s <= ?), 0) ORDER BY id",
            (since_wall_s,),
        )
        samples = [Sample(*row[1:]) for row in rows]
        if not samples:
            return []

        if running:
            samples.append(samples[-1].later(max(self._timeline.now_s() - samples[-1].time_s, 0)))
        if len(samples) > 1 and samples[0].wall_s < since_wall_s:
            gap_s = samples[1].time_s - samples[0].time_s
            samples[0] = samples[0].later(min(since_wall_s - samples[0].wall_s, gap_s))
        return samples

    def mark_blind(self) -> None:
        """Record that no link was seen after the last sample, because the daemon was not running."""
        for row in self._database.rows("SELECT * FROM samples ORDER BY id DESC LIMIT 1"):
            if row["wifi_rate"] or row["cellular_rate"]:
                self.add_sample(Sample(*row[1:]).later(0)._replace(wifi_rate=0, cellular_rate=0))

    def halfway_s(self) -> float:
        """The time that half of the events are older than."""
        sql = """SELECT time_s FROM events
            WHERE id >= (SELECT (min(id) + max(id)) / 2 FROM events) ORDER BY id LIMIT 1"""
        return float(self._database.value(sql) or 0.0)

    def prune(self, before_s: float) -> None:
        """Delete rows that are too old or too many. The last row of each table stays."""
        for table, rows_max in (("samples", SAMPLES_MAX), ("revisions", REVISIONS_MAX)):
            first_id = self._first_kept(table, rows_max, before_s)
            self._database.execute(f"DELETE FROM {table} WHERE id < ?", (first_id,))
        # Keep each lane's latest rules however old they are, because they are still in force.
        self._database.execute(
            """DELETE FROM waits WHERE id < :first AND id NOT IN (
                SELECT max(id) FROM waits NOT INDEXED WHERE id < :first GROUP BY lane)""",
            {"first": self._first_kept("waits", WAITS_MAX, before_s)},
        )
        self._database.execute(
            """DELETE FROM events WHERE id < :first AND id NOT IN (
                SELECT id FROM events WHERE id < :first AND kind = 'problem' AND time_s >= :before
                ORDER BY id DESC LIMIT :problems)""",
            {
                "first": self._first_kept("events", EVENTS_MAX - OLD_PROBLEMS_MAX, before_s),
                "before": before_s,
                "problems": OLD_PROBLEMS_MAX,
            },
        )

    def _first_kept(self, table: str, rows_max: int, before_s: float) -> int | None:
        first_id: int | None = self._database.value(
            f"""SELECT max(last - ? + 1,
                coalesce((SELECT id FROM {table} WHERE time_s >= ? ORDER BY id LIMIT 1), last))
                FROM (SELECT max(id) AS last FROM {table})""",
            (rows_max, before_s),
        )
        return first_id
