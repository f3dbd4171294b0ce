"""Pockets: preallocated files that each hold one small batch, and are overwritten in place.

Flushing a new file makes the file system commit its journal, which writes many times the size of a
sensor's reading. Flushing a file that was overwritten in place writes only its own blocks.
"""

import fcntl
import os
import re
import struct
import time
import zlib
from collections.abc import Iterator
from contextlib import AbstractContextManager, suppress
from typing import NamedTuple

from opecd import files
from opecd.state_folder import StateFolder

POCKETS = 16
# A file that has to wait is written a second time, into the spool. Above this size, that second
# write costs more than the pocket saves.
CONTENT_BYTES_MAX = 64_000
PACKED_BYTES_MAX = 2 * CONTENT_BYTES_MAX
LOCK_WAIT_S = 1.0

_NAMES = [str(number) for number in range(POCKETS)]
_CHECKSUM_BYTES = 4
# The batch, its file's token, and the lengths of the manifest and the content that follow.
_HEADER = struct.Struct("<20s10sII")
_BATCH = re.compile("p[0-9a-f]{19}")


class SmallBatch(NamedTuple):
    name: str
    token: str
    manifest: bytes
    content: bytes


def new_batch_name() -> str:
    """Names sort by time, so that inserts into the queue's index all touch the same page."""
    return f"p{time.time_ns():016x}{os.urandom(2).hex()}"[:20]


class Pockets:
    """Reading needs no lock: a pocket that is being written fails its checksum."""

    def __init__(self, state: StateFolder) -> None:
        self._state = state
        self._folder = state / "pockets"

    def make(self) -> None:
        """Create missing pockets. One stays empty, and so unused, until its name is flushed."""
        if not (new := [pocket for pocket in _NAMES if not self._is_made(pocket)]):
            return
        self._folder.make()
        with self.locked():
            for pocket in new:
                self._folder.ensure(pocket)
            self._folder.flush()
            self._state.flush()
            for pocket in new:
                self._overwrite(pocket, bytes(files.BLOCK_BYTES))
                self._folder.flush(pocket, files.start_flushing)

    def locked(self) -> AbstractContextManager[None]:
        """Raises BlockingIOError rather than wait for an `add` that has been suspended."""
        return self._folder.locked(fcntl.LOCK_EX | fcntl.LOCK_NB, LOCK_WAIT_S)

    def keep(self, batch: SmallBatch) -> bool:
        """Write the batch to a pocket and flush it. False if no pocket can take it."""
        packed = _pack(batch)
        if len(packed) > PACKED_BYTES_MAX or not (pocket := self._fill_one(packed)):
            return False
        self._folder.flush(pocket, os.fdatasync)
        return True

    def batches(self) -> list[SmallBatch]:
        return [held for _, held in self._contents() if held]

    def find(self, name: str) -> SmallBatch | None:
        return next((held for _, held in self._holding(name)), None)

    def flush(self, name: str) -> None:
        for pocket, _ in self._holding(name):
            self._folder.flush(pocket, os.fdatasync)

    def empty(self, name: str) -> None:
        """Zero the batch's pocket, without a flush. The caller must hold the lock."""
        for pocket, held in self._holding(name):
            self._overwrite(pocket, bytes(len(_pack(held))))

    def _fill_one(self, packed: bytes) -> str | None:
        with suppress(OSError), self.locked():
            for pocket, held in self._contents():
                if held is None and self._is_made(pocket):
                    self._overwrite(pocket, packed)
                    return pocket
        return None

    def _holding(self, name: str) -> Iterator[tuple[str, SmallBatch]]:
        for pocket, held in self._contents() if _BATCH.fullmatch(name) else ():
            if held and held.name == name:
                yield pocket, held
                return

    def _contents(self) -> Iterator[tuple[str, SmallBatch | None]]:
        """A pocket that cannot be read is left out, so that it is not taken for an empty one."""
        for pocket in _NAMES:
            with suppress(OSError):
                yield pocket, _read(self._folder.open(pocket))

    def _is_made(self, pocket: str) -> bool:
        facts = self._folder.facts(pocket)
        return facts is not None and facts.st_size > 0

    def _overwrite(self, pocket: str, data: bytes) -> None:
        with open(self._folder.open(pocket, os.O_WRONLY), "wb") as file:
            file.write(data)


def _pack(batch: SmallBatch) -> bytes:
    names = batch.name.encode(), bytes.fromhex(batch.token)
    header = _HEADER.pack(*names, len(batch.manifest), len(batch.content))
    body = header + batch.manifest + batch.content
    return _checksum(body) + body


def _read(descriptor: int) -> SmallBatch | None:
    """None if it is empty, or its writing was cut short."""
    with suppress(struct.error, TypeError), open(descriptor, "rb") as file:
        checksum, header = file.read(_CHECKSUM_BYTES), file.read(_HEADER.size)
        raw_name, token, manifest_bytes, content_bytes = _HEADER.unpack(header)
        if _BATCH.fullmatch(name := raw_name.decode("latin-1")):
            rest = file.read(min(manifest_bytes + content_bytes, PACKED_BYTES_MAX))
            if checksum == _checksum(header + rest):
                return SmallBatch(name, token.hex(), rest[:manifest_bytes], rest[manifest_bytes:])
    return None


def _checksum(body: bytes) -> bytes:
    return zlib.crc32(body).to_bytes(_CHECKSUM_BYTES)
