"""One round of work on a watched folder: scan, inspect what is due, queue, and delete.

This has no thread and never waits. The caller reports events and calls `work`, which says when to
call again. So a dry run and the soak test drive it just as the watcher does.
"""

import math
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from opecd import files
from opecd.config.model import Config, Tree
from opecd.model.problems import Problem
from opecd.steps import Steps
from opecd.store.sources import Source
from opecd.store.states import SourceState
from opecd.store.store import Store
from opecd.text import count
from opecd.units import format_duration
from opecd.uploads.deletion import Deletion
from opecd.watch.changes import Changes
from opecd.watch.cleanup import Cleanup
from opecd.watch.context import Context
from opecd.watch.debounce import Hurried, settle_s
from opecd.watch.inspector import Inspector
from opecd.watch.looks import Looks
from opecd.watch.problems import NoRoom, missing
from opecd.watch.scanner import Scanner
from opecd.watch.space import Gauge

# Commit in batches, so that a long scan delays neither its first uploads nor new events.
FILES_A_COMMIT = 200
# Scanning with inspecting, a long read, and deleting each get this long in a round.
TURN_S = 0.5
HURRY_MARGIN_S = 1.0
HURRY_S_MAX = 60.0


class Rounds:
    def __init__(
        self, store: Store, config: Config, tree: Tree, on_commit: Callable[[], None]
    ) -> None:
        self.context = context = Context(store, config, tree, on_commit)
        self.inspector = Inspector(context)
        self._looks = Looks(context.tracker)
        self.changes = Changes(context, self.inspector, self._looks)
        self._cleanup = Cleanup(context, self._has_left)
        self.scanner = Scanner(context, self.inspector, self.changes, self._cleanup)
        self._store = store
        self._now_s = context.now_s
        self._tracker = context.tracker
        self._findings = context.findings
        self._bundles = self.inspector.taker.bundles
        self._gauges: dict[Path, Gauge] = {}
        self._clean_at_s = math.inf
        self._hurry_until_s = -math.inf

    @property
    def is_busy(self) -> bool:
        """Whether a scan or a long read is unfinished."""
        return self.scanner.is_scanning or bool(self._looks.paths())

    def reconfigure(self, tree: Tree) -> None:
        """What is known of open files is kept, so that a reload takes none of them early."""
        self.scanner.abandon()
        self._cleanup.abandon()
        if tree != self.context.tree:
            self._looks.abandon()
        self.context.tree = tree
        for path in [path for path in self._tracker.pending if not self.context.is_wanted(path)]:
            self._tracker.forget(path)

    def hear_of(self, source: Source) -> None:
        """Handle a source that the engine has sent, or could not find."""
        self.changes.needs_cleaning = True
        if source.state is not SourceState.RETAINED:
            self._read_again(source.path)

    def hurry(self, within_s: float) -> None:
        """Take each file that would be due within this time as soon as it has settled."""
        now_s = self._now_s()
        settled_s = max(map(settle_s, self.context.tree.watches)) + HURRY_MARGIN_S
        for path in self._tracker.pending:
            self.context.step(path, Hurried(now_s + within_s))
        self._hurry_until_s = now_s + min(settled_s, HURRY_S_MAX)

    def is_hurrying(self) -> bool:
        return self._now_s() < self._hurry_until_s and any(
            state.hurry_by_s is not None
            and state.look_at_s <= self._hurry_until_s
            and not state.is_open
            for state in (pending.state for pending in self._tracker.pending.values())
        )

    def work(self, bundles_within_s: float = 0.0) -> float:
        """Do what is due, and say when more will be. All writes to the store happen from here."""
        self.context.forget_room()
        self.inspector.parts.forget_listing()
        self._findings.commit()
        self._looks.go_on(_turn())
        self._commit_readings()
        is_time_up = _turn()
        while self._look_at_some(is_time_up) and not is_time_up():
            self._queue_bundles(0.0)
        self._queue_bundles(bundles_within_s)
        self.scanner.end_beginning()
        if not self.context.is_dry_run:
            self.clean_up()
        to_uptime = self._store.timeline.to_uptime
        return min(
            -math.inf if self.is_busy else math.inf,
            self._clean_at_s,
            *(to_uptime(bundle.due_s) for bundle in self._bundles.open),
            *(pending.state.look_at_s for pending in self._tracker.pending.values()),
        )

    def clean_up(self, in_any_case: bool = False) -> None:
        if in_any_case or self.changes.needs_cleaning or self._clean_at_s <= self._now_s():
            wait_s = self._cleanup.run(_turn())
            self._clean_at_s, self.changes.needs_cleaning = self._now_s() + wait_s, False
            for watch in self.context.tree.one_watch_a_folder:
                if watch.path not in self._gauges:
                    self._gauges[watch.path] = Gauge(self._store, str(watch.path))
                self._gauges[watch.path].read(watch)

    def finish(self) -> bool:
        """Before a stop: queue parts and bundles, and delete what is due. False if work remains."""
        self._looks.abandon()
        self._findings.commit()
        for log in self.inspector.parts.uncut():
            self.inspector.parts.cut(log)
            self._findings.set_waiting(log, None)
        self._findings.commit()
        self._queue_bundles(math.inf)
        self.clean_up()
        return self._clean_at_s > self._now_s()

    def close(self) -> None:
        """Let go of unfinished work. Whatever it had copied is read again after a start."""
        self._looks.abandon()
        self._cleanup.abandon()

    def problems(self, can_hang: bool) -> list[Problem]:
        """Thread-safe."""
        tree = self.context.tree
        problems = [
            *self.changes.errors.problems(),
            *self.changes.skipped.problems(tree),
            *self._tracker.problems(tree, self._now_s()),
            *self._cleanup.problems(),
        ]
        for watch in tree.one_watch_a_folder:
            if gauge := self._gauges.get(watch.path):
                problems += gauge.problems(watch, can_hang)
            if watch.subfolder and not can_hang and files.is_absent(tree.path / watch.subfolder):
                problems.append(missing(str(watch.path)))
        return problems

    def unqueued(self) -> list[str]:
        """The files that have not settled or could not be read, and such folders. Thread-safe."""
        # A file is among the readings before it stops being pending, so this order misses none.
        pending = self._tracker.pending.copy()
        read = (reading.source.path for reading in self._findings.new.readings.copy())
        to_come = (*self._tracker.begun.copy(), *self.changes.skipped.awaited.copy())
        return [*pending, *read, *to_come, *self.changes.errors.paths()]

    def has_newer_version(self, path: str) -> bool:
        """Whether the file has changes that are not queued yet. Thread-safe."""
        pending = self._tracker.pending.get(path)
        if pending and pending.state.since_s is not None:
            return True
        return any(reading.source.path == path for reading in self._findings.new.readings.copy())

    def gathering(self) -> Iterator[tuple[float, str]]:
        """What will be queued, each with the uptime by which it will be. Thread-safe."""
        folder, now_s = self.context.folder, self._now_s()

        def within(at_s: float) -> str:
            return f"is queued within {format_duration(max(at_s - now_s, 1))}"

        for path in self._looks.paths():
            yield now_s, f"{folder}/{path} is being read, and is then queued"
        for bundle in self._bundles.open.copy():
            at_s = self._store.timeline.to_uptime(bundle.due_s)
            yield at_s, f"a bundle of {count(bundle.members, 'file')} in {folder} {within(at_s)}"
        versions = (
            (p.state.version_at_s, path) for path, p in self._tracker.pending.copy().items()
        )
        if changing := [(at_s, path) for at_s, path in versions if at_s < math.inf]:
            at_s, path = min(changing)
            more = f" (and {len(changing) - 1} more)" * (len(changing) > 1)
            yield at_s, f"{folder}/{path}{more} is still changing; a version {within(at_s)}"

    def _look_at_some(self, is_time_up: Callable[[], bool]) -> bool:
        """Scan and inspect one commit's worth of files. Return whether there may be more to do."""
        pending, scanned = self._tracker.pending, self.scanner.is_scanning
        enough = len(pending) + FILES_A_COMMIT
        while self.scanner.is_scanning and len(pending) < enough and not is_time_up():
            self.scanner.step()
        self._findings.commit()
        now_s = math.inf if self.context.is_dry_run else self._now_s()
        size_of, begun = self.inspector.unread_bytes, 0
        for path in sorted(path for path in pending if pending[path].state.look_at_s <= now_s):
            if self._looks.admits(path, size_of):
                self._looks.begin(path, self._look(path), size_of, is_time_up)
                begun += 1
                if begun == FILES_A_COMMIT or is_time_up():
                    break
        self._commit_readings()
        return scanned or begun == FILES_A_COMMIT

    def _commit_readings(self) -> None:
        for reading in self._findings.new.readings:
            self._cleanup.retry(reading.source.id)
            self.changes.needs_cleaning = True
        self._findings.commit()

    def _look(self, path: str) -> Steps[None]:
        try:
            yield from self.inspector.look(path)
            self.changes.errors.clear(path)
            self.changes.skipped.clear(path)
        except (OSError, NoRoom, ValueError) as error:
            if isinstance(error, OSError) and files.is_absence(error):
                self.changes.depart(path)
            else:
                self.changes.fail(path, error)  # first, so that a marker never overlooks it
                self._tracker.forget(path)

    def _read_again(self, path: str) -> None:
        if not files.is_absent(self.context.root / path):
            self.changes.read_again(path)
        # A running scan may still find it under another name.
        elif not self.scanner.is_scanning_all:
            self.changes.depart(path)

    def _has_left(self, source: Source, verdict: Deletion) -> None:
        if verdict is Deletion.DIFFERENT:
            self._read_again(source.path)
        else:
            self._tracker.forget(source.path)  # the next file with this name is a new one

    def _queue_bundles(self, within_s: float) -> None:
        while bundle := self._bundles.take_due(self._store.timeline.now_s() + within_s):
            source = bundle.close()
            with self._findings.queueing():
                self._findings.queue(source, bundle.how)


def _turn() -> Callable[[], bool]:
    """Begin a turn. The result tells whether its time is up."""
    end_s = time.monotonic() + TURN_S
    return lambda: time.monotonic() > end_s
