"""Cancels and retries uploads, all or nothing. With no ids, every eligible upload is taken."""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

from opecd.client.listing import rows_named
from opecd.config.model import Config
from opecd.errors import OpecdError
from opecd.service import control
from opecd.store.events import Event, EventKind
from opecd.store.sources import SourceKind
from opecd.store.states import OWED, UNFINISHED, SourceState, State
from opecd.store.store import Store
from opecd.uploads.lifecycle import Lifecycle


class Cancelled(NamedTuple):
    files: int
    kept: int  # copies that stay in the spool
    only_copies: int  # kept copies whose original is gone, as after --move


class Retried(NamedTuple):
    files: int
    running: bool  # whether a daemon is running; if so, it has ended its back-offs too
    need_wifi: int = 0  # those that their own terms still keep off cellular


def cancel(store: Store, ids: Sequence[int] | None, discard: bool) -> Cancelled:
    from opecd.uploads.local_files import LocalFiles  # slow to load, and `add` does not need it

    lifecycle = Lifecycle(store)
    with store.transaction():
        if ids is None:
            rows = [
                row
                for row in store.queue.each(*UNFINISHED, State.CANCELLED)
                if row.state is not State.CANCELLED
                or (discard and row.source.state is SourceState.CANCELLED)
            ]
        else:
            rows = rows_named(store, ids)
        for row in rows:
            if row.state is State.DONE:
                raise OpecdError(f"upload {row.id} has already been sent")
            lifecycle.cancel(row, "cancelled by the user", f"cancelled {row.name}")
        # A file that another destination still waits for is neither kept aside nor discarded.
        sources = map(store.sources.get, dict.fromkeys(row.source.id for row in rows))
        cancelled = [s for s in sources if s and s.state is SourceState.CANCELLED]
        for source in cancelled if discard else ():
            lifecycle.release([source], watch_deletes=False)
    control.nudge(store.folder)
    for source in cancelled if discard else ():
        LocalFiles(store).remove_copies([source])
    kept = [source for source in cancelled if not (source.kind.is_watched or discard)]
    if only_copies := sum(source.kind is SourceKind.MOVED for source in kept):
        with suppress(OSError):  # we show the user each copy's path, so it must be a real file
            store.spool.turn_out_pockets()
    return Cancelled(len(rows), len(kept), only_copies)


def retry(
    store: Store,
    config: Config,
    ids: Sequence[int] | None,
    deadline_s: float | None,
    cellular: bool = False,
) -> Retried:
    from opecd.uploads.following import follow  # `add` does not need it
    from opecd.uploads.selection import watch_of

    retried, need_wifi, lifecycle = 0, 0, Lifecycle(store)
    with store.transaction():
        failed = store.queue.each(State.BLOCKED, State.DEFERRED, State.MISSING)
        for row in failed if ids is None else rows_named(store, ids):
            source = row.source
            if row.state is State.DONE:
                raise OpecdError(f"upload {row.id} has already been sent")
            if source.state not in (*OWED, SourceState.CANCELLED):
                raise OpecdError(f"the file of upload {row.id} is no longer held: add it again")
            if row.terms.destination not in source.destinations:
                raise OpecdError(
                    f"the watch of upload {row.id} no longer sends to {row.terms.destination}"
                )
            moved = lifecycle.retry(row)
            # Its watch may have changed while it was cancelled.
            if row.state is State.CANCELLED and (watch := watch_of(config, source)):
                follow(store, lifecycle, store.sources.get(source.id) or source, watch, True, False)
            if cellular:
                lifecycle.hasten(store.queue.get(row.id) or row, deadline_s or 0.0)
                retried += 1
                continue
            need_wifi += row.needs_wifi
            if deadline_s is not None:
                store.queue.set_deadline(row.id, store.timeline.mark(), deadline_s)
            if moved or deadline_s is not None:
                store.log.append(
                    Event(EventKind.RETRIED, f"queued {row.name} again", upload_id=row.id)
                )
                retried += 1
    return Retried(retried, control.nudge(store.folder, "retry"), need_wifi)
