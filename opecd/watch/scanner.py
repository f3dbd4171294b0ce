"""From what scans and events say of watched folders, to uploads.

It has no thread and never waits: whoever drives it reports what happened, calls `work`, and is
told when to call again. So a dry run and the soak test drive it just as the watcher does.
"""

import math
import os
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial

from opecd.config.model import Config, Watch
from opecd.problems import Problem
from opecd.store import files
from opecd.store.fingerprints import stamp
from opecd.store.sources import Source
from opecd.store.states import SourceState
from opecd.store.store import Store
from opecd.text import count
from opecd.units import format_duration
from opecd.uploads.deletion import Verdict
from opecd.uploads.selection import is_recording, walk, wanted
from opecd.uploads.versions import Departure
from opecd.watch.bundles import unpack
from opecd.watch.cleanup import Cleanup
from opecd.watch.debounce import Changed, Found, Hurried, Sign, settle_s
from opecd.watch.existing import Existing
from opecd.watch.findings import Findings
from opecd.watch.identify import is_untouched
from opecd.watch.inspector import Inspector
from opecd.watch.problems import FileErrors, NoRoom
from opecd.watch.space import Gauges
from opecd.watch.tracker import File, Tracker, is_numbered
from opecd.watch.volumes import Volumes

# A long scan must keep neither its first files from being sent, nor new ones from being seen.
FILES_A_COMMIT = 200
ROUND_S = 1.0
HURRY_MARGIN_S = 1.0
HURRY_S_MAX = 60.0
# A file that is erased sooner than this after its close was never meant to stay.
FLEETING_S = 1.0
# A sent file that has gone is remembered this long, in case its card comes back.
REMEMBERED_S = 365 * 86400.0


