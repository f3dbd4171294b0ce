"""Why one file waited: its lane's logged rules, applied to the file as it then was."""

import math
from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

from opecd.history.waiting import NOT_RUNNING, Why, why_set_aside
from opecd.model.lanes import one_file
from opecd.model.reasons import Reason
from opecd.scheduler.waits import from_data, reason_for
from opecd.store.backlog import LONG_OVERDUE_S
from opecd.store.events import Entry, EventKind, Moment
from opecd.store.queue import BUCKETS_A_WINDOW
from opecd.store.states import State
from opecd.store.store import Store
from opecd.store.uploads import UploadRow
from opecd.store.wait_log import Position, Ruling, WaitLog

# A shorter wait is not shown: it is only the time that the scheduler took to react.
BRIEF_S = 0.25
STATE_AFTER = {
    EventKind.STARTED: State.SENDING,
    EventKind.CANCELLED: State.CANCELLED,
    EventKind.DONE: State.DONE,
}


class Phase(NamedTuple):
    """A stretch in which the file itself did not change."""

    start_s: float
    after_event: int  # the id of the file's latest event, which orders phases with equal times
    state: State
    position: Position
    sent_bytes: int = 0
    note: str | None = None
    reason: Reason | None = None


class Wait(NamedTuple):
    start_s: float
    end_s: float  # infinite while it lasts
    after_event: int
    why: Why


class Past:
    def __init__(self, store: Store, row: UploadRow) -> None:
        self.events = list(store.log.entries(upload_id=row.id))
        self._log, self._now, self._row = WaitLog(store), store.log.now(), row
        self._phases = self._find_phases()
        self.added = Moment(self._phases[0].start_s, row.added_wall_s)

    def waits(self, running: bool) -> list[Wait]:
        whole = _joined(self._stretches(running))
        # Keep a wait that ended with the daemon: a power cut may hide how long it really lasted.
        cut_short = {a for a, b in pairwise(whole) if b.why == NOT_RUNNING}
        return _joined(w for w in whole if w.end_s - w.start_s >= BRIEF_S or w in cut_short)

    def moments(self) -> list[Moment]:
        """Pairs of timeline and wall-clock time in the file's life, across reboots and clock
        changes.
        """
        rulings = self._log.rulings(self._row.lane, self.added.time_s, math.inf)
        own = (Moment(entry.time_s, entry.wall_s) for entry in self.events)
        later = (ruling.at for ruling in rulings if ruling.at > self.added)
        return sorted((self.added, *own, *later))

    def _find_phases(self) -> list[Phase]:
        row, events, revisions = self._row, self.events, self._log.revisions(self._row.id)
        present = Position(row.lane, row.size_bytes, row.due_s, row.bucket_s, row.bucket_window_s)
        first, *later = [*(revision.before for revision in revisions), present]
        added_s = min(row.added_wall_s + self._now.time_s - self._now.wall_s, row.changed_s)
        opening = Phase(added_s, 0, State.QUEUED, first)
        if events and events[0].event.kind is EventKind.ADDED:
            opening = opening._replace(start_s=events[0].time_s, after_event=events[0].id)
        phases = [opening]
        phases += [
            Phase(entry.time_s, entry.id, STATE_AFTER[entry.event.kind], present)
            for entry in events
            if entry.event.kind in STATE_AFTER
        ]
        phases += [
            Phase(
                r.time_s,
                _last_id(events, r.after_event),
                r.state,
                now,
                r.sent_bytes,
                r.note,
                r.reason,
            )
            for r, now in zip(revisions, later, strict=True)
        ]
        phases.sort(key=lambda phase: phase.after_event)
        last = phases[-1]
        changed = (last.state, last.sent_bytes) != (row.state, row.sent_bytes)
        if changed and row.state is not State.SENDING:
            # The entries that led to this state were pruned, or predate this format.
            since_s = max(row.changed_s, last.start_s)
            phases.append(
                Phase(
                    since_s,
                    last.after_event,
                    row.state,
                    present,
                    row.sent_bytes,
                    row.note,
                    row.reason,
                )
            )
        return phases

    def _stretches(self, running: bool) -> Iterator[Wait]:
        ends_s = [*(phase.start_s for phase in self._phases[1:]), math.inf]
        for phase, end_s in zip(self._phases, ends_s, strict=True):
            rulings = self._log.rulings(phase.position.lane, phase.start_s, end_s)
            # The daemon may have been killed before it logged a stop.
            if not running and end_s == math.inf:
                rulings.append(Ruling(self._now, None))
            times_s = [phase.start_s, *(max(r.at.time_s, phase.start_s) for r in rulings), end_s]
            for ruling, (from_s, to_s) in zip([None, *rulings], pairwise(times_s), strict=True):
                if to_s >= from_s and (why := _why(phase, ruling, from_s)):
                    yield Wait(from_s, to_s, phase.after_event, why)


def _last_id(events: Sequence[Entry], up_to: int) -> int:
    before = bisect_right(events, up_to, key=lambda entry: entry.id)
    return events[before - 1].id if before else 0


def _why(phase: Phase, ruling: Ruling | None, time_s: float) -> Why | None:
    """The reason to wait in this phase. `ruling` is None if the lane's rules were pruned."""
    stopped = ruling is not None and ruling.rules is None
    if phase.state.finished:
        return None
    if why := why_set_aside(phase.state, phase.reason, phase.note, running=not stopped):
        return why
    if stopped:
        return NOT_RUNNING
    if ruling is None or phase.state is State.SENDING:
        return None
    _, size_bytes, due_s, bucket_s, window_s = phase.position
    if bucket_s == LONG_OVERDUE_S and time_s < due_s:  # it was merged with the overdue only later
        bucket_s = due_s - window_s / BUCKETS_A_WINDOW
    file = one_file(size_bytes - phase.sent_bytes, bucket_s, window_s)
    reason = reason_for(from_data(ruling.rules), file)
    return reason.code, reason.for_plan(ruling.section)


def _joined(waits: Iterable[Wait]) -> list[Wait]:
    joined: list[Wait] = []
    for wait in waits:
        if joined and (joined[-1].why, joined[-1].after_event) == (wait.why, wait.after_event):
            joined[-1] = joined[-1]._replace(end_s=wait.end_s)
        else:
            joined.append(wait)
    return joined
