"""Showing that the bytes read from a touched file are those of its queued version.

One pass over the file checks the version's digest, and keeps a short digest of each block. After
that, any block can be checked alone. The pass can be made a little at a time, so that a request
never has to stand still while a whole file is hashed.
"""

import hashlib
import os

from opecd.store.fingerprints import READ_BYTES, Fingerprint

_DIGEST_BYTES = 16
_UNSEEN = bytes(_DIGEST_BYTES)


class Disproved(Exception):
    """The file no longer holds the version."""


class RunningCheck:
    """Methods raise Disproved or OSError."""

    def __init__(self, descriptor: int, version: Fingerprint) -> None:
        self._descriptor = descriptor
        self._version = version
        self._whole = hashlib.sha256()
        self._hashed_bytes = 0
        self._digests = bytearray(_DIGEST_BYTES * (version.size_bytes // READ_BYTES + 1))
        self._latest = (-1, b"")  # the last block read and its number, for readers of small pieces

    @property
    def left_bytes(self) -> int:
        return self._version.size_bytes - self._hashed_bytes

    def advance(self, length: int) -> None:
        """Take the pass at least this much further, or to its end."""
        if not self.left_bytes:
            return
        end = self._hashed_bytes + min(length, self.left_bytes)
        while self._hashed_bytes < end:
            block = self._block(self._hashed_bytes // READ_BYTES)
            self._whole.update(block)
            self._hashed_bytes += len(block)
        if not self.left_bytes and not self._is_the_version():
            raise Disproved

    def read(self, offset: int, length: int) -> bytes:
        """These bytes are sure to be the version's once the pass has ended."""
        first, skipped_bytes = divmod(offset, READ_BYTES)
        numbers = range(first, (offset + length - 1) // READ_BYTES + 1)
        return b"".join(map(self._block, numbers))[skipped_bytes : skipped_bytes + length]

    def _is_the_version(self) -> bool:
        if digest := self._version.digest:
            return self._whole.hexdigest().startswith(digest)
        return self._version.begins(self._descriptor)

    def _block(self, number: int) -> bytes:
        """Read a block, which must be the same as whenever it was read before."""
        if number == self._latest[0]:
            return self._latest[1]
        offset, block = number * READ_BYTES, b""
        length = min(READ_BYTES, self._version.size_bytes - offset)
        while len(block) < length:  # a read stops short of a bad block, and the next one fails
            if not (more := os.pread(self._descriptor, length - len(block), offset + len(block))):
                raise Disproved
            block += more
        digest = hashlib.sha1(block, usedforsecurity=False).digest()[:_DIGEST_BYTES]
        place = slice(number * _DIGEST_BYTES, (number + 1) * _DIGEST_BYTES)
        if self._digests[place] not in (_UNSEEN, digest):
            raise Disproved
        self._digests[place], self._latest = digest, (number, block)
        return block
