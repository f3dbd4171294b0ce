"""The service holds CAP_LEASE, to ask who has a file open. Nothing that it runs may inherit that."""

import re
from pathlib import Path

CAP_LEASE = 28
_VERSION_3 = 0x20080522


def keep_lease_to_ourselves() -> None:
    """Call it before any thread starts, since each thread has its own capabilities."""
    found = re.search(r"^CapInh:\s*(\w+)", Path("/proc/self/status").read_text(), re.MULTILINE)
    if not (found and int(found[1], 16) >> CAP_LEASE & 1):
        return
    import ctypes  # only the service pays for it

    libc = ctypes.CDLL(None, use_errno=True)
    # The effective, permitted and inheritable sets, for the low 32 capabilities and then the high.
    header, sets = (ctypes.c_uint32 * 2)(_VERSION_3, 0), (ctypes.c_uint32 * 6)()
    failed = libc.capget(header, sets)
    sets[2] &= ~(1 << CAP_LEASE)  # which takes it out of the ambient set too
    if failed or libc.capset(header, sets):
        raise OSError(ctypes.get_errno(), "cannot keep CAP_LEASE from hooks and commands")
