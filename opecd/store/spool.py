"""Copies of added files, in batches that can be queued again without the database.

A batch is a folder of files named by token. Writing its manifest, which comes last, commits it: a
batch without one is removed, and a batch with one is queued even if the database lacks it.

A single small file goes into a pocket instead, and gets a folder only if pockets run short. The
pocket is emptied after that folder is flushed, so readers look in the pockets first.
"""

import fcntl
import json
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager

from opecd import files
from opecd.state_folder import StateFolder
from opecd.store.copies import open_copy
from opecd.store.pockets import POCKETS, Pockets, SmallBatch
from opecd.store.sources import Source, SourceKind
from opecd.store.uploads import NewFile, Terms

MANIFEST = "manifest.json"
MANIFEST_FORMAT = 1
MANIFEST_BYTES_MAX = 16_000_000
# Above this many files, one flush of the file system is cheaper than one for each.
SINGLE_FLUSHES_MAX = 32
FULL_POCKETS_MAX = POCKETS * 3 // 4
# With less free space, keep it for recording finished uploads, since that is what frees more.
ROOM_FOR_POCKETS_BYTES = 4_000_000


class Spool:
    def __init__(self, root: StateFolder, pockets: Pockets) -> None:
        self.root = root
        self._pockets = pockets
        self._open_folders: ExitStack | None = None
        self._openers: dict[str, Callable[[str], int]] = {}

    def adding(self) -> AbstractContextManager[None]:
        """A lock that keeps the sweep away, held from a batch's creation until it is queued."""
        return self.root.locked(fcntl.LOCK_SH)

    def sweeping(self) -> AbstractContextManager[None]:
        """Raises BlockingIOError while anybody is adding."""
        return self.root.locked(fcntl.LOCK_EX | fcntl.LOCK_NB)

    def batches(self) -> list[str]:
        pocketed = {small.name for small in self._pockets.batches()}
        return sorted(pocketed.union(self.root.subfolders()))

    def folder_for(self, batch: str) -> StateFolder:
        (folder := self.root / batch).make()
        return folder

    def seal(self, batch: str, added: Sequence[NewFile]) -> None:
        """Flush a batch whose files have been written, and commit it with a manifest."""
        self._flush({batch: ([new.source.token for new in added], _manifest_of(added))})

    def keep_small(self, new: NewFile, content: bytes) -> None:
        """Make a batch of these bytes, and make it durable."""
        small = SmallBatch(new.source.folder, new.source.token, _manifest_of([new]), content)
        if not self._pockets.keep(small):
            self._write_out([small])

    def keep_pockets_free(self) -> None:
        if files.free_bytes(self.root.path.parent) < ROOM_FOR_POCKETS_BYTES:
            return
        self._pockets.make()
        if len(self._pockets.batches()) > FULL_POCKETS_MAX:
            self.turn_out_pockets()

    def turn_out_pockets(self) -> None:
        """Move every batch from its pocket into a folder of the spool."""
        if self._pockets.batches():
            with self._pockets.locked():
                self._write_out(batches := self._pockets.batches())
                for small in batches:
                    self._pockets.empty(small.name)

    @contextmanager
    def opening_many(self) -> Iterator[None]:
        """Meanwhile, `open` keeps the folder of the latest batch open for the next file."""
        try:
            with ExitStack() as self._open_folders:
                yield
        finally:
            self._open_folders, self._openers = None, {}

    def open(self, batch: str, token: str) -> int:
        if batch not in self._openers and (small := self._pockets.find(batch)):
            with open(files.memory_file("opecd-pocket"), "wb") as file:
                file.write(small.content)
                return os.dup(file.fileno())
        if self._open_folders and batch not in self._openers:
            self._openers = {}
            self._open_folders.close()
            self._openers[batch] = self._open_folders.enter_context((self.root / batch).opener())
        return open_copy(self._openers.get(batch) or (self.root / batch).open, token)

    def read(self, batch: str) -> list[NewFile] | None:
        """The files still in a batch; None if it was never sealed. ValueError if unreadable."""
        folder = self.root / batch
        try:
            if small := self._pockets.find(batch):
                self._pockets.flush(batch)  # its `add` may have been killed just before that
                return list(_files_in(small.manifest, batch))
            listed = _files_in(folder.read(MANIFEST, MANIFEST_BYTES_MAX), batch)
            return [new for new in listed if folder.facts(new.source.token)]
        except FileNotFoundError:
            return None
        except (OSError, KeyError, TypeError, RecursionError) as error:
            raise ValueError(error) from None

    def remove(self, batch: str, *tokens: str) -> None:
        """Remove files, and the batch too if they were its last."""
        if self._pockets.find(batch):
            self.remove_batch(batch)
            return
        (folder := self.root / batch).remove(*tokens)
        if set(folder.names()) <= {MANIFEST}:
            self.remove_batch(batch)

    def remove_batch(self, batch: str) -> None:
        if self._pockets.find(batch):
            with self._pockets.locked():
                self._pockets.empty(batch)
        self._remove_folder(batch)

    def _write_out(self, batches: Sequence[SmallBatch]) -> None:
        try:
            for small in batches:
                self._remove_folder(small.name)  # from a try that a kill cut short
                _write(self.folder_for(small.name), small.token, small.content)
            self._flush({small.name: ([small.token], small.manifest) for small in batches})
        except OSError:
            for small in batches:
                self._remove_folder(small.name)
            raise

    def _remove_folder(self, batch: str) -> None:
        # The manifest goes first, so that a kill half-way leaves rubbish and not a batch.
        (self.root / batch).remove(MANIFEST)
        self.root.remove_tree(batch)

    def _flush(self, batches: dict[str, tuple[list[str], bytes]]) -> None:
        """Commit batches, given as tokens and a manifest. The content is flushed first."""
        draft, folders = f"{MANIFEST}.tmp", {batch: self.root / batch for batch in batches}
        copies = [(folders[b], token) for b, (tokens, _) in batches.items() for token in tokens]
        for batch, (_, manifest) in batches.items():
            _write(folders[batch], draft, manifest)
        if len(copies) > SINGLE_FLUSHES_MAX:
            self.root.flush(how=files.flush_file_system)
        else:
            written = [*copies, *((folder, draft) for folder in folders.values())]
            for folder, name in written:
                folder.flush(name, files.start_flushing)
            for folder, name in written:
                folder.flush(name)
        for folder in folders.values():
            folder.rename(draft, MANIFEST)
        for folder in (*folders.values(), self.root):
            folder.flush()


