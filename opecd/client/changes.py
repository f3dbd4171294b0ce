"""Cancelling and retrying. Each is all or nothing. With no ids, each takes all that it can."""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

from opecd.client.listing import rows_named
from opecd.config.model import Config
from opecd.errors import OpecdError
from opecd.store.events import Event, EventKind
from opecd.store.store import Store
from opecd.store.uploads import UNFINISHED, Move, State
from opecd.system import control


class Cancelled(NamedTuple):
    files: int
    kept: int  # copies that stay in the spool
    only_copies: int  # those of them that the user does not have


class Retried(NamedTuple):
    files: int
    running: bool  # whether there was a daemon, whose backoffs have ended too


def cancel(store: Store, config: Config, ids: Sequence[int] | None, discard: bool) -> Cancelled:
    from opecd.daemon.housekeeping import mark_released
    from opecd.watch.local_files import LocalFiles

    with store.transaction():
        if ids is None:
            rows = [
                row
                for row in store.queue.each(*UNFINISHED, State.CANCELLED)
                if row.state is not State.CANCELLED or (discard and row.holds_source)
            ]
        else:
            rows = rows_named(store, ids)
        for row in rows:
            if row.state is State.DONE:
                raise OpecdError(f"upload {row.id} has already been sent")
            if store.queue.move(row.id, Move.CANCEL, note="cancelled by the user", refusals=0):
                store.log.append(
                    Event(EventKind.CANCELLED, f"cancelled {row.name}", upload_id=row.id)
                )
            if discard and row.holds_source:
                mark_released(store, row, config)
    control.nudge(store.folder)
    for row in rows if discard else ():
        LocalFiles(store).release(row, config)
    kept = [row.origin for row in rows if row.origin.spooled and not discard]
    if any(origin.only_copy for origin in kept):
        with suppress(OSError):  # the user is given its path, so it must be a file of its own
            store.spool.turn_out_pockets()
    return Cancelled(len(rows), len(kept), sum(origin.only_copy for origin in kept))


def retry(store: Store, ids: Sequence[int] | None, deadline_s: float | None) -> Retried:
    retried = 0
    with store.transaction():
        failed = store.queue.each(State.BLOCKED, State.DEFERRED, State.MISSING)
        for row in failed if ids is None else rows_named(store, ids):
            if row.state is State.DONE:
                raise OpecdError(f"upload {row.id} has already been sent")
            if not row.holds_source:
                raise OpecdError(f"the file of upload {row.id} is no longer held: add it again")
            if deadline_s is not None:
                store.queue.set_deadline(row.id, deadline_s)
            moved = store.queue.move(row.id, Move.RETRY, failures=0, refusals=0, note=None)
            if moved or deadline_s is not None:
                store.log.append(
                    Event(EventKind.RETRIED, f"queued {row.name} again", upload_id=row.id)
                )
                retried += 1
    return Retried(retried, control.nudge(store.folder, "retry"))
