"""Bringing the state folder back to order after a kill, a power cut or a damaged file."""

import logging
from contextlib import suppress
from itertools import count
from pathlib import Path

from opecd.model.time import Clock
from opecd.policy.accounts import Accounts
from opecd.state_folder import StateFolder
from opecd.store import salvage
from opecd.store.database import StoreDamaged, StoreUnwritable
from opecd.store.ledger import Ledger
from opecd.store.salvage import NONSENSE
from opecd.store.sources import SourceKind
from opecd.store.states import SourceState, State
from opecd.store.store import LEDGER_FILE, QUEUE_FILE, Store, drop_ballast
from opecd.store.uploads import NewFile, UploadRow
from opecd.uploads.lifecycle import Lifecycle

log = logging.getLogger(__name__)


def open_checked(folder: Path, clock: Clock) -> Store:
    """For the holder of the daemon's lock. A damaged queue is set aside and rebuilt."""
    try:
        store = _open_with_room(folder, clock)
        try:
            store.database.check()
        except StoreDamaged:
            store.database.close()
            raise
        return store
    except StoreDamaged:
        kept = _set_aside(folder / QUEUE_FILE)
    store = Store.open(folder, clock)
    sweep_spool(store)
    _salvage(kept, store)
    log.error("the queue was damaged; it is kept as %s, and the spool was queued again", kept)
    return store


def open_ledger(folder: Path, now_s: float) -> Ledger:
    """If the ledger is damaged, nobody knows what was used, so the cap counts as spent."""
    path = folder / LEDGER_FILE
    try:
        ledger = Ledger.open(path)
        try:
            ledger.load(now_s)
        except StoreDamaged:
            ledger.database.close()
            raise
        return ledger
    except StoreDamaged:
        kept = _set_aside(path)
    ledger = Ledger.open(path)
    ledger.settle(Accounts(now_s, usage_lost=True))
    log.error(
        "the ledger was damaged and is kept as %s. The data cap counts as spent until it resets; "
        "raise cellular.cap to go on sooner",
        kept,
    )
    return ledger


def sweep_spool(store: Store) -> int:
    """Remove what a killed `add` half wrote, and queue what it finished.

    Returns how many batches it looked at, which is none while somebody is adding.
    """
    batches: list[str] = []
    with suppress(BlockingIOError), store.spool.sweeping():
        for batch in (batches := store.spool.batches()):
            if store.sources.any_in(batch):
                continue
            try:
                present = store.spool.read(batch)
            except ValueError as error:
                log.warning("cannot read the spool batch %s, so it is left alone: %s", batch, error)
                continue
            known = store.sources.ever_in(batch) if present else set()
            if unknown := [new for new in present or () if new.source.token not in known]:
                with store.transaction():
                    Lifecycle(store).add(unknown, "recovered")
            else:
                store.spool.remove_batch(batch)
    return len(batches)


def _open_with_room(folder: Path, clock: Clock) -> Store:
    try:
        return Store.open(folder, clock)
    except StoreUnwritable:
        drop_ballast(folder)
        return Store.open(folder, clock)


def _set_aside(path: Path) -> Path:
    state = StateFolder(path.parent)
    kept = next(name for n in count(1) if not state.facts(name := f"{path.name}.damaged-{n}"))
    # Move the WAL first: SQLite would discard it if it lay beside a new database.
    for suffix in ("-wal", "-shm", ""):
        with suppress(FileNotFoundError):
            state.rename(path.name + suffix, kept + suffix)
    state.flush()
    return path.with_name(kept)


def _salvage(damaged: Path, store: Store) -> None:
    """Copy what is still readable, so that less is sent twice and a pause holds."""
    lifecycle = Lifecycle(store)
    with store.transaction():
        for source in salvage.remembered_sources(damaged):
            with suppress(*NONSENSE):
                lifecycle.remember(source)
        salvage.copy_settings(damaged, store)
        _salvage_uploads(damaged, store, lifecycle)
    store.copies.set_aside(store.sources.needing_copies, store.state / f"{damaged.name}-snapshots")


def _salvage_uploads(damaged: Path, store: Store, lifecycle: Lifecycle) -> None:
    """Recover progress, and parts of logs, which may be the only copy. "Done" is not trusted."""
    recovered = {upload.token: upload for upload in store.queue.each()}
    parts: dict[str, list[UploadRow]] = {}
    for old in salvage.uploads(damaged):
        with suppress(*NONSENSE):
            if old.source.kind is SourceKind.PART and not old.state.finished:
                parts.setdefault(old.source.token, []).append(old)
            elif new := recovered.get(old.token):
                sent_bytes = min(max(int(old.sent_bytes), 0), new.size_bytes)
                store.queue.save_progress(new.id, sent_bytes, old.resume)
                if old.state is State.CANCELLED:
                    lifecycle.cancel(new, "cancelled before the queue was damaged")
    for uploads in parts.values():
        source = uploads[0].source._replace(state=SourceState.QUEUED, since_s=None)
        with suppress(*NONSENSE):
            lifecycle.add(
                [NewFile(source, uploads[0].name, [u.terms for u in uploads])], "recovered"
            )
