"""The file that a program is given.

The card may be full, so the file is mounted read-only in the program's sandbox, and not copied. A
watched file can still change under the program, so it is checked afterwards.
"""

import fcntl
import os
import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from opecd.errors import describe
from opecd.model.failures import SourceUnreadable
from opecd.model.jobs import Job, OnDisk
from opecd.net.line import Line
from opecd.net.sandbox.namespace import Sandbox
from opecd.state_folder import StateFolder

# Room to leave free, so that the queue can still be written.
SPARE_BYTES = 4_000_000
# Up to this size a copy is made in memory, so that no writer can spoil the upload.
IN_MEMORY_BYTES_MAX = 1024 * 1024
MEMORY = "/dev/shm"
_PREFIX = "opecd-outgoing-"
_EXTENSION = re.compile(r"(\.tar)?\.[A-Za-z0-9]{1,16}\Z")


@contextmanager
def outgoing_file(job: Job, sandbox: Sandbox, line: Line, state_dir: str) -> Iterator[Path]:
    """Where the program finds the file. A name could hold anything, so only its extension is kept.

    Leaving the block without an error proves that the program saw only the queued bytes.
    """
    extension = _EXTENSION.search(job.name)
    name = f"file{extension[0]}" if extension else "file"
    with ExitStack() as stack:
        lender = job.source if isinstance(job.source, OnDisk) else None
        with _preparing():
            path = stack.enter_context(private_folder(state_dir)) / name
            if job.size_bytes <= IN_MEMORY_BYTES_MAX or not _mount(lender, sandbox, path):
                lender = None
                path = stack.enter_context(private_folder(state_dir, job.size_bytes)) / name
                _copy(job, line, path)
        yield path
        if lender:
            lender.check_lent()


def _mount(lender: OnDisk | None, sandbox: Sandbox, path: Path) -> bool:
    descriptor = lender.lend() if lender else None
    return descriptor is not None and sandbox.show(descriptor, path)


def _copy(job: Job, line: Line, path: Path) -> None:
    with path.open("xb") as file:
        for block in job.blocks(0, job.size_bytes):
            line.check()
            file.write(block)
    if (modified_wall_s := job.particulars.modified_wall_s) is not None:
        os.utime(path, (modified_wall_s, modified_wall_s))


@contextmanager
def _preparing() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = error.strerror or describe(error)
        raise SourceUnreadable(f"cannot give the file to its program: {cause}") from None


@contextmanager
def private_folder(state_dir: str, size_bytes: int = 0) -> Iterator[Path]:
    """A temporary folder, locked while in use. An unlocked one was left by a killed daemon."""
    with _preparing():
        folder, descriptor = _locked_folder_in(_place_with_room(state_dir, size_bytes))
    try:
        yield Path(folder)
    finally:
        shutil.rmtree(folder, ignore_errors=True)
        os.close(descriptor)


def _locked_folder_in(place: str) -> tuple[str, int]:
    """Another sender may sweep a new folder away before it is locked. Then we make another."""
    while True:
        folder = tempfile.mkdtemp(prefix=_PREFIX, dir=place)
        with suppress(FileNotFoundError):
            descriptor = os.open(folder, os.O_RDONLY)
            fcntl.flock(descriptor, fcntl.LOCK_EX)
            if os.path.isdir(folder):
                return folder, descriptor
            os.close(descriptor)


def _place_with_room(state_dir: str, size_bytes: int) -> str:
    """The place that wears the card least."""
    # A program opens its file by path, and in a shared folder anybody could swap that for a link.
    on_disk = (
        state_dir if state_dir and StateFolder(Path(state_dir)).is_ours_alone() else "/var/tmp"
    )
    places = [MEMORY] if size_bytes <= IN_MEMORY_BYTES_MAX else []
    places += [os.environ.get("TMPDIR", "/tmp"), on_disk]
    writable = [place for place in places if os.access(place, os.W_OK)]
    _sweep(on_disk)  # even if it is not chosen, since a copy left there takes room on the card
    for place in writable:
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
