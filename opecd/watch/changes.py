"""Files are read outside any transaction, and what follows from that is committed in groups."""

import os
import time
from collections.abc import Callable
from typing import NamedTuple

from opecd.store.events import Event
from opecd.store.journal import log_events
from opecd.store.store import Store
from opecd.store.uploads import NewUpload

CHANGES_A_COMMIT = 200
# A long scan must not keep its first files from being sent.
COMMIT_EVERY_S = 1.0


class _Gap(NamedTuple):
    """A folder's paths that have no record of any kind."""

    folder: str
    first: bytes
    end: bytes | None

    def holds(self, path: bytes) -> bool:
        return self.first <= path and (self.end is None or path < self.end)


class Changes:
    def __init__(self, store: Store, on_commit: Callable[[], None]) -> None:
        self._store = store
        self._on_commit = on_commit
        self._changes: list[Callable[[], object]] = []
        self._afterwards: list[Callable[[], None]] = []
        self._uploads: list[NewUpload] = []
        self._current = ("", "")
        self._files: set[tuple[str, str]] = set()  # those that the changes are about
        self._gap: _Gap | None = None
        self._durable = False
        self._begun_s = 0.0

    def later(self, change: Callable[[], object], durable: bool = False) -> None:
        """A new upload is durable, or after a power cut a file just sent would be found again."""
        if not self._changes:
            self._begun_s = time.monotonic()
        self._changes.append(change)
        self._files.add(self._current)
        self._durable |= durable

    def enqueue(self, upload: NewUpload) -> None:
        """From within a change. The uploads of one commit go in together, which is much cheaper."""
        self._uploads.append(upload)

    def begin_file(self, folder: str, path: str) -> None:
        """Before reading a file's records, so that they include all that was decided about it."""
        many = len(self._changes) >= CHANGES_A_COMMIT
        if (
            many
            or (folder, path) in self._files
            or time.monotonic() > self._begun_s + COMMIT_EVERY_S
        ):
            self.commit()
        self._current = (folder, path)

    def is_unheard_of(self, folder: str, path: str) -> bool:
        """Most files are. A scan goes by name, so one query answers for a whole run of them."""
        key, gap = os.fsencode(path), self._gap
        if not (gap and gap.folder == folder and gap.holds(key)):
            self._gap = gap = _Gap(folder, key, self._store.watched.next_recorded(folder, key))
        return gap.holds(key)

    def commit(self) -> None:
        changes, durable = self._changes, self._durable
        self._changes, self._files, self._durable = [], set(), False
        if changes:
            self._afterwards, self._uploads = [], []
            with self._store.transaction(durable):
                for change in changes:
                    change()
                if self._uploads:
                    self._store.enqueue(self._uploads, "found")
            self._gap = None  # only our own commits give a file its first record
            for step in self._afterwards:
                step()
            self._on_commit()

    def afterwards(self, step: Callable[[], None]) -> None:
        """From within a change: do this once it has been committed."""
        self._afterwards.append(step)

    def record(self, event: Event) -> None:
        """From within a change."""
        self._store.log.append(event)
        log_events([event])
