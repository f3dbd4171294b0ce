"""Handling the news that a watched file has changed, moved or gone."""

import os
from contextlib import suppress

from opecd.config.model import Watch
from opecd.uploads.selection import is_recording, wanted
from opecd.uploads.versions import Departure
from opecd.watch.context import Context
from opecd.watch.debounce import Changed, Found, Sign, settle_s
from opecd.watch.inspector import Inspector
from opecd.watch.problems import FileErrors
from opecd.watch.tracker import File

# A file that is erased this soon after it was closed counts as temporary, not as lost.
FLEETING_S = 1.0


class Changes:
    def __init__(self, context: Context, inspector: Inspector) -> None:
        self.errors = FileErrors()
        self.rescan_by_s: dict[str, float] = {}  # folders with files that had to be left for later
        self.to_clean: set[str] = set()  # folders where a sent file may now be deletable
        self.in_use: set[str] = set()  # folders that have shown a file, and so are mounted
        self._store = context.store
        self._findings = context.findings
        self._tracker = context.tracker
        self._volumes = context.volumes
        self._inspector = inspector
        self._now_s = context.store.timeline.clock.uptime_s

    def notice(self, watch: Watch, path: str, sign: Sign) -> None:
        folder, now_s, named = str(watch.path), self._now_s(), path
        path = self._inspector.parts.log_of(watch, path) if watch.in_parts else path
        file, event = (folder, path), Changed(sign, folder in self._inspector.rushed)
        self.to_clean.add(folder)
        if not wanted(watch, path):
            self._tracker.follow_unwanted(watch, file, event, now_s)
            return
        pending = self._tracker.pending.get(file)
        if (
            pending
            and sign is Sign.WRITTEN
            and is_recording(path)
            and _size_of(file) < pending.closed_bytes
        ):
            self._note_if_missed(watch, file)
        if self.has_room_for(watch, file):
            self.in_use.add(folder)
            self._tracker.step(watch, file, event, now_s)
            self._tracker.note_turn(file)
            pending = self._tracker.pending[file]
            pending.is_old &= not pending.state.written
            pending.stamp = None
            pending.looks_back |= named != path
            if sign is Sign.CLOSED:
                pending.closed_bytes = _size_of(file)

    def renamed(self, watch: Watch, path: str, old_watch: Watch, old_path: str) -> None:
        old, new = (str(old_watch.path), old_path), (str(watch.path), path)
        self.notice(watch, path, Sign.TOUCHED)
        if old_watch.in_parts:
            self.notice(old_watch, old_path, Sign.TOUCHED)
        else:
            self._tracker.rename(old, new, self._now_s())
            self.depart(old_watch, old_path, new)

    def removed(self, watch: Watch, path: str) -> None:
        if watch.in_parts:
            self.notice(watch, path, Sign.TOUCHED)
            return
        self._note_if_missed(watch, (str(watch.path), path))
        if not os.path.lexists(watch.path / path):
            self.depart(watch, path)

    def folder_moved(self, watch: Watch, subfolder: str, to: File | None) -> None:
        """Handle a moved folder, whose files get no events. `to` is None if no watch covers it."""
        for path in self._store.sources.waiting_under(str(watch.path), subfolder):
            self.depart(watch, path, to and (to[0], to[1] + path.removeprefix(subfolder)))

    def read_again(self, watch: Watch, path: str) -> None:
        """Read a file again because it differs from our record, even if no event has said so."""
        file = (str(watch.path), path)
        if wanted(watch, path):
            if file not in self._tracker.pending:
                self._tracker.step(watch, file, Found(0.0), self._now_s())
            pending = self._tracker.pending[file]
            pending.state = pending.state._replace(written=True)

    def depart(self, watch: Watch, path: str, renamed_to: File | None = None) -> None:
        file = (str(watch.path), path)
        self._tracker.forget(file)
        self.errors.clear(file)
        self._findings.set_waiting(file, None)
        self.to_clean.add(file[0])
        if wanted(watch, path):
            self._findings.departures.append(
                Departure(*file, self._volumes.of(watch.path, path), renamed_to)
            )

    def has_room_for(self, watch: Watch, file: File) -> bool:
        if not (has_room := self._tracker.has_room_for(file)):
            self.rescan_by_s.setdefault(file[0], self._now_s() + settle_s(watch))
        return has_room

    def fail(self, watch: Watch, path: str, error: Exception) -> None:
        if (retry_in_s := self.errors.note(watch, path, error)) is not None:
            self.rescan_by_s.setdefault(str(watch.path), self._now_s() + retry_in_s)

    def _note_if_missed(self, watch: Watch, file: File) -> None:
        """Count a loss if a loop recorder erased a finished file before it had settled.

        While that folder loses files, its closed files are then queued at once.
        """
        if watch.in_parts or not self._tracker.is_in_a_series(file):
            return
        state, now_s = self._tracker.pending[file].state, self._now_s()
        if state.written and not state.unclosed and now_s - state.closed_s > FLEETING_S:
            self._findings.missed.append(file)
            self._inspector.rushed.add(file[0])
            self._tracker.forget(file)
            for other in [other for other in self._tracker.pending if other[0] == file[0]]:
                self._tracker.step(watch, other, Found(0.0), now_s)


def _size_of(file: File) -> int:
    with suppress(OSError):
        return os.lstat("/".join(file)).st_size
    return 0
