"""Scanning a watched folder, one file at a time, for changes that sent no inotify event."""

import os
import stat
import time
from collections.abc import Callable, Iterator
from contextlib import suppress

from opecd import files
from opecd.store.fingerprints import stamp
from opecd.store.sources import Source
from opecd.store.states import SourceState
from opecd.uploads.selection import facts_of, open_watched, walk
from opecd.uploads.versions import Departure
from opecd.watch import databases
from opecd.watch.changes import Changes
from opecd.watch.cleanup import Cleanup
from opecd.watch.context import Context
from opecd.watch.debounce import Found, settle_s
from opecd.watch.identify import is_untouched, renamed_from
from opecd.watch.inspector import Inspector
from opecd.watch.tracker import is_numbered

# A sent file that has gone is remembered this long, in case its card comes back.
REMEMBERED_S = 365 * 86400.0


class Scanner:
    def __init__(
        self, context: Context, inspector: Inspector, changes: Changes, cleanup: Cleanup
    ) -> None:
        self.unseen_s = 0.0  # the time between scans, if inotify misses this folder's files
        self._context = context
        self._store = context.store
        self._findings = context.findings
        self._tracker = context.tracker
        self._inspector = inspector
        self._changes = changes
        self._cleanup = cleanup
        self._scans: dict[str, Iterator[None]] = {}  # by the subfolder that each began at

    @property
    def is_scanning(self) -> bool:
        return bool(self._scans)

    @property
    def is_scanning_all(self) -> bool:
        return "" in self._scans

    def scan(self, top: str = "", entering: Callable[[str], None] = lambda _: None) -> None:
        """Start a scan under `top`, which `step` advances. `entering` is called for each folder."""
        self._scans[top] = self._scanning(top, entering)
        if top:
            self._changes.begin_search()

    def step(self) -> None:
        """Go on by one file, in the scan that began last."""
        top, scan = next(reversed(self._scans.items()))
        if next(scan, StopIteration) is StopIteration:
            del self._scans[top]
            if self._scans.keys() <= {""}:
                self._changes.end_search()

    def abandon(self) -> None:
        self._scans.clear()

    def end_beginning(self) -> None:
        """End each watch's initial phase once its old files are handled. Later files are new."""
        changes, existing = self._changes, self._context.existing
        watches = self._context.tree.watches
        if begun := [
            w for w in watches if existing.is_unfinished(w) and w.subfolder in changes.in_use
        ]:
            old = (pending for pending in self._tracker.pending.values() if pending.is_old)
            waiting = self.is_scanning or self._inspector.taker.bundles.open
            if not (waiting or changes.has_left_some or any(not p.state.is_open for p in old)):
                for watch in begun:
                    existing.finish(watch)

    def _scanning(self, top: str, entering: Callable[[str], None]) -> Iterator[None]:
        context = self._context

        def enter(path: str) -> None:
            self._changes.errors.clear(path)
            entering(path)

        def pass_by(path: str, facts: os.stat_result) -> None:
            if stat.S_ISLNK(facts.st_mode):
                self._changes.errors.clear(path)
                self._changes.skipped.review(context.tree, path)
            if not (self._found_side_file(path) or context.is_dry_run):
                self._cleanup.finish_if_aside(path)

        if not top:
            self._begin_scan()
        has_records = self._store.sources.any_in(context.folder)
        for path, facts in walk(context.tree, top, enter, self._changes.fail, pass_by):
            self._changes.note_use(path)
            if not self._found_side_file(path):
                self._found(path, facts, may_be_renamed=has_records)
            yield
        if not top:
            self._end_scan()

    def _begin_scan(self) -> None:
        context, store = self._context, self._store
        self._changes.rescan_by_s, self._changes.has_left_some = None, False
        self._tracker.begun.clear()  # the scan finds those that are still there
        self._inspector.is_rushed &= context.folder in store.losses.losing_folders()
        context.existing.prepare(context.tree, self._findings.config)
        store.copies.remove_spent(store.sources.needing_no_copies)
        if scattered := self._inspector.taker.bundles.scattered(context.folder):
            self._unpack(scattered)

    def _unpack(self, members: list[Source]) -> None:
        """Give up a bundle that was never closed. The scan finds its files again."""
        volumes, lifecycle = self._context.volumes, self._findings.lifecycle
        gone = {
            m.id for m in members if files.is_absent(m.place) and m.volume == volumes.of(m.path)
        }
        with self._store.transaction(durable=False):
            for member in members:
                if member.id in gone:
                    lifecycle.erase(member, "the file was removed before its bundle was complete")
                else:
                    lifecycle.forget(member)
                self._store.watched.set_changing(member.folder, member.path, member.since_s)
        for member in members:
            self._findings.set_waiting(member.path, member.since_s)

    def _end_scan(self) -> None:
        """Deal with what was erased while nobody watched."""
        tree, folder, store = self._context.tree, self._context.folder, self._store
        self._findings.commit()  # the renames that the scan has found
        for path in store.sources.waiting_under(folder, ""):
            if files.is_absent(f"{folder}/{path}"):
                self._changes.depart(path)
        for path in self._findings.waits.keys() - self._tracker.pending.keys():
            self._findings.set_waiting(path, None)
        self._changes.errors.forget_vanished(tree)
        self._changes.skipped.review_all(tree)
        self._cleanup.retry()
        self._changes.needs_cleaning = True
        for watch in () if self._changes.errors else tree.watches:
            if not files.has_entries(watch.path):
                self._context.existing.note_empty(watch)
        if not files.has_entries(tree.path):
            return
        old = store.sources.remembered_since(folder, store.timeline.now_s() - REMEMBERED_S)
        if gone := [source for source in old if files.is_absent(source.place)]:
            with store.transaction(durable=False):
                for source in gone:
                    self._findings.lifecycle.forget(source)

    def _found_side_file(self, path: str) -> bool:
        """A database may have changed in its side files alone."""
        root = self._context.root
        database = databases.owner_of(root, path)
        if (
            database
            and self._context.is_wanted(database)
            and databases.needs_side_files(root, database)
        ):
            self._context.classify(database)
            with suppress(OSError):
                self._follow(database, os.lstat(root / database), database)
        return database is not None

    def _found(self, named: str, facts: os.stat_result, may_be_renamed: bool) -> None:
        context, path = self._context, self._changes.subject_of(named)
        was_skipped = False
        if path not in self._tracker.pending and not context.is_log(path):
            volume = context.volume_of(path, facts)
            known = self._store.sources.at(context.folder, path)
            if same := next((s for s in known if is_untouched(s, facts, volume)), None):
                was_skipped = same.state is SourceState.SKIPPED
                if not was_skipped or context.watch_of(path).existing == "skip":
                    self._changes.errors.clear(path)
                    return
            elif may_be_renamed and (former := self._former_self(path, facts, volume)):
                was_skipped = former.state is SourceState.SKIPPED
                self._findings.new.departures.append(
                    Departure(
                        context.folder, former.path, volume, (context.folder, path), former.id
                    )
                )
        self._follow(path, facts, named, was_skipped)

    def _former_self(self, path: str, facts: os.stat_result, volume: str | None) -> Source | None:
        """The source that this file was, before it was renamed with no event for it."""
        for source in self._store.sources.like(self._context.folder, facts):
            if source.path == path:
                return None
            if source.volume in (None, volume) and not self._is_still_in_place(source):
                with (
                    suppress(OSError),
                    files.closing(open_watched(self._context.tree, path)) as file,
                ):
                    if renamed_from(source, file):
                        return source
        return None

    def _follow(
        self, path: str, facts: os.stat_result, named: str, was_skipped: bool = False
    ) -> None:
        """Have the file inspected. `named` is the generation that was found, if it is a log."""
        context, watch = self._context, self._context.watch_of(path)
        is_old = was_skipped or context.existing.is_old(watch, facts)
        is_new = path not in self._tracker.pending
        # Use ctime, because a freshly copied file can carry an old mtime.
        quiet_s = max(time.time() - facts.st_ctime, 0)
        if is_old and watch.existing == "skip":
            quiet_s = max(quiet_s, settle_s(watch))
        if quiet_s >= settle_s(watch) or self._changes.has_room_for(path):
            context.step(path, Found(quiet_s, self.unseen_s))
            pending = self._tracker.pending[path]
            pending.looks_back |= named != path and self._inspector.parts.may_have_grown(
                path, facts
            )
            if is_new:
                pending.is_old = is_old
                pending.stamp = stamp(facts)
                pending.took_turns = is_numbered(path)

    def _is_still_in_place(self, source: Source) -> bool:
        try:
            return (
                source.fingerprint is None
                or source.fingerprint[:2] == stamp(facts_of(self._context.tree, source.path))[:2]
            )
        except OSError as error:
            return not files.is_absence(error)
