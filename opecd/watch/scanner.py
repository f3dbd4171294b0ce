"""Scanning watched folders, one file at a time, for changes that sent no inotify event."""

import os
import time
from collections.abc import Callable, Iterator
from functools import partial

from opecd import files
from opecd.config.model import Watch
from opecd.store.fingerprints import stamp
from opecd.store.states import SourceState
from opecd.uploads.selection import walk
from opecd.watch.changes import Changes
from opecd.watch.cleanup import Cleanup
from opecd.watch.context import Context
from opecd.watch.debounce import Found, settle_s
from opecd.watch.identify import is_untouched
from opecd.watch.inspector import Inspector
from opecd.watch.tracker import File, is_numbered

# A sent file that has gone is remembered this long, in case its card comes back.
REMEMBERED_S = 365 * 86400.0


class Scanner:
    def __init__(
        self, context: Context, inspector: Inspector, changes: Changes, cleanup: Cleanup
    ) -> None:
        self._store = context.store
        self._findings = context.findings
        self._tracker = context.tracker
        self._volumes = context.volumes
        self._existing = context.existing
        self._inspector = inspector
        self._changes = changes
        self._cleanup = cleanup
        self._now_s = context.store.timeline.clock.uptime_s
        self._scans: dict[File, Iterator[None]] = {}  # by the folder that each began at

    @property
    def is_scanning(self) -> bool:
        return bool(self._scans)

    def is_scanning_all(self, watch: Watch) -> bool:
        return (str(watch.path), "") in self._scans

    def scan(
        self, watch: Watch, top: str = "", entering: Callable[[str], None] = lambda _: None
    ) -> None:
        """Start a scan under `top`, which `step` advances. `entering` is called for each folder."""
        self._scans[str(watch.path), top] = self._scanning(watch, top, entering)

    def step(self) -> None:
        """Go on by one file, in the scan that began last."""
        top, scan = next(reversed(self._scans.items()))
        if next(scan, StopIteration) is StopIteration:
            del self._scans[top]

    def abandon(self) -> None:
        self._scans.clear()

    def end_beginnings(self) -> None:
        """End a watch's initial phase once its old files are handled.

        Later files all count as new.
        """
        for folder in self._changes.in_use.intersection(self._existing.unfinished()):
            old = (p for file, p in self._tracker.pending.items() if file[0] == folder and p.is_old)
            waiting = self.is_scanning or self._inspector.bundles.is_gathering(folder)
            left_over = folder in self._changes.rescan_by_s and not self._changes.errors.any_in(
                folder
            )
            if not (waiting or left_over or any(not pending.state.is_open for pending in old)):
                self._existing.finish(folder)

    def _scanning(self, watch: Watch, top: str, entering: Callable[[str], None]) -> Iterator[None]:
        folder = str(watch.path)

        def enter(path: str) -> None:
            self._changes.errors.clear((folder, path))
            entering(path)

        def pass_by(path: str) -> None:
            if not self._inspector.waits_for_none:
                self._cleanup.finish_if_aside(watch, path)

        if not top:
            self._begin_scan(watch)
        # A file that was renamed while nobody watched still has its inode, its size and its time.
        former_paths = {
            (version.inode, version.size_bytes, version.modified_ns): path
            for path in ([] if top else self._waiting_but_absent(folder))
            for source in self._store.sources.at(folder, path)
            if (version := source.fingerprint)
        }
        for path, facts in walk(watch, top, enter, partial(self._changes.fail, watch), pass_by):
            self._changes.in_use.add(folder)
            if former := former_paths.pop((facts.st_ino, facts.st_size, facts.st_mtime_ns), None):
                self._changes.depart(watch, former, (folder, path))
            self._found(watch, path, facts)
            yield
        if not top:
            self._end_scan(watch)

    def _begin_scan(self, watch: Watch) -> None:
        folder, store = str(watch.path), self._store
        self._changes.rescan_by_s.pop(folder, None)
        self._inspector.rushed &= store.losses.losing_folders()
        self._existing.prepare(watch, self._findings.config)
        store.copies.sweep(store.sources.needing_copies, drafts_too=False)
        if scattered := self._inspector.bundles.scattered(folder):
            with store.transaction(durable=False):
                for member in scattered:
                    is_gone = files.is_absent(member.place) and member.volume == self._volumes.of(
                        watch.path, member.path
                    )
                    if is_gone:
                        note = "the file was removed before its bundle was complete"
                        self._findings.lifecycle.erase(member, note)
                    else:  # the scan will find it again
                        self._findings.lifecycle.forget(member)
                    store.watched.set_changing(folder, member.path, member.since_s)
            for member in scattered:
                self._findings.set_waiting((folder, member.path), member.since_s)

    def _end_scan(self, watch: Watch) -> None:
        """Deal with what was erased while nobody watched."""
        folder, store = str(watch.path), self._store
        for path in self._waiting_but_absent(folder):
            self._changes.depart(watch, path)
        for file in self._findings.waiting_in(folder):
            if file not in self._tracker.pending:
                self._findings.set_waiting(file, None)
        self._changes.errors.forget_vanished(watch)
        self._cleanup.retry(folder)
        self._changes.to_clean.add(folder)
        if not files.has_entries(watch.path):
            if not self._changes.errors.any_in(folder):
                self._existing.note_empty(watch)
            return
        old = store.sources.remembered_since(folder, store.timeline.now_s() - REMEMBERED_S)
        if gone := [source for source in old if files.is_absent(source.place)]:
            with store.transaction(durable=False):
                for source in gone:
                    self._findings.lifecycle.forget(source)

    def _waiting_but_absent(self, folder: str) -> list[str]:
        paths = self._store.sources.waiting_under(folder, "")
        return [path for path in paths if files.is_absent(f"{folder}/{path}")]

    def _found(self, watch: Watch, path: str, facts: os.stat_result) -> None:
        is_old, named = self._existing.is_old(watch, facts), path
        path = self._inspector.parts.log_of(watch, path) if watch.in_parts else path
        file = (str(watch.path), path)
        is_new = file not in self._tracker.pending
        if is_new and not watch.in_parts:
            volume = self._volumes.of(watch.path, path, facts)
            for source in self._store.sources.at(*file):
                if is_untouched(source, facts, volume):
                    if source.state is not SourceState.SKIPPED or watch.existing == "skip":
                        return
                    is_old = True
        # Use ctime, because a freshly copied file can carry an old mtime.
        quiet_s = max(time.time() - facts.st_ctime, 0)
        if is_old and watch.existing == "skip":
            quiet_s = max(quiet_s, settle_s(watch))
        if quiet_s >= settle_s(watch) or self._changes.has_room_for(watch, file):
            self._tracker.step(watch, file, Found(quiet_s), self._now_s())
            pending = self._tracker.pending[file]
            pending.looks_back |= named != path and self._inspector.parts.may_have_grown(
                file, facts
            )
            if is_new:
                pending.is_old = is_old
                pending.stamp = stamp(facts)
                pending.took_turns = is_numbered(path)
