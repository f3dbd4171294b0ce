"""The copy of a file that a program is given.

The original may grow or change while the program reads it, and a program may move or edit what it
is given. Only a copy is sure to hold the queued bytes, and to leave the original safe.
"""

import fcntl
import hashlib
import os
import shutil
import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from opecd.errors import describe
from opecd.model.failures import SourceUnreadable
from opecd.model.jobs import Job
from opecd.net.line import Line

# Room to leave free, so that the queue can still be written.
SPARE_BYTES = 4_000_000
_PREFIX = "opecd-outgoing-"
_lock = threading.Lock()  # so that no folder is swept away before it is locked


class Copy(NamedTuple):
    path: Path  # alone in its folder, and not named after the file: a name could hold anything
    sha256: str


@contextmanager
def outgoing_copy(job: Job, line: Line, state_dir: str) -> Iterator[Copy]:
    with ExitStack() as stack:
        try:
            path = stack.enter_context(_private_folder(state_dir, job.size_bytes)) / "file"
            digest = hashlib.sha256()
            with path.open("xb") as file:
                for block in job.blocks(0, job.size_bytes):
                    line.check()
                    file.write(block)
                    digest.update(block)
            if (modified_wall_s := job.particulars.modified_wall_s) is not None:
                os.utime(path, (modified_wall_s, modified_wall_s))
        except OSError as error:
            cause = error.strerror or describe(error)
            raise SourceUnreadable(f"cannot copy the file for its program: {cause}") from None
        yield Copy(path, digest.hexdigest())


@contextmanager
def _private_folder(state_dir: str, size_bytes: int) -> Iterator[Path]:
    """A temporary folder, locked while in use. An unlocked one was left by a killed daemon."""
    with _lock:
        folder = tempfile.mkdtemp(prefix=_PREFIX, dir=_place_with_room(state_dir, size_bytes))
        descriptor = os.open(folder, os.O_RDONLY)
        fcntl.flock(descriptor, fcntl.LOCK_EX)
    try:
        yield Path(folder)
    finally:
        shutil.rmtree(folder, ignore_errors=True)
        os.close(descriptor)


def _place_with_room(state_dir: str, size_bytes: int) -> str:
    """The state folder, or else /tmp, so that files can still be sent when the card is full."""
    places = (state_dir, os.environ.get("TMPDIR", "/tmp"))
    for place in (place for place in places if os.access(place, os.W_OK)):
        _sweep(place)
        if shutil.disk_usage(place).free >= size_bytes + SPARE_BYTES:
            return place
    raise OSError(f"there is no room in {' or '.join(filter(None, places))}")


def _sweep(place: str) -> None:
    for folder in Path(place).glob(f"{_PREFIX}*"):
        with suppress(OSError):
            descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                shutil.rmtree(folder)
            finally:
                os.close(descriptor)
