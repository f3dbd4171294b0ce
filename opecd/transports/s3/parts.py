"""The parts of a multipart upload, each hashed while the one before it is being sent.

A part's hashes go in its header. Taking them between two parts would leave the link idle, and so
keep the radio on, for as long as that takes.
"""

import hashlib
from collections.abc import Iterator

from opecd.model.jobs import Job
from opecd.transports.s3.client import Payload


class _Part:
    def __init__(self, job: Job, offset: int, length: int) -> None:
        self._job, self._span = job, (offset, length)
        self._unhashed = job.blocks(offset, length)
        self._sha256, self._md5 = hashlib.sha256(), hashlib.md5(usedforsecurity=False)

    def hash_a_block(self) -> bool:
        """False if there was none left."""
        block = next(self._unhashed, b"")
        self._sha256.update(block)
        self._md5.update(block)
        return bool(block)

    def payload(self, following: "_Part") -> Payload:
        def blocks() -> Iterator[bytes]:
            for block in self._job.stream(*self._span):
                yield block
                following.hash_a_block()

        while self.hash_a_block():
            pass
        return Payload(blocks, self._span[1], self._sha256.hexdigest(), self._md5.digest())


def parts_from(job: Job, first_offset: int, part_bytes: int) -> Iterator[tuple[int, Payload]]:
    """Each part's offset and payload."""

    def part_at(offset: int) -> _Part:
        return _Part(job, offset, min(part_bytes, job.size_bytes - offset))

    following = part_at(first_offset)
    for offset in range(first_offset, job.size_bytes, part_bytes):
        part, following = following, part_at(offset + part_bytes)
        yield offset, part.payload(following)
