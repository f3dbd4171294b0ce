"""The file systems that are mounted, as the kernel lists them.

Any call on a share whose server is away may block, and no signal ends that. So the commands and
the engine never touch one, and find out here which paths to leave alone.
"""

import os
import re
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

MOUNT_TABLE = Path("/proc/self/mountinfo")
SYMLINKS_MAX = 40
_SHARES = (
    *("nfs", "nfs4", "cifs", "smb3", "ceph", "9p", "afs", "virtiofs", "vboxsf"),
    *("fuse.sshfs", "fuse.rclone", "fuse.s3fs", "fuse.glusterfs", "fuse.gvfsd-fuse"),
)


class Mount(NamedTuple):
    number: int
    device: int
    root: Path  # the folder of the file system that appears at `place`
    place: Path
    kind: str
    options: str

    @property
    def is_share(self) -> bool:
        """Whether other hosts can write to it, unseen by our kernel."""
        return self.kind in _SHARES

    @property
    def can_hang(self) -> bool:
        """Whether it waits for a server or a program. The root is used whatever it is."""
        waits = self.is_share or self.kind.partition(".")[0] in ("fuse", "autofs")
        return waits and self.place != self.place.parent


def read_mounts() -> list[Mount]:
    return [_parse(os.fsdecode(line)) for line in MOUNT_TABLE.read_bytes().splitlines()]


def mount_of(path: Path) -> Mount | None:
    """The mount that holds this path. Of several on one mount point, the last one wins."""
    real = Path(os.path.realpath(path))
    on_top = {mount.place: mount for mount in read_mounts()}
    return next((on_top[place] for place in (real, *real.parents) if place in on_top), None)


def is_on_a_share(device: int) -> bool:
    has_no_disk = os.major(device) == 0
    return has_no_disk and any(m.is_share for m in read_mounts() if m.device == device)


class RiskyPlaces:
    """The mount points under which a call can hang, as they are now."""

    def __init__(self) -> None:
        # An automounter's place is as safe as what it has mounted there.
        on_top = {mount.place: mount for mount in read_mounts()}
        self._places: Collection[Path] = [p for p, mount in on_top.items() if mount.can_hang]

    def hold(self, path: Path | str) -> bool:
        real = self.real_path(Path(path))
        return any(real.is_relative_to(place) for place in self._places)

    def overlap(self, folder: Path) -> bool:
        """Whether the folder is in such a place, or has one below it."""
        real = self.real_path(folder)
        return any(real.is_relative_to(p) or p.is_relative_to(real) for p in self._places)

    def real_path(self, path: Path) -> Path:
        """Like `realpath`, except that it takes the rest as written once it is in such a place."""
        real, names, links = Path("/"), [*reversed(path.absolute().parts)], 0
        while names:
            name = names.pop()
            step = real.parent if name == ".." else real / name
            is_safe = not any(step.is_relative_to(place) for place in self._places)
            if is_safe and links < SYMLINKS_MAX and os.path.islink(step):
                names += reversed(step.readlink().parts)
                links += 1
            else:
                real = step
        return real


def _parse(line: str) -> Mount:
    fields = line.split(" ")
    number, _, device, root, place = fields[:5]
    major, minor = map(int, device.split(":"))
    kind, _, options = fields[-3:]
    root, place, options = map(_unescaped, (root, place, options))
    return Mount(int(number), os.makedev(major, minor), Path(root), Path(place), kind, options)


def _unescaped(field: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda escape: chr(int(escape[1], 8)), field)
