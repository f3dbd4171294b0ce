"""Watching folders: inotify says when to look, and rescans catch what it misses."""

import errno
import logging
import math
import os
import select
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path

from inotify_simple import Event, INotify, flags

from opecd.config.model import Config, Watch
from opecd.device.model import Clock
from opecd.errors import OpecdError, describe
from opecd.problems import Problem
from opecd.store.store import Store
from opecd.text import count
from opecd.watch.gatherer import Gatherer, Writer, walk, wanted

log = logging.getLogger(__name__)

# "Ready" should mean that a file written from now on is seen being written.
FIRST_SCAN_WAIT_S = 3.0
RESCAN_S = 900.0
RESCAN_AFTER_TROUBLE_S = 30.0
# A recorder writes hundreds of times a second; the kernel merges what we leave unread.
EVENT_PAUSE_S = 0.2
# The close event comes just before the kernel stops counting the writer.
SETTLE_S_MIN = 0.05
# Beyond this many, files are left for a rescan instead of being remembered.
SETTLING_MAX = 5000
_CHANGES = (
    flags.CREATE | flags.MODIFY | flags.CLOSE_WRITE | flags.ATTRIB
    | flags.MOVED_FROM | flags.MOVED_TO | flags.DELETE | flags.DELETE_SELF | flags.MOVE_SELF
)  # fmt: skip
_ARRIVALS = flags.CREATE | flags.MOVED_TO | flags.ATTRIB

File = tuple[Watch, str]


