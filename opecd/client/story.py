"""One file's story: its own events, and between them the reasons why it waited.

The log has rules by lane. A file's reasons come from applying them to the file as it then was.
"""

import math
import os
from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cache
from itertools import pairwise, takewhile
from typing import Any, NamedTuple

from opecd.client import model
from opecd.client.listing import NOT_RUNNING, Why, why_set_aside
from opecd.client.model import NoSuchUpload
from opecd.names import remote_name
from opecd.scheduler.waits import from_data, one_file, reason_for
from opecd.store.backlog import LONG_OVERDUE_S
from opecd.store.events import Entry, Event, EventKind, Moment
from opecd.store.queue import BUCKETS_A_WINDOW
from opecd.store.store import Store
from opecd.store.uploads import State, Upload
from opecd.store.wait_log import Revision, Ruling, Standing, WaitLog

# A reason that passed sooner was only the moment that the scheduler took to look.
BRIEF_S = 1.0
_STATE_AFTER = {
    EventKind.STARTED: State.SENDING,
    EventKind.CANCELLED: State.CANCELLED,
    EventKind.DONE: State.DONE,
}


class Phase(NamedTuple):
    """A stretch in which the file itself did not change."""

    start_s: float
    after_event: float
    state: State
    standing: Standing
    sent_bytes: int = 0
    note: str | None = None


class Wait(NamedTuple):
    start_s: float
    end_s: float  # infinite while it lasts
    after_event: float
    why: Why


def uploads_called(store: Store, text: str) -> list[int]:
    """By id; or else by name, by the name's last parts, or by the path of a watched file."""
    digits = text.removeprefix("#")
    if digits.isascii() and digits.isdigit() and len(digits) < 19:
        number = int(digits)
        if store.queue.get(number) or any(store.log.entries(upload_id=number)):
            return [number]
    rows = store.queue.where(
        """:name IN (name, iif(state = 'done', note, NULL))
        OR substr(name, -length(:name) - 1) = '/' || :name
        OR CAST(folder || '/' || path AS BLOB) = :path ORDER BY uploads.id""",
        {"name": _as_stored(text), "path": os.fsencode(os.path.realpath(text))},
    )
    if not rows:
        raise NoSuchUpload(f'no upload has the id or name "{text}" (opecd queue --all)')
    return [row.id for row in rows]


def _as_stored(text: str) -> str:
    try:
        return remote_name(text)
    except ValueError:
        return text.encode(errors="backslashreplace").decode()


def logged_reason(store: Store, upload_id: int) -> Why | None:
    """Why the log says that it waits now; None if it is being sent, or is finished."""
    row = store.queue.get(upload_id)
    assert row
    log, now_s = WaitLog(store), store.timeline.now_s()
    phase = _phases(store, row, list(store.log.entries(upload_id=upload_id)))[-1]
    rulings = log.rulings(phase.standing.lane, now_s, now_s)
    return _why(phase, rulings[-1] if rulings else None, now_s)


def with_last_reasons(store: Store, uploads: Iterable[model.Upload]) -> Iterator[model.Upload]:
    """A device that wakes to send is stopped most of the time, which says little by itself."""
    log = WaitLog(store)
    rules_of = cache(lambda lane: from_data(log.last_rules(lane) or ()))
    for upload in uploads:
        row = store.queue.get(upload.id) if upload.reason_code == NOT_RUNNING[0] else None
        if row and row.state is State.QUEUED and (waits := rules_of(row.lane)):
            reason = reason_for(
                waits, one_file(row.unsent_bytes, row.bucket_s, row.bucket_window_s)
            )
            yield replace(upload, reason=f"{NOT_RUNNING[1]}; by its last decision: {reason.value}")
        else:
            yield upload


def story(store: Store, upload_id: int, running: bool) -> list[Entry]:
    events = list(store.log.entries(upload_id=upload_id))
    row = store.queue.get(upload_id)
    if row is None:
        return events
    now, phases = store.log.now(), _phases(store, row, events)
    dates = [Moment(phases[0].start_s, row.added_wall_s), *(Moment(*e[1:3]) for e in events)]
    waits = _joined(_waits(WaitLog(store), phases, dates, None if running else now))
    dates.sort()
    decisions = _decisions(
        store, phases[0].start_s, row.changed_s if row.state.finished else math.inf
    )

    def wall_s(time_s: float) -> float:
        near = dates[max(bisect_right(dates, time_s, key=lambda date: date.time_s) - 1, 0)]
        return near.wall_s + time_s - near.time_s

    told: list[tuple[float, Entry]] = [(entry.id, entry) for entry in events]
    for wait in waits:
        code, reason = wait.why
        latest = bisect_right(decisions, wait.start_s + BRIEF_S, key=lambda entry: entry.time_s)
        general = decisions[latest - 1].event.details if latest else {}
        details = {
            "action": "wait",
            "reason": reason,
            "reason_code": code,
            # The scores are this file's only if the whole queue waited for the same reason.
            "options": general["options"] if general.get("reason_code") == code else [],
            "lasted_s": round(min(wait.end_s, now.time_s) - wait.start_s, 1),
            "until": None if wait.end_s == math.inf else round(wall_s(wait.end_s), 3),
        }
        event = Event(EventKind.DECISION, f"wait: {reason}", upload_id=upload_id, details=details)
        told.append((_place(wait, events), Entry(0, wait.start_s, wall_s(wait.start_s), event)))
    told += _reasons_to_send(events, decisions)
    return [entry for _, entry in sorted(told, key=lambda pair: pair[0])]


