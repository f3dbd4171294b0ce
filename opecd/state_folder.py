"""The guard that all access to the state folder goes through.

Every user who may add files can write anywhere in that folder, so only its own path is trusted.
Each operation opens the folder and goes down from it by descriptors. It follows no symlink, and
uses only regular files that are not hard links to somebody's private file. Root does all of this
with the rights of the folder's owner.

No descriptor is kept between operations, so the folder can be wiped or unmounted under a client.
"""

import errno
import os
import stat
from collections.abc import Callable, Collection, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path

from opecd import files
from opecd.rights import OwnersRights

_FOLDER = os.O_RDONLY | os.O_DIRECTORY
# Non-blocking, so that a FIFO in a file's place cannot hang us.
_CAREFULLY = os.O_NOFOLLOW | os.O_NONBLOCK | os.O_NOCTTY
_WRITABLE_BY_OTHERS = stat.S_IWGRP | stat.S_IWOTH


class _Inside:
    """A folder held open for one operation, during which root has the owner's rights."""

    def __init__(self, root: Path, parts: tuple[str, ...]) -> None:
        self._root = root
        self._parts = parts

    def __enter__(self) -> "_Inside":
        self.descriptor = os.open(self._root, _FOLDER)
        self.top = os.fstat(self.descriptor)
        self.rights = OwnersRights(self.top)
        try:
            self.rights.assume()
            for part in self._parts:
                outer = self.descriptor
                self.descriptor = os.open(_plain(part), _FOLDER | os.O_NOFOLLOW, dir_fd=outer)
                os.close(outer)
        except BaseException as error:
            self.__exit__()
            if isinstance(error, OSError):
                error.filename = str(self._root.joinpath(*self._parts))
            raise
        return self

    def __exit__(self, *exception: object) -> None:
        self.rights.give_back()
        os.close(self.descriptor)

    def facts(self, name: str) -> os.stat_result:
        return os.stat(_plain(name), dir_fd=self.descriptor, follow_symlinks=False)

    def open(self, name: str, flags: int, is_kind: Callable[[int], bool] = stat.S_ISREG) -> int:
        try:
            descriptor = os.open(_plain(name), flags | _CAREFULLY, 0o600, dir_fd=self.descriptor)
        except OSError as error:
            error.filename = str(self._root.joinpath(*self._parts, name))
            raise
        try:
            facts = os.fstat(descriptor)
            if not (is_kind(facts.st_mode) and self.may_use(name, facts)):
                raise self.refusal(name)
        except BaseException:
            os.close(descriptor)
            raise
        return descriptor

    def may_use(self, name: str, facts: os.stat_result) -> bool:
        """A second name is harmless only if the folder's users may use the file anyway."""
        if not self.top.st_mode & _WRITABLE_BY_OTHERS:
            return True
        if facts.st_gid == self.top.st_gid and facts.st_mode & 0o060 == 0o060:
            return True
        # Ask by name, since a link that was removed after we opened it no longer counts.
        named = self.facts(name)
        return named.st_nlink == 1 and os.path.samestat(named, facts)

    def share(self, descriptor: int, mode_mask: int) -> None:
        """Give something new the folder's group and mode, so that its other users can use it."""
        with suppress(PermissionError):  # FAT has no owners, and only root may give files away
            os.fchown(descriptor, self.top.st_uid if os.geteuid() == 0 else -1, self.top.st_gid)
        with suppress(PermissionError):
            os.fchmod(descriptor, self.top.st_mode & mode_mask)

    def refusal(self, name: str) -> OSError:
        why = "opecd did not make this, and will not use it: remove it"
        return OSError(errno.EINVAL, why, str(self._root.joinpath(*self._parts, name)))


