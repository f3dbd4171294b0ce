"""Which file system holds a watched file, so that a card that is out is not taken for a loss."""

import os
import re
from contextlib import suppress
from pathlib import Path

from opecd.mounts import mount_of
from opecd.store.sources import OWN_DISK
from opecd.store.tokens import new_token


class Volumes:
    def __init__(self, state_dir: Path, root: Path) -> None:
        self._root = root
        self._state_dir = state_dir
        self._known: dict[tuple[int, int], str] = {}

    def forget(self) -> None:
        """Something was mounted or unmounted there."""
        self._known.clear()

    def of(self, path: str, facts: os.stat_result | None = None) -> str | None:
        """The volume that holds, or would hold, this path.

        None if the watched folder is missing.
        """
        root = self._root
        try:
            top = os.stat(root)
        except OSError:
            return None
        while facts is None:
            path = os.path.dirname(path)
            with suppress(OSError):
                facts = os.lstat(root / path) if path else top
        key = (top.st_ino, facts.st_dev)
        if key not in self._known:
            folder = Path(os.path.realpath(root if facts.st_dev == top.st_dev else root / path))
            mount = mount_of(folder)
            # A bind mount or a symlink can show another folder of the same disk in this place.
            inner = mount.root / folder.relative_to(mount.place) if mount else folder
            shown = inner if facts.st_dev == top.st_dev or not mount else mount.root
            self._known[key] = f"{self._disk(folder, facts.st_dev)} {str(shown)!a}"
        return self._known[key]

    def _disk(self, folder: Path, device: int) -> str:
        with suppress(OSError):
            if self._state_dir.stat().st_dev == device:
                return OWN_DISK
        major, minor = os.major(device), os.minor(device)
        with suppress(OSError):
            facts = Path(f"/run/udev/data/b{major}:{minor}").read_text(errors="replace")
            if uuid := re.search("^E:ID_FS_UUID=(.+)", facts, re.MULTILINE):
                return uuid[1]
        with suppress(OSError):
            # FAT gives the slot's device number here, which every card in that slot shares.
            if (fsid := os.statvfs(folder).f_fsid) >> 32:
                return f"{fsid:x}"
        return new_token()  # known only for as long as it stays mounted
