"""Deleting a user's file safely. No other module deletes one."""

import errno
import os
import re
import stat
from collections.abc import Callable
from contextlib import suppress
from enum import Enum, auto
from pathlib import Path

from opecd import files
from opecd.mounts import is_on_a_share
from opecd.names import name_beside
from opecd.store.fingerprints import stamp

_ASIDE = re.compile(r"\.opecd-([0-9a-f]+)\.sent")


class Deletion(Enum):
    DELETED = auto()
    ABSENT = auto()
    DIFFERENT = auto()  # the name holds other content now
    OPEN = auto()  # a program can write to it
    UNKNOWN = auto()  # its file system cannot say whether one can
    NOT_TOLD = auto()  # the kernel knows, but we lack the right to ask


def doubt_about_writers(descriptor: int) -> Deletion | None:
    """None if surely no program can write to the file."""
    is_open = files.open_for_writing(descriptor)
    if is_open:
        return Deletion.OPEN
    if is_on_a_share(os.fstat(descriptor).st_dev):  # a lease says nothing about other hosts
        return Deletion.UNKNOWN
    if is_open is None:
        return Deletion.UNKNOWN if files.may_ask_for_writers(descriptor) else Deletion.NOT_TOLD
    return None


def delete(
    root: Path,
    path: str,
    token: str,
    is_safe: Callable[[int], bool],
    open_file: files.Opener = files.open_regular,
) -> Deletion:
    """Delete a file if it has no known writer, and `is_safe` says that its content is elsewhere.

    `is_safe` gets the open file. If `open_file` follows a symlink, only the link is removed. Raises
    OSError if the file cannot be read or removed.
    """
    try:
        with (
            files.parent_beneath(root, path) as (folder, name),
            files.closing(open_file(name, folder)) as file,
        ):
            checked = os.fstat(file)
            if files.open_for_writing(file):
                return Deletion.OPEN
            if not is_safe(file) or stamp(os.fstat(file)) != stamp(checked):
                return Deletion.DIFFERENT

            def is_as_checked(descriptor: int) -> bool:
                taken = os.stat(_aside(token), dir_fd=folder)
                return os.path.samestat(taken, checked) and stamp(taken)[:2] == stamp(checked)[:2]

            # Hide the file and then repeat the checks, so that no writer can open it in between.
            try:
                os.rename(name, _aside(token), src_dir_fd=folder, dst_dir_fd=folder)
            except OSError as error:
                if error.errno not in (errno.ENOSPC, errno.EDQUOT):
                    raise
                return _delete_in_place(folder, name, file, checked)
            return _delete_aside(folder, name, token, file, is_as_checked)
    except OSError as error:
        if files.is_absence(error):
            return Deletion.ABSENT
        raise


def token_if_aside(name: str) -> str | None:
    """The source's token, if this is the hidden name that a file has just before it is deleted."""
    found = _ASIDE.fullmatch(name)
    return found and found[1]


def finish_deleting(root: Path, path: str, token: str, is_safe: Callable[[int], bool]) -> None:
    """Delete a file that a kill left under its hidden name, or restore it. Raises OSError."""
    with files.parent_beneath(root, path) as (folder, name):
        if stat.S_ISLNK(os.lstat(_aside(token), dir_fd=folder).st_mode):
            _put_back(folder, name, token)  # its watch will check the target again
            return
        with files.closing(files.open_regular(_aside(token), folder)) as file:
            _delete_aside(folder, name, token, file, is_safe)


def _delete_in_place(folder: int, name: str, descriptor: int, checked: os.stat_result) -> Deletion:
    """On a full disk, a folder may have no room even for another name."""
    if files.open_for_writing(descriptor):
        return Deletion.OPEN
    if stamp(os.stat(name, dir_fd=folder)) != stamp(checked):
        return Deletion.DIFFERENT
    os.unlink(name, dir_fd=folder)
    return Deletion.DELETED


def _delete_aside(
    folder: int, name: str, token: str, descriptor: int, is_safe: Callable[[int], bool]
) -> Deletion:
    try:
        if files.open_for_writing(descriptor):
            return Deletion.OPEN
        if not is_safe(descriptor):
            return Deletion.DIFFERENT
        os.unlink(_aside(token), dir_fd=folder)
        return Deletion.DELETED
    finally:
        _put_back(folder, name, token)


def _put_back(folder: int, name: str, token: str) -> None:
    with suppress(FileNotFoundError):
        os.stat(_aside(token), dir_fd=folder, follow_symlinks=False)
        if os.access(name, os.F_OK, dir_fd=folder, follow_symlinks=False):
            name = name_beside(os.fsencode(name).decode(errors="replace"), token)
        os.rename(_aside(token), name, src_dir_fd=folder, dst_dir_fd=folder)


def _aside(token: str) -> str:
    return f".opecd-{token}.sent"
