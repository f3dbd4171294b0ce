"""The queue as the engine asks about it: totals, deadlines and what goes next.

No answer reads more than a few hundred rows, however long the queue is.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

from opecd.policy.model import Backlog, Cargo, Due
from opecd.store.database import Database
from opecd.store.queue import BUCKETS_A_WINDOW, Queue
from opecd.store.uploads import State, Upload

# A file's round trips take about as long as this much of its content, even if it is empty.
FILE_WEIGHT_BYTES = 16_000
OVERDUE_BUCKETS_MAX = 300
LONG_OVERDUE_S = -1.0
# If more files than this are too large for the cap, so little is left that it hardly matters.
OVERSIZED_FILES_MAX = 100


class Lane(NamedTuple):
    id: int
    destination: str
    wifi_only: bool


class Tally(NamedTuple):
    lane: Lane
    state: State  # "queued" includes what is being sent
    files: int
    size_bytes: int


class Sieve(NamedTuple):
    """Which of a lane's files can go now."""

    cargo: Cargo = Cargo()
    bytes_max: float = math.inf
    bytes_max_no_deadline: float = math.inf


class BacklogView:
    def __init__(self, database: Database, queue: Queue) -> None:
        self._database = database
        self._queue = queue

    def tallies(self) -> list[Tally]:
        rows = self._database.rows(
            "SELECT lane, destination, wifi_only, standing, sum(files), sum(bytes) "
            "FROM buckets CROSS JOIN lanes ON lane = lanes.id GROUP BY standing, lane"
        )
        return [Tally(Lane(r[0], r[1], bool(r[2])), State(r[3]), r[4], r[5]) for r in rows]

    def late_files(self, now_s: float) -> int:
        sql = f"SELECT total(files) FROM buckets WHERE due_s + window_s / {BUCKETS_A_WINDOW} < ?"
        return int(self._database.value(sql, (now_s,)))

    def summary(self, lanes: Mapping[Lane, float], now_s: float) -> Backlog:
        """Sum up these lanes. Each comes with the largest file that a metered link could take."""
        wifi_only = {lane.id: lane.wifi_only for lane in lanes}
        largest = {lane.id: size_bytes for lane, size_bytes in lanes.items()}
        rows = list(
            self._database.rows(
                "SELECT lane, due_s, window_s, files, bytes FROM buckets WHERE standing = 'queued'"
            )
        )
        if sum(row[1] < now_s for row in rows) > OVERDUE_BUCKETS_MAX:
            self._merge_overdue(now_s)
        sizes = {
            (lane, due_s, window_s): size_bytes + files * FILE_WEIGHT_BYTES
            for lane, due_s, window_s, files, size_bytes in rows
            if lane in wifi_only
        }
        files = sum(row[3] for row in rows if row[0] in wifi_only)
        total = sum(sizes.values())
        for lane, due_s, window_s, unsent in self._oversized(
            min(largest.values(), default=math.inf)
        ):
            if (lane, due_s, window_s) in sizes and unsent > largest[lane]:
                sizes[lane, due_s, window_s] -= unsent + FILE_WEIGHT_BYTES
        meterable = sorted(
            Due(due_s, window_s, size)
            for (lane, due_s, window_s), size in sizes.items()
            if size > 0 and not wifi_only[lane]
        )
        return Backlog(
            files,
            wifi_only_bytes=total - sum(due.size_bytes for due in meterable),
            no_deadline_bytes=sum(due.size_bytes for due in meterable if due.at_s == math.inf),
            due=[due for due in meterable if due.at_s != math.inf],
        )

    def next_in(self, lane: Lane, sieve: Sieve, now_s: float, limit: int) -> list[Upload]:
        """By priority, then deadline. The test on the cargo mirrors `Cargo.takes`."""
        return self._queue.where(
            """lane = :lane AND state = 'queued' AND size_bytes - sent_bytes <= :bytes_max
            AND iif(due_s = :never,
                    :no_deadline AND size_bytes - sent_bytes <= :bytes_max_no_deadline,
                    bucket_s <= :due_by_s OR bucket_s - :now_s <= :window_share * window_s)
            ORDER BY due_s, uploads.id LIMIT :limit""",
            sieve._asdict()
            | sieve.cargo._asdict()
            | {"lane": lane.id, "never": math.inf, "now_s": now_s, "limit": limit},
            index="in_order",
        )

    def leftovers(self, limit: int) -> list[Upload]:
        """Cancelled uploads that may have left something on their destination."""
        condition = "state = 'cancelled' AND resume IS NOT NULL AND retry_at_s IS NULL LIMIT ?"
        return self._queue.where(condition, (limit,), index="to_tidy")

    def _oversized(self, bytes_max: float) -> list[tuple[int, float, float, int]]:
        rows = self._database.rows(
            "SELECT lane, bucket_s, bucket_window_s, size_bytes - sent_bytes "
            "FROM uploads INDEXED BY by_size WHERE state = 'queued' AND size_bytes - sent_bytes > ? "
            "ORDER BY size_bytes - sent_bytes DESC LIMIT ?",
            (bytes_max, OVERSIZED_FILES_MAX),
        )
        return [tuple(row) for row in rows]

    def _merge_overdue(self, now_s: float) -> None:
        with self._database.transaction(durable=False):
            self._database.execute(
                "UPDATE uploads SET bucket_s = :merged "
                "WHERE state = 'queued' AND bucket_s > :merged AND bucket_s < :now_s",
                {"merged": LONG_OVERDUE_S, "now_s": now_s},
            )
