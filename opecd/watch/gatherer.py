"""From what scans and events say of watched folders, to uploads.

It has no thread and never waits: whoever drives it reports what happened, calls `work`, and is
told when to call again. So a dry run and the soak test drive it just as the watcher does.
"""

import errno
import math
import os
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

from opecd.config.model import Config, Watch
from opecd.errors import describe
from opecd.problems import Problem
from opecd.store import files
from opecd.store.sources import open_beneath, stamp
from opecd.store.store import Store
from opecd.watch.bundles import Bundles
from opecd.watch.changes import Changes
from opecd.watch.existing import Age, Existing
from opecd.watch.parts import NoRoom, Parts
from opecd.watch.pending import File, Tracker, is_numbered
from opecd.watch.rhythm import SETTLE_S_MIN, bundle_hold_s, settle_s
from opecd.watch.room import Room
from opecd.watch.selection import is_recording, walk, wanted
from opecd.watch.succession import Succession
from opecd.watch.taker import Taker
from opecd.watch.versions import Versions
from opecd.watch.waits import on_their_way, stuck_files
from opecd.watch.writers import Sign, Trace, Writer

DOUBT_LOOK_EVERY_S = 1.0
NO_ROOM_RETRY_S = 30.0
HURRY_MARGIN_S = 1.0
HURRY_S_MAX = 60.0
# A file that is erased sooner than this after its close was never meant to stay.
FLEETING_S = 1.0
# The file is gone, or is no plain file.
_NOT_A_FILE = (errno.ENOENT, errno.ENOTDIR, errno.ELOOP, errno.EINVAL)


