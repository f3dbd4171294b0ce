"""Why files waited, kept by lane: one row serves all the files that wait for one cause."""

import json
from collections.abc import Iterable
from typing import Any, NamedTuple

from opecd.model.reasons import Reason
from opecd.store.events import Moment
from opecd.store.states import State
from opecd.store.store import Store

EVERY_LANE = 0


class Ruling(NamedTuple):
    at: Moment
    rules: Any  # the scheduler's rules as plain data; None while the daemon was stopped
    section: str = "cellular"  # the data plan's section in the configuration


class Position(NamedTuple):
    """The properties of a file that a lane's rules depend on, apart from its progress."""

    lane: int
    size_bytes: int
    due_s: float
    bucket_s: float
    bucket_window_s: float


class Revision(NamedTuple):
    """A file came back to wait, or was changed while it waited."""

    time_s: float
    after_event: int
    state: State
    note: str | None
    sent_bytes: int
    before: Position
    reason: Reason | None


class WaitLog:
    """Methods that write expect the caller's transaction."""

    def __init__(self, store: Store) -> None:
        self._database = store.database
        self._store = store

    def append(self, lane: int, rules: object, section: str) -> None:
        self._insert(lane, Ruling(self._store.log.now(), rules, section))

    def believes_running(self, at: Moment) -> bool:
        sql = "SELECT lane != ? AND time_s <= ? FROM waits ORDER BY id DESC LIMIT 1"
        return bool(self._database.value(sql, (EVERY_LANE, at.time_s)))

    def mark_stopped(self, by: Moment) -> None:
        """Record that no lane's rules apply any more. After a reboot, date it by the last entry."""
        if not self.believes_running(by):
            return
        timeline = self._store.timeline
        last_sign = max(
            Moment(*row)
            for table in ("waits", "samples")
            for row in self._database.rows(
                f"SELECT time_s, wall_s FROM {table} ORDER BY id DESC LIMIT 1"
            )
        )
        rebooted = last_sign.time_s <= timeline.now_s() - timeline.clock.uptime_s() + 1e-3
        self._insert(EVERY_LANE, Ruling(last_sign if rebooted else by, None))

    def rulings(self, lane: int, from_s: float, to_s: float) -> list[Ruling]:
        """The lane's rulings in this period, starting with the one in force at `from_s`."""
        rows = self._database.rows(
            """WITH first(id) AS (SELECT max(
                coalesce((SELECT max(id) FROM waits WHERE lane = :lane AND time_s <= :from), 0),
                coalesce((SELECT max(id) FROM waits WHERE lane = :all AND time_s <= :from), 0)))
            SELECT * FROM waits
            WHERE lane IN (:lane, :all) AND id >= (SELECT id FROM first) AND time_s <= :to
            ORDER BY id""",
            {"lane": lane, "all": EVERY_LANE, "from": from_s, "to": to_s},
        )
        return list(map(_ruling, rows))

    def last_ruling(self, lane: int) -> Ruling | None:
        sql = "SELECT * FROM waits WHERE lane = ? ORDER BY id DESC LIMIT 1"
        return next(map(_ruling, self._database.rows(sql, (lane,))), None)

    def revisions(self, upload_id: int) -> list[Revision]:
        sql = "SELECT * FROM revisions WHERE upload_id = ? ORDER BY id"
        rows = self._database.rows(sql, (upload_id,))
        return [
            Revision(time_s, after, State(state), note, sent, Position(*was), why and Reason[why])
            for _, time_s, _, after, state, note, sent, *was, why in rows
        ]

    def smallest_above(self, lane: int, size_bytes: float) -> int | None:
        """The smallest unsent size above `size_bytes` among the lane's queued files."""
        unsent_bytes: int | None = self._database.value(
            "SELECT size_bytes - sent_bytes FROM uploads INDEXED BY by_size "
            "WHERE state = 'queued' AND lane = ? AND size_bytes - sent_bytes > ? "
            "ORDER BY size_bytes - sent_bytes LIMIT 1",
            (lane, size_bytes),
        )
        return unsent_bytes

    def deadlines(self, lane: int) -> list[tuple[float, float]]:
        """The buckets of the lane's queued files, each with its window."""
        sql = "SELECT due_s, window_s FROM buckets WHERE standing = 'queued' AND lane = ?"
        return [(row[0], row[1]) for row in self._database.rows(sql, (lane,))]

    def _insert(self, lane: int, ruling: Ruling) -> None:
        rules = None if ruling.rules is None else json.dumps(ruling.rules, separators=(",", ":"))
        sql = "INSERT INTO waits VALUES (NULL, ?, ?, ?, ?, ?)"
        self._database.execute(sql, (*ruling.at, lane, rules, ruling.section))


def _ruling(row: Iterable[Any]) -> Ruling:
    _, time_s, wall_s, _, rules, section = row
    return Ruling(Moment(time_s, wall_s), rules and json.loads(rules), section)
