"""The file systems that are mounted, as the kernel lists them."""

import os
import re
from pathlib import Path
from typing import NamedTuple

MOUNT_TABLE = Path("/proc/self/mountinfo")


class Mount(NamedTuple):
    number: int
    device: int
    root: Path  # the folder of the file system that appears at `place`
    place: Path
    kind: str
    options: str

    @property
    def is_remote(self) -> bool:
        return self.kind in ("nfs", "nfs4", "cifs", "smb3")


def read_mounts() -> list[Mount]:
    return [_parse(os.fsdecode(line)) for line in MOUNT_TABLE.read_bytes().splitlines()]


def mount_of(path: Path) -> Mount | None:
    """The mount that holds this path. Of several on one mount point, the last one wins."""
    real = Path(os.path.realpath(path))
    above = (mount for mount in reversed(read_mounts()) if real.is_relative_to(mount.place))
    return max(above, key=lambda mount: len(mount.place.parts), default=None)


def _parse(line: str) -> Mount:
    fields = [re.sub(r"\\([0-7]{3})", lambda m: chr(int(m[1], 8)), f) for f in line.split(" ")]
    number, _, device, root, place = fields[:5]
    major, minor = map(int, device.split(":"))
    kind, _, options = fields[-3:]
    return Mount(int(number), os.makedev(major, minor), Path(root), Path(place), kind, options)
