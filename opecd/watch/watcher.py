"""Watching folders: inotify says when to look, and rescans catch what it misses."""

import ctypes
import errno
import logging
import math
import os
import select
import threading
import time
from collections.abc import Callable, Iterable
from contextlib import closing, suppress
from functools import partial
from pathlib import Path

import inotify_simple
from inotify_simple import Event, INotify, flags

from opecd.config.model import Config, Watch
from opecd.device.model import Clock
from opecd.errors import OpecdError, describe
from opecd.problems import Problem
from opecd.store.store import Store
from opecd.watch.gatherer import Gatherer
from opecd.watch.mounts import Mounts, concerns
from opecd.watch.selection import wanted
from opecd.watch.writers import Sign

log = logging.getLogger(__name__)
# Or it would start ldconfig, and perhaps a compiler, to find the library that is loaded already.
inotify_simple._libc = ctypes.CDLL(None, use_errno=True)

# "Ready" should mean that a file written from now on is seen being written.
FIRST_SCAN_WAIT_S = 3.0
RESCAN_S = 900.0
RESCAN_AFTER_TROUBLE_S = 30.0
# A recorder writes hundreds of times a second; the kernel merges what we leave unread.
EVENT_PAUSE_S = 0.2
_CHANGES = (
    flags.CREATE | flags.MODIFY | flags.CLOSE_WRITE | flags.ATTRIB
    | flags.MOVED_FROM | flags.MOVED_TO | flags.DELETE | flags.DELETE_SELF | flags.MOVE_SELF
)  # fmt: skip
_ARRIVALS = flags.CREATE | flags.MOVED_TO | flags.ATTRIB
_SIGNS = {flags.CREATE: Sign.CREATED, flags.MODIFY: Sign.WRITTEN, flags.CLOSE_WRITE: Sign.CLOSED}

Place = tuple[Path, str]  # a watch's path, and a folder or file in it


class _Stopping(Exception):
    """Ends a scan."""


