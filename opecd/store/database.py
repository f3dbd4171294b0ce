"""A versioned SQLite file, with its failures turned into ones that callers can act on."""

import errno
import fcntl
import os
import sqlite3
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any, Self

from opecd import files
from opecd.errors import OpecdError
from opecd.state_folder import StateFolder

# Each entry takes the format one version up. A released entry is never edited.
Migrations = Sequence[Sequence[str | Callable[["Database"], None]]]
Parameters = Sequence[object] | Mapping[str, object]

BUSY_WAIT_S = 30.0
# A small write-ahead log is reused instead of grown, so commits still work on a full disk.
LOG_PAGES = 400
# A commit changes a few bytes in each of a dozen pages, and writes those pages whole. Small pages
# therefore wear the card less.
PAGE_BYTES = 512
CACHE_KIB = 1000
_WAL_HEADER_BYTES = 32
# A rollback journal that ends like this names a "super-journal", a file that SQLite would delete.
_NAMES_ANOTHER_FILE = bytes.fromhex("d9d505f920a163d7")


class StoreUnwritable(OpecdError):
    """The disk is full, read-only, busy or failing. What was committed is whole."""


class StoreDamaged(OpecdError):
    def __init__(self, path: Path, cause: object) -> None:
        super().__init__(
            f"{path} is damaged ({cause}). Starting the daemon sets it aside and recovers the files."
        )


class Database:
    """One connection. Only one thread may use it at a time."""

    def __init__(self, path: Path, connection: sqlite3.Connection) -> None:
        self.path = path
        self.before_transaction: Callable[[], None] = lambda: None
        self._connection = connection
        self._durable: bool | None = None
        connection.row_factory = sqlite3.Row

    @classmethod
    def open(cls, path: Path, migrations: Migrations, log_pages: int = LOG_PAGES) -> Self:
        StateFolder(path.parent).ensure(path.name)
        _reuse_side_files(path)
        with _translated(path), _guarded(path, "mode=rw") as connection:
            database = cls(path, connection)
            version = database._version(migrations)
            if version < len(migrations):
                database._repage()
            database.execute("PRAGMA journal_mode = WAL")
            database.execute(f"PRAGMA wal_autocheckpoint = {log_pages}")
            database.execute(f"PRAGMA cache_size = -{CACHE_KIB}")
            if version < len(migrations):
                database.migrate(migrations)
        return database

    @classmethod
    def in_memory(cls, migrations: Migrations, copy_of: Path | None = None) -> Self:
        """A scratch database, as a copy if the file exists. Nothing on disk changes."""
        database = cls(copy_of or Path(":memory:"), _connect(":memory:"))
        if copy_of and StateFolder(copy_of.parent).facts(copy_of.name):
            with _translated(copy_of), closing(connect_read_only(copy_of)) as original:
                original.backup(database._connection)
        else:
            database.execute(f"PRAGMA page_size = {PAGE_BYTES}")
        database.migrate(migrations)
        return database

    def execute(self, sql: str, parameters: Parameters = ()) -> sqlite3.Cursor:
        """Run a write. For reads use `rows`, which also translates errors raised while fetching."""
        try:
            return self._connection.execute(sql, parameters)
        except sqlite3.DatabaseError as error:
            raise _translate(self.path, error) from None

    def execute_each(self, sql: str, rows: Iterable[Parameters]) -> None:
        try:
            self._connection.executemany(sql, rows)
        except sqlite3.DatabaseError as error:
            raise _translate(self.path, error) from None

    def rows(self, sql: str, parameters: Parameters = ()) -> list[sqlite3.Row]:
        try:
            return self._connection.execute(sql, parameters).fetchall()
        except sqlite3.DatabaseError as error:
            raise _translate(self.path, error) from None

    def value(self, sql: str, parameters: Parameters = ()) -> Any:
        """The first column of a query that gives at most one row; None if it gives none."""
        rows = self.rows(sql, parameters)
        return rows[0][0] if rows else None

    @contextmanager
    def transaction(self, durable: bool = True) -> Iterator[None]:
        """All or nothing. It survives a kill in any case, and a power cut if `durable`."""
        if self._connection.in_transaction:
            assert self._durable or not durable, "a durable write inside one that is not"
            yield
            return
        self.before_transaction()
        with self.locked(durable):
            yield

    @contextmanager
    def locked(self, durable: bool = False) -> Iterator[None]:
        """A bare transaction, for `before_transaction` itself."""
        if durable is not self._durable:
            self.execute(f"PRAGMA synchronous = {'FULL' if durable else 'NORMAL'}")
            self._durable = durable
        self.execute("BEGIN IMMEDIATE")
        try:
            yield
            self.commit()
        except BaseException:
            with suppress(sqlite3.Error):
                self._connection.rollback()
            raise

    def commit(self) -> None:
        self.execute("COMMIT")

    def checkpoint(self) -> None:
        """Empty the log into the database if that can be done now, so that its room is reused."""
        with suppress(StoreUnwritable):
            self.value("PRAGMA wal_checkpoint(PASSIVE)")

    def check(self) -> None:
        """Read every page, and raise StoreDamaged if one is wrong."""
        verdict = self.value("PRAGMA quick_check(1)")
        if verdict != "ok":
            raise StoreDamaged(self.path, " ".join(verdict.split()[-8:]))

    def as_bytes(self) -> bytes:
        return self._connection.serialize()

    def close(self) -> None:
        self._connection.close()

    def _version(self, migrations: Migrations) -> int:
        version: int = self.value("PRAGMA user_version")
        if version > len(migrations):
            raise OpecdError(
                f"{self.path} is in format {version}, from a newer opecd; this one reads up to "
                f"format {len(migrations)}. It was left untouched: upgrade opecd."
            )
        return version

    def _repage(self) -> None:
        """Set the page size before a migration.

        Skipped if the disk is full or the file is in use.
        """
        self.execute(f"PRAGMA page_size = {PAGE_BYTES}")  # enough for a new file
        if self.value("PRAGMA page_size") != PAGE_BYTES:
            with suppress(StoreUnwritable):
                self.value("PRAGMA journal_mode = DELETE")
                self.execute("VACUUM")

    def migrate(self, migrations: Migrations) -> None:
        with self.transaction():
            for steps in migrations[self._version(migrations) :]:
                for step in steps:
                    if callable(step):
                        step(self)
                    else:
                        self.execute(step)
            self.execute(f"PRAGMA user_version = {len(migrations)}")


