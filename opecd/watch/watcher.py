"""All the watches: a worker for each tree, and a thread that hands them the kernel's events."""

import math
import os
import select
import threading
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path

from opecd.config.model import Config
from opecd.model.problems import Problem
from opecd.mounts import MOUNT_TABLE, read_mounts
from opecd.store.database import StoreUnwritable
from opecd.store.sources import Source
from opecd.store.store import Store
from opecd.uploads.following import follow_trees
from opecd.uploads.markers import Marker
from opecd.watch.events import Events, News
from opecd.watch.worker import Neighbours, Worker

# Wait this long for the first scan before reporting "ready", so that later writes are seen.
FIRST_SCAN_WAIT_S = 3.0
# A recorder writes hundreds of times a second; the kernel merges what we leave unread.
EVENT_PAUSE_S = 0.2


class Watcher:
    def __init__(
        self,
        config: Config,
        store: Store,
        on_change: Callable[[], None],
        has_free_link: Callable[[], bool],
    ) -> None:
        """Call it and its methods on the thread that owns `store`."""
        self.workers: dict[str, Worker] = {}  # by folder; replaced as a whole, as others read it
        self._store = store
        self._events = Events(self._deliver)
        self._around = Neighbours(self._events, on_change, has_free_link)
        self._thread = threading.Thread(target=self._run, name="events", daemon=True)
        self._has_news = os.eventfd(0, os.EFD_NONBLOCK)
        # Remove old drafts now: once bundling or sending starts, a draft may be in use.
        store.copies.sweep(store.sources.needing_copies)
        self.reconfigure(config)

    @property
    def has_looked(self) -> bool:
        """Whether the first scans are over, as far as they can be."""
        return all(worker.has_looked or worker.is_silent for worker in self.workers.values())

    def start(self) -> None:
        """Simulations call each worker's `work` instead."""
        self._thread.start()
        for worker in self.workers.values():
            worker.thread.start()

    def reconfigure(self, config: Config) -> None:
        """From the moment it returns, files are queued on the new terms."""
        before = self.workers
        for folder, worker in before.items():
            worker.take_terms(config)
            if folder not in config.trees:
                self._events.leave(folder)
                worker.stop()
        with suppress(StoreUnwritable):  # at worst, some files then count as new
            follow_trees(self._store, config)
        self.workers = {
            folder: before.get(folder)
            or Worker(self._store.another_handle(), config, tree, self._around)
            for folder, tree in config.trees.items()
        }
        for folder in before.keys() & self.workers.keys():
            self.workers[folder].reconfigure(config.trees[folder])
        for folder in self.workers.keys() - before.keys() if self._thread.is_alive() else ():
            self.workers[folder].thread.start()

    def await_scan(self) -> None:
        self._await(lambda worker, wait_s: worker.scanned.wait(wait_s), FIRST_SCAN_WAIT_S)

    def hear_of(self, sources: Iterable[Source]) -> None:
        """Pass on files that the engine could not find, or that may now be deleted."""
        for source in sources:
            if worker := self.workers.get(source.folder):
                worker.hear_of(source)

    def unsettled_before(self, marker: Marker) -> str | None:
        worker = self.workers.get(marker.folder)
        return worker.unsettled_before(marker) if worker else None

    def flush(self, within_s: float = math.inf, timeout_s: float = math.inf) -> None:
        """Queue all that is due within this time, except open recordings, and wait for that."""
        for worker in self.workers.values():
            worker.flush(within_s)
        self._await(lambda worker, wait_s: worker.flushed.wait(wait_s), timeout_s)

    def stop(self, timeout_s: float) -> None:
        for worker in self.workers.values():
            worker.stop()
        self._await(lambda worker, wait_s: worker.thread.join(wait_s), timeout_s)

    def problems(self) -> list[Problem]:
        return [problem for worker in self.workers.values() for problem in worker.problems()]

    def gathering(self) -> list[str]:
        """Describe what is about to be queued, soonest first."""
        waits = (wait for worker in self.workers.values() for wait in worker.gathering())
        return [sentence for _, sentence in sorted(waits)]

    def mounts_changed(self, places: list[Path]) -> None:
        for worker in self.workers.values():
            worker.mounts_changed(places)

    def close(self) -> None:
        """Release what a watcher holds that was never started. Threads end with the process."""
        for worker in self.workers.values():
            worker.close()
        self._events.inotify.close()
        os.close(self._has_news)

    def _await(self, wait_for: Callable[[Worker, float], bool | None], timeout_s: float) -> None:
        """Wait for each worker in turn, but not for one that has ended or gone silent."""
        give_up_s = time.monotonic() + timeout_s
        for worker in self.workers.values():
            while worker.thread.is_alive() and not worker.is_silent:
                left_s = give_up_s - time.monotonic()
                if left_s <= 0 or wait_for(worker, min(left_s, 1.0)):
                    break

    def _deliver(self, folder: str, news: News) -> None:
        """A worker that catches up also reads the others' events, so our thread must hear of it."""
        if worker := self.workers.get(folder):
            worker.deliver(news)
            if threading.current_thread() not in (worker.thread, self._thread):
                os.eventfd_write(self._has_news, 1)

    def _run(self) -> None:
        with open(MOUNT_TABLE, "rb", 0) as table:
            mounts, poller = set(read_mounts()), select.poll()
            poller.register(self._events.inotify, select.POLLIN)
            poller.register(self._has_news, select.POLLIN)
            poller.register(table, select.POLLPRI)
            while True:
                ready = {descriptor for descriptor, _ in poller.poll()}
                if table.fileno() in ready:
                    before, mounts = mounts, set(read_mounts())
                    # A card that was taken out and put back can leave the table as it was.
                    self.mounts_changed([mount.place for mount in (before ^ mounts) or mounts])
                time.sleep(EVENT_PAUSE_S)
                if self._has_news in ready:
                    os.eventfd_read(self._has_news)
                self._events.pass_on()
                for worker in self.workers.values():
                    worker.wake_if_needed()
