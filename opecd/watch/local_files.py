"""The engine's dealings with the files on this device: reading them, and letting them go."""

import os
import time
from contextlib import suppress
from functools import lru_cache, partial

from opecd.config.model import Config
from opecd.daemon.files import OpenSource, watch_of, watch_that_deletes
from opecd.errors import describe
from opecd.store.recovery import sweep_spool
from opecd.store.sources import READ_BYTES, Fingerprint, open_beneath
from opecd.store.store import Store
from opecd.store.uploads import Form, State, Upload
from opecd.transports.base import Earlier, Particulars
from opecd.transports.failures import (
    PermanentFailure,
    SourceChanged,
    SourceMissing,
    SourceUnreadable,
)
from opecd.watch.deletion import delete_if_unchanged
from opecd.watch.reading import StillSource, WatchedSource

# A file that was written lately may be written again, so it is sent from a spare copy. One of
# this size is mostly gone again before the kernel has put it on the card.
LATELY_S = 600.0
SPARE_BYTES_MAX = 64_000_000

_parsed = lru_cache(maxsize=1)(Fingerprint.parse)  # `particulars` follows `open`


class LocalFiles:
    def __init__(self, store: Store) -> None:
        self._store = store

    def open(self, upload: Upload, config: Config) -> OpenSource:
        descriptor = None
        try:
            if (descriptor := self._open_copy(upload)) is not None:
                if os.fstat(descriptor).st_size != upload.size_bytes:
                    raise SourceChanged("the file changed before it was sent")
                return StillSource(descriptor)
            descriptor = _open_watched(upload, config)
            return self._watched_source(descriptor, upload, config)
        except (OSError, SourceChanged) as error:
            if descriptor is not None:
                os.close(descriptor)
            if isinstance(error, OSError):
                raise SourceUnreadable(f"cannot read {describe(error)}") from None
            raise

    def particulars(self, upload: Upload, config: Config) -> Particulars:
        origin, modified_wall_s = upload.origin, upload.origin.modified_wall_s
        if origin.fingerprint:  # rows of format 1 have only this
            modified_wall_s = _parsed(origin.fingerprint).modified_wall_s
        return Particulars(modified_wall_s, self._extended(upload), origin.may_be_there)

    def release(self, upload: Upload, config: Config) -> bool:
        if upload.origin.spooled:
            self._store.spool.remove(upload.origin.folder, upload.origin.path)
            return True
        self._store.snapshots.remove(upload.token)
        watch = watch_that_deletes(upload, config)
        return not watch or bool(watch.keep_for_s) or delete_if_unchanged(watch.path, upload)

    def sweep(self) -> None:
        with suppress(OSError):  # rubbish that cannot be removed harms nothing
            sweep_spool(self._store)
        self._store.keep_ballast()
        with suppress(OSError):  # with no pocket free, `add` only wears the card more
            self._store.spool.keep_pockets_free()

    def _open_copy(self, upload: Upload) -> int | None:
        """None if the upload is sent from where it lies."""
        origin, descriptor = upload.origin, None
        if origin.spooled:
            with suppress(FileNotFoundError, NotADirectoryError):
                descriptor = self._store.spool.open(origin.folder, origin.path)
        else:
            descriptor = self._store.snapshots.open(upload.token)
        if descriptor is None and origin.fingerprint is None:
            raise PermanentFailure("its copy has been removed from the spool")
        return descriptor

    def _watched_source(self, descriptor: int, upload: Upload, config: Config) -> WatchedSource:
        store, version = self._store, _parsed(upload.origin.fingerprint or "")
        size_bytes = version.size_bytes
        large = size_bytes > READ_BYTES
        losing = large and upload.origin.folder in store.losses.losing_folders()
        lively = upload.origin.form is Form.INTERIM or (
            abs(time.time() - version.modified_wall_s) < LATELY_S
        )
        fits = not large or size_bytes <= store.room_bytes(config)
        return WatchedSource(
            descriptor,
            f"{upload.origin.folder}/{upload.origin.path}",
            version,
            partial(store.snapshots.draft, upload.token) if fits else None,
            copy_now=losing or (large and lively and size_bytes <= SPARE_BYTES_MAX),
            keep_copy=losing,
        )

    def _extended(self, upload: Upload) -> Earlier | None:
        """The nearest version that has arrived, of those that this one is proved to begin with."""
        earlier: Upload | None = upload
        while earlier and (earlier_id := earlier.origin.extends) and earlier_id < earlier.id:
            earlier = self._store.queue.get(earlier_id)
            if earlier and earlier.state is State.DONE and earlier.note:
                return Earlier(earlier.note, earlier.size_bytes)
        return None


def _open_watched(upload: Upload, config: Config) -> int:
    origin, watch = upload.origin, watch_of(upload, config)
    if watch is None:
        raise SourceMissing(f"{origin.folder} is no longer watched")
    try:
        return open_beneath(watch.path, origin.path)
    except (FileNotFoundError, NotADirectoryError):
        raise SourceMissing(f"{origin.path} is not in {origin.folder}") from None
