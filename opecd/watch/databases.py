"""SQLite databases in a watched folder.

While a program uses one, its latest rows may lie in side files, and its own file may be half
written. So it is sent as a copy that SQLite makes, and its side files are never sent.
"""

import errno
import fcntl
import hashlib
import json
import os
import sqlite3
import struct
import threading
import time
from contextlib import closing, suppress
from pathlib import Path

from opecd import files
from opecd.files import as_uri
from opecd.steps import Steps
from opecd.store.fingerprints import stamp

_HEADER = b"SQLite format 3\0"
_WAL_MODE = (18, b"\2")  # an offset in the header, and its byte
_SIDE_FILES = ("wal", "shm", "journal")
_ENDINGS = (".db", ".db3", ".sqlite", ".sqlite3")
# The bytes that each reader of a database locks.
_SHARED_LOCK = (0x4000_0002, 510)
NO_ROWS = "{}"  # the summary of an empty database
LOCK_WAIT_S = 5.0
LOCK_TRY_EVERY_S = 0.005
# Errors other than a lock pass at once, as when a program is just opening the database, or never.
OTHER_TRIES = 20
PAGES_A_STEP = 1024
ROWS_A_STEP = 1000


def is_database(descriptor: int) -> bool:
    return os.pread(descriptor, len(_HEADER), 0) == _HEADER


def is_database_at(root: Path, path: str) -> bool | None:
    """None if the file is missing, unreadable or still empty."""
    start = _start_of(root, path)
    return start == _HEADER if start else None


def owner_of(root: Path, path: str) -> str | None:
    """The database of which this is a side file."""
    owner, _, kind = path.rpartition("-")
    if not owner or kind not in _SIDE_FILES:
        return None
    is_one = is_database_at(root, owner)
    return owner if is_one or (is_one is None and owner.lower().endswith(_ENDINGS)) else None


def needs_side_files(root: Path, path: str) -> bool:
    """Whether the database's own file lacks commits, or holds half of one."""
    return bool(_start_of(root, f"{path}-wal")) or any(_start_of(root, f"{path}-journal"))


def last_write_ns(root: Path, path: str, facts: os.stat_result) -> int:
    with suppress(OSError):
        return max(os.lstat(root / f"{path}-wal").st_mtime_ns, facts.st_mtime_ns)
    return facts.st_mtime_ns


def back_up(descriptor: int, target: Path) -> Steps[None]:
    """Write a consistent copy of the open database into an empty file. Raises OSError."""
    from concurrent.futures import ThreadPoolExecutor, wait  # few devices need it

    # SQLite's backup cannot be put down and taken up again, so it gets a thread.
    abandoned = threading.Event()
    with ThreadPoolExecutor(1, "backup") as pool:
        copying = pool.submit(_back_up_when_free, descriptor, target, abandoned)
        try:
            while not wait([copying], timeout=0.05).done:
                yield
        finally:
            abandoned.set()
    try:
        copying.result()
    except sqlite3.Error as error:
        raise OSError(errno.EIO, f"SQLite cannot copy it now: {error}") from None


def summarise(descriptor: int, earlier: str | None) -> Steps[tuple[str | None, bool]]:
    """Summarise the rows of a database that nobody writes to.

    Also say whether every table still begins with the rows of an `earlier` summary. If so, the
    database has only grown, although its bytes have changed all over.
    """
    before, after, still_there = json.loads(earlier or NO_ROWS), {}, {}
    names = """SELECT name FROM sqlite_master WHERE type = 'table' AND rootpage > 0
        AND name NOT LIKE 'sqlite^_%' ESCAPE '^'"""
    try:
        with closing(_connect(_path_of(descriptor), "immutable=1")) as database:
            tables = [row[0] for row in database.execute(names)]
            database.text_factory = bytes
            for table in tables:
                digest, count, quoted = hashlib.blake2b(digest_size=16), 0, table.replace('"', '""')
                for row in database.execute(f'SELECT * FROM "{quoted}" NOT INDEXED'):
                    digest.update(repr(row).encode())
                    count += 1
                    if table in before and count == before[table][0]:
                        still_there[table] = [count, digest.hexdigest()]
                    if count % ROWS_A_STEP == 0:
                        yield
                if count:
                    after[table] = [count, digest.hexdigest()]
    except sqlite3.Error:
        return None, False
    return json.dumps(after), earlier is not None and still_there == before


def _back_up_when_free(descriptor: int, target: Path, abandoned: threading.Event) -> None:
    """Never wait for a lock while we hold one: the owner's program must not wait for us."""
    give_up_s, other_errors = time.monotonic() + LOCK_WAIT_S, 0
    while True:
        try:
            _lock(descriptor, fcntl.F_RDLCK)
            return _copy(descriptor, target, abandoned)
        except (BlockingIOError, sqlite3.OperationalError) as error:
            other_errors += not _is_a_lock(error)
            if abandoned.is_set() or time.monotonic() > give_up_s or other_errors == OTHER_TRIES:
                if isinstance(error, BlockingIOError):
                    raise OSError(errno.EBUSY, "a program keeps the database locked") from None
                raise
        finally:
            _lock(descriptor, fcntl.F_UNLCK)
        time.sleep(LOCK_TRY_EVERY_S)


def _is_a_lock(error: BlockingIOError | sqlite3.Error) -> bool:
    return isinstance(error, OSError) or error.sqlite_errorcode & 0xFF == sqlite3.SQLITE_BUSY


def _copy(descriptor: int, target: Path, abandoned: threading.Event) -> None:
    """Copy without making a side file, which the owner's program might have no right to use.

    Our lock keeps a program that closes the database from removing the ones that are there.
    """
    path, before = _path_of(descriptor), stamp(os.fstat(descriptor))
    is_closed = os.pread(descriptor, 1, _WAL_MODE[0]) == _WAL_MODE[1] and not os.path.exists(
        f"{path}-wal"
    )

    def go_on(*progress: int) -> None:
        if abandoned.is_set():
            raise InterruptedError

    os.truncate(target, 0)
    with (
        closing(_connect(path, "immutable=1" if is_closed else "mode=ro&readonly_shm=1")) as source,
        closing(_connect(target, "mode=rw")) as copy,
    ):
        copy.executescript("PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF")
        # With one transaction around it, the backup need not start again after each commit.
        source.execute("BEGIN")
        source.execute("PRAGMA schema_version").fetchall()
        source.backup(copy, pages=PAGES_A_STEP, progress=go_on)
    if is_closed and stamp(os.fstat(descriptor)) != before:
        raise BlockingIOError


def _connect(path: Path, mode: str) -> sqlite3.Connection:
    return sqlite3.connect(f"{as_uri(path)}?{mode}", timeout=0, isolation_level=None, uri=True)


def _lock(descriptor: int, kind: int) -> None:
    """Unlike SQLite's own lock, this one survives when another thread closes the same file."""
    region = struct.pack("hhqqi4x", kind, os.SEEK_SET, *_SHARED_LOCK, 0)
    fcntl.fcntl(descriptor, fcntl.F_OFD_SETLK, region)


def _path_of(descriptor: int) -> Path:
    return Path(f"/proc/self/fd/{descriptor}").readlink()


def _start_of(root: Path, path: str) -> bytes:
    with suppress(OSError), files.closing(files.open_beneath(root, path)) as descriptor:
        return os.pread(descriptor, len(_HEADER), 0)
    return b""
