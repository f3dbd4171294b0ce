"""Our own copies of watched content: versions of changing files, parts of logs, and bundles.

Each is named by its source's token, and is on the disk before its source is in the queue.
"""

import errno
import os
from collections.abc import Callable
from contextlib import suppress

from opecd.state_folder import StateFolder

_DRAFT = ".draft"


def open_copy(open_file: Callable[[str], int], token: str) -> int:
    """Open a copy that a row names.

    Rows can be forged and folders renamed, so only a token's form keeps other files out of reach.
    """
    if not token.isalnum():
        raise FileNotFoundError(errno.ENOENT, "not the name of a copy", token)
    return open_file(token)


class Draft:
    """A copy that is being written. In a dry run it has no folder, and only counts bytes."""

    def __init__(self, folder: StateFolder | None, token: str) -> None:
        self.token = token
        self.size_bytes = 0
        self.folder = folder
        # Two destinations may each be making a copy of one source.
        self.name = f"{token}.{os.urandom(4).hex()}{_DRAFT}"
        if folder:
            folder.make()
            os.close(folder.create(self.name))

    def append(self, data: bytes) -> None:
        """Append all of the data or none. The file is reopened each time, to save descriptors."""
        if self.folder:
            with open(self.folder.open(self.name, os.O_WRONLY), "wb") as file:
                file.truncate(self.size_bytes)
                file.seek(self.size_bytes)
                file.write(data)
        self.size_bytes += len(data)

    def keep(self) -> None:
        if self.folder:
            self.append(b"")  # drops what a failed write left
            self.folder.flush(self.name)
            self.folder.rename(self.name, self.token)
            self.folder.flush()

    def discard(self) -> None:
        if self.folder:
            with suppress(OSError):
                self.folder.remove(self.name)


class Copies:
    def __init__(self, root: StateFolder, writable: bool) -> None:
        self.root = root
        self._writable = writable

    def draft(self, token: str) -> Draft:
        return Draft(self.root if self._writable else None, token)

    def has(self, token: str) -> bool:
        with suppress(OSError):
            return self.root.facts(token) is not None
        return False

    def open(self, token: str) -> int | None:
        try:
            return open_copy(self.root.open, token)
        except (FileNotFoundError, NotADirectoryError):
            return None

    def remove(self, token: str) -> None:
        if self._writable:
            self.root.remove(token)

    def tokens(self) -> list[str]:
        """Of the copies that are finished."""
        return [name for name in self.root.names() if not name.endswith(_DRAFT)]

    def size_bytes(self) -> int:
        return sum(facts.st_size for facts in map(self.root.facts, self.root.names()) if facts)

    def sweep(self, needed: Callable[[list[str]], set[str]]) -> None:
        """Remove drafts, and every copy whose token `needed` does not return.

        Call it only while no copy is being made.
        """
        names = self.root.names()
        self._remove_all(set(names) - needed(names))

    def remove_spent(self, spent: Callable[[list[str]], set[str]]) -> None:
        """Remove the copies whose tokens `spent` returns."""
        self._remove_all(spent(self.tokens()))

    def set_aside(self, needed: Callable[[list[str]], set[str]], folder: StateFolder) -> set[str]:
        """Move copies whose records were lost into `folder`, so that `sweep` does not delete them."""
        names = self.tokens()
        for name in (unknown := set(names) - needed(names)):
            folder.make()
            self.root.rename(name, name, into=folder)
        return unknown

    def _remove_all(self, names: set[str]) -> None:
        for name in names:
            with suppress(OSError):
                self.remove(name)
