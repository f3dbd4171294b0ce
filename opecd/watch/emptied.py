"""Removing the folders that opecd has emptied, once their writer has moved on.

A recorder may count on a fixed folder such as `front` or `cam1`, however long that lies idle. So a
folder goes only if it is one of a series, such as `2026-01-15/13`, and the writer has since created
and used another.
"""

import os
import re
import time
from collections.abc import Container
from contextlib import suppress
from itertools import takewhile
from pathlib import Path, PurePath

from opecd import files
from opecd.store.store import Store

IDLE_S = 3600.0
FOLDERS_MAX = 1000
# A folder's last write is saved only when it has moved by this much, to spare the card.
SAVE_EVERY_S = 600.0
_DIGITS = re.compile(r"\d+")
_COUNTS_UP = re.compile(r"\d{3}|^[\d\W_]+$")


class Emptied:
    def __init__(self, store: Store, folder: str) -> None:
        self.is_unsaved = False
        self._settings = store.settings
        self._folder = folder
        # For each folder that files were deleted from, the time of the newest of them.
        self._written: dict[str, float] = store.settings.get_for("emptied", folder) or {}

    def note(self, deleted: str, modified_wall_s: float) -> None:
        subfolder = os.path.dirname(deleted)
        if _pattern_of(subfolder) == subfolder:
            return
        before_s = self._written.get(subfolder, -SAVE_EVERY_S)
        self._written[subfolder] = written_s = max(before_s, modified_wall_s)
        self.is_unsaved |= written_s // SAVE_EVERY_S != before_s // SAVE_EVERY_S
        if len(self._written) > FOLDERS_MAX:
            del self._written[next(iter(self._written))]

    def remove_left_behind(self, root: Path, watched: Container[str]) -> None:
        """Subfolders that are `watched` in their own right stay."""
        oldest_first = sorted(self._written, key=lambda path: (self._written[path], path))
        latest = {_pattern_of(path): path for path in oldest_first}
        for path in oldest_first:
            written_s = self._written[path]
            if written_s > time.time() - IDLE_S:
                return
            with suppress(OSError):
                if left := _left_behind(root, path, latest[_pattern_of(path)], written_s):
                    del self._written[path]
                    self.is_unsaved = True
                    for folder in takewhile(lambda folder: folder not in watched, left):
                        with files.parent_beneath(root, folder) as (parent, name):
                            os.rmdir(name, dir_fd=parent)

    def save(self) -> None:
        """Inside a transaction."""
        if self.is_unsaved:
            self._settings.set_for("emptied", self._folder, self._written)
        self.is_unsaved = False


def _pattern_of(path: str) -> str:
    """What the folders of one series have in common."""
    return "/".join(_DIGITS.sub("#", n) if _COUNTS_UP.search(n) else n for n in path.split("/"))


def _left_behind(root: Path, path: str, latest: str, written_s: float) -> list[str]:
    """The folder, and those above it that the latest of its series does not lie in."""
    used, in_use = _with_parents(path), _with_parents(latest)
    left, new = [f for f in used if f not in in_use], [f for f in in_use if f not in used]
    if not new:
        return []
    with files.closing(os.open(root / new[-1], os.O_PATH | os.O_NOFOLLOW)) as folder:
        born_ns = files.birth_ns(folder)
    # With no time of birth, a short number could be a fixed channel, but a date cannot.
    is_newer = born_ns / 1e9 > written_s if born_ns else re.search(r"\d{4}", new[-1])
    return left if is_newer else []


def _with_parents(path: str) -> list[str]:
    return [path, *map(str, PurePath(path).parents[:-1])]
