"""Finding uploads for people: by name, by deadline, by size or by when they were added."""

import json
import math
import os
from collections.abc import Iterator, Sequence

from opecd.store.database import Database
from opecd.store.queue import UNFINISHED_SQL, Queue
from opecd.store.sources import PAGE_ROWS
from opecd.store.uploads import UploadRow


class Finder:
    def __init__(self, database: Database, queue: Queue) -> None:
        self._database = database
        self._where = queue.where

    def delivered_last(self, name: str, destination: str) -> UploadRow | None:
        """The upload that a destination most recently took under this name."""
        condition = (
            "state = 'done' AND name = ? AND destination = ? ORDER BY changed_s DESC LIMIT 1"
        )
        return next(iter(self._where(condition, (name, destination), "delivered")), None)

    def unfinished(self, name: str, destination: str | None = None) -> list[UploadRow]:
        condition = f"name = ?1 AND {UNFINISHED_SQL} AND (?2 IS NULL OR destination = ?2)"
        return self._where(condition, (name, destination), "by_name")

    def unfinished_names(self, destination: str) -> Iterator[tuple[int, str]]:
        """Ids and names, newest first. They are read in pages, so the caller may write."""
        sql = f"""SELECT uploads.id, name FROM uploads CROSS JOIN lanes ON lane = lanes.id
            WHERE uploads.id < ? AND +{UNFINISHED_SQL} AND destination = ?
            ORDER BY uploads.id DESC LIMIT {PAGE_ROWS}"""
        before = math.inf
        while page := self._database.rows(sql, (before, destination)):
            yield from ((row[0], row[1]) for row in page)
            before = page[-1][0]

    def called(self, name: str, path: str) -> list[UploadRow]:
        """Search by name, by the end of the name, or by a watched file's path. Oldest first."""
        return self._where(
            """:name IN (name, iif(state = 'done', note, NULL))
            OR substr(name, -length(:name) - 1) = '/' || :name
            OR CAST(folder || '/' || path AS BLOB) = :path ORDER BY uploads.id""",
            {"name": name, "path": os.fsencode(path)},
        )

    def successor(self, upload: UploadRow, overwrites: bool) -> list[UploadRow]:
        """A later upload that has taken this finished one's place on its destination, or will."""
        # The files inside a bundle are listed at the bundle's place, but were not sent there.
        condition = """uploads.id > :id AND destination = :to AND +state != 'cancelled'
            AND bundle IS NULL
            AND iif(state = 'done', note = :place, extends = :id OR (:overwrites AND name = :name))
            LIMIT 1"""
        values = {"id": upload.id, "to": upload.terms.destination, "name": upload.name}
        return self._where(condition, values | {"place": upload.note, "overwrites": overwrites})

    def sent_bundles(self) -> list[UploadRow]:
        return self._where("kind = 'bundle' AND state = 'done'")

    def due_first(self, lane: int, limit: int) -> list[UploadRow]:
        condition = "lane = ? AND state = 'queued' ORDER BY due_s LIMIT ?"
        return self._where(condition, (lane, limit), "in_order")

    def due_by(self, time_s: float, limit: int) -> list[UploadRow]:
        return self._where(f"{UNFINISHED_SQL} AND due_s <= ? LIMIT ?", (time_s, limit))

    def larger_than(self, size_bytes: float, ids: Sequence[int]) -> list[UploadRow]:
        """Of these uploads, one for each file that exceeds the size and may use a metered link."""
        return self._where(
            """uploads.id IN (SELECT value FROM json_each(?)) AND NOT wifi_only
            AND size_bytes <= cellular_max_bytes AND size_bytes > ? GROUP BY source""",
            (json.dumps(ids), size_bytes),
        )

    def added(
        self, from_wall_s: float, to_wall_s: float, limit: int, newest: bool
    ) -> list[UploadRow]:
        order = f"ORDER BY uploads.id {'DESC' if newest else 'ASC'} LIMIT ?"
        condition = f"state != 'cancelled' AND added_wall_s BETWEEN ? AND ? {order}"
        return self._where(condition, (from_wall_s, to_wall_s, limit))
