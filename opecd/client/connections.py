"""Connections to the queue, kept between calls because opening one costs more than an add."""

import os
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from opecd.device.clock import SystemClock
from opecd.state_folder import StateFolder
from opecd.store.database import Database
from opecd.store.store import QUEUE_FILE, Store

# A connection, and the inode of the file that it has open.
Idle = list[tuple[Database, int | None]]


class Connections:
    """A pool. Each caller borrows its own connection, so a long copy blocks no other thread."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._idle: Idle = []
        weakref.finalize(self, _close, self._idle)
        _everyone.add(self)

    @contextmanager
    def store(self) -> Iterator[Store]:
        inode, store = self._inode(), None
        with suppress(IndexError):
            while store is None:
                database, its_inode = self._idle.pop()
                if its_inode == inode:
                    store = Store(self._folder, database, SystemClock())
                else:  # the folder was wiped, or the daemon set a damaged queue aside
                    database.close()
        if store is None:
            store = Store.open(self._folder, SystemClock())
            inode = self._inode()
        try:
            yield store
        finally:
            self._idle.append((store.database, inode))

    def close(self) -> None:
        _close(self._idle)

    def _inode(self) -> int | None:
        with suppress(OSError):
            if facts := StateFolder(self._folder).facts(QUEUE_FILE):
                return facts.st_ino
        return None


def _close(idle: Idle) -> None:
    with suppress(IndexError):
        while True:
            idle.pop()[0].close()


def _close_all() -> None:
    for connections in list(_everyone):
        connections.close()


_everyone: weakref.WeakSet[Connections] = weakref.WeakSet()
# SQLite connections must not cross a fork: the child would think it held the parent's locks.
os.register_at_fork(before=_close_all)
