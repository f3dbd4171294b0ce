"""Files that have no name and never reach a disk."""

import os


def memory_file(purpose: str) -> int:
    """Open for reading and writing. Some of the Pythons that uv installs lack `memfd_create`."""
    if hasattr(os, "memfd_create"):
        return os.memfd_create(purpose)
    return os.open("/dev/shm", os.O_TMPFILE | os.O_EXCL | os.O_RDWR, 0o600)
