"""One look at a changed file: take it now, or say when to look again."""

import math
import os
from functools import partial

from opecd.config.model import Watch
from opecd.store.sources import Fingerprint, open_beneath, stamp
from opecd.store.store import Store
from opecd.store.watched import BUNDLE
from opecd.watch.changes import Changes
from opecd.watch.existing import Age, Existing
from opecd.watch.parts import Parts
from opecd.watch.pending import File, Pending, Tracker
from opecd.watch.rhythm import Rhythm, longest_hold_s, settle_s
from opecd.watch.rotation import Rotating
from opecd.watch.selection import is_recording
from opecd.watch.succession import Sighting
from opecd.watch.uptime import Uptime
from opecd.watch.versions import Versions
from opecd.watch.writers import Trace, Writer

# After a read that a write spoiled. It doubles, since each try may copy the whole file.
RETRY_S = 0.1
RETRY_S_MAX = 600.0
# A writer that closes the file between its writes is given this long to do so again.
CLOSE_WAIT_S = 3.0
# A file that has been changing for this long is recorded as such.
RECORD_AFTER_S = 2.0
# A wake that finds a closed picture or film keeps the device up for only this much quiet.
WAKE_SETTLE_S = 1.0


class Taker:
    def __init__(
        self,
        store: Store,
        changes: Changes,
        tracker: Tracker,
        existing: Existing,
        versions: Versions,
        parts: Parts,
    ) -> None:
        self._uptime = uptime = Uptime(store.timeline)
        self.recorded = {
            file: uptime.from_timeline(s)
            for file, s in store.watched.changing().items()
            if file[1] != BUNDLE
        }
        self._store = store
        self._now_s = uptime.now_s
        self._changes = changes
        self._tracker = tracker
        self._existing = existing
        self._versions = versions
        self._parts = parts

    def look(self, watch: Watch, path: str, pending: Pending) -> None:
        """Raises OSError if the file cannot be read, and ValueError if its name cannot be used."""
        file = (str(watch.path), path)
        self._changes.begin_file(*file)
        if file in self.recorded:
            pending.since_s = min(self.recorded[file], pending.since_s or math.inf)
        if watch.in_parts:
            self._look_at_log(watch, path, pending)
        else:
            descriptor = open_beneath(watch.path, path)
            try:
                self._look_at_file(watch, path, pending, descriptor)
            finally:
                os.close(descriptor)
        waiting_since_s = pending.since_s if file in self._tracker.pending else None
        if waiting_since_s is None or _may_wait_long(pending, waiting_since_s):
            self.record(file, waiting_since_s)

    def take_as_it_is(self, watch: Watch, path: str, pending: Pending) -> None:
        self._changes.begin_file(str(watch.path), path)
        with open(open_beneath(watch.path, path), "rb") as file:
            sighting = self._sight(watch, path, pending, file.fileno(), os.fstat(file.fileno()))
            self._versions.take(sighting._replace(at_rest=sighting.writer is not Writer.OPEN))

    def record(self, file: File, since_s: float | None) -> None:
        if self.recorded.get(file) != since_s:
            if since_s is None:
                del self.recorded[file]
            else:
                self.recorded[file] = since_s
            stored_s = None if since_s is None else self._uptime.to_timeline(since_s)
            self._changes.later(partial(self._store.watched.set_changing, *file, stored_s))

    def _look_at_file(self, watch: Watch, path: str, pending: Pending, descriptor: int) -> None:
        file, now_s, facts = (str(watch.path), path), self._now_s(), os.fstat(descriptor)
        if pending.stamp not in (None, stamp(facts)):
            self._tracker.changed(watch, path, now_s)
        pending.stamp = stamp(facts)
        sighting = self._sight(watch, path, pending, descriptor, facts)
        if sighting.reused:
            pending.rhythm = Rhythm(pending.rhythm.last_s, pending.rhythm.last_s)
        rhythm, pending.is_open = pending.rhythm, sighting.writer is Writer.OPEN
        settled_at_s, rests_at_s = rhythm.settled_at_s(watch), rhythm.rests_at_s(watch)
        if _is_ready_for_a_wake(sighting, pending):
            rests_at_s = min(rests_at_s, rhythm.last_s + WAKE_SETTLE_S)
        at_rest = not pending.is_open and now_s >= rests_at_s
        pending.version_at_s = math.inf if at_rest else self._version_at_s(sighting, pending)
        if not at_rest and now_s < pending.version_at_s:
            # An open file's close brings an event, unless it is closed on another machine.
            next_s = rests_at_s if not pending.is_open else settled_at_s
            pending.look_at_s = min(pending.version_at_s, next_s if next_s > now_s else math.inf)
            if facts.st_size and pending.glimpse is None:
                pending.glimpse = Fingerprint.of(descriptor)
        elif not self._versions.take(sighting._replace(at_rest=at_rest)):
            _try_again(pending, now_s)
        elif at_rest:
            self._tracker.taken(file)
        else:
            pending.since_s = pending.glimpse = pending.hurry_by_s = None
            pending.tries, pending.version_at_s = 0, math.inf
            pending.look_at_s = max(rests_at_s, now_s + settle_s(watch))

    def _sight(
        self, watch: Watch, path: str, pending: Pending, descriptor: int, facts: os.stat_result
    ) -> Sighting:
        trace = self._tracker.traces.setdefault((str(watch.path), path), Trace())
        needs_latest = pending.took_turns or (trace.written and not trace.created)
        latest = self._versions.latest(watch, path) if needs_latest else None
        if latest and trace.closed_bytes is None:
            trace.closed_bytes = latest.size_bytes
        writer = trace.verdict(descriptor, facts.st_size)
        if writer is Writer.UNSEEN and pending.rhythm.last_s < 0:
            writer = Writer.CLOSED  # no writer outlives a reboot
        glimpse = pending.glimpse
        return Sighting(
            watch,
            path,
            descriptor,
            facts,
            writer,
            self._now_s() if pending.since_s is None else pending.since_s,
            written=trace.written,
            only_grows=bool(
                glimpse
                and glimpse.size_bytes < facts.st_size
                and glimpse.seems_to_begin(descriptor)
            ),
            reused=bool(pending.took_turns and latest and not latest.seems_to_begin(descriptor)),
            backfill=pending.age is Age.BACKFILL,
            may_be_there=pending.unwitnessed
            and (
                pending.age is not Age.NEW or self._existing.predates_records(watch, facts.st_mtime)
            ),
        )

    def _version_at_s(self, file: Sighting, pending: Pending) -> float:
        """For a file that is not at rest."""
        watch, size_bytes, since_s = file.watch, file.facts.st_size, pending.since_s
        if since_s is None or (pending.is_open and not size_bytes):
            return math.inf
        longest_s = longest_hold_s(watch, size_bytes)
        # Most files that stay open are recordings, of which only the end result is wanted.
        stays_open = pending.is_open and self._tracker.traces[file.key].closed_s < since_s
        at_s = (
            since_s + longest_s
            if stays_open
            else pending.rhythm.version_at_s(watch, since_s, size_bytes)
        )
        if not file.reused:
            stranded_s = self._versions.succession.stranded_since_s(
                watch, file.path, file.descriptor
            )
            if stranded_s is not None:
                at_s = min(at_s, max(stranded_s + longest_s, since_s + settle_s(watch)))
        hurry_by_s = pending.hurry_by_s or -math.inf
        if at_s <= hurry_by_s and not (stays_open and math.isinf(hurry_by_s)):
            at_s = min(at_s, since_s + settle_s(watch))
        now_s = self._now_s()
        if pending.is_open and not stays_open and at_s <= now_s < at_s + CLOSE_WAIT_S:
            return now_s + RETRY_S
        return at_s

    def _look_at_log(self, watch: Watch, log: str, pending: Pending) -> None:
        file, now_s, rhythm = (str(watch.path), log), self._now_s(), pending.rhythm
        since_s = now_s if pending.since_s is None else pending.since_s
        try:
            waiting_bytes = self._parts.capture(watch, log, since_s, pending.age is Age.BACKFILL)
        except Rotating:
            _try_again(pending, now_s)
            return
        pending.tries = 0
        pending.version_at_s = rhythm.version_at_s(watch, since_s, waiting_bytes)
        pending.look_at_s = min(pending.version_at_s, rhythm.rests_at_s(watch))
        if not waiting_bytes or pending.look_at_s <= max(now_s, pending.hurry_by_s or now_s):
            self._parts.queue(watch, log)
            self._tracker.taken(file)


def _is_ready_for_a_wake(file: Sighting, pending: Pending) -> bool:
    found_closed = pending.unwitnessed and file.writer is Writer.CLOSED
    hurried = pending.hurry_by_s is not None and not file.watch.settle_is_set
    return hurried and found_closed and is_recording(file.path)


def _may_wait_long(pending: Pending, since_s: float) -> bool:
    """A file that is written in one go is not worth a write to the card."""
    busy = pending.rhythm.last_s - since_s > RECORD_AFTER_S
    return busy or pending.is_open or pending.rhythm.repeating or pending.hurry_by_s is not None


def _try_again(pending: Pending, now_s: float) -> None:
    pending.look_at_s = pending.not_before_s = now_s + min(
        RETRY_S * 2 ** min(pending.tries, 20), RETRY_S_MAX
    )
    pending.tries += 1
