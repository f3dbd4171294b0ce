"""Why files waited, kept by lane: one row serves all the files that wait for one cause."""

import json
from typing import Any, NamedTuple

from opecd.policy.reasons import Reason
from opecd.store.events import Moment
from opecd.store.states import State
from opecd.store.store import Store

EVERY_LANE = 0


class Ruling(NamedTuple):
    at: Moment
    rules: Any  # the scheduler's, as plain data; None while the daemon was not running


class Position(NamedTuple):
    """What a lane's rules look at in a file, apart from its progress."""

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

    def append(self, lane: int, rules: object) -> None:
        self._insert(self._store.log.now(), lane, json.dumps(rules, separators=(",", ":")))

    def believes_running(self, at: Moment) -> bool:
        sql = "SELECT lane != ? AND time_s <= ? FROM waits ORDER BY id DESC LIMIT 1"
        return bool(self._database.value(sql, (EVERY_LANE, at.time_s)))

    def mark_stopped(self, by: Moment) -> None:
        """No lane's rules hold any longer. A power cut is dated by the last sign of life."""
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
        self._insert(last_sign if rebooted else by, EVERY_LANE, None)

    def rulings(self, lane: int, from_s: float, to_s: float) -> list[Ruling]:
        """Starting with the one that was in force at first."""
        rows = self._database.rows(
            """WITH first(id) AS (SELECT max(
                coalesce((SELECT max(id) FROM waits WHERE lane = :lane AND time_s <= :from), 0),
                coalesce((SELECT max(id) FROM waits WHERE lane = :all AND time_s <= :from), 0)))
            SELECT time_s, wall_s, rules FROM waits
            WHERE lane IN (:lane, :all) AND id >= (SELECT id FROM first) AND time_s <= :to
            ORDER BY id""",
            {"lane": lane, "all": EVERY_LANE, "from": from_s, "to": to_s},
        )
        return [Ruling(Moment(r[0], r[1]), r[2] and json.loads(r[2])) for r in rows]

    def last_rules(self, lane: int) -> Any:
        rules = self._database.value(
            "SELECT rules FROM waits WHERE lane = ? ORDER BY id DESC LIMIT 1", (lane,)
        )
        return rules and json.loads(rules)

    def revisions(self, upload_id: int) -> list[Revision]:
        sql = "SELECT * FROM revisions WHERE upload_id = ? ORDER BY id"
        rows = self._database.rows(sql, (upload_id,))
        return [
            Revision(time_s, after, State(state), note, sent, Position(*was), why and Reason[why])
            for _, time_s, _, after, state, note, sent, *was, why in rows
        ]

    def smallest_above(self, lane: int, size_bytes: float) -> int | None:
        """The least that one of the lane's queued files has left to send, above that."""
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

    def _insert(self, at: Moment, lane: int, rules: str | None) -> None:
        self._database.execute("INSERT INTO waits VALUES (NULL, ?, ?, ?, ?)", (*at, lane, rules))
