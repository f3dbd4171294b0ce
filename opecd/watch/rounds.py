"""One round of work on the watched folders: scan, inspect what is due, queue, and delete.

This has no thread and never waits. The caller reports events and calls `work`, which says when to
call again. So a dry run and the soak test drive it just as the watcher does.
"""

import math
import time
from collections.abc import Callable

from opecd import files
from opecd.config.model import Config, Watch
from opecd.model.problems import Problem
from opecd.store.sources import Source
from opecd.store.states import SourceState
from opecd.store.store import Store
from opecd.text import count
from opecd.units import format_duration
from opecd.uploads.deletion import Deletion
from opecd.uploads.selection import wanted
from opecd.watch.changes import Changes
from opecd.watch.cleanup import Cleanup
from opecd.watch.context import Context
from opecd.watch.debounce import Hurried, settle_s
from opecd.watch.existing import Existing
from opecd.watch.findings import Findings
from opecd.watch.inspector import Inspector
from opecd.watch.problems import NoRoom
from opecd.watch.scanner import Scanner
from opecd.watch.space import Gauges
from opecd.watch.tracker import File, Tracker
from opecd.watch.volumes import Volumes

# Commit in batches, so that a long scan delays neither its first uploads nor new events.
FILES_A_COMMIT = 200
ROUND_S = 1.0
HURRY_MARGIN_S = 1.0
HURRY_S_MAX = 60.0


class Rounds:
    def __init__(self, store: Store, config: Config, on_commit: Callable[[], None]) -> None:
        self._store = store
        self._now_s = store.timeline.clock.uptime_s
        self._tracker = tracker = Tracker()
        self._gauges = Gauges(store)
        self._clean_at_s: dict[str, float] = {}
        self._hurry_until_s = -math.inf
        self.findings = Findings(store, config, on_commit)
        self.volumes = Volumes(config.state_dir)
        context = Context(store, self.findings, tracker, Existing(store), self.volumes)
        self.inspector = Inspector(context)
        self.changes = Changes(context, self.inspector)
        self._cleanup = Cleanup(store, self.findings.lifecycle, tracker.pending, self._has_left)
        self.scanner = Scanner(context, self.inspector, self.changes, self._cleanup)
        self.reconfigure(config)

    def reconfigure(self, config: Config) -> None:
        """What is known of open files is kept, so that a reload takes none of them early."""
        self.watches = {str(watch.path): watch for watch in config.watches}
        self.scanner.abandon()
        for file in list(self._tracker.pending):
            if not (file[0] in self.watches and wanted(self.watches[file[0]], file[1])):
                self._tracker.forget(file)

    def hear_of(self, source: Source) -> None:
        """Handle a source that the engine has sent, or could not find."""
        if watch := self.watches.get(source.folder):
            self.changes.to_clean.add(source.folder)
            if source.state is not SourceState.RETAINED:
                self._read_again(watch, source.path)

    def hurry(self, within_s: float) -> None:
        """Take each file that would be due within this time as soon as it has settled."""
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
        self.scanner.end_beginnings()
        if not self.inspector.waits_for_none:
            self.clean_up()
        to_uptime = self._store.timeline.to_uptime
        return min(
            -math.inf if self.scanner.is_scanning else math.inf,
            *(to_uptime(bundle.due_s) for bundle in self.inspector.bundles.open),
            *(file.state.look_at_s for file in pending.values()),
            *self._clean_at_s.values(),
            math.inf,
        )

    def clean_up(self, everywhere: bool = False) -> None:
        config, now_s = self.findings.config, self._now_s()
        self._clean_at_s |= dict.fromkeys(self.changes.to_clean, -math.inf)
        self._clean_at_s = {f: at_s for f, at_s in self._clean_at_s.items() if config.watch_at(f)}
        for watch in config.watches:
            if everywhere or self._clean_at_s.get(str(watch.path), math.inf) <= now_s:
                self._clean_at_s[str(watch.path)] = now_s + self._cleanup.run(watch, config)
                self._gauges.read(watch)
        self.changes.to_clean.clear()

    def finish(self) -> bool:
        """Before a stop: queue parts and bundles, and delete what is due. False if work remains."""
        self.findings.commit()
        for file in self.inspector.parts.uncut():
            self.inspector.parts.cut(file)
            self.findings.set_waiting(file, None)
        self.findings.commit()
        self._queue_bundles(math.inf)
        self.clean_up()
        return all(at_s > self._now_s() for at_s in self._clean_at_s.values())

    def problems(self) -> list[Problem]:
        """Thread-safe."""
        watches = self.watches
        return [
            *self.changes.errors.problems(watches),
            *self._tracker.problems(watches, self._now_s()),
            *(problem for folder in watches for problem in self._cleanup.problems(folder)),
            *(problem for watch in watches.values() for problem in self._gauges.problems(watch)),
        ]

    def gathering(self) -> list[str]:
        """Describe what will be queued and by when, soonest first. Thread-safe."""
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
        return [
            f"{what} is queued within {format_duration(max(at_s - self._now_s(), 1))}"
            for at_s, what in sorted(waits)
        ]

    def _look_at_some(self, give_up_s: float) -> bool:
        """Scan and inspect one commit's worth of files. Return whether there may be more to do."""
        pending, scanned = self._tracker.pending, self.scanner.is_scanning
        enough = len(pending) + FILES_A_COMMIT
        while self.scanner.is_scanning and len(pending) < enough and time.monotonic() < give_up_s:
            self.scanner.step()
        self.findings.commit()
        now_s = math.inf if self.inspector.waits_for_none else self._now_s()
        due = sorted(file for file in pending if pending[file].state.look_at_s <= now_s)
        for file in due[:FILES_A_COMMIT]:
            self._look(self.watches[file[0]], file)
            if time.monotonic() > give_up_s:
                break
        for reading in self.findings.readings:
            self._cleanup.retry(reading.source.folder, reading.source.id)
            self.changes.to_clean.add(reading.source.folder)
        self.findings.commit()
        return scanned or len(due) > FILES_A_COMMIT

    def _look(self, watch: Watch, file: File) -> None:
        try:
            self.inspector.look(watch, file)
            self.changes.errors.clear(file)
        except (OSError, NoRoom, ValueError) as error:
            if isinstance(error, OSError) and files.is_absence(error):
                self.changes.depart(watch, file[1])
            else:
                self._tracker.forget(file)
                self.changes.fail(watch, file[1], error)

    def _read_again(self, watch: Watch, path: str) -> None:
        if not files.is_absent(watch.path / path):
            self.changes.read_again(watch, path)
        # A running scan may still find it under another name.
        elif not self.scanner.is_scanning_all(watch):
            self.changes.depart(watch, path)

    def _has_left(self, source: Source, verdict: Deletion) -> None:
        if verdict is Deletion.DIFFERENT and source.folder in self.watches:
            self._read_again(self.watches[source.folder], source.path)
        else:
            # The next file with this name is a new one.
            self._tracker.forget((source.folder, source.path))

    def _queue_bundles(self, within_s: float) -> None:
        while bundle := self.inspector.bundles.take_due(self._store.timeline.now_s() + within_s):
            source = bundle.close()
            with self.findings.queueing():
                self.findings.queue(source, bundle.how)