class Watcher:
    """Runs on a thread of its own, with its own handle on the store."""

    def __init__(self, config: Config, clock: Clock, on_change: Callable[[], None]) -> None:
        self.has_looked = False  # the first scan is over
        self._config = config
        self._on_change = on_change
        self._reported: set[tuple[str, str]] = set()
        self._watches = {watch.path: watch for watch in config.watches}
        self._scan_at_s = dict.fromkeys(self._watches, -math.inf)
        self._folders: dict[int, set[Place]] = {}
        self._awaited: dict[int, set[Place]] = {}  # names that would bring a missing folder nearer
        self._scanned, self._flushed = threading.Event(), threading.Event()
        self._flush_within_s: float | None = None
        self._reloaded = self._hurried = self._stopping = False
        self._thread = threading.Thread(target=self._run, name="watcher", daemon=True)
        self._store = Store.open(config.state_dir, clock)
        self._now_s = clock.uptime_s
        self._gatherer = Gatherer(self._store, config, on_change)
        self._gatherer.sweep(drafts_too=True)
        try:
            self._inotify = INotify()
        except OSError as error:
            raise OpecdError(f"cannot watch folders: {describe(error)}") from None

    def start(self) -> None:
        self._attention = os.eventfd(0, os.EFD_NONBLOCK)
        self._thread.start()
        self._scanned.wait(FIRST_SCAN_WAIT_S)

    def reconfigure(self, config: Config) -> None:
        self._scanned.clear()
        self._config, self._reloaded = config, True
        os.eventfd_write(self._attention, 1)
        self._scanned.wait(FIRST_SCAN_WAIT_S)

    def flush(self, within_s: float = math.inf, timeout_s: float = math.inf) -> None:
        """Return once all is queued that would be within this time, but for open recordings."""
        self._flushed.clear()
        self._flush_within_s = within_s
        os.eventfd_write(self._attention, 1)
        give_up_s = time.monotonic() + timeout_s
        while self._thread.is_alive() and (left_s := give_up_s - time.monotonic()) > 0:
            if self._flushed.wait(min(left_s, 1.0)):
                return

    def stop(self) -> None:
        self._stopping = True
        os.eventfd_write(self._attention, 1)
        self._thread.join(1.0)

    def problems(self) -> list[Problem]:
        return self._gatherer.problems()

    def gathering(self) -> list[str]:
        """What is on its way into the queue, in words."""
        return [words for _, words in self._gatherer.gathering()]

    def next_version_in_s(self) -> float:
        """How long until the first of those is due to be queued."""
        return (
            min((at_s for at_s, _ in self._gatherer.gathering()), default=math.inf) - self._now_s()
        )

    def close(self) -> None:
        """The thread does this itself."""
        self._inotify.close()
        self._store.database.close()

    def _run(self) -> None:
        with closing(self), open("/proc/self/mountinfo", "rb", 0) as table, suppress(_Stopping):
            mounts, poller = Mounts(table), select.poll()
            poller.register(self._inotify, select.POLLIN)
            poller.register(self._attention, select.POLLIN)
            poller.register(table, select.POLLPRI)
            while not self._stopping:
                wait_s = min(self.work() - self._now_s(), RESCAN_S)
                for descriptor, _ in poller.poll(math.ceil(max(wait_s, 0) * 1000)):
                    if descriptor == self._attention:
                        os.eventfd_read(self._attention)
                        continue
                    if descriptor == table.fileno():
                        places = mounts.changed_places()
                        self._scan_soon(
                            w for w in self._watches if any(concerns(p, w) for p in places)
                        )
                    time.sleep(EVENT_PAUSE_S)

    def work(self) -> float:
        """One round, which returns the uptime of the next. On virtual time, call it for `start`."""
        gatherer = self._gatherer
        try:
            self._handle_all(self._inotify.read(timeout=0))
            if self._reloaded:
                self._reloaded = False
                self._watches = {watch.path: watch for watch in self._config.watches}
                self._scan_at_s = dict.fromkeys(self._watches, -math.inf)
                gatherer.reconfigure(self._config)
            for path in [path for path, at_s in self._scan_at_s.items() if at_s <= self._now_s()]:
                self._rescan(self._watches[path])
            next_s = self._gather()
        except _Stopping:
            raise
        except Exception as error:
            # The files are still in their folders, so a later scan loses nothing.
            log.error(
                "cannot queue watched files: %s",
                describe(error),
                exc_info=not isinstance(error, OpecdError | OSError),
            )
            next_s = self._now_s() + RESCAN_AFTER_TROUBLE_S
            self._scan_at_s = dict.fromkeys(self._watches, next_s)
            with suppress(OpecdError, OSError):
                gatherer.make_room()
            self._end_flush()
            return next_s
        finally:
            if not self._reloaded:
                self._scanned.set()
            self._report_problems()
        for path in self._watches:
            wanted_s = gatherer.scan_by_s.get(str(path), math.inf)
            self._scan_at_s[path] = min(self._scan_at_s[path], wanted_s)
        return min([next_s, *self._scan_at_s.values()])

    def _gather(self) -> float:
        within_s = self._flush_within_s
        if within_s is not None and not self._hurried:
            self._hurried = True
            self._gatherer.hurry(within_s)
        next_s = self._gatherer.work()
        if within_s is not None and not self._gatherer.is_hurrying():
            next_s = self._gatherer.work(bundles_within_s=within_s)
            self._end_flush()
        return next_s

    def _report_problems(self) -> None:
        """Wake the engine when one begins or ends, so that the log has the right time."""
        standing = {(problem.code, problem.subject) for problem in self.problems()}
        if standing != self._reported or not self.has_looked:
            self._reported, self.has_looked = standing, True
            self._on_change()

    def _end_flush(self) -> None:
        self._flush_within_s, self._hurried = None, False
        self._flushed.set()

    def _scan_soon(self, paths: Iterable[Path]) -> None:
        self._scan_at_s |= dict.fromkeys(self._watches.keys() & paths, -math.inf)

    def _rescan(self, watch: Watch) -> None:
        self._scan_at_s[watch.path] = self._now_s() + RESCAN_S
        others = self._watches.keys() - {watch.path}
        for places in (*self._folders.values(), *self._awaited.values()):
            places -= {place for place in places if place[0] not in others}
        self._gatherer.scan(watch, "", partial(self._enter, watch))
        self._gatherer.sweep(drafts_too=False)
        if not os.path.exists(watch.path):
            self._await(watch.path)
        for descriptor in self._folders.keys() | self._awaited.keys():
            if not (self._folders.get(descriptor) or self._awaited.get(descriptor)):
                self._drop(descriptor)
                with suppress(OSError):
                    self._inotify.rm_watch(descriptor)

    def _enter(self, watch: Watch, folder: str) -> None:
        if self._stopping:
            raise _Stopping
        try:
            mask = (
                _CHANGES | flags.ONLYDIR | flags.EXCL_UNLINK | (flags.DONT_FOLLOW if folder else 0)
            )
            descriptor = self._inotify.add_watch(watch.path / folder, mask)
        except OSError as error:
            if error.errno != errno.ENOSPC:
                raise OSError(error.errno, error.strerror, str(watch.path / folder)) from None
            message = (
                f"{watch.path} has too many folders to watch; raise fs.inotify.max_user_watches"
            )
            subject = str(watch.path)
            self._gatherer.troubles[subject] = Problem("watch-limit", "warning", message, subject)
        else:
            self._folders.setdefault(descriptor, set()).add((watch.path, folder))

    def _await(self, missing: Path) -> None:
        step = next(path for path in (missing, *missing.parents) if os.path.isdir(path.parent))
        with suppress(OSError):
            descriptor = self._inotify.add_watch(step.parent, _ARRIVALS | flags.MASK_ADD)
            self._awaited.setdefault(descriptor, set()).add((missing, step.name))
            if os.path.isdir(step):  # it came while we were setting the watch
                self._scan_soon([missing])

    def _drop(self, descriptor: int) -> None:
        self._folders.pop(descriptor, None)
        self._awaited.pop(descriptor, None)

    def _handle_all(self, events: list[Event]) -> None:
        moved: dict[int, list[tuple[Watch, str]]] = {}  # away from there, to we do not know where
        moved_folders: list[tuple[int, Watch, str]] = []
        for event in events:
            if event.mask & flags.Q_OVERFLOW:
                self._gatherer.lost_track()
                self._scan_soon(self._watches)
            self._scan_soon(w for w, name in self._awaited.get(event.wd, ()) if name == event.name)
            sources = moved.pop(event.cookie, []) if event.mask & flags.MOVED_TO else []
            for root, folder in list(self._folders.get(event.wd, ())):
                if (watch := self._watches.get(root)) is None:
                    continue
                path = f"{folder}/{event.name}" if folder else event.name
                if event.mask & flags.ISDIR or not event.name:
                    self._folder_event(event, watch, path)
                    if event.mask & flags.MOVED_FROM:
                        moved_folders.append((event.cookie, watch, path))
                elif event.mask & flags.MOVED_FROM:
                    moved.setdefault(event.cookie, []).append((watch, path))
                elif event.mask & flags.DELETE:
                    self._gatherer.removed(watch, path)
                elif sources:
                    for source in sources:
                        self._gatherer.renamed(watch, path, *source)
                else:
                    self._gatherer.notice(watch, path, _SIGNS.get(event.mask, Sign.TOUCHED))
            if event.mask & flags.IGNORED:
                self._drop(event.wd)
        for sources in moved.values():
            for source in sources:
                self._gatherer.removed(*source)
        arrived = {event.cookie for event in events if event.mask & flags.MOVED_TO}
        for cookie, watch, path in moved_folders:
            self._gatherer.folder_left(watch, path, None if cookie in arrived else "removed")

    def _folder_event(self, event: Event, watch: Watch, path: str) -> None:
        if event.mask & (flags.UNMOUNT | flags.MOVED_FROM) or not path:
            self._scan_soon([watch.path])
        elif event.name and event.mask & _ARRIVALS and wanted(watch, path, is_folder=True):
            self._gatherer.scan(watch, path, partial(self._enter, watch))
