"""Whether a folder's content is lost at a reboot."""

import os
import re
from pathlib import Path

from opecd.mounts import mount_of


def is_forgotten_at_boot(folder: Path) -> bool:
    """True on tmpfs or ramfs, and on an overlay whose writable layer is on one of them."""
    mount = mount_of(folder)
    upper = mount and re.search(r"upperdir=([^,]+)", mount.options)
    if upper and os.path.isdir(upper[1]):
        mount = mount_of(Path(upper[1]))
    if mount is None or mount.kind != "overlay":
        return mount is not None and mount.kind in ("tmpfs", "ramfs")
    # The writable layer is not visible, but the overlay reports its size. Assume that it is in
    # RAM if it reserves no blocks for root and is no larger than the RAM.
    space = os.statvfs(next(path for path in (folder, *folder.parents) if os.path.exists(path)))
    memory_bytes = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return space.f_bfree == space.f_bavail and space.f_blocks * space.f_frsize <= memory_bytes
