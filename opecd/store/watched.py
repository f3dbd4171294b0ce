"""What is remembered of watched folders between a file's change and its upload."""

import json
import os
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

from opecd.config.model import Watch
from opecd.store.database import Database
from opecd.store.settings import Settings
from opecd.store.sources import OWN_DISK, path_bounds, place_key

GENERATIONS_KEPT = 100
_LEAST = "at least, on "  # before the name of a destination that must be asked again


class Beginning(NamedTuple):
    """The state of a watch's files when it began."""

    wall_s: float
    over: bool = False  # all files from before the watch have been handled
    held_files: int = 0  # how many of them wait for WiFi, as too much for the data plan
    held_bytes: int = 0
    empty_disk: int | None = None  # the device that it was on when it was seen to be empty
    gap_wall_s: float = 0.0  # a damaged queue may have lost the records of files up to this time


class Cursor(NamedTuple):
    """A position in a log.

    It keeps the bytes around it, since rotation changes names and inodes.
    """

    parts: int = 0
    offset: int = 0
    inode: int = 0
    modified_ns: int = -1
    head: bytes = b""  # the generation's first bytes
    tail: bytes = b""  # the last before `offset`
    birth_ns: int = 0  # when the inode was created, if that is known


class Watched:
    """Methods that write expect the caller's transaction."""

    def __init__(self, database: Database, settings: Settings) -> None:
        self._database = database
        self._settings = settings

    def beginnings(self) -> dict[str, Beginning]:
        """By `watch_key`."""
        stored = self._settings.get("watches") or {}
        return {key: Beginning(*values) for key, values in stored.items()}

    def begin(self, watch: Watch, beginning: Beginning) -> None:
        self._settings.set_for("watches", watch_key(watch), beginning)

    def hand_on_beginnings(self, watches: Sequence[Watch]) -> None:
        """A watch whose patterns were edited is no new watch, so it keeps its beginning."""
        before, keys = self.beginnings(), {watch_key(watch): watch for watch in watches}
        unused = {key.partition("\n")[0]: key for key in before if key not in keys}
        heirs = {
            key: unused[folder]
            for key, watch in keys.items()
            if key not in before and (folder := str(watch.path)) in unused
        }
        if heirs:
            kept = {key: began for key, began in before.items() if key not in heirs.values()}
            self._settings.set("watches", kept | {key: before[old] for key, old in heirs.items()})

    def move_records(self, old: tuple[str, str], new: tuple[str, str]) -> None:
        """File what is known under one tree's subfolder under another tree's. "" is the top."""
        (old_folder, old_top), (new_folder, new_top) = old, new
        old_start, new_start = (top and f"{top}/" for top in (old_top, new_top))
        values = (
            *place_key(new_folder, new_start),
            len(os.fsencode(old_start)) + 1,
            os.fsencode(old_folder),
            *path_bounds(old_top),
        )
        # A volume's name holds its tree's. A card keeps it, so that it is not taken for erased.
        self._database.execute(
            f"""UPDATE sources SET volume = NULL
            WHERE folder = ? AND path >= ? AND path < ? AND volume GLOB '{OWN_DISK} *'""",
            values[3:],
        )
        for table in ("sources", "cursors", "unread", "changing"):
            self._database.execute(
                f"""UPDATE OR REPLACE {table}
                SET folder = ?, path = CAST(? || substr(path, ?) AS BLOB)
                WHERE folder = ? AND path >= ? AND path < ?""",
                values,
            )

    def folders(self) -> set[str]:
        """The trees of which any file or log is known."""
        sql = """SELECT folder FROM sources WHERE kind IN ('file', 'part', 'bundle')
            UNION SELECT folder FROM cursors"""
        return {os.fsdecode(row[0]) for row in self._database.rows(sql)}

    def changing(self) -> dict[tuple[str, str], float]:
        """The oldest unsent change of each file that is still changing."""
        rows = self._database.rows("SELECT folder, path, since_s FROM changing")
        return {(os.fsdecode(row[0]), os.fsdecode(row[1])): row[2] for row in rows}

    def set_changing(self, folder: str, path: str, since_s: float | None) -> None:
        key = place_key(folder, path)
        if since_s is None:
            self._database.execute("DELETE FROM changing WHERE folder = ? AND path = ?", key)
        else:
            self._database.execute("REPLACE INTO changing VALUES (?, ?, ?)", (*key, since_s))

    def cursors(self, folder: str, path: str, limit: int = GENERATIONS_KEPT) -> list[Cursor]:
        """How far each generation of a log has been read, newest first."""
        sql = "SELECT cursor FROM cursors WHERE folder = ? AND path = ? ORDER BY parts DESC LIMIT ?"
        rows = self._database.rows(sql, (*place_key(folder, path), limit))
        return [_parse_cursor(row[0]) for row in rows]

    def logs(self) -> set[tuple[str, str]]:
        """The folder and the path of each log that has a cursor or a part."""
        sql = """SELECT folder, path FROM sources WHERE kind = 'part'
            UNION SELECT folder, path FROM cursors"""
        return {(os.fsdecode(row[0]), os.fsdecode(row[1])) for row in self._database.rows(sql)}

    def cursors_at(self, folder: str, inode: int) -> list[tuple[str, Cursor]]:
        """The logs that have had a generation with this inode number."""
        sql = "SELECT path, cursor FROM cursors WHERE folder = ? AND inode = ?"
        rows = self._database.rows(sql, (os.fsencode(folder), str(inode)))
        return [(os.fsdecode(row[0]), _parse_cursor(row[1])) for row in rows]

    def set_cursor(self, folder: str, path: str, cursor: Cursor) -> None:
        key, text = place_key(folder, path), json.dumps(cursor, default=bytes.hex)
        row = (*key, str(cursor.inode), cursor.parts, text)  # as text: it may need all 64 bits
        self._database.execute("REPLACE INTO cursors VALUES (?, ?, ?, ?, ?)", row)
        self._database.execute(
            f"""DELETE FROM cursors WHERE folder = ?1 AND path = ?2 AND parts < (
                SELECT parts FROM cursors WHERE folder = ?1 AND path = ?2
                ORDER BY parts DESC LIMIT 1 OFFSET {GENERATIONS_KEPT})""",
            key,
        )

    def unread(self, folder: str) -> dict[str, list[Cursor]]:
        """For each log that could not be copied to its end, a place in each file that was left."""
        sql = "SELECT path, cursors FROM unread WHERE folder = ?"
        rows = self._database.rows(sql, (os.fsencode(folder),))
        return {os.fsdecode(row[0]): [*map(_as_cursor, json.loads(row[1]))] for row in rows}

    def set_unread(self, folder: str, path: str, places: list[Cursor]) -> None:
        key = place_key(folder, path)
        if not places:
            self._database.execute("DELETE FROM unread WHERE folder = ? AND path = ?", key)
        else:
            text = json.dumps(places, default=bytes.hex)
            self._database.execute("REPLACE INTO unread VALUES (?, ?, ?)", (*key, text))

    def rotation_styles(self, folder: str, path: str) -> list[str]:
        """The styles, beside the usual one, in which a log has been seen to be rotated."""
        return list(self._settings.get(_styles_key(folder, path)) or ())

    def add_rotation_style(self, folder: str, path: str, style: str) -> None:
        self._settings.set(_styles_key(folder, path), [*self.rotation_styles(folder, path), style])

    def begin_numbering(self, folder: str, path: str) -> None:
        """Note that a log has no history here, though a destination may have parts of it."""
        self._settings.set(_numbering_key(folder, path), {})

    def has_numbering(self, folder: str, path: str) -> bool:
        return self._settings.get(_numbering_key(folder, path)) is not None

    def earlier_parts(self, folder: str, path: str, destination: str) -> int | None:
        """How many parts the destination had before our first. None until it has been asked."""
        known = self._settings.get(_numbering_key(folder, path))
        return 0 if known is None else known.get(destination)

    def doubt_earlier_parts(self, folder: str, path: str, but: Collection[str]) -> None:
        """Have the destinations asked again. What was known stays as the least that can be true."""
        key = _numbering_key(folder, path)
        known: dict[str, int] = self._settings.get(key) or {}
        for destination in [name for name in known if not (name in but or name.startswith(_LEAST))]:
            known[_LEAST + destination] = known.pop(destination)
        self._settings.set(key, known)

    def settle_earlier_parts(self, folder: str, path: str, destination: str, found: int) -> int:
        least = self._settings.get_for(_numbering_key(folder, path), _LEAST + destination) or 0
        self.set_earlier_parts(folder, path, destination, parts := max(found, least))
        return parts

    def set_earlier_parts(self, folder: str, path: str, destination: str, parts: int) -> None:
        self._settings.set_for(_numbering_key(folder, path), destination, parts)


def watch_key(watch: Watch) -> str:
    """What tells a watch from the others, from one configuration to the next."""
    return "\n".join((str(watch.path), *watch.include, *(f"not {p}" for p in watch.exclude)))


def _numbering_key(folder: str, path: str) -> str:
    return f"earlier parts of {f'{folder}/{path}'!a}"


def _styles_key(folder: str, path: str) -> str:
    return f"rotation styles of {f'{folder}/{path}'!a}"


def _parse_cursor(text: str) -> Cursor:
    return _as_cursor(json.loads(text))


def _as_cursor(stored: list[Any]) -> Cursor:
    parts, offset, inode, modified_ns, head, tail, *birth = stored
    return Cursor(
        parts, offset, inode, modified_ns, bytes.fromhex(head), bytes.fromhex(tail), *birth
    )
