"""Which files a watch's patterns take. Paths begin at the watch's own folder."""

import re
from collections.abc import Iterator, Sequence
from fnmatch import fnmatchcase

from opecd.config.model import Watch

TEMPORARY_ENDINGS = (".tmp", ".temp", ".part", ".partial", ".crdownload", ".swp", "~")
# What operating systems and file servers leave on a card, in lower case.
SYSTEM_FOLDERS = (
    *("system volume information", "$recycle.bin", "recycler", "found.000", "found.001"),
    *("lost+found", "lost.dir", "__macosx", "@eadir"),
)
SYSTEM_FILES = (
    *("thumbs.db", "ehthumbs.db", "ehthumbs_vista.db", "desktop.ini", "autorun.inf"),
    *("indexervolumeguid", "wpsettings.dat", "bootex.log", "icon\r"),
)


def takes(watch: Watch, path: str) -> bool:
    is_included = not watch.include or first_match(watch.include, path) is not None
    return is_included and allows(watch, path)


def allows(watch: Watch, path: str, is_folder: bool = False) -> bool:
    """Whether neither it nor a folder above it is spared, hidden or excluded."""
    return _allows_one(watch, path, is_folder) and all(
        _allows_one(watch, folder, is_folder=True) for folder in folders_above(path)
    )


def first_match(patterns: Sequence[str], path: str) -> int | None:
    """A pattern with a slash is matched against the whole path, and others against the name."""
    path = path.lower()
    name = path.rpartition("/")[2]
    for position, written in enumerate(patterns):
        pattern = written.lower().rstrip("/")
        if fnmatchcase(path if "/" in pattern else name, pattern.lstrip("/")):
            return position
    return None


def folders_above(path: str) -> Iterator[str]:
    while path := path.rpartition("/")[0]:
        yield path


def is_shadowed(watch: Watch, earlier: Sequence[Watch]) -> bool:
    """Whether earlier watches of its tree surely take every file that this one would."""
    rivals = [other for other in earlier if _allows_as_much(other, watch)]
    return all(
        any(_takes_all_of(other, pattern, watch) for other in rivals)
        for pattern in watch.include or ("*",)
    )


def excludes_all(watch: Watch) -> bool:
    return all(
        any(_covers(excluded, pattern) for excluded in watch.exclude)
        for pattern in watch.include or ("*",)
    )


def _allows_one(watch: Watch, path: str, is_folder: bool) -> bool:
    name = path.rpartition("/")[2]
    if path in watch.spared or name.startswith(".opecd-"):
        return False
    if not watch.hidden and (name.startswith(".") or _is_litter(name.lower(), is_folder)):
        return False
    return not watch.exclude or first_match(watch.exclude, path) is None


def _is_litter(name: str, is_folder: bool) -> bool:
    if is_folder:
        return name in SYSTEM_FOLDERS
    # Office programs begin their lock files with "~$".
    return name in SYSTEM_FILES or name.endswith(TEMPORARY_ENDINGS) or name.startswith("~$")


def _allows_as_much(other: Watch, watch: Watch) -> bool:
    if other.subfolder != watch.subfolder:
        folder = other.own_path(watch.subfolder)
        if folder is None or not allows(other, folder, is_folder=True):
            return False
    excludes_no_more = all(
        _mean_the_same(pattern, other, watch) and any(_covers(p, pattern) for p in watch.exclude)
        for pattern in other.exclude
    )
    return excludes_no_more and (other.hidden or not watch.hidden)


def _takes_all_of(other: Watch, pattern: str, watch: Watch) -> bool:
    return any(
        _mean_the_same(theirs, other, watch) and _covers(theirs, pattern)
        for theirs in other.include or ("*",)
    )


def _mean_the_same(pattern: str, one: Watch, other: Watch) -> bool:
    """Whether the pattern matches the same files in both watches."""
    return one.subfolder == other.subfolder or "/" not in pattern.rstrip("/")


def _covers(wide: str, narrow: str) -> bool:
    """Whether `wide` surely matches all that `narrow` does."""
    wide, narrow = wide.lower().rstrip("/"), narrow.lower().rstrip("/")
    if wide == narrow:
        return True
    # A star also matches slashes, so only a path's ending is sure to be its name's ending.
    is_comparable = ("/" in wide) == ("/" in narrow) or re.fullmatch(r"\*[^*/]*", wide)
    if not is_comparable or re.search(r"[?\[]", wide):
        return False
    return fnmatchcase(re.sub(r"\[!?.[^\]]*\]", "?", narrow).lstrip("/"), wide.lstrip("/"))
