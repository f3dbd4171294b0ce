"""What is remembered of watched folders between a file's change and its upload."""

import json
import os
from collections.abc import Iterable
from typing import NamedTuple

from opecd.store.database import Database
from opecd.store.settings import Settings
from opecd.store.sources import Fingerprint, source_key

GENERATIONS_KEPT = 100
# In place of a path, among the changing files: the bundle that a folder is gathering.
BUNDLE = ""

_NEXT_RECORDED = "SELECT " + ", ".join(
    f"(SELECT min(path) FROM {table} WHERE folder = ?1 AND path >= ?2)"
    for table in ("sent", "uploads", "members")
)


class Beginning(NamedTuple):
    """How a folder came to be watched."""

    wall_s: float
    over: bool = False  # all that was there before has been dealt with
    held_files: int = 0  # those of them that the data plan could not hold
    held_bytes: int = 0
    empty_disk: int | None = None  # the device that it was on when it was seen to be empty


class Member(NamedTuple):
    path: str
    version: Fingerprint
    surely_closed: bool


class Cursor(NamedTuple):
    """A place in a log, known by the bytes around it, because rotation changes all else."""

    parts: int = 0
    offset: int = 0
    inode: int = 0
    modified_ns: int = -1
    head: bytes = b""  # the generation's first bytes
    tail: bytes = b""  # the last before `offset`


class Watched:
    """Methods that write expect the caller's transaction."""

    def __init__(self, database: Database, settings: Settings) -> None:
        self._database = database
        self._settings = settings

    def beginnings(self) -> dict[str, Beginning]:
        stored = self._settings.get("watches") or {}
        return {folder: Beginning(*values) for folder, values in stored.items()}

    def begin(self, folder: str, beginning: Beginning) -> None:
        self._settings.set("watches", self.beginnings() | {folder: beginning})

    def has_records(self, folder: str) -> bool:
        return any(
            self._database.value(
                f"SELECT 1 FROM {table} WHERE folder = ? LIMIT 1", (os.fsencode(folder),)
            )
            for table in ("uploads", "sent")
        )

    def next_recorded(self, folder: str, path: bytes) -> bytes | None:
        """The first path from this one on that is in the queue, in a bundle, or was sent."""
        (paths,) = self._database.all(_NEXT_RECORDED, (os.fsencode(folder), path))
        return min((found for found in paths if found is not None), default=None)

    def changing(self) -> dict[tuple[str, str], float]:
        """The oldest unsent change of each file that is still changing."""
        rows = self._database.rows("SELECT folder, path, since_s FROM changing")
        return {(os.fsdecode(row[0]), os.fsdecode(row[1])): row[2] for row in rows}

    def set_changing(self, folder: str, path: str, since_s: float | None) -> None:
        key = source_key(folder, path)
        if since_s is None:
            self._database.execute("DELETE FROM changing WHERE folder = ? AND path = ?", key)
        else:
            self._database.execute("REPLACE INTO changing VALUES (?, ?, ?)", (*key, since_s))

    def add_members(self, bundle: str, folder: str, members: Iterable[Member]) -> None:
        for path, version, surely_closed in members:
            row = (bundle, *source_key(folder, path), str(version), surely_closed)
            self._database.execute("INSERT INTO members VALUES (?, ?, ?, ?, ?)", row)

    def take_members(self, bundle: str) -> list[Member]:
        sql = "SELECT path, fingerprint, surely_closed FROM members WHERE bundle = ? ORDER BY rowid"
        members = [
            Member(os.fsdecode(row[0]), Fingerprint.parse(row[1]), bool(row[2]))
            for row in self._database.rows(sql, (bundle,))
        ]
        self._database.execute("DELETE FROM members WHERE bundle = ?", (bundle,))
        return members

    def bundled(self, folder: str, path: str) -> list[Fingerprint]:
        """This file's versions in unconfirmed bundles, newest first."""
        sql = "SELECT fingerprint FROM members WHERE folder = ? AND path = ? ORDER BY rowid DESC"
        return [Fingerprint.parse(r[0]) for r in self._database.rows(sql, source_key(folder, path))]

    def forget_orphaned_members(self) -> None:
        """Of bundles that were given up, so that their files are found again."""
        if self._database.value("SELECT 1 FROM members LIMIT 1"):
            self._database.execute(
                "DELETE FROM members WHERE bundle NOT IN "
                "(SELECT token FROM uploads WHERE form = 'bundle' AND holds_source)"
            )

    def cursor(self, folder: str, path: str, other_than_inode: int = -1) -> Cursor | None:
        """The latest. Leaving out a generation's inode number gives the end of the one before."""
        sql = """SELECT cursor FROM cursors WHERE folder = ? AND path = ? AND inode != ?
            ORDER BY parts DESC LIMIT 1"""
        text = self._database.value(sql, (*source_key(folder, path), str(other_than_inode)))
        return None if text is None else _parse_cursor(text)

    def cursors_at(self, folder: str, inode: int) -> list[tuple[str, Cursor]]:
        """The logs that have had a generation with this inode number."""
        sql = "SELECT path, cursor FROM cursors WHERE folder = ? AND inode = ?"
        rows = self._database.rows(sql, (os.fsencode(folder), str(inode)))
        return [(os.fsdecode(row[0]), _parse_cursor(row[1])) for row in rows]

    def set_cursor(self, folder: str, path: str, cursor: Cursor) -> None:
        key, text = source_key(folder, path), json.dumps(cursor, default=bytes.hex)
        row = (*key, str(cursor.inode), cursor.parts, text)  # as text: it may need all 64 bits
        self._database.execute("REPLACE INTO cursors VALUES (?, ?, ?, ?, ?)", row)
        self._database.execute(
            f"""DELETE FROM cursors WHERE folder = ?1 AND path = ?2 AND parts < (
                SELECT parts FROM cursors WHERE folder = ?1 AND path = ?2
                ORDER BY parts DESC LIMIT 1 OFFSET {GENERATIONS_KEPT})""",
            key,
        )


def _parse_cursor(text: str) -> Cursor:
    parts, offset, inode, modified_ns, head, tail = json.loads(text)
    return Cursor(parts, offset, inode, modified_ns, bytes.fromhex(head), bytes.fromhex(tail))
