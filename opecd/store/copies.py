"""Our own copies of watched content: versions of changing files, parts of logs, and bundles.

Each is named by its source's token, and is on the disk before its source is in the queue.
"""

import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from opecd import files

_DRAFT = ".draft"


class Draft:
    """A copy that is being written. In a dry run it has no folder, and only counts bytes."""

    def __init__(self, folder: Path | None, token: str) -> None:
        self.token = token
        self.size_bytes = 0
        # Two destinations may each be making a copy of one source.
        self.path = folder and folder / f"{token}.{os.urandom(4).hex()}{_DRAFT}"
        if self.path:
            files.make_folder(self.path.parent)
            os.close(files.create_file(self.path))

    def append(self, data: bytes) -> None:
        """Append all of the data or none. The file is reopened each time, to save descriptors."""
        if self.path:
            with open(os.open(self.path, os.O_WRONLY | os.O_NOFOLLOW), "wb") as file:
                file.truncate(self.size_bytes)
                file.seek(self.size_bytes)
                file.write(data)
        self.size_bytes += len(data)

    def keep(self) -> None:
        if self.path:
            self.append(b"")  # drops what a failed write left
            files.flush(self.path)
            self.path.rename(self.path.with_name(self.token))
            files.flush(self.path.parent)

    def discard(self) -> None:
        if self.path:
            with suppress(OSError):
                self.path.unlink()


class Copies:
    def __init__(self, root: Path, writable: bool) -> None:
        self.root = root
        self._writable = writable

    def draft(self, token: str) -> Draft:
        return Draft(self.root if self._writable else None, token)

    def has(self, token: str) -> bool:
        return os.path.isfile(f"{self.root}/{token}")

    def open(self, token: str) -> int | None:
        try:
            return files.open_beneath(self.root, token)
        except FileNotFoundError:
            return None

    def remove(self, token: str) -> None:
        if self._writable and token.isalnum():  # any user who may add files can forge a token
            with suppress(FileNotFoundError):
                os.unlink(f"{self.root}/{token}")

    def size_bytes(self) -> int:
        total = 0
        for name in self._names():
            with suppress(FileNotFoundError):
                total += (self.root / name).lstat().st_size
        return total

    def sweep(self, needed: Callable[[list[str]], set[str]], drafts_too: bool) -> None:
        """Remove unused copies. `needed` returns the tokens whose copies must stay."""
        names = [name for name in self._names() if drafts_too or not name.endswith(_DRAFT)]
        if names and self._writable:
            for name in set(names) - needed(names):
                with suppress(OSError):
                    os.unlink(self.root / name)

    def set_aside(self, needed: Callable[[list[str]], set[str]], folder: Path) -> None:
        """Move copies whose records were lost into `folder`, so that `sweep` does not delete them."""
        names = self._names()
        for name in set(names) - needed(names):
            files.make_folder(folder)
            (self.root / name).rename(folder / name)

    def _names(self) -> list[str]:
        try:
            return os.listdir(self.root)
        except FileNotFoundError:
            return []
