"""`opecd add`: copying files into the spool, with the caller's own permissions."""

import errno
import json
import os
import stat
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO, NamedTuple, NoReturn

from opecd import files
from opecd.config.model import Config
from opecd.errors import InputError, OpecdError, describe
from opecd.names import remote_name
from opecd.state_folder import StateFolder
from opecd.store import pockets
from opecd.store.database import StoreUnwritable
from opecd.store.sources import Source, SourceKind
from opecd.store.spool import Spool
from opecd.store.store import Store
from opecd.store.tokens import new_token
from opecd.store.uploads import NewFile, Terms
from opecd.units import format_size
from opecd.uploads.deletion import Deletion, delete
from opecd.uploads.lifecycle import Lifecycle

BATCH_FILES_MAX = 500
BATCH_BYTES_MAX = 256_000_000
COPY_BYTES = 1024 * 1024
STREAM_LOOK_EVERY_S = 0.01


class Item(NamedTuple):
    source: Path | BinaryIO
    name: str
    size_bytes: int = 0  # as first seen; unknown for a stream


def find_items(paths: Sequence[Path], name: str | None) -> list[Item]:
    """Every file to add, checked before anything is queued. Folders keep their structure."""
    items = []
    try:
        for path in paths:
            own_name = os.path.basename(os.path.abspath(path))
            into_folder = name and (len(paths) > 1 or name.endswith("/"))
            root = f"{name.rstrip('/')}/{own_name}" if name and into_folder else name or own_name
            if path.is_dir():
                items += [_item(file, f"{root}/{file.relative_to(path)}") for file in _walk(path)]
            else:
                items.append(_item(path, root))
    except OSError as error:
        raise OpecdError(f"cannot add {describe(error)}") from None
    if not items:
        raise OpecdError(f"no files to add in {', '.join(map(str, paths))}")
    return items


def checked_name(name: str) -> str:
    try:
        return remote_name(name)
    except ValueError as error:
        raise InputError(f'cannot use the name "{name[:200]}": {error}') from None


def _next_block(source: BinaryIO) -> bytes:
    """Empty only at the end. A stream that does not block gives None until there is more."""
    while True:
        block: bytes | None = source.read(COPY_BYTES)
        if block is not None:
            return block
        time.sleep(STREAM_LOOK_EVERY_S)


def _walk(folder: Path) -> Iterator[Path]:
    for entry in sorted(os.scandir(folder), key=lambda entry: entry.name):
        if entry.is_dir(follow_symlinks=False):
            yield from _walk(Path(entry))
        elif entry.is_file(follow_symlinks=False):
            yield Path(entry)


def _item(path: Path, name: str) -> Item:
    facts = path.stat()
    if not stat.S_ISREG(facts.st_mode):
        raise OSError(errno.EINVAL, "not a regular file; pipe it into `opecd add -`", str(path))
    os.close(os.open(path, os.O_RDONLY))
    return Item(path, checked_name(name), facts.st_size)


class _Copy:
    """One file being copied into the spool. It stays in memory while it still fits a pocket."""

    def __init__(self, spool: Spool, batch: str, may_be_small: bool) -> None:
        self.token = new_token()
        self.in_memory = b"" if may_be_small else None
        self._spool = spool
        self._batch = batch

    def on_disk(self) -> StateFolder:
        self.in_memory = None
        return self._spool.folder_for(self._batch)

    def write(self, blocks: Iterator[bytes]) -> None:
        while self.in_memory is not None and len(self.in_memory) <= pockets.CONTENT_BYTES_MAX:
            if (block := next(blocks, None)) is None:
                return
            self.in_memory += block
        beginning = self.in_memory or b""
        with open(self.on_disk().create(self.token), "wb") as file:
            file.write(beginning)
            file.writelines(blocks)

    def set_date(self, modified_ns: int) -> None:
        """A program that uploads the copy may pass its date on."""
        if self.in_memory is None:
            folder = self._spool.root / self._batch
            # A link to another user's file cannot be dated, but has the date already.
            with suppress(PermissionError), folder.opened(self.token) as descriptor:
                os.utime(descriptor, ns=(modified_ns, modified_ns))

    def size_bytes(self) -> int:
        if self.in_memory is None:
            with (self._spool.root / self._batch).opened(self.token) as descriptor:
                return os.fstat(descriptor).st_size
        return len(self.in_memory)


