"""Whether a file on a destination holds a job's bytes: by checksum, by samples, or read whole."""

import hashlib
import random
from collections.abc import Callable, Generator, Iterable
from typing import NamedTuple

from opecd.model.jobs import Checkpoint, Earlier, Job

# Up to this size a file is simply read back when we must know whether it is ours.
READ_BACK_BYTES_MAX = 1024 * 1024
# The same limit on a free link, for a file that we have no record of.
FREE_READ_BACK_BYTES_MAX = 64 * 1024 * 1024
READ_BACK_STEP_BYTES = 4 * 1024 * 1024
SAMPLE_BYTES = 512
# One sample for this many bytes. With its request it costs about 1.3 kB, or 0.25% of the file.
BYTES_TO_A_SAMPLE = 512 * 1024
# Up to this size, even one sample would add over 1% to the traffic.
UNSAMPLED_BYTES_MAX = 130_000
# Each sample may take a round trip.
SAMPLES_MAX = 32
# A file that was written in one go is checked at fewer places than one that was resumed.
SAMPLES_FEW = 4
# Take at most one sample for this many seconds of the link's usual contact time. Each sample is a
# round trip, and a check that outlasts every contact would never finish.
CONTACT_S_TO_A_SAMPLE = 2.0

# Given an offset and a length, the stored bytes; None if the server will not show them.
ReadRange = Callable[[int, int], Iterable[bytes] | None]


class Digest(NamedTuple):
    algorithm: str  # as hashlib names it
    value: bytes


class Stored(NamedTuple):
    """A file as the destination shows it."""

    size_bytes: int
    read: ReadRange
    modified_wall_s: Callable[[], float | None] = lambda: None
    digest: Callable[[], Digest | None] = lambda: None  # the server's own, of the whole file
    streams: bool = False  # `read` holds only one block in memory, however long the range


def digest_of(job: Job, algorithm: str, offset: int, length: int) -> bytes:
    digest = hashlib.new(algorithm, usedforsecurity=False)
    for block in job.blocks(offset, length):
        digest.update(block)
    return digest.digest()


def part_matches(job: Job, stored: Stored, offset: int, length: int) -> bool | None:
    """Whether one range of the stored file equals the job's. None if it cannot be read."""
    end = offset + length
    while offset < end:
        step_end = min(offset + READ_BACK_BYTES_MAX, end)  # a reader may hold it all in memory
        if (blocks := stored.read(offset, step_end - offset)) is None:
            return None
        for block in blocks:
            if offset + len(block) > step_end or block != job.source.read(offset, len(block)):
                return False
            offset += len(block)
        if offset < step_end:
            return False
    return True


def samples_affordable(job: Job) -> int:
    return max(int(min(SAMPLES_MAX, job.contact_s / CONTACT_S_TO_A_SAMPLE)), SAMPLES_FEW)


def samples_match(job: Job, stored: Stored, length: int, most: int = SAMPLES_MAX) -> bool | None:
    """Compare both ends of the first `length` bytes, and places between. None if unreadable."""
    if length <= 2 * SAMPLE_BYTES:
        return part_matches(job, stored, 0, length)
    between = min(length // BYTES_TO_A_SAMPLE, most - 2)
    last = length - SAMPLE_BYTES
    luck = random.Random(f"{job.token} {length}")
    inner = (int((index + luck.random()) * last / between) for index in range(between))
    for offset in (0, last, *inner):
        if not (alike := part_matches(job, stored, offset, SAMPLE_BYTES)):
            return alike
    return True


def checksum_matches(job: Job, stored: Stored) -> bool | None:
    """Whether the stored file is the job's, or the start of it. None if the server has no sum."""
    if (theirs := stored.digest()) is None:
        return None
    alike = digest_of(job, theirs.algorithm, 0, stored.size_bytes) == theirs.value
    job.checksum_agreed = alike and stored.size_bytes == job.size_bytes
    return alike


def is_damaged(job: Job, stored: Stored, samples_max: int = SAMPLES_MAX) -> bool:
    """Whether a file that we have just written is provably wrong. Doubt counts as no."""
    if stored.size_bytes != job.size_bytes:
        return True
    alike = checksum_matches(job, stored)
    if alike is None and job.size_bytes > READ_BACK_BYTES_MAX:
        alike = samples_match(job, stored, job.size_bytes, samples_max)
    elif alike is None and job.size_bytes > UNSAMPLED_BYTES_MAX:
        alike = part_matches(job, stored, job.size_bytes - SAMPLE_BYTES, SAMPLE_BYTES)
    return alike is False


def is_ours(job: Job, stored: Stored | None, size_bytes: int) -> bool:
    """Whether the stored file is the job's first `size_bytes`. Doubt counts as no.

    Samples are enough here, because our records say that we put a file under this name.
    """
    if stored is None or stored.size_bytes != size_bytes or size_bytes > job.size_bytes:
        return False
    if (alike := checksum_matches(job, stored)) is not None:
        return alike
    if size_bytes > READ_BACK_BYTES_MAX:
        alike = samples_match(job, stored, size_bytes)
    if alike is None:  # a server that ignores ranges still shows the start
        alike = part_matches(job, stored, 0, min(size_bytes, READ_BACK_BYTES_MAX))
    return bool(alike)


def is_recognised(earlier: Earlier, stored: Stored) -> bool:
    """Whether the stored file is the earlier copy of a database."""
    if not earlier.recognises or stored.size_bytes != earlier.size_bytes:
        return False
    return earlier.recognises(lambda length, offset: b"".join(stored.read(offset, length) or ()))


def is_extended(job: Job, stored: Stored | None, metered: bool) -> bool:
    """Whether the stored file is still the upload that the job extends, and so safe to replace."""
    earlier = job.particulars.extends
    if earlier is None or stored is None:
        return False
    if earlier.recognises:
        return is_recognised(earlier, stored)
    # The stored file is longer than recorded if a later version arrived and its reply was lost.
    if not earlier.size_bytes <= stored.size_bytes <= job.size_bytes:
        return False
    if metered or stored.size_bytes > FREE_READ_BACK_BYTES_MAX:
        return is_ours(job, stored, stored.size_bytes)
    alike = checksum_matches(job, stored)
    return bool(part_matches(job, stored, 0, stored.size_bytes) if alike is None else alike)


def is_same(job: Job, stored: Stored | None, metered: bool) -> Generator[Checkpoint, None, bool]:
    """Whether a stored file that we have no record of equals the job's.

    Samples alone are not enough, so without a checksum the file is read back whole. Where that is
    expensive, matching samples and an equal date are accepted. The checkpoints let a long read
    resume.
    """
    if stored is None or stored.size_bytes != job.size_bytes:
        return False
    if (alike := checksum_matches(job, stored)) is not None:
        return alike
    if job.size_bytes > READ_BACK_BYTES_MAX:
        if not samples_match(job, stored, job.size_bytes):
            return False
        if (metered or job.size_bytes > FREE_READ_BACK_BYTES_MAX) and has_date_of(job, stored):
            return True
    for offset in range(job.resume.get("compared", 0), job.size_bytes, READ_BACK_STEP_BYTES):
        if offset:
            yield Checkpoint(0, {"compared": offset})
        length = min(READ_BACK_STEP_BYTES, job.size_bytes - offset)
        if not part_matches(job, stored, offset, length):
            return False
    return True


def has_date_of(job: Job, stored: Stored) -> bool:
    """Whether the dates agree to within two seconds, which is FAT's resolution."""
    ours, theirs = job.particulars.modified_wall_s, stored.modified_wall_s()
    return ours is not None and theirs is not None and abs(ours - theirs) < 2
