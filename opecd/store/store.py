"""The state folder as one object."""

import fcntl
import math
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Self

from opecd import files
from opecd.config.model import Config
from opecd.errors import OpecdError, describe
from opecd.model.time import Clock
from opecd.state_folder import StateFolder
from opecd.store import schema
from opecd.store.backlog import BacklogView
from opecd.store.copies import Copies
from opecd.store.database import Database, StoreUnwritable
from opecd.store.events import EventLog
from opecd.store.finder import Finder
from opecd.store.losses import Losses
from opecd.store.notes import Notebook
from opecd.store.pockets import Pockets
from opecd.store.queue import Queue
from opecd.store.reserve import Reserve
from opecd.store.servers import ServerRecords
from opecd.store.settings import Settings, Timeline
from opecd.store.sources import Sources
from opecd.store.spool import Spool
from opecd.store.watched import Watched

QUEUE_FILE = "queue.db"
LEDGER_FILE = "ledger.db"
LOCK_FILE = "daemon.lock"
# Room that the daemon keeps inside the queue's files, for the day that the disk is full.
RESERVE_BYTES = 1_500_000


class Store:
    """One thread's handle on the queue, the spool and the log."""

    def __init__(
        self, folder: Path, database: Database, clock: Clock, scratch: bool = False
    ) -> None:
        self.folder = folder
        self.state = state = StateFolder(folder)
        self.database = database
        self.reserve: Reserve | None = None
        self.transaction = database.transaction
        self.settings = Settings(database, lambda: self.timeline.now_s())
        self.timeline: Timeline = Timeline(self.settings, clock)
        self.queue = Queue(database, self.timeline)
        self.backlog = BacklogView(database, self.queue)
        self.find = Finder(database, self.queue)
        self.log = EventLog(database, self.timeline)
        self.sources = Sources(database, self.timeline)
        self.losses = Losses(self.settings, self.timeline, self.queue)
        self.notes = Notebook(self.settings)
        self.servers = ServerRecords(self.settings)
        self.spool = Spool(state / "spool", Pockets(state))
        self.copies = Copies(state / "snapshots", writable=not scratch)
        self.watched = Watched(database, self.settings)

    @classmethod
    def open(cls, folder: Path, clock: Clock) -> Self:
        with _explained(folder):
            prepare_folder(folder)
            return cls(folder, Database.open(folder / QUEUE_FILE, schema.QUEUE), clock)

    @classmethod
    def scratch_copy(cls, folder: Path, clock: Clock) -> Self:
        """The queue in memory. Its spool is still the real one, and must not be written to."""
        with _explained(folder):
            return cls(
                folder, Database.in_memory(schema.QUEUE, folder / QUEUE_FILE), clock, scratch=True
            )

    def another_handle(self) -> Self:
        """A handle on the same store, for another thread."""
        other = self.open(self.folder, self.timeline.clock)
        if self.reserve:
            other.keep_reserve(self.reserve.file)
        return other

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.database.close()

    def flush_commits(self) -> None:
        """Make earlier commits durable. For a process that commits only once, this is cheapest.

        A connection's first durable commit also flushes the folder, and with it the file system's
        journal. That is needless here: the process that created the WAL has already done it.
        """
        try:
            self.state.flush(f"{QUEUE_FILE}-wal", os.fdatasync)
        except FileNotFoundError:  # with a rollback journal, the commit is that file's removal
            self.state.flush()

    def spool_room_bytes(self, config: Config) -> float:
        """The room left under `spool.max_size`. Copies of watched files count towards it."""
        space = os.statvfs(self._nearest_folder())
        if config.spool_max_bytes >= space.f_blocks * space.f_frsize:
            return math.inf  # the disk fills first, which saves adding up the queue
        return config.spool_max_bytes - self.sources.spooled_bytes() - self.copies.size_bytes()

    def disk_room_bytes(self, config: Config) -> float:
        """The free disk space beyond `spool.keep_free`."""
        return files.free_bytes(self._nearest_folder()) - config.keep_free_bytes

    def room_bytes(self, config: Config) -> float:
        return min(self.spool_room_bytes(config), self.disk_room_bytes(config))

    def _nearest_folder(self) -> Path:
        """The state folder or its nearest existing parent, since a dry run does not create it."""
        return next(path for path in (self.folder, *self.folder.parents) if path.exists())

    def keep_reserve(self, file: int | None = None) -> None:
        """For the daemon: from now on, keep room to record uploads on a full disk."""
        self.reserve = Reserve(self.database, RESERVE_BYTES, self._forget_older_history, file)

    def _forget_older_history(self) -> None:
        before_s = self.log.halfway_s()
        self.queue.prune(before_s)
        self.sources.prune()
        self.log.prune(before_s)


def prepare_folder(folder: Path) -> None:
    state = StateFolder(folder)
    if not state.facts("spool"):
        folder.mkdir(0o700, parents=True, exist_ok=True)
        (state / "spool").make()
        state.flush()
        with suppress(PermissionError):
            files.flush(folder.parent)


@contextmanager
def daemon_lock(folder: Path) -> Iterator[None]:
    """Held by the one daemon. The kernel drops it when the process dies."""
    with _explained(folder):
        prepare_folder(folder)
        (state := StateFolder(folder)).ensure(LOCK_FILE)
        descriptor = state.open(LOCK_FILE)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise OpecdError(f"another opecd is already running on {folder}") from None
        yield
    finally:
        os.close(descriptor)


@contextmanager
def _explained(folder: Path) -> Iterator[None]:
    try:
        yield
    except PermissionError:
        raise OpecdError(
            f"no permission to use {folder}: join its group (sudo adduser $USER opecd, "
            "then log in again), or use sudo"
        ) from None
    except OSError as error:
        raise StoreUnwritable(f"cannot use the state folder: {describe(error)}") from None