class Intake:
    def __init__(
        self,
        store: Store,
        config: Config,
        terms: Sequence[Terms],
        move: bool = False,
        meta: Mapping[str, str] = {},
    ) -> None:
        """Each file gets one upload for each of the terms."""
        self._store = store
        self._config = config
        self._terms = terms
        self._move = move
        self._meta = json.dumps(meta) if meta else None
        self._streamed_bytes = 0  # of the batch in the making
        self._spool_room_bytes = store.spool_room_bytes(config)

    def add(self, items: Sequence[Item]) -> Iterator[list[int]]:
        """Queue the items, yielding each batch's ids once it would survive a power cut."""
        # A move frees as much disk as it takes. If it has to copy, `_blocks` checks the room.
        disk_bytes = sum(item.size_bytes + -item.size_bytes % files.BLOCK_BYTES for item in items)
        self._check_room(sum(item.size_bytes for item in items), 0 if self._move else disk_bytes)
        batch: list[Item] = []
        batch_bytes = 0
        for number, item in enumerate(items, 1):
            batch.append(item)
            batch_bytes += item.size_bytes
            if (
                len(batch) == BATCH_FILES_MAX
                or batch_bytes >= BATCH_BYTES_MAX
                or number == len(items)
            ):
                ids, originals = self._add_batch(batch)
                yield ids
                self._remove(originals)
                batch, batch_bytes = [], 0

    def _add_batch(
        self, items: Sequence[Item]
    ) -> tuple[list[int], list[tuple[Path, os.stat_result]]]:
        spool = self._store.spool
        added, originals = [], []
        self._streamed_bytes = 0
        may_be_small = len(items) == 1 and items[0].size_bytes <= pockets.CONTENT_BYTES_MAX
        batch = pockets.new_batch_name() if may_be_small else f"{time.time_ns():016x}{new_token()}"
        queued = False
        with spool.adding():
            try:
                for item in items:
                    copy = _Copy(spool, batch, may_be_small)
                    modified_wall_s = None
                    if isinstance(item.source, Path):
                        taken = self._take(item.source, copy)
                        originals.append((item.source, taken))
                        modified_wall_s = taken.st_mtime
                        copy.set_date(taken.st_mtime_ns)
                    else:
                        copy.write(self._blocks(item.source))
                    only_copy = self._move or not isinstance(item.source, Path)
                    kind = SourceKind.MOVED if only_copy else SourceKind.ADDED
                    source = Source(
                        copy.token,
                        kind,
                        batch,
                        copy.token,
                        copy.size_bytes(),
                        modified_wall_s,
                        meta=self._meta,
                    )
                    added.append(NewFile(source, item.name, self._terms))
                if copy.in_memory is None:
                    spool.seal(batch, added)
                else:
                    spool.keep_small(added[0], copy.in_memory)
                with self._store.transaction(durable=False):
                    ids = Lifecycle(self._store).add(added)
                queued = True
                self._store.flush_commits()
                return ids, originals
            except (OSError, OpecdError) as error:
                if not queued:
                    with suppress(OSError):
                        spool.remove_batch(batch)
                if isinstance(error, OSError):
                    raise OpecdError(
                        f"cannot add to {spool.root.path}: {describe(error)}"
                    ) from None
                raise

    def _take(self, path: Path, copy: _Copy) -> os.stat_result:
        with path.open("rb", buffering=0) as file:
            before = os.fstat(file.fileno())
            if self._move:
                writer = files.open_for_writing(file.fileno())
                if writer:
                    raise OpecdError(f"cannot move {path}: a program is still writing to it")
                may_link = writer is False and before.st_nlink == 1 and self._is_worth_a_link(copy)
                if may_link and self._link(file, copy):
                    return before
            copy.write(self._blocks(file))
            if _version(os.fstat(file.fileno())) != _version(before):
                raise OpecdError(
                    f"{path} changed while it was being copied; add it when it is complete"
                )
            return before

    def _is_worth_a_link(self, copy: _Copy) -> bool:
        """Prefer a pocket, which wears the card less, unless the disk is too full for a copy."""
        return (
            copy.in_memory is None
            or self._store.disk_room_bytes(self._config) < pockets.CONTENT_BYTES_MAX
        )

    def _link(self, file: BinaryIO, copy: _Copy) -> bool:
        """Hard-link a moved file instead of copying it.

        Its old name is removed after the commit.
        """
        if not os.access(os.path.dirname(file.name) or ".", os.W_OK) or os.path.islink(file.name):
            return False
        try:
            copy.on_disk().adopt(file.fileno(), copy.token)
        except OSError:
            return False
        return True

    def _blocks(self, source: BinaryIO) -> Iterator[bytes]:
        while block := _next_block(source):
            self._check_room(len(block), len(block))
            yield block
            self._spool_room_bytes -= len(block)
            self._streamed_bytes += len(block)

    def _remove(self, originals: Sequence[tuple[Path, os.stat_result]]) -> None:
        failures = []
        for path, taken in originals if self._move else ():
            try:
                if _delete_original(path, taken) not in (Deletion.DELETED, Deletion.ABSENT):
                    failures.append(f"{path} is queued, but is being changed, so it stays")
            except OSError as error:
                failures.append(f"queued, but cannot remove {path}: {error.strerror or error}")
        if failures:
            raise OpecdError(*failures)

    def _check_room(self, spool_bytes: int, disk_bytes: int) -> None:
        config, store = self._config, self._store
        if spool_bytes > self._spool_room_bytes:
            self._refuse(
                spool_bytes,
                f"the spool is full: this would take it past {format_size(config.spool_max_bytes)} "
                "(spool.max_size). Let the queue drain, or raise the limit.",
            )
        free = files.free_bytes(store.folder)
        if disk_bytes and free - disk_bytes < config.keep_free_bytes:
            self._refuse(
                disk_bytes,
                f"not enough space: the disk of {store.folder} has {format_size(free)} free, "
                f"and {format_size(config.keep_free_bytes)} must stay free (spool.keep_free)",
            )

    def _refuse(self, size_bytes: int, why: str) -> NoReturn:
        """Raise, and record the refusal for `status`, because the caller is often unattended."""
        with suppress(StoreUnwritable), self._store.transaction(durable=False):
            self._store.losses.refused(size_bytes + self._streamed_bytes, why)
        raise OpecdError(why)


def _delete_original(path: Path, taken: os.stat_result) -> Deletion:
    """Delete a moved file. If the kernel cannot tell, trust the user that it is closed."""

    def is_safe(descriptor: int) -> bool:
        return _version(os.fstat(descriptor)) == _version(taken)

    if path.is_symlink():  # the content stays where the link points
        path.unlink()
        return Deletion.DELETED
    return delete(path.parent, path.name, new_token(), is_safe)


def _version(facts: os.stat_result) -> tuple[int, int, int]:
    return facts.st_ino, facts.st_size, facts.st_mtime_ns
