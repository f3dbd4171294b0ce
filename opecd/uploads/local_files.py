"""The engine's access to local files: reading them, and removing our copies."""

import json
import math
import os
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import cache, partial
from typing import TYPE_CHECKING, NamedTuple, Protocol

from opecd import files
from opecd.config.model import Config, Tree
from opecd.errors import describe
from opecd.model.failures import PermanentFailure, SourceChanged, SourceMissing, SourceUnreadable
from opecd.model.jobs import Earlier, Particulars
from opecd.model.meta import checked_meta
from opecd.mounts import RiskyPlaces
from opecd.names import stays_inside
from opecd.store.copies import Draft
from opecd.store.fingerprints import READ_BYTES
from opecd.store.sources import Source
from opecd.store.states import State
from opecd.store.store import Store
from opecd.store.uploads import UploadRow
from opecd.uploads.reading import CopyReader, Reader, WatchedReader
from opecd.uploads.recovery import sweep_spool
from opecd.uploads.selection import open_watched, watch_of

if TYPE_CHECKING:
    from opecd.uploads.shares import Share

# A recently written file may be written again, so it is sent from a temporary copy. Up to this
# size, the copy is usually deleted before the kernel has written it to the card. A retry makes
# none, or a server that keeps failing would wear the card out.
LATELY_S = 600.0
SPARE_BYTES_MAX = 64_000_000
# A sweep reads the whole spool, and finds something only after a killed `add`. So the pause
# after it grows with the spool, and sweeping takes the same small share of the time at any size.
SWEEP_PAUSE_S_A_BATCH = 0.1


class Files(Protocol):
    def open(self, upload: UploadRow, config: Config) -> Reader:
        """Raises one of the Source errors, or PermanentFailure."""

    def opening_many(self) -> AbstractContextManager[None]:
        """Calls of `open` that are made inside may share some of their work."""

    def particulars(self, upload: UploadRow, config: Config) -> Particulars: ...

    def remove_copies(self, sources: Sequence[Source]) -> None:
        """Remove our copies, if any, of sources that share a folder. Raises OSError."""

    def sweep(self) -> None:
        """Clear up after a killed `add`, and keep some pockets free."""


class _Copying(NamedTuple):
    """Whether and when a watched file is copied while it is sent."""

    new_draft: Callable[[], Draft] | None
    now: bool
    keep: bool


class LocalFiles:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._next_sweep_s = -math.inf
        self._shares: dict[str, Share] = {}
        self._risky: tuple[float, Callable[[str], bool]] | None = None  # and when it was read

    def open(self, upload: UploadRow, config: Config) -> Reader:
        source = upload.source
        if copy := self._copy_reader(source):
            return copy
        if (tree := config.trees.get(source.folder)) is None:
            raise SourceMissing(f"{source.folder} is no longer watched")
        open_file = partial(_watched_reader, tree, source, self._copying(upload, config))
        if not self._can_hang(source, tree):
            return open_file()
        from opecd.uploads.shares import Share, ShareReader  # few devices watch a share

        return ShareReader(self._shares.setdefault(source.folder, Share(source.folder)), open_file)

    def opening_many(self) -> AbstractContextManager[None]:
        return self._store.spool.opening_many()

    def particulars(self, upload: UploadRow, config: Config) -> Particulars:
        source = upload.source
        # Samples could mistake a damaged copy for the file.
        may_be_there = source.may_be_there and not upload.mismatches
        extends, meta = self._extended(upload), _meta_of(source, config)
        return Particulars(source.modified_wall_s, extends, may_be_there, upload.id, meta)

    def remove_copies(self, sources: Sequence[Source]) -> None:
        if sources[0].kind.is_watched:
            for source in sources:
                self._store.copies.remove(source.token)
        else:
            self._store.spool.remove(sources[0].folder, *(source.path for source in sources))

    def sweep(self) -> None:
        if (now_s := self._store.timeline.clock.uptime_s()) >= self._next_sweep_s:
            with suppress(OSError):  # rubbish that cannot be removed harms nothing
                self._next_sweep_s = now_s + sweep_spool(self._store) * SWEEP_PAUSE_S_A_BATCH
        with suppress(OSError):  # with no pocket free, `add` only wears the card more
            self._store.spool.keep_pockets_free()

    def _copy_reader(self, source: Source) -> CopyReader | None:
        """None if we have no copy, and the watched file itself is to be sent."""
        descriptor = None
        with _opening():
            if source.kind.is_watched:
                descriptor = self._store.copies.open(source.token)
            else:
                with suppress(FileNotFoundError, NotADirectoryError):
                    descriptor = self._store.spool.open(source.folder, source.path)
        if descriptor is None:
            if source.fingerprint is None:
                raise PermanentFailure("its copy has been removed from the spool")
            return None
        if os.fstat(descriptor).st_size != source.size_bytes:
            os.close(descriptor)
            raise SourceChanged("the file changed before it was sent")
        return CopyReader(descriptor, source.modified_wall_s)

    def _copying(self, upload: UploadRow, config: Config) -> _Copying:
        if upload.state is State.DONE:  # reading it back is not worth the wear of a copy
            return _Copying(None, now=False, keep=False)
        store, source, size_bytes = self._store, upload.source, upload.source.size_bytes
        large = size_bytes > READ_BYTES
        losing = large and source.folder in store.losses.losing_folders()
        lively = source.was_open or abs(time.time() - (source.modified_wall_s or 0)) < LATELY_S
        is_retry = bool(upload.failures or upload.note)
        fits = not large or size_bytes <= store.room_bytes(config)
        return _Copying(
            partial(store.copies.draft, source.token) if fits else None,
            now=losing or (large and lively and not is_retry and size_bytes <= SPARE_BYTES_MAX),
            keep=losing,
        )

    def _can_hang(self, source: Source, tree: Tree) -> bool:
        """The mounts are read at most once a second, since a batch opens hundreds of files."""
        if self._risky is None or time.monotonic() > self._risky[0] + 1:
            self._risky = (time.monotonic(), cache(RiskyPlaces().hold))
        if tree.follows_symlinks:  # each file may lead to another place
            return self._risky[1](source.place)
        return self._risky[1](os.path.dirname(source.place))

    def _extended(self, upload: UploadRow) -> Earlier | None:
        """The latest delivered version that this one is known only to add to."""
        earlier: UploadRow | None = upload
        while earlier and earlier.extends and earlier.extends < earlier.id:
            earlier = self._store.queue.get(earlier.extends)
            if earlier and earlier.state is State.DONE and earlier.note:
                if not stays_inside(earlier.note):
                    return None
                version = earlier.source.fingerprint if upload.source.tables else None
                return Earlier(
                    earlier.note, earlier.size_bytes, version and version.is_sampled_from
                )
        return None


def _meta_of(source: Source, config: Config) -> Mapping[str, str]:
    if watch := watch_of(config, source):
        return watch.meta
    if source.meta:
        with suppress(ValueError, RecursionError):  # the row may be forged
            return checked_meta(json.loads(source.meta))
    return {}


def _watched_reader(tree: Tree, source: Source, copying: _Copying) -> WatchedReader:
    with _opening():
        try:
            descriptor = open_watched(tree, source.path)
        except OSError as error:
            if files.is_absence(error):
                raise SourceMissing(f"{source.path} is not in {source.folder}") from None
            raise
        try:
            return WatchedReader(descriptor, source, *copying)
        except BaseException:
            os.close(descriptor)
            raise


@contextmanager
def _opening() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise SourceUnreadable(f"cannot read {describe(error)}") from None
