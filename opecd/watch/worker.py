"""The thread of one tree. inotify says when to look, and rescans catch what it misses.

Each tree has a thread and a handle on the store of its own, because a call on a share whose server
is away can block for ever.
"""

import logging
import math
import os
import threading
from collections import deque
from collections.abc import Callable
from contextlib import closing, suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

from opecd.config.model import Config, Tree
from opecd.errors import OpecdError, describe
from opecd.model.problems import Problem
from opecd.mounts import RiskyPlaces, read_mounts
from opecd.store.database import StoreDamaged
from opecd.store.sources import Source
from opecd.store.store import Store
from opecd.uploads.markers import Marker
from opecd.uploads.selection import is_entered
from opecd.uploads.shares import Share, await_answer
from opecd.watch.debounce import longest_hold_s
from opecd.watch.events import (
    Events,
    FileChanged,
    FileMoved,
    FolderArrived,
    FolderMoved,
    News,
    Rescan,
)
from opecd.watch.problems import not_answering
from opecd.watch.rounds import Rounds

log = logging.getLogger(__name__)

RESCAN_S = 900.0
RESCAN_AFTER_TROUBLE_S = 30.0
# Where only scans can find new files, a few fit into the time that a file may wait. They are at
# least this far apart, and take at most this share of the time.
SCANS_A_HOLD = 3
RESCAN_S_MIN = 5.0
SCANNING_SHARE_MAX = 0.1
# A round that lasts this long waits for its file system. A local card is given longer.
SILENCE_S, LOCAL_SILENCE_S = 10.0, 90.0
NEWS_MAX = 20_000


class Neighbours(NamedTuple):
    """What a worker needs from the rest of the daemon. All of it is thread-safe."""

    events: Events
    on_change: Callable[[], None]
    has_free_link: Callable[[], bool]


