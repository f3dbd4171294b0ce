"""Reading a queued file, and noticing when it is no longer the one that was queued."""

import errno
import hashlib
import os
import stat
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple, Self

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
    digest: str = ""  # of the whole of a large file, if that was worth reading

    @classmethod
    def of(cls, descriptor: int) -> Self:
        facts = os.fstat(descriptor)
        return cls(*stamp(facts), sample_of(descriptor, facts.st_size))

    @classmethod
    def parse(cls, text: str) -> Self:
        size, modified, changed, inode, *digests = text.split()
        return cls(int(size), int(modified), int(changed), int(inode), *digests)

    def __str__(self) -> str:
        size, modified, changed, inode, sample, digest = self
        return f"{size} {modified} {changed} {inode} {sample} {digest}".rstrip()

    @property
    def modified_wall_s(self) -> float:
        return self.modified_ns / 1e9

    @property
    def sampled(self) -> bool:
        return self.size_bytes > SAMPLE_BLOCKS * SAMPLE_BLOCK_BYTES

    @property
    def provable(self) -> bool:
        """Whether every byte is covered."""
        return bool(self.digest) or not self.sampled

    def seems_to_begin(self, descriptor: int) -> bool:
        """Whether the file starts with this version, as far as the sample shows."""
        return sample_of(descriptor, self.size_bytes) == self.sample

    def begins(self, descriptor: int) -> bool:
        """Whether the file is proved to start with this version."""
        size = self.size_bytes
        if not (self.provable and self.seems_to_begin(descriptor)):
            return False
        return not self.sampled or digests_of(descriptor, [size]).get(size) == self.digest

    def untouched(self, facts: os.stat_result) -> bool:
        """The quick test, which reads nothing."""
        return self[:4] == stamp(facts)

    def surely_same(self, other: "Fingerprint") -> bool:
        """For resuming and deleting. A large file that was touched in place may have changed."""
        touched = self.inode == other.inode and self.changed_ns != other.changed_ns
        return self.same_content(other) and not (touched and self.sampled)

    def same_content(self, other: "Fingerprint") -> bool:
        """Whether the two differ only as a remount or a chmod would make them."""
        if (self.size_bytes, self.sample) != (other.size_bytes, other.sample):
            return False
        return not self.sampled or self.same_time(other)

    def same_time(self, other: "Fingerprint") -> bool:
        """Whether the modification times differ only as a remount would make them."""
        shift_ns = abs(self.modified_ns - other.modified_ns)
        off_step_ns = min(shift_ns % TIME_ZONE_STEP_NS, -shift_ns % TIME_ZONE_STEP_NS)
        # exFAT keeps its inode numbers, and then only a shift that is exact tells it from an edit.
        rounded = self.inode != other.inode and other.modified_ns % 10**9 == 0
        return shift_ns <= TIME_ZONE_SHIFT_NS_MAX and off_step_ns < (FAT_TICK_NS if rounded else 1)


def sample_of(descriptor: int, size_bytes: int) -> str:
    digest = hashlib.blake2b(digest_size=16)
    if size_bytes <= SAMPLE_BLOCKS * SAMPLE_BLOCK_BYTES:
        digest.update(os.pread(descriptor, size_bytes, 0))
    else:
        for block in range(SAMPLE_BLOCKS):
            offset = (size_bytes - SAMPLE_BLOCK_BYTES) * block // (SAMPLE_BLOCKS - 1)
            digest.update(os.pread(descriptor, SAMPLE_BLOCK_BYTES, offset))
    return digest.hexdigest()


def digests_of(
    descriptor: int, sizes: Collection[int], copy: Callable[[bytes], None] = lambda block: None
) -> dict[int, str]:
    """Of the file's first so many bytes, in one pass. Sizes that it does not reach are left out."""
    digests: dict[int, str] = {}
    digest, offset = hashlib.sha256(), 0
    for size in sorted(sizes):
        while offset < size:
            if not (block := os.pread(descriptor, min(READ_BYTES, size - offset), offset)):
                return digests
            digest.update(block)
            copy(block)
            offset += len(block)
        digests[size] = digest.hexdigest()[:32]
    return digests


def source_key(folder: str, path: str) -> tuple[bytes, bytes]:
    """As the tables hold it: a file's name need not be text."""
    return os.fsencode(folder), os.fsencode(path)


def stamp(facts: os.stat_result) -> tuple[int, int, int, int]:
    return facts.st_size, facts.st_mtime_ns, facts.st_ctime_ns, facts.st_ino


@contextmanager
def parent_beneath(root: Path, relative: str) -> Iterator[tuple[int, str]]:
    """The open folder that holds `relative`, and the name in it, reached through no symlink.

    Anybody who may add can write to the queue, so a path from it must not lead out of `root`.
    """
    *folders, name = parts = relative.split("/")
    if any(part in ("", ".", "..") for part in parts):
        raise OSError(errno.EINVAL, "not a plain relative path", relative)
    descriptor = os.open(root, os.O_PATH | os.O_DIRECTORY)
    try:
        for folder in folders:
            inner = os.open(folder, os.O_PATH | os.O_DIRECTORY | os.O_NOFOLLOW, dir_fd=descriptor)
            os.close(descriptor)
            descriptor = inner
        yield descriptor, name
    finally:
        os.close(descriptor)


def open_regular(name: str, folder: int | None = None) -> int:
    # Non-blocking, so that a FIFO in the file's place cannot hang us.
    descriptor = os.open(name, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK, dir_fd=folder)
    if not stat.S_ISREG(os.fstat(descriptor).st_mode):
        os.close(descriptor)
        raise OSError(errno.EINVAL, "not a regular file", name)
    return descriptor


def open_beneath(root: Path, relative: str) -> int:
    if "/" not in relative:  # of the names without one, only those of folders lead out
        return open_regular(f"{root}/{relative}")
    with parent_beneath(root, relative) as (folder, name):
        return open_regular(name, folder)