class Scanner:
    def __init__(self, store: Store, config: Config, on_commit: Callable[[], None]) -> None:
        self.errors = FileErrors()
        self.rescan_by_s: dict[str, float] = {}  # folders with files that had to be left for later
        self.findings = findings = Findings(store, config, on_commit)
        self.volumes = Volumes(config.state_dir)
        self._store = store
        self._now_s = store.timeline.clock.uptime_s
        self._tracker = Tracker()
        self._existing = Existing(store)
        self.inspector = Inspector(store, findings, self._tracker, self._existing, self.volumes)
        self._cleanup = Cleanup(store, findings.lifecycle, self._tracker.pending, self._has_left)
        self._gauges = Gauges(store)
        self._scans: dict[File, Iterator[None]] = {}  # by the folder that each began at
        self._clean_at_s: dict[str, float] = {}
        self._hurry_until_s = -math.inf
        self._in_use: set[str] = set()  # folders that have shown a file, and so are mounted
        self.reconfigure(config)

    @property
    def is_scanning(self) -> bool:
        return bool(self._scans)

    def reconfigure(self, config: Config) -> None:
        """What is known of open files is kept, so that a reload takes none of them early."""
        self.watches = {str(watch.path): watch for watch in config.watches}
        self._scans.clear()
        for file in list(self._tracker.pending):
            if not (file[0] in self.watches and wanted(self.watches[file[0]], file[1])):
                self._tracker.forget(file)

    def scan(
        self, watch: Watch, top: str = "", entering: Callable[[str], None] = lambda _: None
    ) -> None:
        """Have `work` look at all under `top`. `entering` hears of a folder before it is listed."""
        self._scans[str(watch.path), top] = self._scanning(watch, top, entering)

    def notice(self, watch: Watch, path: str, sign: Sign) -> None:
        folder, now_s, named = str(watch.path), self._now_s(), path
        path = self.inspector.parts.log_of(watch, path) if watch.in_parts else path
        file, event = (folder, path), Changed(sign, folder in self.inspector.rushed)
        self._clean_at_s[folder] = -math.inf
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
        if self._has_room_for(watch, file):
            self._in_use.add(folder)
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
            self._depart(old_watch, old_path, new)

    def removed(self, watch: Watch, path: str) -> None:
        if watch.in_parts:
            self.notice(watch, path, Sign.TOUCHED)
            return
        self._note_if_missed(watch, (str(watch.path), path))
        if not os.path.lexists(watch.path / path):
            self._depart(watch, path)

    def folder_moved(self, watch: Watch, subfolder: str, to: File | None) -> None:
        """That sends no event for its files. `to` is None if it has left the watched folders."""
        for path in self._store.sources.waiting_under(str(watch.path), subfolder):
            self._depart(watch, path, to and (to[0], to[1] + path.removeprefix(subfolder)))

    def hear_of(self, source: Source) -> None:
        """From the engine, which has either sent this source or missed it."""
        if watch := self.watches.get(source.folder):
            self._clean_at_s[source.folder] = -math.inf
            if source.state is not SourceState.RETAINED:
                self._read_again(watch, source.path)

    def hurry(self, within_s: float) -> None:
        """Take as soon as it has settled whatever would be taken within this time."""
        now_s = self._now_s()
        for file in self._tracker.pending:
            self._tracker.step(self.watches[file[0]], file, Hurried(now_s + within_s), now_s)
        longest_s = max(map(settle_s, self.watches.values()), default=0)
        self._hurry_until_s = now_s + min(longest_s + HURRY_MARGIN_S, HURRY_S_MAX)

    def is_hurrying(self) -> bool:
        return self._now_s() < self._hurry_until_s and any(
            state.hurry_by_s is not None
            and state.look_at_s <= self._hurry_until_s
            and not state.is_open
            for state in (pending.state for pending in self._tracker.pending.values())
        )

    def work(self, bundles_within_s: float = 0.0) -> float:
        """Do what is due, and say when more will be. All writes to the store happen from here."""
        give_up_s, pending = time.monotonic() + ROUND_S, self._tracker.pending
        self.findings.commit()
        while self._look_at_some(give_up_s) and time.monotonic() < give_up_s:
            self._queue_bundles(0.0)
        self._queue_bundles(bundles_within_s)
        self._end_beginnings()
        if not self.inspector.waits_for_none:
            self.clean_up()
        to_uptime = self._store.timeline.to_uptime
        return min(
            -math.inf if self._scans else math.inf,
            *(to_uptime(bundle.due_s) for bundle in self.inspector.bundles.open),
            *(file.state.look_at_s for file in pending.values()),
            *self._clean_at_s.values(),
            math.inf,
        )

    def clean_up(self, everywhere: bool = False) -> None:
        config, now_s = self.findings.config, self._now_s()
        self._clean_at_s = {f: at_s for f, at_s in self._clean_at_s.items() if config.watch_at(f)}
        for watch in config.watches:
            if everywhere or self._clean_at_s.get(str(watch.path), math.inf) <= now_s:
                self._clean_at_s[str(watch.path)] = now_s + self._cleanup.run(watch, config)
                self._gauges.read(watch)

    def finish(self) -> bool:
        """Before a stop: queue what only we still have, and delete what is due. False if not all."""
        self.findings.commit()
        for file in self.inspector.parts.uncut():
            self.inspector.parts.cut(file)
            self.findings.set_waiting(file, None)
        self.findings.commit()
        self._queue_bundles(math.inf)
        self.clean_up()
        return all(at_s > self._now_s() for at_s in self._clean_at_s.values())

    def problems(self) -> list[Problem]:
        """On any thread."""
        watches = self.watches
        return [
            *self.errors.problems(watches),
            *self._tracker.problems(watches, self._now_s()),
            *(problem for folder in watches for problem in self._cleanup.problems(folder)),
            *(problem for watch in watches.values() for problem in self._gauges.problems(watch)),
        ]

    def gathering(self) -> list[tuple[float, str]]:
        """On any thread: what is on its way into the queue, and by when. Soonest first."""
        waits = [
            (
                self._store.timeline.to_uptime(b.due_s),
                f"a bundle of {count(b.members, 'file')} in {b.watch.path}",
            )
            for b in self.inspector.bundles.open.copy()
        ]
        versions = (
            (p.state.version_at_s, "/".join(file))
            for file, p in self._tracker.pending.copy().items()
        )
        if changing := [(at_s, path) for at_s, path in versions if at_s < math.inf]:
            at_s, path = min(changing)
            more = f" (and {len(changing) - 1} more)" * (len(changing) > 1)
            waits.append((at_s, f"{path}{more} is still changing; a version"))
        return sorted(
            (at_s, f"{what} is queued within {format_duration(max(at_s - self._now_s(), 1))}")
            for at_s, what in waits
        )

    def _look_at_some(self, give_up_s: float) -> bool:
        """One commit's worth. False if there was nothing to do."""
        pending, scanned = self._tracker.pending, self.is_scanning
        enough = len(pending) + FILES_A_COMMIT
        while self._scans and len(pending) < enough and time.monotonic() < give_up_s:
            top, scan = next(reversed(self._scans.items()))
            if next(scan, StopIteration) is StopIteration:
                del self._scans[top]
        self.findings.commit()
        now_s = math.inf if self.inspector.waits_for_none else self._now_s()
        due = sorted(file for file in pending if pending[file].state.look_at_s <= now_s)
        for file in due[:FILES_A_COMMIT]:
            self._look(self.watches[file[0]], file)
            if time.monotonic() > give_up_s:
                break
        for reading in self.findings.readings:
            self._cleanup.retry(reading.source.folder, reading.source.id)
            self._clean_at_s[reading.source.folder] = -math.inf
        self.findings.commit()
        return scanned or len(due) > FILES_A_COMMIT

    def _look(self, watch: Watch, file: File) -> None:
        try:
            self.inspector.look(watch, file)
            self.errors.clear(file)
        except (OSError, NoRoom, ValueError) as error:
            if isinstance(error, OSError) and files.is_absence(error):
                self._depart(watch, file[1])
            else:
                self._tracker.forget(file)
                self._fail(watch, file[1], error)

    def _scanning(self, watch: Watch, top: str, entering: Callable[[str], None]) -> Iterator[None]:
        folder = str(watch.path)

        def enter(path: str) -> None:
            self.errors.clear((folder, path))
            entering(path)

        def pass_by(path: str) -> None:
            if not self.inspector.waits_for_none:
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
        for path, facts in walk(watch, top, enter, partial(self._fail, watch), pass_by):
            self._in_use.add(folder)
            if former := former_paths.pop((facts.st_ino, facts.st_size, facts.st_mtime_ns), None):
                self._depart(watch, former, (folder, path))
            self._found(watch, path, facts)
            yield
        if not top:
            self._end_scan(watch)

    def _begin_scan(self, watch: Watch) -> None:
        folder, store = str(watch.path), self._store
        self.rescan_by_s.pop(folder, None)
        self.inspector.rushed &= store.losses.losing_folders()
        self._existing.prepare(watch, self.findings.config)
        store.snapshots.sweep(store.sources.needing_copies, drafts_too=False)
        if scattered := self.inspector.bundles.scattered(folder):
            with store.transaction(durable=False):
                for member in scattered:
                    is_gone = files.is_absent(member.place) and member.volume == self.volumes.of(
                        watch.path, member.path
                    )
                    unpack(self.findings.lifecycle, member, is_gone)
                    store.watched.set_changing(folder, member.path, member.since_s)
            for member in scattered:
                self.findings.set_waiting((folder, member.path), member.since_s)

    def _end_scan(self, watch: Watch) -> None:
        """Deal with what was erased while nobody watched."""
        folder, store = str(watch.path), self._store
        for path in self._waiting_but_absent(folder):
            self._depart(watch, path)
        for file in self.findings.waiting_in(folder):
            if file not in self._tracker.pending:
                self.findings.set_waiting(file, None)
        self.errors.forget_vanished(watch)
        self._cleanup.retry(folder)
        self._clean_at_s[folder] = -math.inf
        if not files.has_entries(watch.path):
            if not self.errors.any_in(folder):
                self._existing.note_empty(watch)
            return
        old = store.sources.remembered_since(folder, store.timeline.now_s() - REMEMBERED_S)
        if gone := [source for source in old if files.is_absent(source.place)]:
            with store.transaction(durable=False):
                for source in gone:
                    self.findings.lifecycle.forget(source)

    def _waiting_but_absent(self, folder: str) -> list[str]:
        paths = self._store.sources.waiting_under(folder, "")
        return [path for path in paths if files.is_absent(f"{folder}/{path}")]

    def _found(self, watch: Watch, path: str, facts: os.stat_result) -> None:
        is_old, named = self._existing.is_old(watch, facts), path
        path = self.inspector.parts.log_of(watch, path) if watch.in_parts else path
        file = (str(watch.path), path)
        is_new = file not in self._tracker.pending
        if is_new and not watch.in_parts:
            volume = self.volumes.of(watch.path, path, facts)
            for source in self._store.sources.at(*file):
                if is_untouched(source, facts, volume):
                    if source.state is not SourceState.SKIPPED or watch.existing == "skip":
                        return
                    is_old = True
        # Not the modification time: a copy can carry an old one.
        quiet_s = max(time.time() - facts.st_ctime, 0)
        if is_old and watch.existing == "skip":
            quiet_s = max(quiet_s, settle_s(watch))
        if quiet_s >= settle_s(watch) or self._has_room_for(watch, file):
            self._tracker.step(watch, file, Found(quiet_s), self._now_s())
            pending = self._tracker.pending[file]
            pending.looks_back |= named != path and self.inspector.parts.may_have_grown(file, facts)
            if is_new:
                pending.is_old, pending.stamp, pending.took_turns = (
                    is_old,
                    stamp(facts),
                    is_numbered(path),
                )

    def _read_again(self, watch: Watch, path: str) -> None:
        """The file is not what we took it for, though perhaps no event has said so."""
        file = (str(watch.path), path)
        if files.is_absent("/".join(file)):
            if (file[0], "") not in self._scans:  # which may yet find it under another name
                self._depart(watch, path)
        elif wanted(watch, path):
            if file not in self._tracker.pending:
                self._tracker.step(watch, file, Found(0.0), self._now_s())
            pending = self._tracker.pending[file]
            pending.state = pending.state._replace(written=True)

    def _has_left(self, source: Source, verdict: Verdict) -> None:
        if verdict is Verdict.DIFFERENT and source.folder in self.watches:
            self._read_again(self.watches[source.folder], source.path)
        else:
            self._tracker.forget((source.folder, source.path))  # its name's next file is a new one

    def _depart(self, watch: Watch, path: str, renamed_to: File | None = None) -> None:
        file = (str(watch.path), path)
        self._tracker.forget(file)
        self.errors.clear(file)
        self.findings.set_waiting(file, None)
        self._clean_at_s[file[0]] = -math.inf
        if wanted(watch, path):
            self.findings.departures.append(
                Departure(*file, self.volumes.of(watch.path, path), renamed_to)
            )

    def _note_if_missed(self, watch: Watch, file: File) -> None:
        """A loop so short that a finished recording went before it had settled. While that folder
        loses files, its closed files are taken at once."""
        if watch.in_parts or not self._tracker.is_in_a_series(file):
            return
        state, now_s = self._tracker.pending[file].state, self._now_s()
        if state.written and not state.unclosed and now_s - state.closed_s > FLEETING_S:
            self.findings.missed.append(file)
            self.inspector.rushed.add(file[0])
            self._tracker.forget(file)
            for other in [other for other in self._tracker.pending if other[0] == file[0]]:
                self._tracker.step(watch, other, Found(0.0), now_s)

    def _has_room_for(self, watch: Watch, file: File) -> bool:
        if not (has_room := self._tracker.has_room_for(file)):
            self.rescan_by_s.setdefault(file[0], self._now_s() + settle_s(watch))
        return has_room

    def _fail(self, watch: Watch, path: str, error: Exception) -> None:
        if (retry_in_s := self.errors.note(watch, path, error)) is not None:
            self.rescan_by_s.setdefault(str(watch.path), self._now_s() + retry_in_s)

    def _queue_bundles(self, within_s: float) -> None:
        while bundle := self.inspector.bundles.take_due(self._store.timeline.now_s() + within_s):
            source = bundle.close()
            with self.findings.queueing():
                self.findings.queue(source, bundle.how)

    def _end_beginnings(self) -> None:
        """Once all that was in a folder before its watch has been dealt with, every file is new."""
        for folder in self._in_use.intersection(self._existing.unfinished()):
            old = (p for file, p in self._tracker.pending.items() if file[0] == folder and p.is_old)
            waiting = self.is_scanning or self.inspector.bundles.is_gathering(folder)
            left_over = folder in self.rescan_by_s and not self.errors.any_in(folder)
            if not (waiting or left_over or any(not pending.state.is_open for pending in old)):
                self._existing.finish(folder)


def _size_of(file: File) -> int:
    with suppress(OSError):
        return os.lstat("/".join(file)).st_size
    return 0
