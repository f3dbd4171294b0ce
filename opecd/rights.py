"""Lets one thread of a root process use files as another user, for a moment.

Linux keeps the identity that file access is checked against (the "fsuid") for each thread. So the
other threads of a program that uses `opecd.Client` stay root all the while.
"""

import os
from functools import cache
from typing import Any


class OwnersRights:
    """The rights of a file's owner and group. For any user but root, this does nothing."""

    def __init__(self, owned: os.stat_result) -> None:
        self._owned = owned
        self._before: tuple[int, int] | None = None

    def assume(self) -> None:
        if self._owned.st_uid != 0 and os.geteuid() == 0:
            libc = _libc()
            self._before = libc.setfsuid(-1), libc.setfsgid(-1)  # an invalid id only asks
            libc.setfsgid(self._owned.st_gid)
            libc.setfsuid(self._owned.st_uid)

    def give_back(self) -> None:
        if self._before:
            _libc().setfsuid(self._before[0])
            _libc().setfsgid(self._before[1])


@cache
def _libc() -> Any:
    import ctypes  # only root pays for it

    return ctypes.PyDLL(None)  # unlike CDLL it keeps the GIL, which suits calls that never wait
