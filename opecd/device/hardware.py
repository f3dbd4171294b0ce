"""What tells this board from another that boots from a copy of its card."""

import hashlib
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

SYSFS = Path("/sys")


def hardware_marks() -> list[str]:
    """Digests of the board's serial number or, if it has none, of its own network addresses."""
    marks = [*_read("firmware/devicetree/base/serial-number")] or [*_built_in_addresses()]
    return sorted(hashlib.sha256(mark).hexdigest()[:16] for mark in marks)


def _built_in_addresses() -> Iterator[bytes]:
    """Not those of USB devices, which move between boards. Many modems even share one."""
    for device in SYSFS.glob("class/net/*/device"):
        interface = f"class/net/{device.parent.name}"
        was_assigned = any(_read(f"{interface}/addr_assign_type"))  # 0 stands for permanent
        if not was_assigned and "/usb" not in os.path.realpath(device):
            yield from _read(f"{interface}/address")


def _read(path: str) -> Iterator[bytes]:
    """Nothing if it is missing, or only zeros."""
    with suppress(OSError):
        if (value := (SYSFS / path).read_bytes()).strip(b"0:\0\n"):
            yield value
