"""What identifies a file's content, and the cheap signs that it has not changed."""

import hashlib
import os
from collections.abc import Callable, Collection
from functools import partial
from typing import NamedTuple, Self

from opecd.steps import Steps, finish

READ_BYTES = 256 * 1024
SAMPLE_BLOCKS = 8
SAMPLE_BLOCK_BYTES = 16 * 1024
# FAT keeps times to two seconds, and in local time, so a remount can shift them by a time zone.
FAT_TICK_NS = 2 * 10**9
TIME_ZONE_STEP_NS = 900 * 10**9
TIME_ZONE_SHIFT_NS_MAX = 26 * 3600 * 10**9


class Fingerprint(NamedTuple):
    size_bytes: int
    modified_ns: int
    changed_ns: int
    inode: int
    sample: str  # a digest of the whole of a small file, or of blocks spread over a large one
    # Of the whole of a large file. Empty for skipped files, and for some from older formats.
    digest: str = ""

    @classmethod
    def of(cls, descriptor: int) -> Self:
        """Take an open file's fingerprint, without the slow full digest."""
        facts = os.fstat(descriptor)
        return cls(*stamp(facts), sample_of(descriptor, facts.st_size))

    @classmethod
    def parse(cls, text: str) -> Self:
        size, modified, changed, inode, *digests = text.split()
        return cls(int(size), int(modified), int(changed), int(inode), *digests)

    def __str__(self) -> str:
        return " ".join(map(str, self)).rstrip()

    @property
    def modified_wall_s(self) -> float:
        return self.modified_ns / 1e9

    @property
    def sampled(self) -> bool:
        return self.size_bytes > SAMPLE_BLOCKS * SAMPLE_BLOCK_BYTES

    def untouched(self, facts: os.stat_result) -> bool:
        """Whether the size, times and inode are unchanged. This reads no content."""
        return self[:4] == stamp(facts)

    def has_content_of(self, other: "Fingerprint") -> bool:
        return (self.size_bytes, self.sample, self.digest) == (
            other.size_bytes,
            other.sample,
            other.digest,
        )

    def seems_to_begin(self, descriptor: int) -> bool:
        """Whether the file starts with this version, as far as the sample shows."""
        return sample_of(descriptor, self.size_bytes) == self.sample

    def begins(self, descriptor: int) -> bool:
        return finish(self.check_beginning(descriptor))

    def check_beginning(self, descriptor: int) -> Steps[bool]:
        """Whether the file starts with this version, by the best evidence that there is."""
        size = self.size_bytes
        if not self.seems_to_begin(descriptor):
            return False
        if self.digest:
            digests = yield from digests_of(descriptor, [size])
            return digests.get(size) == self.digest
        return not self.sampled or self.same_time(Fingerprint.of(descriptor))

    def is_all_of(self, descriptor: int) -> bool:
        return os.fstat(descriptor).st_size == self.size_bytes and self.begins(descriptor)

    def is_sampled_from(self, read: Callable[[int, int], bytes]) -> bool:
        """Whether a file of this size has the same sample. `read` takes a length and an offset."""
        return _sample(read, self.size_bytes) == self.sample

    def same_time(self, other: "Fingerprint") -> bool:
        """Whether the modification times differ only as a remount would make them."""
        shift_ns = abs(self.modified_ns - other.modified_ns)
        off_step_ns = min(shift_ns % TIME_ZONE_STEP_NS, -shift_ns % TIME_ZONE_STEP_NS)
        # exFAT keeps inode numbers across a remount. If the inode is the same, require an exact
        # shift, or an edit could pass for a remount.
        rounded = self.inode != other.inode and other.modified_ns % 10**9 == 0
        return shift_ns <= TIME_ZONE_SHIFT_NS_MAX and off_step_ns < (FAT_TICK_NS if rounded else 1)


def sample_of(descriptor: int, size_bytes: int) -> str:
    return _sample(partial(os.pread, descriptor), size_bytes)


def _sample(read: Callable[[int, int], bytes], size_bytes: int) -> str:
    digest = hashlib.blake2b(digest_size=16)
    if size_bytes <= SAMPLE_BLOCKS * SAMPLE_BLOCK_BYTES:
        digest.update(read(size_bytes, 0))
    else:
        for block in range(SAMPLE_BLOCKS):
            offset = (size_bytes - SAMPLE_BLOCK_BYTES) * block // (SAMPLE_BLOCKS - 1)
            digest.update(read(SAMPLE_BLOCK_BYTES, offset))
    return digest.hexdigest()


def digests_of(
    descriptor: int, sizes: Collection[int], copy: Callable[[bytes], None] = lambda block: None
) -> Steps[dict[int, str]]:
    """Hash the file's prefixes of these sizes in one pass. Sizes past its end are left out."""
    digests: dict[int, str] = {}
    digest, offset = hashlib.sha256(), 0
    for size in sorted(sizes):
        while offset < size:
            if not (block := os.pread(descriptor, min(READ_BYTES, size - offset), offset)):
                return digests
            digest.update(block)
            copy(block)
            offset += len(block)
            yield
        digests[size] = digest.hexdigest()[:32]
    return digests


def stamp(facts: os.stat_result) -> tuple[int, int, int, int]:
    return facts.st_size, facts.st_mtime_ns, facts.st_ctime_ns, facts.st_ino
