"""Finding a log's generations by their names, in folders that may hold thousands of logs."""

import os
import re
import time
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

from opecd.config.model import Watch
from opecd.uploads.selection import is_off_limits

UNPACKERS = {".gz": "gzip", ".bz2": "bz2", ".xz": "lzma"}
# As logrotate, syslog and Python's logging name them: app.log.1, app.log-20260115.gz, app.log.old.
# After a dash it must be a date: probe-2 is a log of its own.
_ROTATED = re.compile(
    r"(.+?)(?:\.|-(?=old|[\dT_:-]{6}))(\d[\dT_:-]*|old)(\.gz|\.bz2|\.xz|\.zst)?", re.DOTALL
)
# A smaller suffix counts generations backwards, and a larger one is a date.
_COUNT_MAX = 100_000
# A smaller folder is cheap to list each time.
ENTRIES_TO_KEEP_A_LISTING = 200
# A folder's time shows every change only once the clock has ticked. FAT's ticks every two seconds.
TICK_NS, FAT_TICK_NS = 20 * 10**6, 2 * 10**9


class _Listing(NamedTuple):
    key: tuple[Path, int]  # the folder, and its modification time
    inodes: dict[str, int]
    by_log: dict[str, list[str]]
    by_inode: dict[int, list[str]]


class Listings:
    """Keeps the listing of a large folder for as long as that stays unchanged."""

    def __init__(self) -> None:
        self._kept: _Listing | None = None

    def forget(self) -> None:
        self._kept = None

    def of(self, root: Path, watch: Watch, log: str, inode: int) -> dict[str, int]:
        """The files that may be generations of the log, by name or by inode, with their inodes."""
        try:
            listing = self._list(root, os.path.dirname(log))
        except FileNotFoundError:
            return {}
        # The inode comes from a row, which may be forged, so it finds no file that is off limits.
        by_inode = [p for p in listing.by_inode.get(inode, ()) if not is_off_limits(watch, p)]
        found = {*listing.by_log.get(log, ()), *by_inode} - set(map(watch.tree_path, watch.spared))
        # While both are there, the packed one is still being written. Python cannot unpack zstd.
        return {
            path: listing.inodes[path]
            for path in sorted(found)
            if path == log
            or not (path.endswith(".zst") or (is_packed(path) and path.rpartition(".")[0] in found))
        }

    def _list(self, root: Path, folder: str) -> _Listing:
        modified_ns = os.stat(root / folder).st_mtime_ns
        if self._kept and self._kept.key == (root / folder, modified_ns):
            return self._kept
        tick_ns = TICK_NS if modified_ns % 10**7 else FAT_TICK_NS
        is_at_rest = abs(time.time_ns() - modified_ns) > tick_ns
        with os.scandir(root / folder) as entries:
            inodes = {
                os.path.join(folder, entry.name): entry.inode()
                for entry in entries
                if entry.is_file(follow_symlinks=False)
            }
        listing = _Listing(
            (root / folder, modified_ns), inodes, defaultdict(list), defaultdict(list)
        )
        for path, inode in inodes.items():
            listing.by_inode[inode].append(path)
            for log in filter(None, (path, rotated_from(path))):
                listing.by_log[log].append(path)
        if is_at_rest and len(inodes) >= ENTRIES_TO_KEEP_A_LISTING:
            self._kept = listing
        return listing


def rotated_from(path: str) -> str | None:
    """The log of which this name could be an earlier generation."""
    folder, slash, name = path.rpartition("/")
    found = _ROTATED.fullmatch(name)
    return found and folder + slash + found[1]


def is_packed(path: str) -> bool:
    return path.endswith(tuple(UNPACKERS))


def date_of(path: str) -> str:
    found = _ROTATED.fullmatch(path.rpartition("/")[2])
    return found[2] if found and found[2] != "old" and not count_of(path) else ""


def count_of(path: str) -> int:
    found = _ROTATED.fullmatch(path.rpartition("/")[2])
    number = int(found[2]) if found and found[2].isdecimal() else 0
    return number if number < _COUNT_MAX else 0
