"""A tree's uncommitted findings, held here so that files are read outside transactions."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from opecd.config.model import Config
from opecd.history.journal import log_events
from opecd.store.database import StoreUnwritable
from opecd.store.events import Event
from opecd.store.sources import Source
from opecd.store.states import SourceState
from opecd.store.store import Store
from opecd.store.uploads import NewFile
from opecd.store.watched import Cursor
from opecd.uploads.lifecycle import Lifecycle
from opecd.uploads.selection import name_of, terms_of, watch_of
from opecd.uploads.versions import Departure, Reading, Versions


@dataclass(slots=True)
class Uncommitted:
    readings: list[Reading] = field(default_factory=list)
    departures: list[Departure] = field(default_factory=list)
    losses: list[tuple[str, str]] = field(default_factory=list)  # a path, and what befell it
    waits: dict[str, float | None] = field(default_factory=dict)
    unread: dict[str, list[Cursor]] = field(default_factory=dict)


class Findings:
    def __init__(
        self, store: Store, config: Config, folder: str, on_commit: Callable[[], None]
    ) -> None:
        # Any thread may set this, and it is read under the write lock. So a file is either queued
        # with the new settings, or is already queued when the engine applies them.
        self.config = config
        self.lifecycle = Lifecycle(store, self._record)
        self.new = Uncommitted()
        # The time of each changing file's oldest unsent change, which survives restarts.
        self.waits = {
            path: at_s for (f, path), at_s in store.watched.changing().items() if f == folder
        }
        # For each log that could not be copied to its end, a place in each file that was left.
        self.unread = store.watched.unread(folder)
        self._store = store
        self._folder = folder
        self._on_commit = on_commit

    def set_waiting(self, path: str, since_s: float | None) -> None:
        if (path in self.waits) != (since_s is not None):
            self.new.waits[path] = since_s
            if since_s is None:
                del self.waits[path]
            else:
                self.waits[path] = since_s

    def set_unread(self, log: str, places: list[Cursor]) -> None:
        if self.unread.pop(log, []) != places:
            self.new.unread[log] = places
        if places:
            self.unread[log] = places

    def commit(self) -> None:
        """Write the findings. If the store is unwritable, they are kept for the next call."""
        new, store, folder = self.new, self._store, self._folder
        if new == Uncommitted():
            return
        # Commit new files durably, or after a power cut they would be found and sent again.
        durable = any(
            not r.source.id and r.source.state is not SourceState.PACKED for r in new.readings
        )
        try:
            with store.transaction(durable):
                if new.readings and store.reserve and store.reserve.is_nearly_spent:
                    raise StoreUnwritable("the disk is full, and what is queued must go first")
                versions = Versions(store, self.lifecycle, self.config)
                versions.record(new.readings)
                for departure in new.departures:
                    versions.depart(departure)
                for path, note in new.losses:
                    self.lifecycle.lose_unqueued(folder, path, note)
                for path, since_s in new.waits.items():
                    store.watched.set_changing(folder, path, since_s)
                for log, places in new.unread.items():
                    store.watched.set_unread(folder, log, places)
        except StoreUnwritable:
            raise
        except Exception:
            self.new = Uncommitted()  # a fault of our own must not stop every later file
            raise
        self.new = Uncommitted()
        self._on_commit()

    @contextmanager
    def queueing(self) -> Iterator[None]:
        """A transaction that wakes the engine once it is committed."""
        with self._store.transaction():
            yield
        self._on_commit()

    def queue(self, source: Source, how: str) -> bool:
        """Queue a log's part or a bundle, inside `queueing`. False if the watch was removed."""
        if watch := watch_of(self.config, source):
            name = name_of(watch, source.path, source.modified_wall_s) + source.part_suffix
            terms = terms_of(watch, source, self._store.watched.beginnings())
            self.lifecycle.add([NewFile(source, name, terms)], how)
        return watch is not None

    def _record(self, event: Event) -> None:
        self._store.log.append(event)
        log_events([event])
