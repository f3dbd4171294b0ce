"""Inspecting a changed file: report its state to the debouncer, and act on the answer."""

import math
import os
from collections.abc import Callable

from opecd import files
from opecd.config.model import Watch
from opecd.store.fingerprints import Fingerprint, stamp
from opecd.store.sources import Source, SourceKind, new_token
from opecd.store.states import WAITING, SourceState
from opecd.uploads.selection import is_off_limits, is_recording, name_of, open_watched
from opecd.uploads.versions import Reading
from opecd.watch.bundles import Bundles
from opecd.watch.context import Context
from opecd.watch.debounce import Action, Changed, Looked, Read, Sign
from opecd.watch.identify import identify
from opecd.watch.parts import Parts
from opecd.watch.rotation import Rotating
from opecd.watch.tracker import File, Pending

# Save a file's wait in the store only after it has changed for this long. A file that is written in
# one go is not worth a write to the card.
RECORD_AFTER_S = 2.0


class Inspector:
    def __init__(self, context: Context) -> None:
        self.bundles = Bundles(context.store)
        self.parts = Parts(context.store, context.findings)
        self.rushed: set[str] = set()  # folders whose recordings are erased before they settle
        self.has_free_link: Callable[[], bool] = lambda: False
        self.waits_for_none = False  # in a dry run, take every file at once
        self._store = context.store
        self._findings = context.findings
        self._tracker = context.tracker
        self._existing = context.existing
        self._volumes = context.volumes
        self._now_s = context.store.timeline.clock.uptime_s

    def look(self, watch: Watch, file: File) -> None:
        """Raises OSError, NoRoom, and ValueError if no destination could take the file's name."""
        pending, timeline = self._tracker.pending[file], self._store.timeline
        if (recorded_s := self._findings.waiting_since_s(file)) is not None:
            since_s = min(timeline.to_uptime(recorded_s), pending.state.since_s or math.inf)
            pending.state = pending.state._replace(since_s=since_s)
        if watch.in_parts and not is_off_limits(watch, file[1]):
            read = self._look_at_log(watch, file, pending)
        else:
            descriptor = open_watched(watch, file[1])
            try:
                read = self._look_at_file(watch, file, pending, descriptor)
            finally:
                os.close(descriptor)
        if read:
            self._tracker.step(watch, file, read, self._now_s())
        state = pending.state
        if read is Read.WHOLE or state.since_s is None:
            self._findings.set_waiting(file, None)
        elif (
            state.is_open
            or state.repeating
            or state.hurry_by_s
            or state.last_s - state.since_s > RECORD_AFTER_S
        ):
            self._findings.set_waiting(file, timeline.from_uptime(state.since_s))

    def _look_at_log(self, watch: Watch, file: File, pending: Pending) -> Read | None:
        if pending.is_old and watch.existing == "skip":
            self.parts.skip(watch, file[1])
        try:
            since_s = self._since_s(pending)
            size_bytes = self.parts.capture(
                watch, file[1], since_s, pending.is_old, pending.looks_back
            )
        except Rotating:
            return Read.SPOILED
        pending.looks_back = False
        action = self._tracker.step(watch, file, Looked(False, size_bytes), self._now_s())
        if action is Action.WAIT and not self.waits_for_none:
            return None
        self.parts.cut(file)
        pending.state = pending.state._replace(at_rest=True)
        return Read.WHOLE

    def _look_at_file(
        self, watch: Watch, file: File, pending: Pending, descriptor: int
    ) -> Read | None:
        facts, is_open = os.fstat(descriptor), files.open_for_writing(descriptor)
        if pending.stamp not in (None, stamp(facts)):
            self._tracker.step(watch, file, Changed(Sign.TOUCHED), self._now_s())
        pending.stamp = stamp(facts)
        known = self._store.sources.at(*file)
        latest = known[-1].fingerprint if known else None
        goes_on = latest is not None and latest.seems_to_begin(descriptor)
        early = pending.early_fingerprint
        grows = bool(
            early and early.size_bytes < facts.st_size and early.seems_to_begin(descriptor)
        )
        look = Looked(
            is_open,
            facts.st_size,
            is_recording(file[1]),
            reused=pending.took_turns and latest is not None and not goes_on,
            rushed=file[0] in self.rushed,
            keeps_up=latest is not None
            and not (grows or goes_on)
            and self._replaces_for_free(watch),
            stranded_s=math.inf if goes_on else self._stranded_s(known),
        )
        action = self._tracker.step(watch, file, look, self._now_s())
        if self.waits_for_none:
            action, pending.state = Action.TAKE, pending.state._replace(at_rest=True)
        if action is Action.WAIT:
            if facts.st_size and early is None:
                pending.early_fingerprint = Fingerprint.of(descriptor)
            return None
        new = self._new_source(watch, file, pending, descriptor, facts, first=not known)
        if not (pending.state.is_open or (new.fingerprint and new.fingerprint.untouched(facts))):
            return Read.SPOILED
        reading = self._read(watch, pending, descriptor, new, known, action is Action.COPY, grows)
        if reading is None:
            return Read.SPOILED
        self._findings.readings.append(reading._replace(reused=look.reused))
        pending.early_fingerprint = None
        return Read.WHOLE

    def _read(
        self,
        watch: Watch,
        pending: Pending,
        descriptor: int,
        new: Source,
        known: list[Source],
        changing: bool,
        grows: bool,
    ) -> Reading | None:
        if new.is_old and watch.existing == "skip" and not known:
            return Reading(new._replace(state=SourceState.SKIPPED))
        name_of(watch, new.path, new.modified_wall_s)
        if watch.existing != "skip":
            known = [source for source in known if source.state is not SourceState.SKIPPED]
        packs = not changing and self.bundles.suits(watch, new.size_bytes)
        lasts = grows and new.fingerprint is not None and new.fingerprint.sampled
        fits = (packs or changing) and new.size_bytes <= self._store.room_bytes(
            self._findings.config
        )
        draft = self._store.copies.draft(new.token) if changing and fits and not lasts else None
        try:
            if self.waits_for_none and not known:  # a dry run must not read a whole card
                reading: Reading | None = Reading(new)
            else:
                reading = identify(
                    self._store, descriptor, new, known, pending.state.written, changing, draft
                )
        finally:
            if draft:
                draft.discard()
        if reading and not reading.source.id and packs and fits:
            member = self.bundles.pack(watch, reading.source, descriptor)
            return member and Reading(member)
        return reading

    def _new_source(
        self,
        watch: Watch,
        file: File,
        pending: Pending,
        descriptor: int,
        facts: os.stat_result,
        first: bool,
    ) -> Source:
        version = Fingerprint.of(descriptor)
        older_than_records = pending.is_old or self._existing.predates_records(
            watch, facts.st_mtime
        )
        return Source(
            new_token(),
            SourceKind.FILE,
            *file,
            version.size_bytes,
            version.modified_wall_s,
            version,
            self._volumes.of(watch.path, file[1], facts),
            was_open=pending.state.is_open,
            is_old=pending.is_old,
            may_be_there=first and older_than_records and not pending.state.witnessed,
            since_s=self._since_s(pending),
        )

    def _since_s(self, pending: Pending) -> float:
        since_s = pending.state.since_s
        return self._store.timeline.from_uptime(self._now_s() if since_s is None else since_s)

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

    def _replaces_for_free(self, watch: Watch) -> bool:
        destinations = self._findings.config.destinations
        overwrites = all(
            name in destinations and destinations[name].overwrite for name in watch.destinations
        )
        return overwrites and self.has_free_link()
