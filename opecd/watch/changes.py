"""Handling the news that a watched file has changed, moved or gone."""

import os
from contextlib import suppress

from opecd import files
from opecd.uploads.selection import facts_of, is_recording
from opecd.uploads.versions import Departure
from opecd.watch import databases
from opecd.watch.context import Context
from opecd.watch.debounce import Changed, Found, Sign, settle_s
from opecd.watch.inspector import Inspector
from opecd.watch.looks import Looks
from opecd.watch.problems import FileErrors, SkippedSymlinks

# A file that is erased this soon after it was closed counts as temporary, not as lost.
FLEETING_S = 1.0


class Changes:
    def __init__(self, context: Context, inspector: Inspector, looks: Looks) -> None:
        self.errors = FileErrors()
        self.skipped = SkippedSymlinks(
            lambda path: bool(context.store.sources.at(context.folder, path))
        )
        self.rescan_by_s: float | None = None  # set if a file had to be left for later
        self.has_left_some = False  # for want of room to track them, so only a scan finds them
        self.needs_cleaning = False  # a sent file may now be deletable
        self.in_use: set[str] = set()  # the watches' subfolders that have shown a file
        self._context = context
        self._findings = context.findings
        self._tracker = context.tracker
        self._inspector = inspector
        self._looks = looks
        self._sought: set[str] | None = None  # paths whose files a running scan may find again

    def subject_of(self, path: str) -> str:
        """The log of which this file is a generation. Usually that is the file itself."""
        self._context.classify(path)
        return self._inspector.parts.log_of(path) if self._context.is_log(path) else path

    def note_use(self, path: str) -> None:
        """A folder that shows a file is mounted, so its old files have been seen."""
        watches = self._context.tree.watches
        self.in_use.update(w.subfolder for w in watches if w.own_path(path) is not None)

    def notice(self, named: str, sign: Sign) -> None:
        context = self._context
        if database := databases.owner_of(context.root, named):
            # Readers open and close these files too, and we are one of them.
            if sign is Sign.WRITTEN and not named.endswith("-shm"):
                self.notice(database, sign)
            return
        path, event = self.subject_of(named), Changed(sign, self._inspector.is_rushed)
        self.needs_cleaning = True
        if not context.is_wanted(path):
            self._tracker.follow_unwanted(context.watch_of(path), path, event, context.now_s())
            return
        if self._looks.put_off(path, (named, sign), lambda: self.notice(named, sign)):
            return
        pending = self._tracker.pending.get(path)
        if (
            pending
            and sign is Sign.WRITTEN
            and is_recording(path)
            and self._size_of(path) < pending.closed_bytes
        ):
            self._note_if_missed(path)
        if self.has_room_for(path):
            self.note_use(path)
            context.step(path, event)
            self._tracker.note_turn(path)
            pending = self._tracker.pending[path]
            pending.is_old &= not pending.state.written
            pending.stamp = None
            pending.looks_back |= named != path
            if sign is Sign.CLOSED:
                pending.closed_bytes = self._size_of(path)

    def moved(self, path: str, to: tuple[str, str] | None) -> None:
        """`to` is a watched folder and a path in it, or None if no watch covers the new place."""
        context = self._context
        if to is None:
            self.removed(path)
            return
        if stays := to[0] == context.folder:
            self.notice(to[1], Sign.TOUCHED)
        if context.is_log(path):
            self.notice(path, Sign.TOUCHED)
            return
        if stays:
            self._tracker.rename(path, to[1], context.now_s())
        self.depart(path, to)

    def removed(self, path: str) -> None:
        root = self._context.root
        if database := databases.owner_of(root, path):
            self.notice(database, Sign.TOUCHED)
        elif self._context.is_log(path):
            self.notice(path, Sign.TOUCHED)
        else:
            self._note_if_missed(path)
            if not os.path.lexists(root / path):
                self.depart(path)

    def folder_moved(self, subfolder: str, to: tuple[str, str] | None) -> None:
        """Handle the waiting files of a moved folder. A scan of the new place finds the others."""
        for paths in (self._tracker.begun, self.skipped.awaited):
            paths -= {path for path in paths if path.startswith(f"{subfolder}/")}
        for path in self._context.store.sources.waiting_under(self._context.folder, subfolder):
            self.depart(path, to and (to[0], to[1] + path.removeprefix(subfolder)))

    def read_again(self, path: str) -> None:
        """Read a file again because it differs from our record, even if no event has said so."""
        if self._context.is_wanted(path):
            self._context.classify(path)
            if path not in self._tracker.pending:
                self._context.step(path, Found(0.0))
            pending = self._tracker.pending[path]
            pending.state = pending.state._replace(written=True)

    def depart(self, path: str, renamed_to: tuple[str, str] | None = None) -> None:
        context = self._context
        self.skipped.review(context.tree, path)
        self._tracker.forget(path)
        self.errors.clear(path)
        self._findings.set_waiting(path, None)
        self.needs_cleaning = True
        if self._sought is not None and renamed_to is None:
            self._sought.add(path)
        elif context.is_wanted(path):
            departure = Departure(context.folder, path, context.volumes.of(path), renamed_to)
            self._findings.new.departures.append(departure)

    def begin_search(self) -> None:
        """A move into a folder that inotify does not watch yet looks like a removal.

        So while a new folder is being scanned, no file is given up.
        """
        self._sought = self._sought or set()

    def end_search(self) -> None:
        sought, self._sought = self._sought or set(), None
        for path in sorted(sought):
            if files.is_absent(self._context.root / path):
                self.depart(path)

    def has_room_for(self, path: str) -> bool:
        if not (has_room := self._tracker.has_room_for(path)):
            self.has_left_some = True
            self._rescan_in(settle_s(self._context.watch_of(path)))
        return has_room

    def fail(self, path: str, error: Exception) -> None:
        if (retry_in_s := self.errors.note(self._context.root, path, error)) is not None:
            self._rescan_in(retry_in_s)

    def _rescan_in(self, wait_s: float) -> None:
        at_s = self._context.now_s() + wait_s
        if self.rescan_by_s is None or at_s < self.rescan_by_s:
            self.rescan_by_s = at_s

    def _note_if_missed(self, path: str) -> None:
        """Count a loss if a loop recorder erased a finished file before it had settled.

        While the folder loses files, its closed files are then queued at once.
        """
        if self._context.is_log(path) or not self._tracker.is_in_a_series(path):
            return
        state, now_s = self._tracker.pending[path].state, self._context.now_s()
        if state.written and not state.unclosed and now_s - state.closed_s > FLEETING_S:
            self._findings.new.losses.append((path, "the file was erased before it had settled"))
            self._inspector.is_rushed = True
            self._tracker.forget(path)
            for other in list(self._tracker.pending):
                self._context.step(other, Found(0.0))

    def _size_of(self, path: str) -> int:
        with suppress(OSError):
            return facts_of(self._context.tree, path).st_size
        return 0
