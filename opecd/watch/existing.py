"""The files that were in a folder before it was watched."""

import math
import os
import time
from contextlib import suppress

from opecd.config.model import Config, Watch
from opecd.files import on_one_disk
from opecd.policy.cap import wire_bytes
from opecd.store.store import Store
from opecd.store.watched import Beginning
from opecd.uploads.selection import walk

# Old files may use this share of one period's data plan. The rest is kept for new files.
PLAN_SHARE = 0.5
# The requests around one file, on a connection that is already open.
FILE_COST_BYTES = 2000


class Existing:
    def __init__(self, store: Store, folder: str) -> None:
        self._store = store
        self._folder = folder
        self._beginning = store.watched.beginnings().get(folder)

    @property
    def is_unfinished(self) -> bool:
        return self._beginning is not None and not self._beginning.over

    def prepare(self, watch: Watch, config: Config) -> None:
        """Before each scan of the whole folder."""
        beginning = self._beginning or Beginning(
            time.time(), over=bool(self._store.sources.ever_in(self._folder))
        )
        if watch.existing is not None:
            beginning = beginning._replace(held_files=0, held_bytes=0)
        elif not (beginning.over or beginning.held_files):
            beginning = _weighed(beginning, watch, config)
        self._save(beginning)

    def is_old(self, facts: os.stat_result) -> bool:
        """Whether a file that a scan found was there before its watch."""
        beginning = self._beginning
        return beginning is not None and not (beginning.over or _came_since(beginning, facts))

    def predates_records(self, modified_wall_s: float) -> bool:
        beginning = self._beginning
        return beginning is None or modified_wall_s < max(beginning.wall_s, beginning.gap_wall_s)

    def note_empty(self, watch: Watch) -> None:
        """Note that files that later appear on our own disk are new.

        A card may yet bring old ones.
        """
        beginning = self._beginning
        with suppress(OSError):
            if beginning and not beginning.over and on_one_disk(watch.path, self._store.folder):
                self._save(beginning._replace(empty_disk=watch.path.stat().st_dev))

    def finish(self) -> None:
        """From now on, every file is new."""
        if self._beginning:
            self._save(self._beginning._replace(over=True))

    def _save(self, beginning: Beginning) -> None:
        if self._beginning != beginning:
            with self._store.transaction():
                self._store.watched.begin(self._folder, beginning)
            self._beginning = beginning


def _came_since(beginning: Beginning, facts: os.stat_result) -> bool:
    """Whether the file is newer than its watch. A future ctime is from another device's clock."""
    changed_since = beginning.wall_s <= facts.st_ctime <= time.time() + 1
    return changed_since or facts.st_dev == beginning.empty_disk


def _weighed(beginning: Beginning, watch: Watch, config: Config) -> Beginning:
    # Any of the data plans may end up carrying the files, so use the smallest cap.
    cap_bytes = min(plan.cap_bytes for plan in config.plans.values())
    if watch.wifi_only or math.isinf(cap_bytes):
        return beginning
    files = size_bytes = 0
    for _, facts in walk(watch, "", lambda folder: None, lambda path, error: None):
        if not _came_since(beginning, facts):
            files, size_bytes = files + 1, size_bytes + facts.st_size
    cost_bytes = wire_bytes(size_bytes) + (0 if watch.bundle_s else files * FILE_COST_BYTES)
    cost_bytes *= len(watch.destinations)
    if cost_bytes <= PLAN_SHARE * cap_bytes:
        return beginning
    return beginning._replace(held_files=files, held_bytes=size_bytes)