class StateFolder:
    """The state folder, or a folder in it. Names are single parts. Methods raise OSError."""

    def __init__(self, root: Path, *parts: str) -> None:
        self._root = root
        self._parts = parts

    def __truediv__(self, name: str) -> "StateFolder":
        return StateFolder(self._root, *self._parts, name)

    @property
    def path(self) -> Path:
        """For messages. Opening it would go around the guard."""
        return self._root.joinpath(*self._parts)

    def is_ours_alone(self) -> bool:
        """Whether no other user can change it, so that a program may be given a path in it."""
        with suppress(OSError), self._inside() as inside:
            return _is_private(inside.top, os.geteuid())
        return False

    def make(self, private: bool = False) -> None:
        """Create this subfolder if it is missing. The group cannot enter a private one."""
        *above, name = self._parts
        with _Inside(self._root, tuple(above)) as inside, suppress(FileExistsError):
            mode = 0o700 if private else inside.top.st_mode & 0o770
            os.mkdir(_plain(name), mode, dir_fd=inside.descriptor)
            with files.closing(
                os.open(name, _FOLDER | os.O_NOFOLLOW, dir_fd=inside.descriptor)
            ) as new:
                # A private folder that was renamed to this name meanwhile must stay private.
                if not private and not os.listdir(new):
                    inside.share(new, 0o2770)

    def names(self) -> list[str]:
        """Empty if the folder is missing, or something else is in its place."""
        with suppress(FileNotFoundError, NotADirectoryError), self._inside() as inside:
            return os.listdir(inside.descriptor)
        return []

    def subfolders(self) -> list[str]:
        with self._inside() as inside, os.scandir(inside.descriptor) as entries:
            return [entry.name for entry in entries if entry.is_dir(follow_symlinks=False)]

    def facts(self, name: str) -> os.stat_result | None:
        """The entry's own facts, and never those of a symlink's target. None if it is missing."""
        with suppress(FileNotFoundError, NotADirectoryError), self._inside() as inside:
            return inside.facts(name)
        return None

    def open(self, name: str, flags: int = os.O_RDONLY) -> int:
        with self._inside() as inside:
            return inside.open(name, flags)

    @contextmanager
    def opener(self) -> Iterator[Callable[[str], int]]:
        """Yields a function like `open`, which is quicker for many files."""
        with self._inside() as inside:
            inside.rights.give_back()

            def open_one(name: str) -> int:
                inside.rights.assume()
                try:
                    return inside.open(name, os.O_RDONLY)
                finally:
                    inside.rights.give_back()

            yield open_one

    def read(self, name: str, bytes_max: int = -1) -> bytes:
        with open(self.open(name), "rb") as file:
            return file.read(bytes_max)

    def read_protected(self, name: str, bytes_max: int = -1) -> bytes:
        """Read a file only if no member of the group can have written it."""
        with self._inside() as inside, open(inside.open(name, os.O_RDONLY), "rb") as file:
            facts = os.fstat(file.fileno())
            # We make nothing executable, so that bit shows a disk with no permissions, as FAT.
            is_open = facts.st_mode & _WRITABLE_BY_OTHERS and not facts.st_mode & stat.S_IXUSR
            if is_open or facts.st_uid not in (inside.top.st_uid, os.geteuid(), 0):
                raise inside.refusal(name)
            return file.read(bytes_max)

    def create(self, name: str) -> int:
        """Create a file that the folder's other users can use, and open it for writing."""
        with self._inside() as inside:
            descriptor = inside.open(name, os.O_WRONLY | os.O_CREAT | os.O_EXCL)
            inside.share(descriptor, 0o660)
            return descriptor

    def ensure(self, name: str) -> None:
        with suppress(FileExistsError):
            os.close(self.create(name))

    def replace(self, name: str, data: bytes, mode: int) -> None:
        """Give a file new content in one durable step. The folder's mode limits `mode`."""
        draft = f".{name}.new"
        self.remove(draft)
        with self._inside() as inside:
            folder = inside.descriptor
            with open(inside.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL), "wb") as file:
                if mode & 0o077:
                    inside.share(file.fileno(), mode)
                elif not _is_private(os.fstat(folder), os.fstat(file.fileno()).st_uid):
                    raise inside.refusal("")  # elsewhere, a secret could be renamed and queued
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            os.rename(draft, name, src_dir_fd=folder, dst_dir_fd=folder)
            os.fsync(folder)

    def adopt(self, descriptor: int, name: str) -> None:
        """Hard-link a file that the caller has open, and share it with the folder's users."""
        with self._inside() as inside:
            folder = os.dup(inside.descriptor)
        with files.closing(folder):  # the file is the caller's, so this takes the caller's rights
            os.link(f"/proc/self/fd/{descriptor}", _plain(name), dst_dir_fd=folder)
        inside.share(descriptor, 0o660)

    def rename(self, name: str, new_name: str, into: "StateFolder | None" = None) -> None:
        with self._inside() as old, (into or self)._inside() as new:
            os.rename(
                _plain(name), _plain(new_name), src_dir_fd=old.descriptor, dst_dir_fd=new.descriptor
            )

    def link(self, name: str, new_name: str) -> None:
        with self._inside() as inside:
            folder = inside.descriptor
            os.link(
                _plain(name),
                _plain(new_name),
                src_dir_fd=folder,
                dst_dir_fd=folder,
                follow_symlinks=False,
            )

    def remove(self, *names: str) -> None:
        """It is no error if a file is missing."""
        with suppress(FileNotFoundError, NotADirectoryError), self._inside() as inside:
            for name in names:
                with suppress(FileNotFoundError):
                    os.unlink(_plain(name), dir_fd=inside.descriptor)

    def remove_tree(self, name: str) -> None:
        if self.facts(name) is None:
            return
        import shutil  # slow to load, and a small file has no folder in the spool

        with suppress(FileNotFoundError, NotADirectoryError), self._inside() as inside:
            if stat.S_ISDIR(inside.facts(name).st_mode):
                shutil.rmtree(name, dir_fd=inside.descriptor)
            else:
                os.unlink(name, dir_fd=inside.descriptor)

    def opened(self, name: str | None = None) -> AbstractContextManager[int]:
        """A file or, with no name, this folder, to be flushed or locked."""
        if name is not None:
            return files.closing(self.open(name))
        with self._inside() as inside:
            return files.closing(os.dup(inside.descriptor))

    def flush(self, name: str | None = None, how: Callable[[int], None] = os.fsync) -> None:
        """Put a file's content or, with no name, this folder's entries on the disk."""
        with self.opened(name) as descriptor:
            how(descriptor)

    @contextmanager
    def locked(self, operation: int, wait_s: float = 0.0) -> Iterator[None]:
        """Hold a flock on this folder. With LOCK_NB, raise BlockingIOError after `wait_s`."""
        with self.opened() as descriptor, files.locked(descriptor, operation, wait_s):
            yield

    @contextmanager
    def lent(self, *names: str) -> Iterator[Path]:
        """Check these files for SQLite, which opens them by path. Yields the folder's real path.

        They are not opened here, since closing a file drops all of the process's locks on it.
        """
        real = Path(os.path.realpath(self._root), *self._parts)
        with self._inside() as inside:
            for name in names:
                with suppress(FileNotFoundError):
                    facts = inside.facts(name)
                    if not (stat.S_ISREG(facts.st_mode) and inside.may_use(name, facts)):
                        raise inside.refusal(name)
            yield real

    def connect(self, name: str, connect: Callable[[str], None]) -> None:
        """Call `connect` with an address of this socket. It is short, as sockets require."""
        with (
            self._inside() as inside,
            files.closing(inside.open(name, os.O_PATH, stat.S_ISSOCK)) as socket,
        ):
            connect(f"/proc/self/fd/{socket}")

    def bind(self, name: str, bind: Callable[[str], None]) -> None:
        """Call `bind` with an address for a new socket, and open that socket to the group."""
        self.remove(name)
        with self._inside() as inside:
            bind(f"/proc/self/fd/{inside.descriptor}/{name}")
            with files.closing(inside.open(name, os.O_PATH, stat.S_ISSOCK)) as socket:
                os.chmod(f"/proc/self/fd/{socket}", inside.top.st_mode & 0o660)

    def give_to(self, user: int, group: int, protected: Collection[str], secret: str) -> None:
        """As root, give the folder and what opecd made in it to a user, and share it with a group.

        The group may only read the `protected` files. A folder that holds a `secret` is left out.
        """
        with files.closing(os.open(self._root, _FOLDER)) as top:
            # From the bottom up, so that the group gets in only when everything has been done.
            for _, _, names, folder in os.fwalk(dir_fd=top, topdown=False):
                if secret in names and not os.path.sameopenfile(folder, top):
                    continue
                for name in set(names) - {secret}:
                    with suppress(OSError), files.closing(files.open_regular(name, folder)) as file:
                        named = os.stat(name, dir_fd=folder, follow_symlinks=False)
                        if named.st_nlink == 1 and os.path.samestat(named, os.fstat(file)):
                            os.fchown(file, user, group)
                            os.fchmod(file, 0o640 if name in protected else 0o660)
                os.fchown(folder, user, group)
                os.fchmod(folder, 0o2770)

    def _inside(self) -> _Inside:
        return _Inside(self._root, self._parts)


def _is_private(folder: os.stat_result, user: int) -> bool:
    return folder.st_uid == user and not folder.st_mode & _WRITABLE_BY_OTHERS


def _plain(name: str) -> str:
    if name in ("", ".", "..") or "/" in name or "\0" in name:
        raise FileNotFoundError(errno.ENOENT, "not a name in the state folder", name)
    return name
