"""Uploads as users see them: the store's rows, with the daemon's reasons if it is running."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from opecd.client.model import NoSuchUpload, Upload
from opecd.history.waiting import NOT_RUNNING, Why, last_reason, lateness_s, why_set_aside
from opecd.model.reasons import Reason
from opecd.service import control
from opecd.store.sources import SourceKind
from opecd.store.states import ACTIVE, NEEDS_COPY, State
from opecd.store.store import Store
from opecd.store.uploads import UploadRow

IN_LINE: Why = Reason.IN_LINE.code, Reason.IN_LINE.value
JUST_ADDED: Why = "added", "just added"
# The most uploads that the daemon explains in one answer.
PAGE_ROWS = 500


def rows_named(store: Store, ids: Iterable[int]) -> list[UploadRow]:
    rows = {upload_id: store.queue.get(upload_id) for upload_id in ids}
    if unknown := [str(upload_id) for upload_id, row in rows.items() if row is None]:
        raise NoSuchUpload(f"no upload has the id {', '.join(unknown)} (opecd queue --all)")
    return list(filter(None, rows.values()))


def explained(
    store: Store, rows: Sequence[UploadRow], timeout_s: float = control.TIMEOUT_S
) -> list[Upload]:
    """Describe up to PAGE_ROWS uploads, asking the daemon why each unfinished one waits."""
    unfinished = [row.id for row in rows if not row.state.finished]
    live = control.call(store.folder, "explain", timeout_s, ids=unfinished) if unfinished else {}
    if live is None:
        return [described(store, row, NOT_RUNNING) for row in rows]
    # The daemon leaves out uploads whose state changed after we read them, so read those again.
    fresh = {
        r.id: store.queue.get(r.id) for r in rows if r.state in ACTIVE and str(r.id) not in live
    }
    return [described(store, fresh.get(r.id) or r, IN_LINE, live.get(str(r.id), {})) for r in rows]


def described(store: Store, row: UploadRow, idle: Why, live: Mapping[str, Any] = {}) -> Upload:
    """Build an `Upload` from its row and from `live`, which is what the daemon said about it.

    `idle` is the reason to give for a queued upload if the daemon gave none.
    """
    ahead_s = store.timeline.clock.wall_s() - store.timeline.now_s()
    code, reason = _why(store, row, idle)
    done = row.state is State.DONE
    arrival = store.log.last_arrival(row.id) if done else None
    return Upload(
        id=row.id,
        name=row.name,
        destination=row.terms.destination,
        # Trust "sending" only from the daemon: a killed daemon leaves that state in the store.
        state=live.get("state", "queued" if row.state is State.SENDING else row.state.shown),
        size_bytes=row.size_bytes,
        sent_bytes=live.get("sent_bytes", row.sent_bytes),
        reason=live.get("reason", reason),
        reason_code=live.get("reason_code", code),
        priority=row.terms.priority,
        wifi_only=row.terms.wifi_only,
        added_at=round(row.added_wall_s, 3),
        due_at=None if math.isinf(row.due_s) else round(row.due_s + ahead_s, 3),
        stored_as=row.note if done else None,
        done_at=round(arrival.wall_s if arrival else row.changed_s + ahead_s, 3) if done else None,
        refused=live.get("refused", False),
        siblings=_siblings(store, row),
        link=arrival.event.link if arrival else None,
        late_s=lateness_s(row) if done else None,
    )


def _siblings(store: Store, row: UploadRow) -> list[int]:
    others = store.queue.of(row.source) if len(row.source.destinations) > 1 else ()
    return [other.id for other in others if other.id != row.id]


def _why(store: Store, row: UploadRow, idle: Why) -> Why:
    if row.state is State.DONE:
        return "done", f"stored as {row.note}"
    if (
        row.source.kind is SourceKind.MOVED
        and row.state is State.CANCELLED
        and row.source.state in NEEDS_COPY
    ):
        copy = store.spool.root / row.source.folder
        advice = "opecd retry, or cancel --discard"
        # A small copy has no file of its own.
        place = copy.path / row.source.path if copy.facts(row.source.path) else "kept in the spool"
        return "cancelled", f"{row.note}; its only copy is {place} ({advice})"
    if row.state is State.CANCELLED:
        return "cancelled", row.note or row.state.value
    last_try = f"; the last try ended: {row.note}" if row.note else ""
    return why_set_aside(row.state, row.reason, row.note, idle != NOT_RUNNING) or (
        idle[0],
        idle[1] + last_try,
    )


def with_last_reasons(store: Store, uploads: Iterable[Upload]) -> Iterator[Upload]:
    """Add the last known reason to uploads that wait because the daemon is not running.

    A device that only wakes to send is stopped most of the time, so "not running" says little.
    """
    for upload in uploads:
        row = store.queue.get(upload.id) if upload.reason_code == NOT_RUNNING[0] else None
        yield replace(upload, reason=upload.reason + last_reason(store, row)) if row else upload
