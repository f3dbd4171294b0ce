"""The watcher's thread: inotify says when to look, and rescans catch what it misses."""

import logging
import math
import os
import select
import threading
import time
from collections.abc import Callable, Iterable
from contextlib import closing, suppress
from pathlib import Path
from queue import SimpleQueue

from opecd.config.model import Config
from opecd.errors import OpecdError, describe
from opecd.model.problems import Problem
from opecd.model.time import Clock
from opecd.mounts import MOUNT_TABLE, read_mounts
from opecd.store.sources import Source
from opecd.store.store import Store
from opecd.watch.events import Events
from opecd.watch.rounds import Rounds

log = logging.getLogger(__name__)

# Wait this long for the first scan before reporting "ready", so that later writes are seen.
FIRST_SCAN_WAIT_S = 3.0
RESCAN_S = 900.0
RESCAN_AFTER_TROUBLE_S = 30.0
# A recorder writes hundreds of times a second; the kernel merges what we leave unread.
EVENT_PAUSE_S = 0.2


class Watcher:
    """Runs on a thread of its own, with its own handle on the store."""

    def __init__(
        self,
        config: Config,
        clock: Clock,
        on_change: Callable[[], None],
        has_free_link: Callable[[], bool],
    ) -> None:
        self.has_looked = False  # the first scan is over
        self._config = config
        self._on_change = on_change
        self._reported: set[tuple[str, str]] = set()
        self._from_engine: SimpleQueue[Source] = SimpleQueue()
        self._scanned, self._flushed = threading.Event(), threading.Event()
        self._flush_within_s: float | None = None
        self._reloaded = self._hurried = self._stopping = False
        self._thread = threading.Thread(target=self._run, name="watcher", daemon=True)
        self._attention = os.eventfd(0, os.EFD_NONBLOCK)
        self._store = store = Store.open(config.state_dir, clock)
        self._now_s = clock.uptime_s
        # Remove old drafts now: once bundling or sending starts, a draft may be in use.
        store.copies.sweep(store.sources.needing_copies, drafts_too=True)
        self._rounds = Rounds(store, config, on_change)
        self._rounds.inspector.has_free_link = has_free_link
        self._events = Events(self._rounds)
        self._scan_at_s = dict.fromkeys(self._rounds.watches, -math.inf)

    def start(self) -> None:
        self._thread.start()

    def reconfigure(self, config: Config) -> None:
        """From the moment it returns, files are queued on the new terms."""
        self._scanned.clear()
        self._rounds.findings.config = self._config = config
        self._reloaded = True
        self._attend()

    def await_scan(self) -> None:
        self._scanned.wait(FIRST_SCAN_WAIT_S)

    def hear_of(self, sources: Iterable[Source]) -> None:
        """Pass on files that the engine could not find, or that may now be deleted."""
        for source in sources:
            self._from_engine.put(source)
        self._attend()

    def flush(self, within_s: float = math.inf, timeout_s: float = math.inf) -> None:
        """Queue all that is due within this time, except open recordings, and wait for that."""
        self._flushed.clear()
        self._flush_within_s = within_s
        self._attend()
        give_up_s = time.monotonic() + timeout_s
        while self._thread.is_alive() and (left_s := give_up_s - time.monotonic()) > 0:
            if self._flushed.wait(min(left_s, 1.0)):
                return

    def stop(self, timeout_s: float) -> None:
        self._stopping = True
        self._attend()
        self._thread.join(timeout_s)

    def problems(self) -> list[Problem]:
        advice = "has too many folders to watch; raise fs.inotify.max_user_watches"
        crowded = self._events.over_limit.copy()
        limits = (Problem("watch-limit", "warning", f"{f} {advice}", f) for f in crowded)
        return [*self._rounds.problems(), *limits]

    def gathering(self) -> list[str]:
        """Describe what is about to be queued."""
        return self._rounds.gathering()

    def work(self) -> float:
        """Do one round, and return the uptime of the next.

        Simulations call this instead of `start`.
        """
        rounds = self._rounds
        try:
            self._take_in_news()
            for folder in [
                folder for folder, at_s in self._scan_at_s.items() if at_s <= self._now_s()
            ]:
                self._scan_at_s[folder] = self._now_s() + RESCAN_S
                self._events.scan(rounds.watches[folder])
            next_s = self._gather()
        except Exception as error:
            # The files are still in their folders, so a later scan loses nothing.
            _log_failure(error)
            next_s = self._now_s() + RESCAN_AFTER_TROUBLE_S
            self._scan_at_s = dict.fromkeys(rounds.watches, next_s)
            with suppress(OpecdError, OSError):  # kept files may be what fills the store's disk
                rounds.clean_up(everywhere=True)
            self._end_flush()
            self._report(scanned=True)
            return next_s
        self._report(scanned=not rounds.scanner.is_scanning)
        for folder in self._scan_at_s.keys() & rounds.changes.rescan_by_s.keys():
            if not rounds.scanner.is_scanning:
                self._scan_at_s[folder] = min(
                    self._scan_at_s[folder], rounds.changes.rescan_by_s[folder]
                )
        return min([next_s, *self._scan_at_s.values()])

    def remounted(self, folder: Path) -> None:
        """On the watcher's thread: rescan after a mount or unmount above or below a watched folder."""
        self._rounds.volumes.forget(folder)
        self._scan_at_s[str(folder)] = -math.inf

    def finish(self) -> None:
        """The last round, before a stop."""
        try:
            self._take_in_news()
            while not self._rounds.finish():
                pass
        except Exception as error:
            _log_failure(error)

    def close(self) -> None:
        """Release inotify and the store. The watcher's thread calls this when it ends."""
        self._events.inotify.close()
        self._store.database.close()

    def __del__(self) -> None:
        os.close(self._attention)  # not in `close`: other threads may still write to it

    def _run(self) -> None:
        with closing(self), open(MOUNT_TABLE, "rb", 0) as table:
            mounts, poller = set(read_mounts()), select.poll()
            poller.register(self._events.inotify, select.POLLIN)
            poller.register(self._attention, select.POLLIN)
            poller.register(table, select.POLLPRI)
            while not self._stopping:
                wait_s = max(min(self.work() - self._now_s(), RESCAN_S), 0)
                ready = {descriptor for descriptor, _ in poller.poll(math.ceil(wait_s * 1000))}
                if self._attention in ready:
                    os.eventfd_read(self._attention)
                elif ready and wait_s:
                    time.sleep(EVENT_PAUSE_S)
                if table.fileno() in ready:
                    before, mounts = mounts, set(read_mounts())
                    for folder in self._scan_at_s:
                        if any(_are_nested(mount.place, Path(folder)) for mount in before ^ mounts):
                            self.remounted(Path(folder))
            self.finish()

    def _take_in_news(self) -> None:
        self._scan_at_s |= dict.fromkeys(self._events.handle(), -math.inf)
        if self._reloaded:
            self._reloaded, before = False, self._rounds.watches
            self._rounds.reconfigure(self._config)
            self._scan_at_s = dict.fromkeys(self._rounds.watches, -math.inf)
            for folder, watch in before.items():
                if self._rounds.watches.get(folder) != watch:
                    self._events.leave(folder)
        while not self._from_engine.empty():
            self._rounds.hear_of(self._from_engine.get())

    def _gather(self) -> float:
        rounds, within_s = self._rounds, self._flush_within_s
        next_s = rounds.work()
        if within_s is None or rounds.scanner.is_scanning:
            return next_s
        if not self._hurried:
            self._hurried = True
            rounds.hurry(within_s)
            next_s = rounds.work()
        if not rounds.is_hurrying():
            next_s = rounds.work(bundles_within_s=within_s)
            self._end_flush()
        return next_s

    def _report(self, scanned: bool) -> None:
        """Wake the engine when a problem begins or ends, so that the log has the right time."""
        if scanned and not self._reloaded:
            self._scanned.set()
        ongoing = {(problem.code, problem.subject) for problem in self.problems()}
        if ongoing != self._reported or (scanned and not self.has_looked):
            self._reported, self.has_looked = ongoing, self.has_looked or scanned
            self._on_change()

    def _end_flush(self) -> None:
        self._flush_within_s, self._hurried = None, False
        self._flushed.set()

    def _attend(self) -> None:
        os.eventfd_write(self._attention, 1)


def _log_failure(error: Exception) -> None:
    expected = isinstance(error, OpecdError | OSError)
    log.error("cannot queue watched files: %s", describe(error), exc_info=not expected)


def _are_nested(place: Path, folder: Path) -> bool:
    """Whether one is inside the other, by the folder's given name or by its real one."""
    names = folder, Path(os.path.realpath(folder))
    return any(name.is_relative_to(place) or place.is_relative_to(name) for name in names)
