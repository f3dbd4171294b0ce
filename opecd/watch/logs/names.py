"""Finding a log's generations by their names, in folders that may hold thousands of logs."""

import os
import re
import time
from collections import defaultdict
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import NamedTuple

from opecd.config.model import Watch
from opecd.uploads.selection import is_off_limits

UNPACKERS = {".gz": "gzip", ".bz2": "bz2", ".xz": "lzma"}
# As logrotate, syslog and Python's logging name them: app.log.1, app.log-20260115.gz, app.log.old.
# After a dash it must be a date: probe-2 is a log of its own.
_SEPARATOR, _PACKING = r"(?:\.|-(?=old|[\dT_:-]{6}))", r"(\.gz|\.bz2|\.xz|\.zst)?"
_ROTATED = re.compile(rf"(.+?){_SEPARATOR}(\d[\dT_:-]*|old){_PACKING}", re.DOTALL)
# With logrotate's `extension` or `addextension`: app.1.log, app-20260115.log.gz, app.log.1.old.
_EXTENDED = re.compile(rf"(.+?)({_SEPARATOR}\d[\dT_:-]*)(\.[A-Za-z]\w*){_PACKING}", re.DOTALL)
# A smaller suffix counts generations backwards, and a larger one is a date.
_COUNT_MAX = 100_000
# A smaller folder is cheap to list each time.
ENTRIES_TO_KEEP_A_LISTING = 200
LISTINGS_KEPT = 2  # of a folder of logs, and of the subfolder that they are rotated into
# A folder's time shows every change only once the clock has ticked. FAT's ticks every two seconds.
TICK_NS, FAT_TICK_NS = 20 * 10**6, 2 * 10**9


class Styled(NamedTuple):
    """A reading of a name as a generation of a log that is not rotated in the usual style."""

    path: str
    log: str
    style: str  # the subfolder and the extension, as in "old/", "/.log" or "old/.log"
    usual_path: str  # what it would be called in the usual style


class _Listing(NamedTuple):
    modified_ns: int  # of the folder
    inodes: dict[str, int]
    subfolders: list[str]
    by_log: dict[str, list[str]]
    by_inode: dict[int, list[str]]
    styled_by_log: dict[str, list[Styled]]


class Listings:
    """Keeps the listings of the last large folders for as long as those stay unchanged."""

    def __init__(self) -> None:
        self._kept: dict[Path, _Listing] = {}

    def forget(self) -> None:
        self._kept.clear()

    def of(
        self, root: Path, watch: Watch, log: str, inode: int, styles: Collection[str]
    ) -> dict[str, tuple[int, str]]:
        """The files that may be generations of the log, by name or by inode.

        Each comes with its inode and its usual path.
        """
        try:
            listing = self._list(root, os.path.dirname(log))
        except FileNotFoundError:
            return {}
        # The inode comes from a row, which may be forged, so it finds no file that is off limits.
        by_inode = [p for p in listing.by_inode.get(inode, ()) if not is_off_limits(watch, p)]
        found = {p: (listing.inodes[p], p) for p in (*listing.by_log.get(log, ()), *by_inode)}
        for styled, styled_inode in self.styled(root, watch, log, styles) if styles else ():
            found[styled.path] = (styled_inode, styled.usual_path)
        paths = found.keys() - set(map(watch.tree_path, watch.spared))
        # While both are there, the packed one is still being written. Python cannot unpack zstd.
        return {
            path: found[path]
            for path in sorted(paths)
            if path == log
            or not (path.endswith(".zst") or (is_packed(path) and path.rpartition(".")[0] in paths))
        }

    def styled(
        self, root: Path, watch: Watch, log: str, styles: Collection[str] | None = None
    ) -> Iterator[tuple[Styled, int]]:
        """The files that are named as the log's generations in these styles, or in any."""
        folder = os.path.dirname(log)
        subfolders = {"", *self._list(root, folder).subfolders}
        if styles is not None:
            subfolders &= {style.partition("/")[0] for style in styles}
        for subfolder in sorted(subfolders):
            try:
                listing = self._list(root, os.path.join(folder, subfolder))
            except OSError:  # the scan names a folder that cannot be read
                continue
            for styled in listing.styled_by_log.get(log, ()):
                is_wanted = styles is None or styled.style in styles
                if is_wanted and not is_off_limits(watch, styled.path):
                    yield styled, listing.inodes[styled.path]

    def _list(self, root: Path, folder: str) -> _Listing:
        modified_ns = os.stat(place := root / folder).st_mtime_ns
        if (kept := self._kept.get(place)) and kept.modified_ns == modified_ns:
            return kept
        tick_ns = TICK_NS if modified_ns % 10**7 else FAT_TICK_NS
        is_at_rest = abs(time.time_ns() - modified_ns) > tick_ns
        listing = _Listing(
            modified_ns, {}, [], defaultdict(list), defaultdict(list), defaultdict(list)
        )
        with os.scandir(place) as entries:
            for entry in entries:
                if entry.is_file(follow_symlinks=False):
                    listing.inodes[os.path.join(folder, entry.name)] = entry.inode()
                elif entry.is_dir(follow_symlinks=False):
                    listing.subfolders.append(entry.name)
        for path, inode in listing.inodes.items():
            listing.by_inode[inode].append(path)
            for log in filter(None, (path, rotated_from(path))):
                listing.by_log[log].append(path)
            for styled in styled_readings(path):
                listing.styled_by_log[styled.log].append(styled)
        if is_at_rest and len(listing.inodes) >= ENTRIES_TO_KEEP_A_LISTING:
            self._kept[place] = listing
            if len(self._kept) > LISTINGS_KEPT:
                del self._kept[next(iter(self._kept))]
        return listing


def styled_readings(path: str) -> Iterator[Styled]:
    """Each log of which this could be a generation, in a subfolder or with an extension."""
    folder, _, name = path.rpartition("/")
    above, _, subfolder = folder.rpartition("/")
    if subfolder and (log := rotated_from(usual_path := os.path.join(above, name))):
        yield Styled(path, log, f"{subfolder}/", usual_path)
    found = _EXTENDED.fullmatch(name)
    if found and not (found[3] in (*UNPACKERS, ".zst") and found[4] is None):
        stem, rotation, extension, packing = found.groups("")
        for home, inside in {folder: "", above: subfolder}.items():
            for log in (os.path.join(home, stem + extension), os.path.join(home, stem)):
                yield Styled(path, log, f"{inside}/{extension}", log + rotation + packing)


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