def spare_name(side_file: str) -> str:
    """A second name for a database's WAL or its index, which keeps its room on the disk."""
    return f".{side_file}.spare"


def _reuse_side_files(path: Path) -> None:
    """Give SQLite back the files that it removed on closing, since the disk may be full now."""
    folder, log, index = StateFolder(path.parent), f"{path.name}-wal", f"{path.name}-shm"
    if folder.facts(log):
        return
    with (
        suppress(OSError),
        files.closing(folder.open(spare_name(log), os.O_RDWR)) as spare,
        files.locked(spare, fcntl.LOCK_EX),
    ):
        if os.fstat(spare).st_nlink == 1:  # no other process has been quicker
            os.pwrite(spare, bytes(_WAL_HEADER_BYTES), 0)  # a log with no header is an empty one
            folder.link(spare_name(log), log)
            folder.link(spare_name(index), index)


def connect_read_only(path: Path) -> sqlite3.Connection:
    # With no WAL file, nobody has the database open, and a plain read-only open would create one.
    in_use = StateFolder(path.parent).facts(f"{path.name}-wal")
    with _guarded(path, "mode=ro" if in_use else "immutable=1") as connection:
        return connection


@contextmanager
def _guarded(path: Path, mode: str) -> Iterator[sqlite3.Connection]:
    """Connect, under the guard. SQLite opens the WAL on its first read, and then keeps it open.

    It follows a symlink only in the database's own name, so we ask it which file it has found.
    """
    folder, journal = StateFolder(path.parent), f"{path.name}-journal"
    with folder.lent(path.name, f"{path.name}-wal", f"{path.name}-shm", journal) as real_folder:
        with suppress(FileNotFoundError), folder.opened(journal) as file:
            if os.pread(file, 8, max(os.fstat(file).st_size - 8, 0)) == _NAMES_ANOTHER_FILE:
                raise OSError(errno.EINVAL, "opecd did not make this: remove it", f"{path}-journal")
        real = real_folder / path.name
        connection = _connect(f"{files.as_uri(real)}?{mode}", uri=True)
        try:
            connection.text_factory = os.fsdecode
            if connection.execute("PRAGMA database_list").fetchall()[0][2] != str(real):
                raise OSError(errno.ELOOP, "it was replaced by a symlink", str(path))
            connection.text_factory = str
            with suppress(sqlite3.DatabaseError):  # the caller's own first read reports this
                connection.execute("PRAGMA user_version").fetchall()
            yield connection
        except BaseException:
            connection.close()
            raise


def _connect(name: str, uri: bool = False) -> sqlite3.Connection:
    return sqlite3.connect(
        name, timeout=BUSY_WAIT_S, isolation_level=None, check_same_thread=False, uri=uri
    )


@contextmanager
def _translated(path: Path) -> Iterator[None]:
    try:
        yield
    except sqlite3.DatabaseError as error:
        raise _translate(path, error) from None


def _translate(path: Path, error: sqlite3.DatabaseError) -> Exception:
    code = getattr(error, "sqlite_errorcode", 0) & 0xFF
    if code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB) or "Could not decode" in str(error):
        return StoreDamaged(path, error)
    if code in (
        sqlite3.SQLITE_FULL,
        sqlite3.SQLITE_IOERR,
        sqlite3.SQLITE_READONLY,
        sqlite3.SQLITE_CANTOPEN,
        sqlite3.SQLITE_BUSY,
    ):
        return StoreUnwritable(f"cannot write to {path}: {error}")
    return error
