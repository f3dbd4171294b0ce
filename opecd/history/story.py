"""One file's story: its own events, and between them the reasons why it waited or went."""

import math
from bisect import bisect_right
from collections.abc import Iterator, Mapping, Sequence
from itertools import takewhile
from typing import Any

from opecd.history.past_waits import BRIEF_S, STATE_AFTER, Past, Wait
from opecd.model.reasons import AFTER_A_FAILURE
from opecd.store.events import Entry, Event, EventKind
from opecd.store.states import State
from opecd.store.store import Store
from opecd.store.uploads import UploadRow

# These files wait because of a failure that may have been another file's.

_FAILURE_CODES = {reason.code for reason in AFTER_A_FAILURE}

# An entry, with a number that sorts it among the ids of the file's own.
Placed = tuple[float, Entry]


def story(store: Store, upload_id: int, running: bool) -> list[Entry]:
    row = store.queue.get(upload_id)
    if row is None:
        return list(store.log.entries(upload_id=upload_id))
    past, end_s = Past(store, row), row.changed_s if row.state.finished else math.inf
    decisions = store.log.decisions(past.added.time_s - BRIEF_S)
    in_its_life = list(takewhile(lambda entry: entry.time_s <= end_s, decisions))
    placed = [
        *((entry.id, entry) for entry in past.events),
        *_reasons_to_wait(store, row, past, running, in_its_life),
        *_reasons_to_send(past.events, in_its_life),
    ]
    if row.state.finished and not any(
        STATE_AFTER.get(e.event.kind) is row.state for e in past.events
    ):
        placed.append(_ending(row, past))
    return [entry for _, entry in sorted(placed, key=lambda pair: pair[0])]


def _ending(row: UploadRow, past: Past) -> Placed:
    """Build the final entry from the queue, for a bundled file or one whose entries were pruned."""
    event = Event(EventKind.CANCELLED, f"{row.name}: {row.note}", upload_id=row.id)
    if row.state is State.DONE:
        where = "as" if row.source.bundle is None else "in"
        event = Event(
            EventKind.DONE, f"sent {row.name}, stored {where} {row.note}", upload_id=row.id
        )
    wall_s = past.added.wall_s + row.changed_s - past.added.time_s
    later = (entry.id for entry in past.events if entry.event.kind is EventKind.DELETED)
    return min(later, default=math.inf) - 0.1, Entry(0, row.changed_s, wall_s, event)


def _reasons_to_wait(
    store: Store, row: UploadRow, past: Past, running: bool, decisions: Sequence[Entry]
) -> Iterator[Placed]:
    waits, moments, now_s = past.waits(running), past.moments(), store.timeline.now_s()
    failures = []
    if any(wait.why[0] in _FAILURE_CODES for wait in waits):
        failed = store.log.entries(kind=EventKind.FAILED)
        failures = [
            e for e in failed if e.event.details.get("destination") == row.terms.destination
        ]

    def wall_s(time_s: float) -> float:
        near = moments[max(bisect_right(moments, (time_s, math.inf)) - 1, 0)]
        return near.wall_s + time_s - near.time_s

    for wait in waits:
        code, reason = wait.why
        general, failure = _latest(decisions, wait.start_s), _latest(failures, wait.start_s)
        if failure and code in _FAILURE_CODES:
            reason += f"; the last failure at its destination: {failure['reason']}"
        # The scores are this file's only if the whole queue waited for the same reason.
        scored = general if general.get("reason_code") == code else {}
        details = {
            "action": "wait",
            "reason": reason,
            "reason_code": code,
            "options": scored.get("options", []),
            "weights": scored.get("weights"),
            "lasted_s": round(min(wait.end_s, now_s) - wait.start_s, 1),
            "until": None if wait.end_s == math.inf else round(wall_s(wait.end_s), 3),
        }
        event = Event(EventKind.DECISION, f"wait: {reason}", upload_id=row.id, details=details)
        yield _place(wait, past.events), Entry(0, wait.start_s, wall_s(wait.start_s), event)


def _latest(entries: Sequence[Entry], time_s: float) -> Mapping[str, Any]:
    before = bisect_right(entries, time_s + BRIEF_S, key=lambda entry: entry.time_s)
    return entries[before - 1].event.details if before else {}


def _place(wait: Wait, events: Sequence[Entry]) -> float:
    """Sort a wait after the events that preceded or caused it."""
    before = (
        entry.id
        for entry in events
        if entry.time_s < wait.start_s + (0 if entry.event.kind in STATE_AFTER else BRIEF_S)
    )
    return max((wait.after_event, *before)) + 0.25


def _reasons_to_send(events: Sequence[Entry], decisions: Sequence[Entry]) -> Iterator[Placed]:
    sending = False
    for entry in events:
        was_sending, sending = sending, entry.event.kind is EventKind.STARTED
        before = bisect_right(decisions, entry.id, key=lambda decision: decision.id)
        decision = decisions[before - 1].event if before else None
        if sending and not was_sending and decision and decision.link == entry.event.link:
            # The decision's totals are not this file's, so they are left out.
            keys = ("action", "reason", "reason_code", "options", "weights", "plan")
            details = {key: decision.details.get(key) for key in keys}
            event = decision._replace(upload_id=entry.event.upload_id, details=details)
            yield entry.id - 0.25, entry._replace(id=0, event=event)
