"""The extra checks for an upload whose original opecd is going to delete.

They run after a transport's own checks, and need only its `look_up`, `sha256` and `remove`.
"""

from collections.abc import Generator, Iterator
from enum import Enum, auto

from opecd.model.failures import TemporaryFailure
from opecd.model.jobs import Checkpoint, Job, Resume
from opecd.transports.base import Transport
from opecd.transports.comparison import (
    READ_BACK_BYTES_MAX,
    READ_BACK_STEP_BYTES,
    SAMPLE_BYTES,
    SAMPLES_MAX,
    UNSAMPLED_BYTES_MAX,
    Stored,
    checksum_matches,
    digest_of,
    part_matches,
    samples_affordable,
    samples_match,
)

DAMAGED = "the destination holds other bytes than those sent"
# The sizes for which the server is asked to hash a file as soon as it has arrived. For a smaller
# file, the login would add over 1% to the traffic. A larger one would keep the radio waiting.
HASHED_AT_ONCE_BYTES = range(1024 * 1024, 128 * 1024 * 1024)
# A file that differs from ours is still our copy if this share of these places agrees.
PLACES_COMPARED, SHARE_ALIKE = 16, 0.75
# In a resume state, the place of a damaged copy. It is removed before the file is sent again.
_DAMAGED_COPY = "damaged_copy"


class Proof(Enum):
    CHECKSUM = auto()
    READ_WHOLE = auto()
    SAMPLES = auto()  # reading the file back would prove more
    ACKNOWLEDGED = auto()  # the destination shows nothing beyond what its transport has checked


class Discovery(Enum):
    """What reading a file back has shown. Each value is for the log."""

    INTACT = "it was read back, and is intact"
    DAMAGED = f"it was read back, and {DAMAGED}"
    REPLACED = "the destination now has another file under its name"
    GONE = "it has been taken away from the destination"
    UNREADABLE = "the destination does not allow reading it"


def replacing(stored_as: str) -> Resume:
    """The resume state for sending a file again, in place of its damaged copy."""
    return {_DAMAGED_COPY: stored_as}


def remove_damaged_copy(transport: Transport, job: Job) -> Iterator[Checkpoint]:
    """Call before `send`. A file that may be somebody else's is left alone."""
    if (stored_as := job.resume.get(_DAMAGED_COPY)) is None:
        return
    # A missing file counts as delivered in the states before this one, so none may come back.
    yield Checkpoint(0, job.resume, durable=True)
    if (stored := transport.look_up(stored_as)) and _is_damaged_copy(job, stored):
        transport.remove(stored_as)
    job.resume, job.particulars = {}, job.particulars._replace(may_be_there=False)


def prove(transport: Transport, job: Job, stored_as: str) -> Generator[Checkpoint, None, Proof]:
    """Get the best proof that is quick and cheap, for a file that `send` has just delivered."""
    if job.checksum_agreed:
        return Proof.CHECKSUM
    is_small = job.size_bytes <= UNSAMPLED_BYTES_MAX
    if not job.size_bytes or (is_small and transport.line.link.metered):
        return Proof.ACKNOWLEDGED
    stored = transport.look_up(stored_as, just_sent=True)
    if stored is None or stored.size_bytes != job.size_bytes:
        return Proof.ACKNOWLEDGED  # a program on the server has already taken or replaced it
    proof, alike = Proof.CHECKSUM, None
    if job.size_bytes in HASHED_AT_ONCE_BYTES:
        alike = _sha256_matches(transport, job, stored_as)
    if alike is None and is_small:
        proof, alike = Proof.READ_WHOLE, part_matches(job, stored, 0, job.size_bytes)
    elif alike is None:
        # If an earlier attempt was cut during these checks, they must now fit in one contact.
        was_cut = job.resume and not job.total_streamed_bytes
        most = samples_affordable(job) if was_cut else SAMPLES_MAX
        proof, alike = Proof.SAMPLES, samples_match(job, stored, job.size_bytes, most)
    if alike is False:
        yield Checkpoint(0, replacing(stored_as))
        raise TemporaryFailure(DAMAGED)
    # A web server that ignores ranges shows no samples, but it does show the whole file.
    return proof if alike or (stored.streams and not is_small) else Proof.ACKNOWLEDGED


def read_back(
    transport: Transport, job: Job, stored_as: str, offset: int
) -> Generator[int, None, Discovery]:
    """Compare the stored file with ours from `offset` on. Yields how far they are known to agree."""
    if (stored := transport.look_up(stored_as)) is None:
        return Discovery.GONE
    if stored.size_bytes != job.size_bytes:
        return Discovery.DAMAGED if _is_damaged_copy(job, stored) else Discovery.REPLACED
    alike = checksum_matches(job, stored)
    if alike is None and not offset and job.size_bytes >= HASHED_AT_ONCE_BYTES.stop:
        alike = _sha256_matches(transport, job, stored_as)
    if alike is None:
        alike = yield from _rest_matches(job, stored, offset)
    if alike is None and offset and stored.streams:  # the server may ignore ranges
        alike = yield from _rest_matches(job, stored, 0)
    if alike is None:
        return Discovery.UNREADABLE
    return Discovery.INTACT if alike else Discovery.DAMAGED


def _rest_matches(job: Job, stored: Stored, offset: int) -> Generator[int, None, bool | None]:
    request_bytes = job.size_bytes if stored.streams else READ_BACK_BYTES_MAX
    reported = offset
    while offset < job.size_bytes:
        end = min(offset + request_bytes, job.size_bytes)
        if (blocks := stored.read(offset, end - offset)) is None:
            return None
        for block in blocks:
            if offset + len(block) > end or block != job.source.read(offset, len(block)):
                return False
            offset += len(block)
            if offset - reported >= READ_BACK_STEP_BYTES:
                yield (reported := offset)
        if offset < end:
            raise TemporaryFailure("the destination sent only a part of the file back")
    return True


def _sha256_matches(transport: Transport, job: Job, stored_as: str) -> bool | None:
    if (theirs := transport.sha256(stored_as, job.size_bytes)) is None:
        return None
    return digest_of(job, "sha256", 0, job.size_bytes) == theirs


def _is_damaged_copy(job: Job, stored: Stored) -> bool:
    """Whether the stored file is ours but for holes, a few wrong bytes or a missing end."""
    if not 0 < stored.size_bytes <= job.size_bytes:
        return False
    step = -(-stored.size_bytes // PLACES_COMPARED)
    verdicts = []
    for offset in range(0, stored.size_bytes, step):
        length = min(SAMPLE_BYTES, step, stored.size_bytes - offset)
        if (blocks := stored.read(offset, length)) is None:
            return False
        if any(theirs := b"".join(blocks)):  # zeros are a hole, and say nothing of whose it is
            verdicts.append(theirs == job.source.read(offset, length))
    return bool(verdicts) and sum(verdicts) >= SHARE_ALIKE * len(verdicts)
