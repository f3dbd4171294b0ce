"""Reading what is left in a damaged queue."""

import json
import sqlite3
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from pathlib import Path
from typing import Any, TypeVar

from opecd.store.database import connect_read_only
from opecd.store.sources import SOURCE_COLUMNS, Source
from opecd.store.store import Store
from opecd.store.uploads import COLUMNS, UploadRow
from opecd.store.watched import Beginning

T = TypeVar("T")

# The errors that a row of a damaged database can cause.
NONSENSE = (sqlite3.IntegrityError, ValueError, TypeError, KeyError, AttributeError)


def copy_settings(damaged: Path, store: Store) -> None:
    """Recover the pause, how each watch began, and how far each log has been read."""
    for key, value in _rows(
        damaged, "SELECT * FROM settings WHERE key IN ('paused', 'watches')", _setting
    ):
        store.settings.set(key, value is True if key == "paused" else value)
    for row in _rows(damaged, "SELECT * FROM cursors", tuple):
        with suppress(*NONSENSE):
            store.database.execute("REPLACE INTO cursors VALUES (?, ?, ?, ?, ?)", row)


def remembered_sources(damaged: Path) -> Iterator[Source]:
    sql = f"SELECT {SOURCE_COLUMNS} FROM sources WHERE source_state IN ('kept', 'skipped')"
    return _rows(damaged, sql, Source.from_row)


def uploads(damaged: Path) -> Iterator[UploadRow]:
    joined = "uploads JOIN lanes ON lane = lanes.id JOIN sources ON source = sources.id"
    return _rows(damaged, f"SELECT {COLUMNS} FROM {joined} ORDER BY uploads.id", UploadRow.from_row)


def _setting(row: Any) -> tuple[str, object]:
    key, value = row[0], json.loads(row[1])
    if key == "watches":
        value = {folder: Beginning(*one) for folder, one in value.items()}
    return key, value


def _rows(path: Path, sql: str, parse: Callable[[Any], T]) -> Iterator[T]:
    with suppress(sqlite3.Error), closing(connect_read_only(path)) as connection:
        for row in connection.execute(sql):
            with suppress(*NONSENSE):
                yield parse(row)
