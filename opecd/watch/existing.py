"""The files that were in a folder before it was watched."""

import math
import os
import time
from contextlib import suppress
from enum import Enum, auto
from functools import partial

from opecd.config.model import Config, Watch
from opecd.policy.cap import wire_bytes
from opecd.store.files import on_one_disk
from opecd.store.store import Store
from opecd.store.watched import Beginning
from opecd.watch.changes import Changes
from opecd.watch.selection import walk

# Old files may have this much of one period's plan. The rest is for what the watch was added for.
PLAN_SHARE = 0.5
# The requests around one file, on a connection that is already open.
FILE_COST_BYTES = 2000


class Age(Enum):
    NEW = auto()
    OLD = auto()
    BACKFILL = auto()  # old, and waits for WiFi
    SKIPPED = auto()


class Existing:
    def __init__(self, store: Store, changes: Changes) -> None:
        self._store = store
        self._changes = changes
        self._beginnings = store.watched.beginnings()
        self._applied: dict[str, str | None] = {}

    def prepare(self, watch: Watch, config: Config) -> None:
        """Before each scan of the whole folder."""
        store, folder = self._store, str(watch.path)
        beginning = self._beginnings.get(folder) or Beginning(
            time.time(), over=store.watched.has_records(folder)
        )
        if watch.existing is not None:
            beginning = beginning._replace(held_files=0, held_bytes=0)
        elif not (beginning.over or beginning.held_files):
            beginning = _weighed(beginning, watch, config)
        self._save(folder, beginning)
        if self._applied.get(folder, "") != watch.existing:  # the owner may have changed their mind
            if watch.existing != "skip":
                self._changes.later(partial(store.sent.forget_skipped, folder))
            if watch.existing == "send":
                self._changes.later(partial(store.queue.end_backfill, folder, watch.deadline_s))
        self._changes.commit()
        self._applied[folder] = watch.existing

    def age_of(self, watch: Watch, facts: os.stat_result) -> Age:
        """Of a file that a scan has found."""
        beginning = self._beginnings[str(watch.path)]
        if beginning.over or _came_since(beginning, facts):
            return Age.NEW
        if watch.existing == "skip":
            return Age.SKIPPED
        return Age.BACKFILL if watch.existing == "wifi-only" or beginning.held_files else Age.OLD

    def predates_records(self, watch: Watch, modified_wall_s: float) -> bool:
        return modified_wall_s < self._beginnings[str(watch.path)].wall_s

    def note_empty(self, watch: Watch) -> None:
        """A card may yet be mounted here, or swapped. But what appears on our own disk is new."""
        beginning = self._beginnings[str(watch.path)]
        with suppress(OSError):
            if not beginning.over and on_one_disk(watch.path, self._store.folder):
                self._save(str(watch.path), beginning._replace(empty_disk=watch.path.stat().st_dev))

    def finish(self, folder: str) -> None:
        """From now on, every file is new."""
        self._save(folder, self._beginnings[folder]._replace(over=True))

    def unfinished(self) -> list[str]:
        return [folder for folder, beginning in self._beginnings.items() if not beginning.over]

    def _save(self, folder: str, beginning: Beginning) -> None:
        if self._beginnings.get(folder) != beginning:
            self._beginnings[folder] = beginning
            self._changes.later(partial(self._store.watched.begin, folder, beginning), durable=True)


def _came_since(beginning: Beginning, facts: os.stat_result) -> bool:
    """A time in the future is that of a card written under another clock."""
    changed_since = beginning.wall_s <= facts.st_ctime <= time.time() + 1
    return changed_since or facts.st_dev == beginning.empty_disk


def _weighed(beginning: Beginning, watch: Watch, config: Config) -> Beginning:
    if watch.wifi_only or math.isinf(config.limits.cap_bytes):
        return beginning
    files = size_bytes = 0
    for _, facts in walk(watch, "", lambda folder: None, lambda error: None):
        if not _came_since(beginning, facts):
            files, size_bytes = files + 1, size_bytes + facts.st_size
    cost_bytes = wire_bytes(size_bytes) + (0 if watch.bundle_s else files * FILE_COST_BYTES)
    if cost_bytes <= PLAN_SHARE * config.limits.cap_bytes:
        return beginning
    return beginning._replace(held_files=files, held_bytes=size_bytes)