def _place(wait: Wait, events: Sequence[Entry]) -> float:
    """After the events that came before it, and those that tell how it came about."""
    before = [
        entry.id
        for entry in events
        if entry.id <= wait.after_event
        or entry.time_s < wait.start_s
        or (entry.time_s < wait.start_s + BRIEF_S and entry.event.kind not in _STATE_AFTER)
    ]
    return max(before, default=0) + 0.25


def _reasons_to_send(
    events: Sequence[Entry], decisions: Sequence[Entry]
) -> Iterator[tuple[float, Entry]]:
    for before, entry in zip([None, *events], events, strict=False):
        if entry.event.kind is not EventKind.STARTED or (
            before and before.event.kind is EventKind.STARTED
        ):
            continue
        latest = bisect_right(decisions, entry.id, key=lambda decision: decision.id)
        if latest and (decision := decisions[latest - 1].event).link == entry.event.link:
            details: dict[str, Any] = {
                key: decision.details[key] for key in ("action", "reason", "reason_code", "options")
            }
            event = decision._replace(upload_id=entry.event.upload_id, details=details)
            yield entry.id - 0.25, entry._replace(id=0, event=event)


def _decisions(store: Store, from_s: float, to_s: float) -> list[Entry]:
    return list(
        takewhile(lambda entry: entry.time_s <= to_s, store.log.decisions(from_s - BRIEF_S))
    )


def _phases(store: Store, row: Upload, events: Sequence[Entry]) -> list[Phase]:
    revisions = WaitLog(store).revisions(row.id)
    present = Standing(row.lane, row.size_bytes, row.due_s, row.bucket_s, row.bucket_window_s)
    first, *later = [*(revision.before for revision in revisions), present]
    phases = [Phase(_added_s(store, row, events), 0, State.QUEUED, first)]
    if not revisions and not row.state.finished:  # they are pruned, or older than this format
        state = State.QUEUED if row.state is State.SENDING else row.state
        phases = [Phase(phases[0].start_s, 0, state, first, row.sent_bytes, row.note)]
    phases += map(_revised, revisions, later)
    phases += [
        Phase(entry.time_s, entry.id - 0.5, _STATE_AFTER[entry.event.kind], present)
        for entry in events
        if entry.event.kind in _STATE_AFTER
    ]
    phases.sort(key=lambda phase: phase.after_event)
    if row.state.finished and not phases[-1].state.finished:
        phases.append(Phase(row.changed_s, math.inf, row.state, present))
    return phases


def _revised(revision: Revision, standing: Standing) -> Phase:
    time_s, after_event, state, note, sent_bytes, _ = revision
    return Phase(time_s, after_event, state, standing, sent_bytes, note)


def _added_s(store: Store, row: Upload, events: Sequence[Entry]) -> float:
    if events and events[0].event.kind is EventKind.ADDED:
        return events[0].time_s
    now = store.log.now()
    return min(row.added_wall_s + now.time_s - now.wall_s, row.changed_s)


def _waits(
    log: WaitLog, phases: Sequence[Phase], dates: list[Moment], stopped_by: Moment | None
) -> Iterator[Wait]:
    """It adds to `dates` what the calendar said at each ruling."""
    for phase, end_s in zip(phases, [*(p.start_s for p in phases[1:]), math.inf], strict=True):
        rulings = log.rulings(phase.standing.lane, phase.start_s, end_s)
        dates += [ruling.at for ruling in rulings if ruling.at.time_s > phase.start_s]
        if stopped_by and end_s == math.inf and (not rulings or rulings[-1].rules is not None):
            rulings.append(Ruling(stopped_by, None))
        starts = [phase.start_s, *(max(ruling.at.time_s, phase.start_s) for ruling in rulings)]
        for ruling, from_s, to_s in zip(
            [None, *rulings], starts, [*starts[1:], end_s], strict=True
        ):
            if to_s >= from_s and (why := _why(phase, ruling, from_s)):
                yield Wait(from_s, to_s, phase.after_event, why)


def _why(phase: Phase, ruling: Ruling | None, time_s: float) -> Why | None:
    if phase.state is State.SENDING or phase.state.finished:
        return None
    running = ruling is None or ruling.rules is not None
    if why := why_set_aside(phase.state, phase.note, running):
        return why
    if ruling is None or not running:
        return ruling and NOT_RUNNING
    _, size_bytes, due_s, bucket_s, window_s = phase.standing
    if bucket_s == LONG_OVERDUE_S and time_s < due_s:  # it was merged with the overdue only later
        bucket_s = due_s - window_s / BUCKETS_A_WINDOW
    file = one_file(size_bytes - phase.sent_bytes, bucket_s, window_s)
    reason = reason_for(from_data(ruling.rules), file)
    return reason.code, reason.value


def _joined(waits: Iterator[Wait]) -> list[Wait]:
    """Neighbours with one reason become one wait, and the brief ones go."""

    def join(parts: Iterable[Wait]) -> list[Wait]:
        joined: list[Wait] = []
        for wait in parts:
            last = joined[-1] if joined else None
            if last and last.why == wait.why and last.after_event == wait.after_event:
                joined[-1] = last._replace(end_s=wait.end_s)
            else:
                joined.append(wait)
        return joined

    whole = join(waits)
    # When a power cut hides how long a reason held, it still was the reason.
    cut_short = {a for a, b in pairwise(whole) if b.why == NOT_RUNNING}
    return join(w for w in whole if w.end_s - w.start_s >= BRIEF_S or w in cut_short)
