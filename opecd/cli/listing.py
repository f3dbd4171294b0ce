"""Uploads as users see them: the store's rows, with the daemon's reasons if it is running."""

import math
from collections.abc import Sequence
from typing import Any

from opecd.policy.reasons import Reason
from opecd.store.store import Store
from opecd.store.uploads import ACTIVE, State, Upload
from opecd.system import control

Row = dict[str, Any]


def rows_for(store: Store, uploads: Sequence[Upload]) -> list[Row]:
    """Takes up to a thousand uploads."""
    unfinished = [upload.id for upload in uploads if not upload.state.finished]
    live = control.call(store.folder, "explain", ids=unfinished) if unfinished else {}
    if live is not None:
        # The daemon is silent on what has moved on since we read it.
        stale = [u for u in uploads if u.state in ACTIVE and str(u.id) not in live]
        fresh = {upload.id: store.queue.get(upload.id) or upload for upload in stale}
        uploads = [fresh.get(upload.id, upload) for upload in uploads]
    idle = Reason.NOT_RUNNING if live is None else Reason.IN_LINE
    now_s, wall_s = store.timeline.now_s(), store.timeline.clock.wall_s()
    return [
        {
            "id": upload.id,
            "name": upload.name,
            "destination": upload.terms.destination,
            # Only the daemon can say "sending": the store may be as a kill left it.
            "state": State.QUEUED.value if upload.state is State.SENDING else upload.state.shown,
            "size_bytes": upload.size_bytes,
            "sent_bytes": upload.sent_bytes,
            "reason": _reason(upload, idle, store),
            "priority": upload.terms.priority,
            "wifi_only": upload.terms.wifi_only,
            "added_at": round(upload.added_wall_s, 3),
            "due_at": None if math.isinf(upload.due_s) else round(wall_s + upload.due_s - now_s, 3),
            **(live or {}).get(str(upload.id), {}),
        }
        for upload in uploads
    ]


def _reason(upload: Upload, idle: Reason, store: Store) -> str:
    match upload.state:
        case State.DONE:
            return f"stored as {upload.note}"
        case State.CANCELLED if upload.origin.only_copy and upload.holds_source:
            copy = store.spool.root / upload.origin.folder / upload.origin.path
            return f"{upload.note}; its only copy is {copy} (opecd retry, or cancel --discard)"
        case State.CANCELLED:
            return upload.note or upload.state.value
        case State.BLOCKED:
            return f"{upload.note} (opecd retry)"
        case State.MISSING:
            return Reason.FILE_MISSING.value
        case State.DEFERRED if idle is not Reason.NOT_RUNNING:
            return f"{Reason.RETRY_LATER.value}: {upload.note}"
        case _:
            return idle.value + (f"; the last try ended: {upload.note}" if upload.note else "")
