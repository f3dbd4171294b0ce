"""Following uploads to their end."""

import time
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, suppress
from typing import NamedTuple

from opecd.client.listing import IN_LINE, described, explained, rows_named
from opecd.client.model import Upload, UploadFailed, WaitTimeout
from opecd.errors import OpecdError
from opecd.store.states import State
from opecd.store.store import Store
from opecd.store.uploads import UploadRow

POLL_S_MIN, POLL_S_MAX = 0.02, 1.0
# Ask for reasons less often, because that wakes the daemon and a wait for WiFi can last hours.
ASK_S_MIN, ASK_S_MAX = 0.1, 3.0
ANSWER_WAIT_S = 1.0
# Uploads added together are sent in order, so it is enough to poll the first unfinished ones.
FOLLOWED_MAX = 200

UNANSWERED = IN_LINE[0], "the daemon is too busy to say why"


class Progress(NamedTuple):
    sent_bytes: int
    total_bytes: int
    leading: Upload | None  # the one being sent, or else the first that waits


def wait_for(
    borrow: Callable[[], AbstractContextManager[Store]],
    ids: Sequence[int],
    timeout_s: float,
    on_progress: Callable[[Progress], None] | None,
) -> list[Upload]:
    end_s = time.monotonic() + timeout_s
    with borrow() as store:
        total_bytes = sum(row.size_bytes for row in rows_named(store, ids))
    waiting, ended, ended_bytes = list(dict.fromkeys(ids)), {}, 0
    shortest_s, longest_s = (ASK_S_MIN, ASK_S_MAX) if on_progress else (POLL_S_MIN, POLL_S_MAX)
    pause_s = shortest_s / 2
    while waiting:
        timed_out = time.monotonic() >= end_s
        with borrow() as store:
            rows = rows_named(store, waiting[:FOLLOWED_MAX])
            uploads = _poll(store, rows, ask=timed_out or on_progress is not None)
        going = [upload for upload in uploads if upload.pending]
        for upload in uploads:
            if not upload.pending:
                ended[upload.id] = upload
                ended_bytes += upload.sent_bytes
        waiting[:FOLLOWED_MAX] = [upload.id for upload in going]
        leading = min(going, key=lambda upload: upload.state != "sending", default=None)
        if on_progress:
            sent_bytes = ended_bytes + sum(upload.sent_bytes for upload in going)
            on_progress(Progress(sent_bytes, total_bytes, leading))
        if leading and timed_out:
            raise WaitTimeout(leading)
        if 2 * len(going) > len(uploads):
            moving = len(going) < len(uploads) or any(row.state is State.SENDING for row in rows)
            pause_s = ASK_S_MIN if moving else min(2 * pause_s, longest_s)
            time.sleep(max(min(pause_s, end_s - time.monotonic()), 0))
    if failed := [upload for upload in ended.values() if upload.state != "done"]:
        raise UploadFailed(failed)
    return [ended[upload_id] for upload_id in ids]


def _poll(store: Store, rows: Sequence[UploadRow], ask: bool) -> list[Upload]:
    """Describe the uploads, with the daemon's reasons if `ask`. A slow daemon is no error."""
    if ask:
        with suppress(OpecdError):
            return explained(store, rows, ANSWER_WAIT_S)
    return [described(store, row, UNANSWERED) for row in rows]