class Worker:
    def __init__(self, store: Store, config: Config, tree: Tree, around: Neighbours) -> None:
        self.scanned, self.flushed = threading.Event(), threading.Event()
        self.has_looked = False  # the first scan is over
        self.thread = threading.Thread(target=self._run, name="watcher", daemon=True)
        self._store = store
        self._around = around
        self._now_s = store.timeline.clock.uptime_s
        self._rounds = Rounds(store, config, tree, around.on_change)
        self._rounds.inspector.has_free_link = around.has_free_link
        self._context = self._rounds.context
        self._attention = threading.Event()
        self._news: deque[News] = deque()
        self._errands: deque[Callable[[], None]] = deque()
        self._reported: set[tuple[str, str]] = set()
        self._markers: set[Marker] = set()  # those that wait for this worker
        self._flush_within_s: float | None = None
        self._scan_at_s = -math.inf
        self._scan_began_s: float | None = None
        self._round_began_s = math.inf
        self._can_hang = RiskyPlaces().hold(tree.path)
        self._share = Share(str(tree.path))
        self._has_failed = False  # a round has, since the last scan began
        self._has_a_share = self._is_over_limit = self._hurried = self._stopping = False

    @property
    def is_silent(self) -> bool:
        """Whether its file system has stopped answering."""
        silence_s = SILENCE_S if self._can_hang or self._has_a_share else LOCAL_SILENCE_S
        return self._now_s() - self._round_began_s >= silence_s

    # Any thread may call these.

    def deliver(self, news: News) -> None:
        """Keep the news for the next round. `wake_if_needed` brings that round about."""
        if (waiting := len(self._news)) <= NEWS_MAX:
            self._news.append(news if waiting < NEWS_MAX else Rescan())

    def wake_if_needed(self) -> None:
        if self._news:
            self._attention.set()

    def take_terms(self, config: Config) -> None:
        """From the moment it returns, files are queued on the new terms."""
        self._context.findings.config = config

    def reconfigure(self, tree: Tree) -> None:
        self.scanned.clear()
        self._ask(partial(self._reconfigure, tree))

    def unsettled_before(self, marker: Marker) -> str | None:
        """A path that the marker must wait for, and that the queue may not show yet.

        If there is one, the engine is woken when there no longer is.
        """
        self._markers.add(marker)
        if (path := self._unsettled_before(marker)) is None:
            self._markers.discard(marker)
        return path

    def hear_of(self, source: Source) -> None:
        self._ask(partial(self._rounds.hear_of, source))

    def mounts_changed(self, places: list[Path]) -> None:
        self._ask(partial(self._check_mounts, places))

    def flush(self, within_s: float) -> None:
        """Queue all that is due within this time, except open recordings. Then set `flushed`."""
        self.flushed.clear()
        self._flush_within_s = within_s
        self._attention.set()

    def stop(self) -> None:
        self._stopping = True
        self._attention.set()

    def problems(self) -> list[Problem]:
        folder, is_silent = self._context.folder, self.is_silent
        problems = self._rounds.problems(self._can_hang or is_silent)
        if self._is_over_limit:
            message = f"{folder} has too many folders to watch; raise fs.inotify.max_user_watches"
            problems.append(Problem("watch-limit", "warning", message, folder))
        if is_silent:
            problems.append(not_answering(folder))
        return problems

    def gathering(self) -> list[tuple[float, str]]:
        return list(self._rounds.gathering())

    # These run on its thread. Simulations have none, and call them directly.

    def work(self) -> float:
        """Do one round, and return the uptime of the next."""
        rounds, self._round_began_s = self._rounds, self._now_s()
        try:
            if self._can_hang:
                self._share.await_answer()
            self.take_in_news()
            if self._scan_at_s <= self._now_s():
                self._scan_all()
            next_s = self._gather()
            self._plan_next_scan()
        except StoreDamaged:
            raise  # the daemon exits, and repairs the queue when it starts again
        except Exception as error:
            # The files are still in their folder, so a later scan loses nothing.
            _log_failure(error)
            self._has_failed = True
            next_s = self._scan_at_s = self._now_s() + RESCAN_AFTER_TROUBLE_S
            with suppress(OpecdError, OSError):  # kept files may be what fills the store's disk
                rounds.clean_up(in_any_case=True)
            self._end_flush()
            self._report(scanned=True)
        else:
            self._report(scanned=not rounds.scanner.is_scanning)
        return min(next_s, self._scan_at_s)

    def take_in_news(self) -> None:
        # Events go first. A file that the engine could not find may only have been renamed.
        errands = len(self._errands)
        self._around.events.pass_on()
        for _ in range(len(self._news)):
            self._handle(self._news.popleft())
        for _ in range(errands):
            self._errands.popleft()()

    def finish(self) -> None:
        """The last round, before a stop."""
        try:
            if self._can_hang and (self._news or self._context.tracker.pending):
                self._share.await_answer()
            self.take_in_news()
            while not self._rounds.finish():
                pass
        except Exception as error:
            _log_failure(error)

    def close(self) -> None:
        self._rounds.close()
        self._store.database.close()

    def _run(self) -> None:
        with closing(self):
            while not self._stopping:
                self._attention.clear()
                # Nothing else would wake the engine, to log that the folder has gone silent.
                alarm = threading.Timer(SILENCE_S + 1, self._around.on_change)
                alarm.daemon = True
                if self._can_hang:
                    alarm.start()
                wait_s = self.work() - self._now_s()
                alarm.cancel()
                if not (self._stopping or self._errands):
                    self._attention.wait(max(min(wait_s, RESCAN_S), 0))
            if self._context.folder in self._context.findings.config.trees:
                self.finish()

    def _ask(self, errand: Callable[[], None]) -> None:
        self._errands.append(errand)
        self._attention.set()

    def _handle(self, news: News) -> None:
        changes = self._rounds.changes
        match news:
            case FileChanged(path, sign):
                changes.notice(path, sign)
            case FileMoved(path, to):
                changes.moved(path, to)
            case FolderMoved(path, to):
                changes.folder_moved(path, to)
            case FolderArrived(path) if is_entered(self._context.tree, path):
                self._rounds.scanner.scan(path, self._enter)
            case Rescan(remounted):
                self._scan_at_s = -math.inf
                if remounted:
                    self._context.volumes.forget()

    def _reconfigure(self, tree: Tree) -> None:
        if tree != self._context.tree:
            self._around.events.leave(self._context.folder)
        self._rounds.reconfigure(tree)
        self._scan_at_s = -math.inf

    def _check_mounts(self, places: list[Path]) -> None:
        if any(_are_nested(place, self._context.root) for place in places):
            self._handle(Rescan(remounted=True))

    def _scan_all(self) -> None:
        root = self._context.root
        self._await_mounts()
        self._has_a_share = any(m.is_share and _are_nested(m.place, root) for m in read_mounts())
        self._is_over_limit = False
        if not os.path.exists(root):
            self._around.events.await_folder(root)
        self._rounds.scanner.scan("", self._enter)
        self._scan_began_s, self._scan_at_s = self._now_s(), self._now_s() + RESCAN_S
        self._has_failed = False

    def _await_mounts(self) -> None:
        """Wait for each mount that a scan will enter, and that could hang."""
        risky, tree = RiskyPlaces(), self._context.tree
        self._can_hang, root = risky.hold(tree.path), risky.real_path(tree.path)
        if self._can_hang:
            self._share.await_answer()
        for place in (m.place for m in read_mounts() if m.can_hang and root in m.place.parents):
            if is_entered(tree, str(place.relative_to(root))):
                await_answer(place)

    def _enter(self, folder: str) -> None:
        """Each folder is watched before it is listed, so that no file falls in between."""
        self._is_over_limit |= not self._around.events.enter(self._context.root, folder)

    def _plan_next_scan(self) -> None:
        scanner, now_s = self._rounds.scanner, self._now_s()
        if scanner.is_scanning:
            return
        if self._scan_began_s is not None:
            took_s, self._scan_began_s = now_s - self._scan_began_s, None
            scanner.unseen_s = 0.0
            is_blind = self._has_a_share or self._is_over_limit
            # inotify says nothing about the target of a symlink.
            if unseen := [w for w in self._context.tree.watches if is_blind or w.follows_symlinks]:
                wanted_s = min(map(longest_hold_s, unseen)) / SCANS_A_HOLD
                pause_s = min(max(wanted_s, RESCAN_S_MIN, took_s / SCANNING_SHARE_MAX), RESCAN_S)
                scanner.unseen_s = pause_s + took_s if is_blind else 0.0
                self._scan_at_s = min(self._scan_at_s, now_s + pause_s)
        if (rescan_by_s := self._rounds.changes.rescan_by_s) is not None:
            self._scan_at_s = min(self._scan_at_s, rescan_by_s)

    def _gather(self) -> float:
        rounds, within_s = self._rounds, self._flush_within_s
        next_s = rounds.work()
        if within_s is None or rounds.is_busy:
            return next_s
        if not self._hurried:
            self._hurried = True
            rounds.hurry(within_s)
            next_s = rounds.work()
        if not (rounds.is_hurrying() or rounds.is_busy):
            next_s = rounds.work(bundles_within_s=within_s)
            self._end_flush()
        return next_s

    def _report(self, scanned: bool) -> None:
        """Wake the engine when a problem begins or ends, so that the log has the right time."""
        was_silent, self._round_began_s = self.is_silent, math.inf
        if scanned and not self._errands:
            self.scanned.set()
        ongoing = {(problem.code, problem.subject) for problem in self.problems()}
        if was_silent or ongoing != self._reported or (scanned and not self.has_looked):
            self._reported, self.has_looked = ongoing, self.has_looked or scanned
            self._around.on_change()
        if freed := {m for m in self._markers.copy() if self._unsettled_before(m) is None}:
            self._markers -= freed
            self._around.on_change()

    def _unsettled_before(self, marker: Marker) -> str | None:
        """Its own folder, while a scan is due or under way that may find more files there."""
        rounds, has_left_some = self._rounds, self._rounds.changes.has_left_some
        is_scan_due = self._scan_at_s <= self._now_s() or not self.scanned.is_set()
        if is_scan_due or has_left_some or self._has_failed or rounds.scanner.is_scanning:
            return marker.subfolder
        tree = self._context.tree
        others = (path for path in rounds.unqueued() if marker.follows(tree, path))
        return next(others, marker.path if rounds.has_newer_version(marker.path) else None)

    def _end_flush(self) -> None:
        self._flush_within_s, self._hurried = None, False
        self.flushed.set()


def _log_failure(error: Exception) -> None:
    expected = isinstance(error, OpecdError | OSError)
    log.error("cannot queue watched files: %s", describe(error), exc_info=not expected)


def _are_nested(place: Path, folder: Path) -> bool:
    """Whether one is inside the other, by the folder's given name or by its real one."""
    names = folder, Path(os.path.realpath(folder))
    return any(name.is_relative_to(place) or place.is_relative_to(name) for name in names)
