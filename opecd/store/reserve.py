"""Room that a database keeps inside its own files, so that it can be written on a full disk.

A spare file would not do: the recorder that filled the disk takes whatever room is given back.
So the database keeps free pages, and its write-ahead log keeps its length and is never removed.
"""

import math
import os
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from opecd import files
from opecd.state_folder import StateFolder
from opecd.store.database import Database, StoreUnwritable, spare_name

# The free pages are topped up when they have fallen to this share.
TOP_UP_SHARE = 1 / 3
# With less free disk than this, the database must not count on growing.
FULL_DISK_BYTES = 256_000
PRUNE_EVERY_S = 60.0
START_BYTES = 64 * 1024
OLD_BALLAST_FILE = "ballast"  # the spare file of state folders from before format 5
_WAL_SLACK_BYTES = 128_000
_PAGES_MAX = 2**30


class Reserve:
    """It acts before each transaction of one connection, from the moment that it is made."""

    def __init__(
        self,
        database: Database,
        size_bytes: int,
        prune: Callable[[], None] = lambda: None,
        file: int | None = None,
    ) -> None:
        """`prune` deletes rows that can be spared. `file` is another reserve's."""
        self.is_nearly_spent = False
        self._database = database
        self._size_bytes = size_bytes
        self._page_bytes: int = database.value("PRAGMA page_size")
        self._prune = prune
        self._pruned_s = -math.inf
        self._may_grow = True
        self._folder = StateFolder(database.path.parent)
        # It is never closed, since that would drop all of this process's locks on the database.
        self.file = self._folder.open(database.path.name, os.O_RDWR) if file is None else file
        database.before_transaction = self._keep

    def establish(self) -> None:
        """Take all the room now. The log gets a second name, which outlasts SQLite's removal of it."""
        self._keep()
        folder, name = self._folder, self._database.path.name
        with (
            suppress(OSError),
            self._database.locked(),
            files.closing(folder.open(f"{name}-wal", os.O_RDWR)) as log,
        ):
            _extend(log, self._size_bytes * 1.05 + _WAL_SLACK_BYTES)
        for side_file in (f"{name}-wal", f"{name}-shm"):
            with suppress(OSError):  # FAT has no second names
                facts, spare = folder.facts(side_file), folder.facts(spare_name(side_file))
                if facts and not (spare and os.path.samestat(facts, spare)):
                    folder.remove(spare_name(side_file))
                    folder.link(side_file, spare_name(side_file))

    def _keep(self) -> None:
        if self._database.value("SELECT 1 FROM filler"):  # a top-up was interrupted
            self._free_filler()
        spare_bytes = self._database.value("PRAGMA freelist_count") * self._page_bytes
        is_low, may_grow = spare_bytes < TOP_UP_SHARE * self._size_bytes, True
        self.is_nearly_spent = False
        if is_low and not self._top_up(spare_bytes):
            may_grow = files.free_bytes(self._database.path.parent) > FULL_DISK_BYTES
            self.is_nearly_spent = not may_grow and spare_bytes < self._size_bytes / 10
        if may_grow != self._may_grow:
            # Pages beyond the file's end could never leave the log, which would then fill for good.
            self._database.value(f"PRAGMA max_page_count = {_PAGES_MAX if may_grow else 1}")
            self._may_grow = may_grow
        if self.is_nearly_spent and time.monotonic() > self._pruned_s + PRUNE_EVERY_S:
            self._pruned_s = time.monotonic()
            with suppress(StoreUnwritable), self._database.locked():
                self._prune()

    def _top_up(self, spare_bytes: int) -> bool:
        """Write a filler, take its room from the disk, and free the filler's pages."""
        database = self._database
        more_bytes = min(
            self._size_bytes - spare_bytes, files.free_bytes(database.path.parent) // 4
        )
        if more_bytes < min(FULL_DISK_BYTES, self._size_bytes / 2):
            return False
        try:
            database.value(f"PRAGMA max_page_count = {_PAGES_MAX}")
            self._may_grow = True
            database.checkpoint()
            with database.locked():
                # Another connection may be topping up too, and then one filler is enough.
                sql = "INSERT OR IGNORE INTO filler VALUES (0, zeroblob(?))"
                database.execute(sql, (int(spare_bytes + more_bytes),))
                # Before the commit, since pages that the file has no room for would jam the log.
                _extend(self.file, database.value("PRAGMA page_count") * self._page_bytes)
            database.checkpoint()
            self._free_filler()
        except (OSError, StoreUnwritable):
            return False
        return True

    def _free_filler(self) -> None:
        self._database.value("PRAGMA secure_delete = OFF")  # or each page would be written again
        with self._database.locked():
            self._database.execute("DELETE FROM filler")


def give_up_some_room(path: Path) -> bool:
    """SQLite needs a little new room at each start. On a full disk, take it from an empty log."""
    folder = StateFolder(path.parent)
    with suppress(OSError):
        if folder.facts(OLD_BALLAST_FILE):
            folder.remove(OLD_BALLAST_FILE)
            return True
        with files.closing(folder.open(spare_name(f"{path.name}-wal"), os.O_RDWR)) as log:
            size_bytes, is_empty = os.fstat(log).st_size, not any(os.pread(log, 4, 0))
            if is_empty and files.free_bytes(path.parent) < START_BYTES < size_bytes / 4:
                os.ftruncate(log, size_bytes - START_BYTES)
                return True
    return False


def _extend(descriptor: int, size_bytes: float) -> None:
    if (present_bytes := os.fstat(descriptor).st_size) < size_bytes:
        os.posix_fallocate(descriptor, present_bytes, math.ceil(size_bytes - present_bytes))
