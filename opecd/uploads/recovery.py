"""Bringing the state folder back to order after a kill, a power cut or a damaged file."""

import errno
import logging
import os
from contextlib import suppress
from itertools import count
from pathlib import Path

from opecd.config.model import Config
from opecd.model.time import Clock
from opecd.policy.accounts import Accounts
from opecd.state_folder import StateFolder
from opecd.store.database import Database, StoreDamaged, StoreUnwritable
from opecd.store.ledger import LEDGER_RESERVE_BYTES, Ledger
from opecd.store.reserve import OLD_BALLAST_FILE, Reserve, give_up_some_room
from opecd.store.salvage import check_rows, pad, salvage
from opecd.store.spool import batch_order
from opecd.store.store import LEDGER_FILE, QUEUE_FILE, Store
from opecd.uploads.lifecycle import Lifecycle
from opecd.uploads.repair import Repair

_REBUILT = f"{QUEUE_FILE}.rebuilt"

log = logging.getLogger(__name__)


def open_checked(config: Config, clock: Clock) -> Store:
    """For the holder of the daemon's lock. A damaged queue is set aside and rebuilt."""
    folder = config.state_dir
    try:
        store = _open_with_room(folder, clock)
        try:
            store.database.check()
            check_rows(store.database)
        except StoreDamaged:
            store.database.close()
            raise
        return store
    except StoreDamaged:
        fate = _rebuild(config, clock)
    log.error("the queue was damaged and has been rebuilt; %s", fate)
    return _open_with_room(folder, clock)


def keep_room(store: Store, ledger: Ledger) -> None:
    """For the daemon: from now on, keep room to record uploads on a full disk."""
    store.state.remove(OLD_BALLAST_FILE)
    store.keep_reserve()
    for reserve in filter(None, (store.reserve, Reserve(ledger.database, LEDGER_RESERVE_BYTES))):
        with suppress(StoreUnwritable):
            reserve.establish()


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


def sweep_spool(store: Store, thorough: bool = False) -> int:
    """Remove what a killed `add` half wrote, and queue what it finished.

    Returns how many batches it looked at, which is none while somebody is adding.
    `thorough` also looks into the batches that the queue knows a part of.
    """
    batches: list[str] = []
    with suppress(BlockingIOError), store.spool.sweeping():
        for batch in (batches := sorted(store.spool.batches(), key=batch_order)):
            if (is_known := store.sources.any_in(batch)) and not thorough:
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
            elif not is_known:
                store.spool.remove_batch(batch)
    return len(batches)


def _open_with_room(folder: Path, clock: Clock) -> Store:
    while True:
        try:
            return Store.open(folder, clock)
        except StoreUnwritable:
            if not give_up_some_room(folder / QUEUE_FILE):
                raise


def _rebuild(config: Config, clock: Clock) -> str:
    """Replace the queue by what can be saved of it. Says what became of the damaged file."""
    state = StateFolder(config.state_dir)
    path = state.path / QUEUE_FILE
    database, is_whole, orphans = salvage(path)
    with Store(config.state_dir, database, clock) as store:
        if not is_whole:
            with store.transaction():
                Repair(store, config, orphans).run()
            sweep_spool(store, thorough=True)
            _set_aside_unknown_copies(store)
        try:
            state.replace(_REBUILT, database.as_bytes(), 0o660)
        except OSError as error:
            if error.errno != errno.ENOSPC:
                raise
            _overwrite(state, database)
            return "the disk had no room to keep the damaged file"
    kept = _set_aside(path)
    state.rename(_REBUILT, QUEUE_FILE)
    state.flush()
    return f"the damaged file is kept as {kept}"


def _overwrite(state: StateFolder, database: Database) -> None:
    """Put the database in the very blocks of the damaged one, which keeps its reserve too."""
    for name in (f".{_REBUILT}.new", f"{QUEUE_FILE}-wal", f"{QUEUE_FILE}-shm"):
        state.remove(name)
    with open(state.open(QUEUE_FILE, os.O_WRONLY), "wb") as file:
        pad(database, os.fstat(file.fileno()).st_size)
        file.write(database.as_bytes())
        file.truncate()
        os.fsync(file.fileno())


def _set_aside_unknown_copies(store: Store) -> None:
    """Nothing says where these were to go, so they count as lost, though they are kept."""
    aside = store.state / "unknown-copies"
    with suppress(OSError), store.transaction():
        for token in store.copies.set_aside(store.sources.needing_copies, aside):
            Lifecycle(store).lose_unqueued(
                str(aside.path), token, "a damaged queue lost its record"
            )


def _set_aside(path: Path) -> Path:
    state = StateFolder(path.parent)
    kept = next(name for n in count(1) if not state.facts(name := f"{path.name}.damaged-{n}"))
    # Move the WAL first: SQLite would discard it if it lay beside a new database.
    for suffix in ("-wal", "-shm", ""):
        with suppress(FileNotFoundError):
            state.rename(path.name + suffix, kept + suffix)
    state.flush()
    return path.with_name(kept)
