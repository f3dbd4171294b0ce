"""File operations outside the state folder, and on files that are already open."""

import errno
import fcntl
import os
import signal
import stat
import struct
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from urllib.parse import quote

from opecd.mounts import is_on_a_share

Opener = Callable[[str, int], int]  # given a name, and the descriptor of its folder

BLOCK_BYTES = 4096
LOCK_TRY_EVERY_S = 0.005
_AT_EMPTY_PATH = 0x1000
_STATX_BTIME = 0x800


def replace_file(path: Path, data: bytes, mode: int | None = None, durable: bool = True) -> None:
    """Give a file new content in one step, so that a reader sees all of it or none.

    With no `mode`, it keeps its owner and permissions. Only `durable` content survives a power cut.
    """
    draft = path.with_name(f".{path.name}.new")
    draft.unlink(missing_ok=True)
    with open(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
        with suppress(PermissionError):
            folder = path.parent.stat()
            os.fchown(file.fileno(), folder.st_uid if os.geteuid() == 0 else -1, folder.st_gid)
        with suppress(PermissionError):  # FAT has no permissions, and only root gives files away
            if mode is None:
                import shutil  # not at the top: adding one file should start fast

                shutil.copystat(path, draft)
                os.fchown(file.fileno(), (old := path.stat()).st_uid, old.st_gid)
            else:
                os.fchmod(file.fileno(), mode)
        file.write(data)
    if durable:
        flush(draft)
    draft.replace(path)
    if durable:
        flush(path.parent)


@contextmanager
def locked(descriptor: int, operation: int, wait_s: float = 0.0) -> Iterator[None]:
    """Hold a flock. With LOCK_NB, raise BlockingIOError after `wait_s`."""
    give_up_s = time.monotonic() + wait_s
    while True:
        try:
            fcntl.flock(descriptor, operation)
            break
        except BlockingIOError:
            if time.monotonic() >= give_up_s:
                raise
            time.sleep(LOCK_TRY_EVERY_S)
    try:
        yield
    finally:
        fcntl.flock(descriptor, fcntl.LOCK_UN)  # a child forked meanwhile would keep it


@contextmanager
def closing(descriptor: int) -> Iterator[int]:
    try:
        yield descriptor
    finally:
        os.close(descriptor)


@contextmanager
def parent_beneath(root: Path, relative: str) -> Iterator[tuple[int, str]]:
    """Open the folder that holds `relative`, following no symlink. Yield it and the file's name.

    Any user who may add files can write to the queue, so its paths must not lead out of `root`.
    """
    *folders, name = parts = relative.split("/")
    if any(part in ("", ".", "..") for part in parts):
        raise OSError(errno.EINVAL, "not a plain relative path", relative)
    # The root may be a symlink: O_NOFOLLOW applies only to the last part of a path.
    first, *deeper = folders or ["."]
    flags = os.O_PATH | os.O_DIRECTORY | os.O_NOFOLLOW
    descriptor = os.open(f"{root}/{first}", flags)
    try:
        for folder in deeper:
            inner = os.open(folder, flags, dir_fd=descriptor)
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
        raise OSError(errno.ENOENT, "not a regular file", name)
    return descriptor


def open_beneath(root: Path, relative: str) -> int:
    if "/" not in relative:  # "." and ".." are safe here, because open_regular rejects folders
        return open_regular(f"{root}/{relative}")
    with parent_beneath(root, relative) as (folder, name):
        return open_regular(name, folder)


def is_absence(error: OSError) -> bool:
    """Whether opening failed only because no regular file has that name."""
    return error.errno in (errno.ENOENT, errno.ENOTDIR, errno.ELOOP, errno.ENXIO)


def is_absent(path: str | Path) -> bool:
    """Whether the file is known to be missing. False if its folder cannot be read."""
    try:
        os.lstat(path)
    except OSError as error:
        return is_absence(error)
    return False


def flush(path: Path) -> None:
    """Put a file's content, or a folder's entries, on the disk."""
    with closing(os.open(path, os.O_RDONLY)) as descriptor:
        os.fsync(descriptor)


def start_flushing(descriptor: int) -> None:
    """Start writeback, so that files that are then flushed share one journal commit."""
    os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)


def flush_file_system(descriptor: int) -> None:
    """Flush the whole file system, which is cheaper than flushing many files one by one."""
    import ctypes  # not at the top: adding one file should start fast

    if ctypes.CDLL(None, use_errno=True).syncfs(descriptor):
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


def open_for_writing(descriptor: int) -> bool | None:
    """Whether any process can write to this file; None if the kernel will not tell us.

    A read lease is refused while there is a writer, but asking takes the file's owner or CAP_LEASE.
    """
    try:
        # A writer that arrives while we hold the lease would otherwise kill us with SIGIO.
        fcntl.fcntl(descriptor, fcntl.F_SETSIG, signal.SIGURG)
        fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_RDLCK)
    except BlockingIOError:
        # Network file systems also refuse when the server has simply granted no delegation.
        return None if is_on_a_share(os.fstat(descriptor).st_dev) else True
    except OSError:
        return None
    with suppress(OSError):
        fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_UNLCK)
    return False


def may_ask_for_writers(descriptor: int) -> bool:
    """False if `open_for_writing` has no answer only because we lack the right to ask."""
    try:
        fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_UNLCK)
    except OSError as error:
        return not isinstance(error, PermissionError)
    return True


def birth_ns(descriptor: int) -> int:
    """When the file was created, which tells it from an earlier one with its inode number.

    It is 0 if the file system does not keep that time. Python's `stat` leaves it out.
    """
    import ctypes  # not at the top: adding one file should start fast

    facts = ctypes.create_string_buffer(256)
    statx = getattr(ctypes.CDLL(None), "statx", None)  # musl has it only since 1.2.5
    if statx is None or statx(descriptor, b"", _AT_EMPTY_PATH, _STATX_BTIME, facts):
        return 0
    known, seconds, nanoseconds = struct.unpack_from("=I76xqI", facts)
    return int(seconds * 10**9 + nanoseconds) if known & _STATX_BTIME else 0


def as_uri(path: Path) -> str:
    """For an absolute path. From Python 3.14 on, `Path.as_uri` loads an HTTP client and TLS."""
    return f"file://{quote(bytes(path))}"


def free_bytes(path: Path) -> int:
    space = os.statvfs(path)
    return space.f_bavail * space.f_frsize


def has_entries(folder: str | Path) -> bool:
    """False if the folder is empty or unreadable, like the mount point of a removed card."""
    try:
        with os.scandir(folder) as entries:
            return any(entries)
    except OSError:
        return False


def on_one_disk(one: Path, other: Path) -> bool:
    try:
        return one.stat().st_dev == other.stat().st_dev
    except OSError:
        return False


def memory_file(purpose: str) -> int:
    """A nameless file that never reaches a disk. Some builds of Python lack `memfd_create`."""
    if hasattr(os, "memfd_create"):
        return os.memfd_create(purpose)
    return os.open("/dev/shm", os.O_TMPFILE | os.O_EXCL | os.O_RDWR, 0o600)