class Watcher:
    """Runs on a thread of its own, with its own handle on the store."""

    def __init__(self, config: Config, clock: Clock, on_change: Callable[[], None]) -> None:
        self._config = config
        self._clock = clock
        self._on_change = on_change
        self._folders: dict[int, set[File]] = {}
        self._awaited: dict[int, set[str]] = {}  # names that would bring a missing folder nearer
        self._settling: dict[File, float] = {}
        self._writers: dict[File, Writer] = {}
        self._renamed: tuple[int, Writer | None] = (0, None)
        self._troubles: dict[Watch, Problem] = {}
        self._rescan_at_s = 0.0
        self._scanned = threading.Event()
        self._stopping = False
        self._attention = os.eventfd(0, os.EFD_NONBLOCK)
        self._thread = threading.Thread(target=self._run, name="watcher", daemon=True)
        self._store = Store.open(config.state_dir, clock)
        self._gatherer = Gatherer(self._store, self._changed)
        try:
            self._inotify = INotify()
        except OSError as error:
            raise OpecdError(f"cannot watch folders: {describe(error)}") from None

    def start(self) -> None:
        self._thread.start()
        self._scanned.wait(FIRST_SCAN_WAIT_S)

    def reconfigure(self, config: Config) -> None:
        """What is known of open files is kept, so that a reload takes none of them early."""
        self._config = config
        self._scanned.clear()
        os.eventfd_write(self._attention, 1)
        self._scanned.wait(FIRST_SCAN_WAIT_S)

    def stop(self) -> None:
        self._stopping = True
        os.eventfd_write(self._attention, 1)
        self._thread.join(1.0)

    def problems(self) -> list[Problem]:
        problems = list(self._troubles.values())
        now_s = time.monotonic()
        # A file that is being written to is no news; one held open in silence is a wait.
        idle = [
            f
            for f, w in list(self._writers.items())
            if w is Writer.OPEN and self._settling.get(f, 0) < now_s and wanted(*f)
        ]
        if idle:
            example = idle[0][0].path / idle[0][1]
            problems.append(
                Problem(
                    "still-open",
                    "warning",
                    f"{count(len(idle), 'file')} not taken while open for writing: {example}",
                )
            )
        return problems

    def _changed(self) -> None:
        self._scanned.set()  # a long scan must not keep its first files from being sent
        self._on_change()

    def _run(self) -> None:
        with self._store, open("/proc/self/mountinfo") as mounts:
            poller = select.poll()
            poller.register(self._inotify, select.POLLIN)
            poller.register(self._attention, select.POLLIN)
            poller.register(mounts, select.POLLPRI)
            while not self._stopping:
                self._work()
                next_s = min(self._rescan_at_s, min(self._settling.values(), default=math.inf))
                for descriptor, _ in poller.poll(max(next_s - time.monotonic(), 0) * 1000):
                    if descriptor == self._inotify.fileno():
                        time.sleep(EVENT_PAUSE_S)
                    else:  # a card was mounted or removed, or the configuration has changed
                        self._rescan_at_s = 0.0
                        with suppress(BlockingIOError):
                            os.eventfd_read(self._attention)
        self._inotify.close()

    def _work(self) -> None:
        try:
            for event in self._inotify.read(timeout=0):
                self._handle(event)
            if time.monotonic() >= self._rescan_at_s:
                self._rescan()
            now_s = time.monotonic()
            for file in sorted(
                (f for f, due_s in self._settling.items() if due_s <= now_s), key=lambda f: f[1]
            ):
                del self._settling[file]
                self._take(*file)
            self._gatherer.commit()
        except Exception as error:
            # The files are still in their folders, so a later scan loses nothing.
            log.error(
                "cannot queue watched files: %s",
                describe(error),
                exc_info=not isinstance(error, OpecdError),
            )
            self._rescan_at_s = time.monotonic() + RESCAN_AFTER_TROUBLE_S

    def _rescan(self) -> None:
        self._rescan_at_s = time.monotonic() + RESCAN_S
        current = {watch.path: watch for watch in self._config.watches}
        self._writers = {
            (current[watch.path], path): writer
            for (watch, path), writer in self._writers.items()
            if watch.path in current and os.path.lexists(watch.path / path)
        }
        self._settling = {
            file: due_s for file, due_s in self._settling.items() if file[0] in current.values()
        }
        stale = self._folders.keys() | self._awaited.keys()
        self._folders, self._awaited = {}, {}
        before, self._troubles = self._troubles, {}
        for watch in current.values():
            self._scan(watch, "")
        self._gatherer.commit()
        self._scanned.set()
        for descriptor in stale - self._folders.keys() - self._awaited.keys():
            with suppress(OSError):
                self._inotify.rm_watch(descriptor)
        for watch, problem in self._troubles.items():
            if before.get(watch) != problem:
                log.warning("%s", problem.message)

    def _scan(self, watch: Watch, top: str) -> None:
        found = walk(
            watch,
            top,
            partial(self._enter, watch),
            partial(self._trouble, watch),
        )
        for path, facts in found:
            if self._stopping:
                return
            if (watch, path) in self._settling or self._gatherer.is_known(watch, path, facts):
                continue
            # Not the modification time: a copy can carry an old one.
            quiet_s = time.time() - facts.st_ctime
            if quiet_s >= watch.settle_s:
                self._take(watch, path, quiet_s)
            else:
                self._settle(watch, path, max(quiet_s, 0))

    def _enter(self, watch: Watch, folder: str) -> None:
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
            self._troubles[watch] = Problem("watch-limit", "warning", message)
        else:
            self._folders.setdefault(descriptor, set()).add((watch, folder))

    def _trouble(self, watch: Watch, error: OSError) -> None:
        if not isinstance(error, FileNotFoundError):
            message = f"cannot read {describe(error)} (opecd doctor)"
            self._troubles[watch] = Problem("watch-unreadable", "error", message)
        elif not watch.path.exists():
            message = f"the watched folder {watch.path} is missing"
            self._troubles[watch] = Problem("watch-missing", "warning", message)
            self._await(watch.path)

    def _await(self, missing: Path) -> None:
        step = next(path for path in (missing, *missing.parents) if os.path.isdir(path.parent))
        with suppress(OSError):
            descriptor = self._inotify.add_watch(step.parent, _ARRIVALS | flags.MASK_ADD)
            self._awaited.setdefault(descriptor, set()).add(step.name)
            if os.path.isdir(step):  # it came while we were setting the watch
                self._rescan_at_s = 0.0

    def _handle(self, event: Event) -> None:
        if event.mask & flags.Q_OVERFLOW:
            self._writers.clear()  # the closes may be among what was lost
        lost_track = event.mask & (flags.Q_OVERFLOW | flags.UNMOUNT)
        if lost_track or event.name in self._awaited.get(event.wd, ()):
            self._rescan_at_s = 0.0
        for watch, folder in list(self._folders.get(event.wd, ())):
            path = f"{folder}/{event.name}" if folder else event.name
            if not event.name:
                if not folder:  # the watched folder itself has gone or changed
                    self._rescan_at_s = 0.0
            elif not event.mask & flags.ISDIR:
                self._file_event(event, watch, path)
            elif event.mask & flags.MOVED_FROM:
                self._rescan_at_s = 0.0
            elif event.mask & _ARRIVALS and wanted(watch, path, is_folder=True):
                self._scan(watch, path)
        if event.mask & flags.IGNORED:
            self._folders.pop(event.wd, None)

    def _file_event(self, event: Event, watch: Watch, path: str) -> None:
        file = (watch, path)
        if event.mask & (flags.DELETE | flags.MOVED_FROM):
            self._settling.pop(file, None)
            self._renamed = (event.cookie, self._writers.pop(file, None))
            if wanted(watch, path):
                self._gatherer.removed(watch, path)
            return
        if event.mask & flags.MOVED_TO:
            cookie, writer = self._renamed
            # Of a file that comes from outside the folder, nothing has been seen.
            self._writers[file] = (
                (writer or Writer.CLOSED) if cookie == event.cookie else Writer.UNSEEN
            )
        elif event.mask & flags.CLOSE_WRITE:
            self._writers[file] = Writer.CLOSED
        elif event.mask & flags.MODIFY or (
            event.mask & flags.CREATE and _is_empty(watch.path / path)
        ):
            self._writers[file] = Writer.OPEN
        if wanted(watch, path):
            self._settle(watch, path)
        if file not in self._settling and self._writers.get(file) is not Writer.OPEN:
            self._writers.pop(file, None)

    def _settle(self, watch: Watch, path: str, quiet_s: float = 0.0) -> None:
        due_s = time.monotonic() + max(watch.settle_s - quiet_s, SETTLE_S_MIN)
        if len(self._settling) < SETTLING_MAX or (watch, path) in self._settling:
            self._settling[watch, path] = due_s
        else:
            self._rescan_at_s = min(self._rescan_at_s, due_s)

    def _take(self, watch: Watch, path: str, quiet_s: float = 0.0) -> None:
        # No writer outlives a reboot.
        unseen = Writer.CLOSED if quiet_s > self._clock.uptime_s() else Writer.UNSEEN
        writer = self._writers.pop((watch, path), unseen)
        try:
            if not self._gatherer.take(watch, path, writer):
                self._writers[watch, path] = Writer.OPEN
        except OSError as error:
            if error.errno not in (
                errno.ENOENT,
                errno.ELOOP,
                errno.EINVAL,
            ):  # gone, or no plain file
                self._trouble(watch, OSError(error.errno, error.strerror, str(watch.path / path)))
        except ValueError as error:
            self._troubles[watch] = Problem(
                "watch-name", "error", f"cannot send {watch.path / path}: {error}"
            )


def _is_empty(path: Path) -> bool:
    """A file created with content is a link, which no close will follow."""
    try:
        return path.lstat().st_size == 0
    except OSError:
        return False
