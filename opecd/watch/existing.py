"""The files that were in a folder before it was watched."""

import math
import os
import time
from contextlib import suppress
from functools import cache

from opecd.config.model import Config, Tree, Watch
from opecd.files import on_one_disk
from opecd.policy.wire import wire_bytes
from opecd.store.store import Store
from opecd.store.watched import Beginning, watch_key
from opecd.uploads.selection import nearest_watch, walk

# Old files may use this share of one period's data plan. The rest is kept for new files.
PLAN_SHARE = 0.5
# The requests around one file, on a connection that is already open.
FILE_COST_BYTES = 2000


class Existing:
    """Each watch of a tree has a beginning of its own."""

    def __init__(self, store: Store, folder: str) -> None:
        self._store = store
        self._folder = folder
        self._beginnings = store.watched.beginnings()

    def is_unfinished(self, watch: Watch) -> bool:
        beginning = self._of(watch)
        return beginning is not None and not beginning.over

    def prepare(self, tree: Tree, config: Config) -> None:
        """Before each scan of the whole tree."""
        self._beginnings = self._store.watched.beginnings()  # a reload may have handed some on
        # Early formats knew a folder's files, but kept no beginning.
        is_known = not any(map(self._of, tree.watches)) and bool(
            self._store.sources.ever_in(self._folder)
        )
        now = Beginning(time.time(), over=is_known)
        beginnings = {watch_key(watch): self._of(watch) or now for watch in tree.watches}
        old_files = cache(lambda: _old_files(tree, beginnings))
        # Any of the data plans may end up carrying the files, so use the smallest cap.
        cap_bytes = min(plan.cap_bytes for plan in config.plans.values())
        for watch in tree.watches:
            beginning = beginnings[watch_key(watch)]
            is_free = watch.wifi_only or math.isinf(cap_bytes)
            if watch.existing is not None:
                beginning = beginning._replace(held_files=0, held_bytes=0)
            elif not (beginning.over or beginning.held_files or is_free):
                files, size_bytes = old_files()[watch_key(watch)]
                if _cost_bytes(watch, files, size_bytes) > PLAN_SHARE * cap_bytes:
                    beginning = beginning._replace(held_files=files, held_bytes=size_bytes)
            self._save(watch, beginning)

    def is_old(self, watch: Watch, facts: os.stat_result) -> bool:
        """Whether a file that a scan found was there before its watch."""
        beginning = self._of(watch)
        return beginning is not None and not (beginning.over or _came_since(beginning, facts))

    def predates_records(self, watch: Watch, modified_wall_s: float) -> bool:
        beginning = self._of(watch)
        return beginning is None or modified_wall_s < max(beginning.wall_s, beginning.gap_wall_s)

    def note_empty(self, watch: Watch) -> None:
        """Note that files that later appear on our own disk are new.

        A card may yet bring old ones.
        """
        beginning = self._of(watch)
        with suppress(OSError):
            if beginning and not beginning.over and on_one_disk(watch.path, self._store.folder):
                self._save(watch, beginning._replace(empty_disk=watch.path.stat().st_dev))

    def finish(self, watch: Watch) -> None:
        """From now on, every file is new."""
        if beginning := self._of(watch):
            self._save(watch, beginning._replace(over=True))

    def _of(self, watch: Watch) -> Beginning | None:
        return self._beginnings.get(watch_key(watch))

    def _save(self, watch: Watch, beginning: Beginning) -> None:
        if self._of(watch) != beginning:
            with self._store.transaction():
                self._store.watched.begin(watch, beginning)
            self._beginnings[watch_key(watch)] = beginning


def _came_since(beginning: Beginning, facts: os.stat_result) -> bool:
    """Whether the file is newer than its watch. A future ctime is from another device's clock."""
    changed_since = beginning.wall_s <= facts.st_ctime <= time.time() + 1
    return changed_since or facts.st_dev == beginning.empty_disk


def _old_files(tree: Tree, beginnings: dict[str, Beginning]) -> dict[str, tuple[int, int]]:
    """How many files each watch has from before its beginning, and their size."""
    totals = dict.fromkeys(beginnings, (0, 0))
    for path, facts in walk(tree, "", lambda folder: None, lambda path, error: None):
        key = watch_key(nearest_watch(tree, path))
        if not _came_since(beginnings[key], facts):
            files, size_bytes = totals[key]
            totals[key] = (files + 1, size_bytes + facts.st_size)
    return totals


def _cost_bytes(watch: Watch, files: int, size_bytes: int) -> float:
    requests_bytes = 0 if watch.bundle_s else files * FILE_COST_BYTES
    return (wire_bytes(size_bytes) + requests_bytes) * len(watch.destinations)
