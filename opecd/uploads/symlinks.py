"""Opening a watched symlink's target. Whoever made the link must not get at our own secrets."""

import errno
import os
import stat
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

from opecd import files

# /proc shows our environment, and ssh and rclone look for their secrets in the others.
_NEVER = ("/proc", "/sys", "/run/credentials", "~/.ssh", "~/.config/rclone", "~/.rclone.conf")
_NAMED_BY = ("CREDENTIALS_DIRECTORY", "RCLONE_CONFIG")


def open_through(own_files: Iterable[Path], name: str, folder: int) -> int:
    """Open a regular file, or the one that a symlink leads to. Raises OSError."""
    # O_PATH opens nothing yet. Closing a real descriptor of the queue would drop SQLite's locks.
    with files.closing(os.open(name, os.O_PATH, dir_fd=folder)) as handle:
        facts, by_handle = os.fstat(handle), f"/proc/self/fd/{handle}"
        if not (stat.S_ISREG(facts.st_mode) and facts.st_nlink):
            raise OSError(errno.ENOENT, "not a regular file", name)
        is_link = not os.path.samestat(facts, os.lstat(name, dir_fd=folder))
        if is_link:
            above = (os.stat(parent) for parent in Path(os.readlink(by_handle)).parents)
            if not {_identity(each) for each in (facts, *above)}.isdisjoint(_private(own_files)):
                raise OSError(errno.ELOOP, "it leads to opecd's own files", name)
        return os.open(by_handle, os.O_RDONLY | os.O_NONBLOCK)


def _private(own_files: Iterable[Path]) -> Iterator[tuple[int, int]]:
    """By inode, since a bind mount or a hard link gives a file another path."""
    named = filter(None, map(os.environ.get, _NAMED_BY))
    for path in (*map(str, own_files), *_NEVER, *named):
        with suppress(OSError):
            yield _identity(os.stat(os.path.expanduser(path)))


def _identity(facts: os.stat_result) -> tuple[int, int]:
    return facts.st_dev, facts.st_ino