def _write(folder: StateFolder, name: str, data: bytes) -> None:
    with open(folder.create(name), "wb") as file:
        file.write(data)


def batch_order(batch: str) -> str:
    """A key that sorts batches by when they were added, with or without a pocket."""
    return batch.removeprefix("p")


def _manifest_of(added: Sequence[NewFile]) -> bytes:
    entries = [
        {
            "token": source.token,
            "name": name,
            "size_bytes": source.size_bytes,
            "only_copy": source.kind is SourceKind.MOVED,
            "modified_wall_s": source.modified_wall_s,
            "meta": source.meta,
            "destinations": [each.destination for each in terms],
            **terms[0]._asdict(),
        }
        for source, name, terms, _ in added
    ]
    return json.dumps({"format": MANIFEST_FORMAT, "uploads": entries}).encode()


def _files_in(manifest: bytes, batch: str) -> Iterator[NewFile]:
    listing = json.loads(manifest)
    if listing["format"] != MANIFEST_FORMAT:
        raise ValueError(f"format {listing['format']}")
    for entry in listing["uploads"]:
        token, kind = entry["token"], SourceKind.MOVED if entry["only_copy"] else SourceKind.ADDED
        terms = Terms(**{term: entry[term] for term in Terms._fields if term in entry})
        destinations = entry.get("destinations", [terms.destination])
        yield NewFile(
            Source(
                token,
                kind,
                batch,
                token,
                entry["size_bytes"],
                entry.get("modified_wall_s"),
                meta=entry.get("meta"),
            ),
            entry["name"],
            [terms._replace(destination=name) for name in destinations],
        )
