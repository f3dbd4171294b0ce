"""Bringing the state folder back to order after a kill, a power cut or a damaged file."""

import json
import logging
import math
import os
import sqlite3
from collections.abc import Iterator
from contextlib import closing, suppress
from itertools import count
from pathlib import Path
from typing import Any

from opecd.device.model import Clock
from opecd.policy.accounts import Accounts
from opecd.store import files
from opecd.store.database import StoreDamaged, StoreUnwritable, connect_read_only
from opecd.store.ledger import Ledger
from opecd.store.store import LEDGER_FILE, QUEUE_FILE, Store, drop_ballast
from opecd.store.uploads import Form, NewUpload, Origin, Terms
from opecd.store.watched import Beginning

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


def open_ledger(folder: Path, now_s: float, cap_bytes: float) -> Ledger:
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
    accounts = Accounts(now_s)
    accounts.cap.used_bytes = 0 if math.isinf(cap_bytes) else cap_bytes
    accounts.usage_lost = True
    ledger = Ledger.open(path)
    ledger.settle(accounts)
    log.error(
        "the ledger was damaged and is kept as %s. The data cap counts as spent until it resets; "
        "raise cellular.cap to go on sooner",
        kept,
    )
    return ledger


def sweep_spool(store: Store) -> None:
    """Remove what a killed `add` half wrote, and queue what it finished."""
    with suppress(BlockingIOError), store.spool.sweeping():
        for batch in store.spool.batches():
            if store.queue.holds_files_in(batch):
                continue
            try:
                present = store.spool.read(batch)
            except ValueError as error:
                log.warning("cannot read the spool batch %s, so it is left alone: %s", batch, error)
                continue
            unknown = [
                new for new in present or () if not store.queue.from_source(batch, new.token)
            ]
            if unknown:
                with store.transaction():
                    store.enqueue(unknown, "recovered")
            else:
                store.spool.remove_batch(batch)


def _open_with_room(folder: Path, clock: Clock) -> Store:
    try:
        return Store.open(folder, clock)
    except StoreUnwritable:
        drop_ballast(folder)
        return Store.open(folder, clock)


def _set_aside(path: Path) -> Path:
    kept = next(p for n in count(1) if not (p := Path(f"{path}.damaged-{n}")).exists())
    # The log goes first: beside a new database, SQLite would throw it away.
    for suffix in ("-wal", "-shm", ""):
        with suppress(FileNotFoundError):
            Path(f"{path}{suffix}").rename(f"{kept}{suffix}")
    files.flush(path.parent)
    return kept


def _salvage(damaged: Path, store: Store) -> None:
    """Copy what is still readable, so that less is sent twice and a pause holds."""
    progress = "SELECT sent_bytes, resume, state, folder, path FROM uploads WHERE spooled"
    with store.transaction():
        for row in _readable(damaged, "SELECT * FROM sent"):
            with suppress(sqlite3.IntegrityError):
                store.database.execute("REPLACE INTO sent VALUES (?, ?, ?, ?)", row)
        for row in _readable(damaged, "SELECT * FROM settings WHERE key = 'paused'"):
            store.settings.set("paused", row[1] == "true")
        for row in _readable(damaged, "SELECT * FROM settings WHERE key = 'watches'"):
            with suppress(ValueError, TypeError, AttributeError):
                for folder, values in json.loads(row[1]).items():
                    store.watched.begin(folder, Beginning(*values))
        _salvage_parts(damaged, store)
        for row in _readable(damaged, progress):
            # "Done" is not believed from a damaged file: the destination is asked again.
            store.database.execute(
                """UPDATE uploads SET resume = iif(json_valid(:resume), :resume, NULL),
                    sent_bytes = min(max(CAST(coalesce(:sent, 0) AS INTEGER), 0), size_bytes),
                    state = iif(:state = 'cancelled', :state, state)
                WHERE folder = :folder AND path = :path""",
                dict(zip(("sent", "resume", "state", "folder", "path"), row, strict=True)),
            )


def _salvage_parts(damaged: Path, store: Store) -> None:
    """A log may have been rotated away since, so that its parts are the only copy."""
    for row in _readable(damaged, "SELECT * FROM cursors"):
        with suppress(sqlite3.IntegrityError):
            store.database.execute("REPLACE INTO cursors VALUES (?, ?, ?, ?, ?)", row)
    parts = """SELECT token, name, size_bytes, folder, path, destination, window_s, priority,
        wifi_only FROM uploads JOIN lanes ON lane = lanes.id
        WHERE form = 'part' AND state NOT IN ('done', 'cancelled') ORDER BY uploads.id"""
    for token, name, size_bytes, folder, path, *terms in _readable(damaged, parts):
        with suppress(sqlite3.IntegrityError, TypeError):
            origin = Origin(False, os.fsdecode(folder), os.fsdecode(path), form=Form.PART)
            store.enqueue([NewUpload(token, name, size_bytes, Terms(*terms), origin)], "recovered")
    store.snapshots.set_aside(store.queue.holding, Path(f"{damaged}-snapshots"))


def _readable(path: Path, sql: str) -> Iterator[tuple[Any, ...]]:
    with suppress(sqlite3.Error), closing(connect_read_only(path)) as connection:
        yield from connection.execute(sql)