class Gatherer:
    def __init__(self, store: Store, config: Config, on_commit: Callable[[], None]) -> None:
        def room_bytes() -> float:
            return store.room_bytes(self._config)

        self.troubles: dict[str, Problem] = {}  # by folder
        self.scan_by_s: dict[str, float] = {}  # folders with files that there was no room to track
        self._store = store
        self._now_s = store.timeline.clock.uptime_s
        self._changes = changes = Changes(store, on_commit)
        self._tracker = Tracker()
        self._existing = Existing(store, changes)
        self._bundles = Bundles(store, changes)
        self._parts = Parts(store, changes, room_bytes)
        self._succession = Succession(store, changes)
        self._versions = Versions(store, changes, self._succession, self._bundles, room_bytes)
        self._taker = Taker(
            store, changes, self._tracker, self._existing, self._versions, self._parts
        )
        self._room = Room(store, changes)
        self._tend_at_s: dict[str, float] = {}
        self._hurry_until_s = -math.inf
        self._in_use: set[str] = set()  # folders that have shown a file, and so are mounted
        self.reconfigure(config)

    def reconfigure(self, config: Config) -> None:
        """What is known of open files is kept, so that a reload takes none of them early."""
        self._config = config
        self._watches = {str(watch.path): watch for watch in config.watches}
        self._tracker.keep_only(set(self._watches))
        self.troubles = {f: problem for f, problem in self.troubles.items() if f in self._watches}

    def sweep(self, drafts_too: bool) -> None:
        """Drafts may go only before anything is being gathered or sent."""
        self._store.snapshots.sweep(self._store.queue.holding, drafts_too)

    def scan(
        self, watch: Watch, top: str = "", entering: Callable[[str], None] = lambda _: None
    ) -> None:
        """Look at everything under `top`. `entering` hears of each folder before it is listed."""
        folder = str(watch.path)
        if not top:
            self.troubles.pop(folder, None)
            self.scan_by_s.pop(folder, None)
            self._existing.prepare(watch, self._config)
            self._room.try_all_again()
            self._tracker.keep_only(set(self._watches))
        self._tend_at_s[folder] = -math.inf
        gone = [] if top else self._queued_but_gone(folder)
        for path, facts in walk(watch, top, entering, lambda error: self._trouble(watch, error)):
            self._in_use.add(folder)
            self._found(watch, path, facts)
        if not top:
            self._miss_what_is_gone(watch, gone)
            if folder not in self.troubles and not files.has_entries(watch.path):
                self._existing.note_empty(watch)
        self._changes.commit()

    def notice(self, watch: Watch, path: str, sign: Sign) -> None:
        file, now_s = (str(watch.path), path), self._now_s()
        known = self._tracker.traces.get(file)
        if known and sign is Sign.WRITTEN and is_recording(path) and known.shrank("/".join(file)):
            self._note_if_missed(watch, path)
        trace = self._tracker.traces.setdefault(file, Trace())
        trace.note(sign, "/".join(file), now_s)
        self._changed(watch, path)
        if file not in self._tracker.pending and trace.writer is not Writer.OPEN:
            del self._tracker.traces[file]

    def renamed(self, watch: Watch, path: str, old_watch: Watch, old_path: str) -> None:
        old, file = (str(old_watch.path), old_path), (str(watch.path), path)
        trace, before = self._tracker.traces.pop(old, None), self._tracker.pending.get(old)
        self.removed(old_watch, old_path, how=None)
        self._tracker.traces[file] = trace or Trace(Writer.CLOSED)
        self.notice(watch, path, Sign.TOUCHED)
        if before and before.since_s and (pending := self._tracker.pending.get(file)):
            pending.since_s = min(before.since_s, pending.since_s or math.inf)

    def removed(self, watch: Watch, path: str, how: str | None = "removed") -> None:
        file = (str(watch.path), path)
        if how:
            self._note_if_missed(watch, path)
        self._tracker.traces.pop(file, None)
        if watch.in_parts:
            self._changed(watch, path)
        elif not os.path.lexists(watch.path / path):
            self._forget(file)
            if wanted(watch, path):
                self._changes.begin_file(*file)
                self._succession.removed(watch, path, how)

    def folder_left(self, watch: Watch, subfolder: str, how: str | None) -> None:
        """It was moved, which sends no event for its files."""
        for path in self._queued_but_gone(str(watch.path)):
            if path.startswith(f"{subfolder}/"):
                self.removed(watch, path, how)

    def lost_track(self) -> None:
        """Events were dropped, and the closes may be among them."""
        self._tracker.traces.clear()

    def hurry(self, within_s: float) -> None:
        """Take as soon as it has settled whatever would be taken within this time."""
        now_s = self._now_s()
        for pending in self._tracker.pending.values():
            pending.hurry_by_s, pending.look_at_s = now_s + within_s, -math.inf
        longest_s = max(map(settle_s, self._watches.values()), default=0)
        self._hurry_until_s = now_s + min(longest_s + HURRY_MARGIN_S, HURRY_S_MAX)

    def is_hurrying(self) -> bool:
        return self._now_s() < self._hurry_until_s and any(
            pending.hurry_by_s is not None
            and pending.look_at_s <= self._hurry_until_s
            and not pending.is_open
            for pending in self._tracker.pending.values()
        )

    def make_room(self) -> None:
        """When the store cannot be written, which kept files on its disk may be the cause of."""
        for watch in self._watches.values():
            self._room.tend(watch, self._config)

    def work(self, bundles_within_s: float = 0.0) -> float:
        """Do what is due, and say when more will be."""
        now_s, pending = self._now_s(), self._tracker.pending
        for folder, path in sorted(file for file in pending if pending[file].look_at_s <= now_s):
            self._look(self._watches[folder], path)
        self._bundles.queue_due(now_s + bundles_within_s)
        self._succession.resolve_doubts()
        for folder in self._existing.unfinished():
            old = (p for file, p in pending.items() if file[0] == folder and p.age is not Age.NEW)
            waiting = folder in self.scan_by_s or self._bundles.is_gathering(folder)
            if folder in self._in_use and not (waiting or any(not p.is_open for p in old)):
                self._existing.finish(folder)
        self._changes.commit()
        self._tend_at_s = {
            folder: self._room.tend(self._watches[folder], self._config) if at_s <= now_s else at_s
            for folder, at_s in self._tend_at_s.items()
            if folder in self._watches
        }
        return min(
            self._now_s() + DOUBT_LOOK_EVERY_S if self._succession.in_doubt else math.inf,
            *(bundle.due_s for bundle in self._bundles.open.values()),
            *(file.look_at_s for file in pending.values()),
            *self._tend_at_s.values(),
            math.inf,
        )

    def problems(self) -> list[Problem]:
        """On any thread."""
        return [
            *self.troubles.copy().values(),
            *stuck_files(self._tracker.pending.copy(), self._watches, self._now_s()),
            *(
                problem
                for watch in self._watches.values()
                for problem in self._room.problems(watch)
            ),
        ]

    def gathering(self) -> list[tuple[float, str]]:
        """On any thread: what is on its way into the queue, and by when. Soonest first."""
        bundles = self._bundles.open.copy().values()
        return on_their_way(self._tracker.pending.copy(), bundles, self._now_s())

    def take_as_they_are(self) -> None:
        """In place of `work`, for a dry run: wait for no file, and delete none."""
        for (folder, path), pending in sorted(self._tracker.pending.items()):
            watch = self._watches[folder]
            if watch.in_parts:
                self._parts.queue(watch, path)
            else:
                with suppress(OSError, ValueError):
                    self._taker.take_as_it_is(watch, path, pending)
        self._bundles.queue_due(math.inf)
        self._changes.commit()

    def _found(self, watch: Watch, path: str, facts: os.stat_result) -> None:
        age = self._existing.age_of(watch, facts)
        if watch.in_parts:
            path = self._parts.log_of(watch, path)
        file, now_s = (str(watch.path), path), self._now_s()
        if pending := self._tracker.pending.get(file):
            pending.look_at_s = min(pending.look_at_s, max(now_s, pending.not_before_s))
            return
        self._changes.begin_file(*file)
        if not watch.in_parts and self._versions.is_known(watch, path, facts):
            return
        if age is Age.SKIPPED:
            self._skip(watch, path)
            return
        # Not the modification time: a copy can carry an old one.
        quiet_s = max(time.time() - facts.st_ctime, 0)
        settled = quiet_s >= settle_s(watch)
        if not (settled or self._has_room_for(watch, path)):
            return
        pending = self._tracker.changed(watch, path, now_s - quiet_s)
        pending.age, pending.unwitnessed, pending.stamp = age, True, stamp(facts)
        pending.took_turns = is_numbered(path)
        # A card that arrives with last month's files must not make them all overdue. But the
        # files of a bundle that a kill has scattered go on with their wait.
        pending.since_s = now_s - min(quiet_s, bundle_hold_s(watch))
        pending.look_at_s = pending.rhythm.settled_at_s(watch)
        if settled or watch.in_parts:
            self._look(watch, path)

    def _skip(self, watch: Watch, path: str) -> None:
        with suppress(OSError):  # what cannot be read cannot be sent either
            if watch.in_parts:
                self._parts.skip(watch, path)
                return
            with open(open_beneath(watch.path, path), "rb") as file:
                self._versions.skip(watch, path, file.fileno())

    def _changed(self, watch: Watch, path: str) -> None:
        folder, now_s = str(watch.path), self._now_s()
        watch = self._watches[folder]
        self._tend_at_s[folder] = -math.inf
        if watch.in_parts:
            path = self._parts.log_of(watch, path)
        if wanted(watch, path) and self._has_room_for(watch, path):
            self._in_use.add(folder)
            pending = self._tracker.changed(watch, path, now_s)
            pending.age, pending.unwitnessed, pending.stamp = Age.NEW, False, None
            at_s = now_s if watch.in_parts else now_s + settle_s(watch)
            pending.look_at_s = max(min(pending.look_at_s, at_s), pending.not_before_s)

    def _note_if_missed(self, watch: Watch, path: str) -> None:
        """A loop so short that a finished recording went before it had settled. From then on,
        closed files in that folder do not wait."""
        file = (str(watch.path), path)
        trace = self._tracker.traces.get(file)
        if watch.in_parts or not (trace and trace.written and self._tracker.is_in_a_series(file)):
            return
        if trace.writer is Writer.CLOSED and self._now_s() - trace.closed_s > FLEETING_S:
            self._changes.later(partial(self._store.losses.count, *file))
            self._watches[file[0]] = replace(watch, settle_s=min(watch.settle_s, SETTLE_S_MIN))
            self._forget(file)
            for (folder, _), other in self._tracker.pending.items():
                if folder == file[0]:
                    other.look_at_s = min(other.look_at_s, self._now_s())

    def _has_room_for(self, watch: Watch, path: str) -> bool:
        has_room = self._tracker.has_room_for((str(watch.path), path))
        if not has_room:
            self.scan_by_s.setdefault(str(watch.path), self._now_s() + settle_s(watch))
        return has_room

    def _look(self, watch: Watch, path: str) -> None:
        file = (str(watch.path), path)
        try:
            self._taker.look(watch, path, self._tracker.pending[file])
            return
        except NoRoom:
            message = (
                f"no room to copy more of {watch.path / path} (spool.max_size, spool.keep_free)"
            )
            self.troubles[file[0]] = Problem("watch-no-room", "warning", message, file[0])
            self.scan_by_s.setdefault(file[0], self._now_s() + NO_ROOM_RETRY_S)
        except OSError as error:
            if error.errno not in _NOT_A_FILE:
                cause = error.strerror or str(error)
                self._trouble(watch, OSError(error.errno, cause, str(watch.path / path)))
        except ValueError as error:
            message = f"cannot send {watch.path / path}: {error}"
            self.troubles[file[0]] = Problem("watch-name", "error", message, file[0])
        self._forget(file)

    def _forget(self, file: File) -> None:
        self._tracker.forget(file)
        self._taker.record(file, None)

    def _queued_but_gone(self, folder: str) -> list[str]:
        paths = self._store.queue.unfinished_paths(folder)
        return [path for path in paths if not os.path.lexists(f"{folder}/{path}")]

    def _miss_what_is_gone(self, watch: Watch, gone: list[str]) -> None:
        """Files erased while nobody watched. On a card, they may only be on another card."""
        folder = str(watch.path)
        for file in [f for f in self._taker.recorded if f[0] == folder]:
            if file not in self._tracker.pending:
                self._taker.record(file, None)
        settling = any(f[0] == folder and not p.is_open for f, p in self._tracker.pending.items())
        if watch.bundle_s and not (settling or self._bundles.is_gathering(folder)):
            self._bundles.record_wait(folder, None)
        for path in gone:
            parent = (watch.path / path).parent
            if files.has_entries(parent) and files.on_one_disk(parent, self._store.folder):
                self.removed(watch, path)

    def _trouble(self, watch: Watch, error: OSError) -> None:
        folder = str(watch.path)
        if not isinstance(error, FileNotFoundError):
            message = f"cannot read {describe(error)} (opecd doctor)"
            self.troubles[folder] = Problem("watch-unreadable", "error", message, folder)
        elif not watch.path.exists():
            message = f"the watched folder {watch.path} is missing"
            self.troubles[folder] = Problem("watch-missing", "warning", message, folder)
