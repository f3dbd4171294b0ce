"""Which files a watch takes, and on what terms and under what names they go."""

import errno
import math
import os
import stat
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from fnmatch import fnmatchcase

from opecd.config.model import Watch
from opecd.config.naming import fill_in
from opecd.files import open_beneath
from opecd.names import remote_name
from opecd.store.sources import Source
from opecd.store.uploads import Terms
from opecd.store.watched import Beginning

TEMPORARY_ENDINGS = (".tmp", ".temp", ".part", ".partial", ".crdownload", ".swp", "~")
RECORDINGS = (".mp4", ".mov", ".mkv", ".avi", ".ts", ".h264", ".jpg", ".jpeg", ".png", ".dng")
# What operating systems and file servers leave on a card, in lower case.
SYSTEM_FOLDERS = (
    *("system volume information", "$recycle.bin", "recycler", "found.000", "found.001"),
    *("lost+found", "lost.dir", "__macosx", "@eadir"),
)
SYSTEM_FILES = (
    *("thumbs.db", "ehthumbs.db", "ehthumbs_vista.db", "desktop.ini", "autorun.inf"),
    *("indexervolumeguid", "wpsettings.dat", "bootex.log", "icon\r"),
)


def wanted(watch: Watch, path: str, is_folder: bool = False) -> bool:
    """A pattern with a slash is matched against the relative path, and others against the name."""
    name = path.rpartition("/")[2]
    unsuitable = name.startswith(".") or _is_litter(name.lower(), is_folder)
    if path in watch.spared or name.startswith(".opecd-"):
        return False
    if (unsuitable and not watch.hidden) or _matches(watch.exclude, path, name):
        return False
    return is_folder or not watch.include or _matches(watch.include, path, name)


def wanted_with_its_folders(watch: Watch, path: str) -> bool:
    folders = (path[:end] for end, character in enumerate(path) if character == "/")
    return wanted(watch, path) and all(wanted(watch, folder, is_folder=True) for folder in folders)


def is_off_limits(watch: Watch, path: str) -> bool:
    """Whether the file is spared, hidden or excluded, and not merely outside `include`."""
    return not wanted_with_its_folders(replace(watch, include=()), path)


def open_watched(watch: Watch, path: str) -> int:
    """Open a file only if the watch takes it. The path may come from a forged row."""
    if not wanted_with_its_folders(watch, path):
        raise FileNotFoundError(errno.ENOENT, "its watch does not take it", path)
    return open_beneath(watch.path, path)


def _is_litter(name: str, is_folder: bool) -> bool:
    if is_folder:
        return name in SYSTEM_FOLDERS
    # Office programs begin their lock files with "~$".
    return name in SYSTEM_FILES or name.endswith(TEMPORARY_ENDINGS) or name.startswith("~$")


def _matches(patterns: tuple[str, ...], path: str, name: str) -> bool:
    for written in patterns:
        pattern = written.lower().rstrip("/")
        if fnmatchcase((path if "/" in pattern else name).lower(), pattern.lstrip("/")):
            return True
    return False


def walk(
    watch: Watch,
    top: str,
    entering: Callable[[str], None],
    failed: Callable[[str, OSError], None],
    unwanted: Callable[[str], None] = lambda path: None,
) -> Iterator[tuple[str, os.stat_result]]:
    """The wanted regular files under `top`, by relative path. Symlinks are not followed."""
    folders = [top]
    while folders:
        folder = folders.pop()
        try:
            entering(folder)
            names = sorted(os.listdir(watch.path / folder))
        except OSError as error:
            failed(folder, error)
            continue
        base = os.path.join(watch.path, folder, "")
        for name in names:
            path = f"{folder}/{name}" if folder else name
            try:
                facts = os.lstat(base + name)
            except OSError as error:
                failed(path, error)
                continue
            if stat.S_ISDIR(facts.st_mode):
                if wanted(watch, path, is_folder=True):
                    folders.append(path)
            elif stat.S_ISREG(facts.st_mode) and wanted(watch, path):
                yield path, facts
            else:
                unwanted(path)


def is_recording(path: str) -> bool:
    """Whether it is a picture or a video, which is normally written only once."""
    return path.lower().endswith(RECORDINGS)


def terms_of(watch: Watch, source: Source, beginnings: Mapping[str, Beginning]) -> list[Terms]:
    """Old files that wait for WiFi have no deadline: they must not go first, nor count as late."""
    began = beginnings.get(source.folder)
    held = watch.existing is None and began is not None and began.held_files > 0
    backfill = bool(source.is_old) and (held or watch.existing == "wifi-only")
    return [
        Terms(
            destination,
            math.inf if backfill else watch.deadline_s,
            watch.priority,
            watch.wifi_only,
            watch.newest_first,
            watch.cellular_max_bytes,
            backfill,
        )
        for destination in watch.destinations
    ]


def name_of(watch: Watch, path: str, modified_wall_s: float | None) -> str:
    """Raises ValueError if no destination could take it."""
    name = fill_in(watch.name, path, modified_wall_s or 0) if watch.name else path
    return remote_name(f"{watch.prefix}/{name}" if watch.prefix else name)
