"""The watcher's uncommitted findings, held here so that files are read outside transactions."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from opecd.config.model import Config
from opecd.history.journal import log_events
from opecd.store.database import StoreUnwritable
from opecd.store.events import Event
from opecd.store.sources import Source
from opecd.store.states import SourceState
from opecd.store.store import Store
from opecd.store.uploads import NewFile
from opecd.uploads.lifecycle import Lifecycle
from opecd.uploads.selection import name_of, terms_of
from opecd.uploads.versions import Departure, Reading, Versions
from opecd.watch.tracker import File


class Findings:
    def __init__(self, store: Store, config: Config, on_commit: Callable[[], None]) -> None:
        # Any thread may set this, and it is read under the write lock. So a file is either queued
        # with the new settings, or is already queued when the engine applies them.
        self.config = config
        self.lifecycle = Lifecycle(store, self._record)
        self.readings: list[Reading] = []
        self.departures: list[Departure] = []
        self.missed: list[File] = []  # recordings that were erased before they had settled
        self._store = store
        self._on_commit = on_commit
        self._waits = store.watched.changing()
        self._new_waits: dict[File, float | None] = {}

    def waiting_since_s(self, file: File) -> float | None:
        """The time of a changing file's oldest unsent change, which survives restarts."""
        return self._waits.get(file)

    def waiting_in(self, folder: str) -> list[File]:
        return [file for file in self._waits if file[0] == folder]

    def set_waiting(self, file: File, since_s: float | None) -> None:
        if (file in self._waits) != (since_s is not None):
            self._new_waits[file] = since_s
            if since_s is None:
                del self._waits[file]
            else:
                self._waits[file] = since_s

    def commit(self) -> None:
        """Write the findings. If the store is unwritable, they are kept for the next call."""
        if not (self.readings or self.departures or self.missed or self._new_waits):
            return
        store = self._store
        # Commit new files durably, or after a power cut they would be found and sent again.
        durable = any(
            not r.source.id and r.source.state is not SourceState.PACKED for r in self.readings
        )
        try:
            with store.transaction(durable):
                versions = Versions(store, self.lifecycle, self.config)
                versions.record(self.readings)
                for departure in self.departures:
                    versions.depart(departure)
                for file in self.missed:
                    store.losses.count(*file)
                for file, since_s in self._new_waits.items():
                    store.watched.set_changing(*file, since_s)
        except StoreUnwritable:
            raise
        except Exception:
            self._clear()  # a fault of our own must not stop every later file
            raise
        self._clear()
        self._on_commit()

    @contextmanager
    def queueing(self) -> Iterator[None]:
        """A transaction that wakes the engine once it is committed."""
        with self._store.transaction():
            yield
        self._on_commit()

    def queue(self, source: Source, how: str, suffix: str = "") -> None:
        """Queue a log's part or a bundle. Call it inside `queueing`."""
        if watch := self.config.watch_at(source.folder):
            name = name_of(watch, source.path, source.modified_wall_s) + suffix
            terms = terms_of(watch, source, self._store.watched.beginnings())
            self.lifecycle.add([NewFile(source, name, terms)], how)

    def _clear(self) -> None:
        self.readings, self.departures, self.missed, self._new_waits = [], [], [], {}

    def _record(self, event: Event) -> None:
        self._store.log.append(event)
        log_events([event])
