"""Deleting a user's file safely. No other module deletes one."""

import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from enum import Enum, auto
from pathlib import Path

from opecd import files
from opecd.names import name_beside
from opecd.store.fingerprints import stamp

_ASIDE = re.compile(r"\.opecd-([0-9a-f]+)\.sent")


class Deletion(Enum):
    DELETED = auto()
    ABSENT = auto()
    DIFFERENT = auto()  # the name holds other content now
    OPEN = auto()  # a program can write to it
    UNKNOWN = auto()  # the kernel will not say whether one can


def delete(
    root: Path, path: str, token: str, is_safe: Callable[[int], bool], assume_closed: bool
) -> Deletion:
    """Delete a file if nobody can write to it, and `is_safe` says that its content is elsewhere.

    `is_safe` gets the open file. `assume_closed` stands in where the kernel gives no answer.
    Raises OSError if the file cannot be read or removed.
    """
    try:
        with files.parent_beneath(root, path) as (folder, name), _opened(name, folder) as file:
            checked, is_open = os.fstat(file), files.open_for_writing(file)
            if is_open:
                return Deletion.OPEN
            if is_open is None and not assume_closed:
                return Deletion.UNKNOWN
            if not is_safe(file) or stamp(os.fstat(file)) != stamp(checked):
                return Deletion.DIFFERENT

            def is_as_checked(descriptor: int) -> bool:
                taken = os.stat(_aside(token), dir_fd=folder, follow_symlinks=False)
                return os.path.samestat(taken, checked) and stamp(taken)[:2] == stamp(checked)[:2]

            # Hide the file and then repeat the checks, so that no writer can open it in between.
            os.rename(name, _aside(token), src_dir_fd=folder, dst_dir_fd=folder)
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
    with files.parent_beneath(root, path) as (folder, name), _opened(_aside(token), folder) as file:
        _delete_aside(folder, name, token, file, is_safe)


@contextmanager
def _opened(name: str, folder: int) -> Iterator[int]:
    descriptor = files.open_regular(name, folder)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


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
