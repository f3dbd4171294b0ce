"""What the processor can do, which decides the cheapest cipher."""

from contextlib import suppress
from functools import cache


@cache
def has_aes_instructions() -> bool:
    """Raspberry Pis before the 5 have none."""
    with suppress(OSError), open("/proc/cpuinfo", errors="replace") as lines:
        features = (line for line in lines if line.startswith(("flags", "Features")))
        return "aes" in next(features, "").split()
    return True
