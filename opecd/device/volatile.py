"""Whether a folder's content is lost at a reboot."""

import os
import re
from pathlib import Path

_IN_MEMORY = ("tmpfs", "ramfs")


def is_forgotten_at_boot(folder: Path) -> bool:
    """True in memory, and on an overlay whose writable layer is there."""
    kind, options = _mount_of(folder)
    if kind != "overlay":
        return kind in _IN_MEMORY
    upper = re.search(r"upperdir=([^,]+)", options)
    if upper and os.path.isdir(upper[1]) and (upper_kind := _mount_of(Path(upper[1]))[0]) != kind:
        return upper_kind in _IN_MEMORY
    # The layer is out of sight, but an overlay reports its size. Only memory reserves no blocks
    # for root and is no larger than the memory.
    space = os.statvfs(next(path for path in (folder, *folder.parents) if os.path.exists(path)))
    memory_bytes = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return space.f_bfree == space.f_bavail and space.f_blocks * space.f_frsize <= memory_bytes


def _mount_of(folder: Path) -> tuple[str, str]:
    """The type and the options of the file system that holds it."""
    real, found = Path(os.path.realpath(folder)), (0, "", "")
    for line in Path("/proc/self/mountinfo").read_text(errors="replace").splitlines():
        place, (kind, *_, options) = (
            Path(line.split()[4].replace("\\040", " ")),
            line.partition(" - ")[2].split(),
        )
        if real.is_relative_to(place) and len(place.parts) >= found[0]:
            found = (len(place.parts), kind, options)
    return found[1:]
