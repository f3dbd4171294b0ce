"""Which mounts have come or gone, and whom that concerns."""

import os
import re
from pathlib import Path
from typing import BinaryIO


class Mounts:
    def __init__(self, table: BinaryIO) -> None:
        """`table` is the open /proc/self/mountinfo."""
        self._table = table
        self._lines = self._read()

    def changed_places(self) -> list[Path]:
        """Since the last call."""
        before, self._lines = self._lines, self._read()
        return [_place(line) for line in before ^ self._lines]

    def _read(self) -> set[bytes]:
        self._table.seek(0)
        return set(self._table.read().splitlines())


def concerns(place: Path, folder: Path) -> bool:
    """Whether a mount is above or below a folder, by its given name or its real one."""
    return any(
        path.is_relative_to(place) or place.is_relative_to(path)
        for path in (folder, Path(os.path.realpath(folder)))
    )


def _place(line: bytes) -> Path:
    plain = re.sub(rb"\\([0-7]{3})", lambda octal: bytes([int(octal[1], 8)]), line.split(b" ")[4])
    return Path(os.fsdecode(plain))
