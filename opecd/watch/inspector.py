"""Inspecting a changed file: report its state to the debouncer, and act on the answer."""

import math
import os
from collections.abc import Callable
from contextlib import suppress

from opecd import files
from opecd.steps import Steps
from opecd.store.fingerprints import Fingerprint, stamp
from opecd.store.sources import Source, SourceKind
from opecd.store.states import WAITING
from opecd.store.tokens import new_token
from opecd.uploads.selection import facts_of, is_off_limits, is_recording, open_watched
from opecd.watch.context import Context
from opecd.watch.debounce import Action, Changed, Found, Looked, Read, Sign
from opecd.watch.logs.parts import Parts
from opecd.watch.logs.rotation import Rotating
from opecd.watch.taker import ReadyFile, Taker
from opecd.watch.tracker import Pending

# Save a file's wait in the store only after it has changed for this long. A file that is written in
# one go is not worth a write to the card.
RECORD_AFTER_S = 2.0


class Inspector:
    def __init__(self, context: Context) -> None:
        self.taker = Taker(context)
        self.parts = Parts(context)
        self.is_rushed = False  # the folder's recordings are erased before they settle
        self.has_free_link: Callable[[], bool] = lambda: False
        self._context = context
        self._store = context.store
        self._findings = context.findings

    def unread_bytes(self, path: str) -> int:
        """About how much a look at the file may have to read."""
        size_bytes, pending = 0, self._context.tracker.pending[path]
        with suppress(OSError):
            size_bytes = (pending.stamp or stamp(facts_of(self._context.tree, path)))[0]
        return size_bytes - (self.parts.read_bytes(path) if self._context.is_log(path) else 0)

    def look(self, path: str) -> Steps[None]:
        """Raises OSError, NoRoom, and ValueError if no destination could take the file's name."""
        context, timeline = self._context, self._store.timeline
        pending = context.tracker.pending[path]
        if (recorded_s := self._findings.waits.get(path)) is not None:
            since_s = min(timeline.to_uptime(recorded_s), pending.state.since_s or math.inf)
            pending.state = pending.state._replace(since_s=since_s)
        if context.is_log(path) and not is_off_limits(context.watch_of(path), path):
            read = yield from self._look_at_log(path, pending)
        else:
            with files.closing(open_watched(context.tree, path)) as descriptor:
                read = yield from self._look_at_file(path, pending, descriptor)
        if read:
            context.step(path, read)
        self._record_wait(path, pending, read)

    def _record_wait(self, path: str, pending: Pending, read: Read | None) -> None:
        state = pending.state
        if read is Read.WHOLE or state.since_s is None:
            self._findings.set_waiting(path, None)
        elif (
            state.is_open
            or state.repeating
            or state.hurry_by_s
            or state.last_s - state.since_s > RECORD_AFTER_S
        ):
            self._findings.set_waiting(path, self._store.timeline.from_uptime(state.since_s))

    def _look_at_log(self, path: str, pending: Pending) -> Steps[Read | None]:
        if pending.is_old and self._context.watch_of(path).existing == "skip":
            self.parts.skip(path)
        try:
            if log := self.parts.rotated_log(path):
                return self._hand_over(path, log, pending)
            size_bytes = yield from self.parts.capture(
                path, self._since_s(pending), pending.is_old, pending.looks_back
            )
        except Rotating:
            return Read.SPOILED
        pending.looks_back = False
        action = self._context.step(path, Looked(False, size_bytes))
        if action is Action.WAIT and not self._context.is_dry_run:
            return None
        self.parts.cut(path)
        pending.state = pending.state._replace(at_rest=True)
        return Read.WHOLE

    def _hand_over(self, path: str, log: str, pending: Pending) -> Read:
        """The file is a generation of the log, so its lines are read as that log's."""
        self.parts.cut(path)
        if log not in self._context.tracker.pending:
            self._context.step(log, Found(0.0))
        pending.state = pending.state._replace(at_rest=True)
        return Read.WHOLE

    def _look_at_file(self, path: str, pending: Pending, descriptor: int) -> Steps[Read | None]:
        context = self._context
        facts, is_open = os.fstat(descriptor), files.open_for_writing(descriptor)
        if pending.stamp not in (None, stamp(facts)):  # it has changed, and sent no event
            context.step(path, Changed(Sign.TOUCHED))
        pending.stamp = stamp(facts)
        known = self._store.sources.at(context.folder, path)
        latest = known[-1].fingerprint if known else None
        goes_on = latest is not None and latest.seems_to_begin(descriptor)
        early = pending.early_fingerprint
        grows = bool(
            early and early.size_bytes < facts.st_size and early.seems_to_begin(descriptor)
        )
        is_replaced = latest is not None and not goes_on and known[-1].tables is None
        look = Looked(
            is_open,
            facts.st_size,
            is_recording(path),
            reused=pending.took_turns and is_replaced,
            rushed=self.is_rushed,
            keeps_up=is_replaced and not grows and self._replaces_for_free(path),
            stranded_s=math.inf if goes_on else self._stranded_s(known),
        )
        action = context.step(path, look)
        if context.is_dry_run:
            action, pending.state = Action.TAKE, pending.state._replace(at_rest=True)
        if action is Action.WAIT:
            if facts.st_size and early is None:
                pending.early_fingerprint = Fingerprint.of(descriptor)
            return None
        new = self._new_source(path, pending, descriptor, facts, first=not known)
        if not (pending.state.is_open or (new.fingerprint and new.fingerprint.untouched(facts))):
            return Read.SPOILED
        reading = yield from self.taker.take(
            ReadyFile(new, descriptor, known, pending.state.written, action is Action.COPY, grows)
        )
        if reading is None:
            return Read.SPOILED
        self._findings.new.readings.append(reading._replace(reused=look.reused))
        pending.early_fingerprint = None
        return Read.WHOLE

    def _new_source(
        self, path: str, pending: Pending, descriptor: int, facts: os.stat_result, first: bool
    ) -> Source:
        context, version = self._context, Fingerprint.of(descriptor)
        watch = context.watch_of(path)
        older_than_records = pending.is_old or context.existing.predates_records(
            watch, facts.st_mtime
        )
        return Source(
            new_token(),
            SourceKind.FILE,
            context.folder,
            path,
            version.size_bytes,
            version.modified_wall_s,
            version,
            context.volume_of(path, facts),
            was_open=pending.state.is_open,
            is_old=pending.is_old,
            may_be_there=first and older_than_records and not pending.state.witnessed,
            since_s=self._since_s(pending),
        )

    def _since_s(self, pending: Pending) -> float:
        since_s = pending.state.since_s
        return self._store.timeline.from_uptime(
            self._context.now_s() if since_s is None else since_s
        )

    def _stranded_s(self, known: list[Source]) -> float:
        """Since when a queued version has waited, if the file no longer holds its content."""
        if not known or known[-1].state not in WAITING or self._store.copies.has(known[-1].token):
            return math.inf
        waits = (
            u.since_s
            for u in self._store.queue.of(known[-1])
            if not u.state.finished and u.due_s < math.inf
        )
        return self._store.timeline.to_uptime(min(waits, default=math.inf))

    def _replaces_for_free(self, path: str) -> bool:
        overwriting = self._findings.config.overwriting(self._context.watch_of(path))
        return all(overwriting) and self.has_free_link()
