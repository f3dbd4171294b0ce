"""The engine's dealings with the files on this device: reading them, and letting them go."""

import os
import time
from contextlib import suppress
from pathlib import Path

from opecd.config.model import Config
from opecd.daemon.files import OpenSource, watch_of
from opecd.errors import describe
from opecd.names import name_beside
from opecd.store import files
from opecd.store.recovery import sweep_spool
from opecd.store.sources import Fingerprint, open_beneath, open_regular, parent_beneath, stamp
from opecd.store.store import Store
from opecd.store.uploads import State, Upload
from opecd.transports.base import Particulars
from opecd.transports.failures import (
    PermanentFailure,
    SourceChanged,
    SourceMissing,
    SourceUnreadable,
)

# A file whose writer we could not have seen is deleted only after this much quiet.
UNSEEN_WRITER_QUIET_S = 600.0


class FileSource:
    """Checks after every read that nothing has changed, so a mixture is never completed."""

    def __init__(self, descriptor: int, spooled: bool) -> None:
        self._descriptor = descriptor
        # A moved file's link count, and so its change time, may still drop after the add.
        self._fields = 2 if spooled else 4
        self._stamp = stamp(os.fstat(descriptor))[: self._fields]

    def read(self, offset: int, length: int) -> bytes:
        try:
            data = os.pread(self._descriptor, length, offset)
            current = stamp(os.fstat(self._descriptor))[: self._fields]
        except OSError as error:
            raise SourceUnreadable(f"cannot read the file: {describe(error)}") from None
        if len(data) != length or current != self._stamp:
            raise SourceChanged("the file changed while it was being sent")
        return data

    def close(self) -> None:
        os.close(self._descriptor)


class LocalFiles:
    def __init__(self, store: Store) -> None:
        self._store = store

    def open(self, upload: Upload, config: Config) -> OpenSource:
        origin, watch = upload.origin, watch_of(upload, config)
        try:
            if origin.spooled:
                descriptor = open_beneath(self._store.spool.root, f"{origin.folder}/{origin.path}")
            elif watch:
                descriptor = open_beneath(watch.path, origin.path)
            else:
                raise SourceMissing(f"{origin.folder} is no longer watched")
        except (FileNotFoundError, NotADirectoryError):
            if origin.spooled:
                raise PermanentFailure("its copy has been removed from the spool") from None
            raise SourceMissing(f"{origin.path} is not in {origin.folder}") from None
        except OSError as error:
            raise SourceUnreadable(f"cannot read {describe(error)}") from None
        try:
            source = FileSource(descriptor, origin.spooled)
            if _is_queued_content(descriptor, upload):
                return source
        except OSError as error:
            os.close(descriptor)
            raise SourceUnreadable(f"cannot read the file: {describe(error)}") from None
        source.close()
        raise SourceChanged("the file changed before it was sent")

    def particulars(self, upload: Upload, config: Config) -> Particulars:
        return Particulars()

    def release(self, upload: Upload, config: Config) -> bool:
        origin, spool = upload.origin, self._store.spool
        if origin.spooled:
            path = f"{origin.folder}/{origin.path}"
            with suppress(FileNotFoundError), parent_beneath(spool.root, path) as (folder, name):
                os.unlink(name, dir_fd=folder)
            spool.remove_if_spent(origin.folder)
            return True
        watch = watch_of(upload, config)
        if watch and watch.delete_after and upload.state is State.DONE:
            try:
                return _delete_if_unchanged(watch.path, upload)
            except FileNotFoundError:
                return False  # its card may be out
        return True

    def sweep(self) -> None:
        with suppress(OSError):  # rubbish that cannot be removed harms nothing
            sweep_spool(self._store)
        self._store.keep_ballast()


def _is_queued_content(descriptor: int, upload: Upload) -> bool:
    facts = os.fstat(descriptor)
    if upload.origin.fingerprint is None:
        return facts.st_size == upload.size_bytes
    queued = Fingerprint.parse(upload.origin.fingerprint)
    return queued.untouched(facts) or queued.surely_same(Fingerprint.of(descriptor))


def _delete_if_unchanged(root: Path, upload: Upload) -> bool:
    """Take the name away first and look again, so that a new recording cannot slip in between."""
    aside = f".opecd-{upload.token}.sent"
    with parent_beneath(root, upload.origin.path) as (folder, name):
        at = {"src_dir_fd": folder, "dst_dir_fd": folder}
        with suppress(FileNotFoundError):  # it is there if we were killed at this point before
            os.stat(aside, dir_fd=folder, follow_symlinks=False)
            _put_back(aside, name, folder, upload)
        descriptor = open_regular(name, folder)
        try:
            checked = os.fstat(descriptor)
            if not _is_queued_content(descriptor, upload):
                # After what may be only a chmod, the watcher decides; ask again then.
                return not Fingerprint.parse(upload.origin.fingerprint or "").same_content(
                    Fingerprint.of(descriptor)
                )
            writer = files.open_for_writing(descriptor)
            unsure = writer is None and not upload.origin.surely_closed
            if writer or (unsure and abs(time.time() - checked.st_mtime) < UNSEEN_WRITER_QUIET_S):
                return False
            os.rename(name, aside, **at)
            taken = os.stat(aside, dir_fd=folder, follow_symlinks=False)
            same = os.path.samestat(taken, checked) and stamp(taken)[:2] == stamp(checked)[:2]
            if same and not files.open_for_writing(descriptor):
                os.unlink(aside, dir_fd=folder)
            else:
                _put_back(aside, name, folder, upload)
            return True
        finally:
            os.close(descriptor)


def _put_back(aside: str, name: str, folder: int, upload: Upload) -> None:
    if os.access(name, os.F_OK, dir_fd=folder, follow_symlinks=False):
        name = name_beside(os.fsencode(name).decode(errors="replace"), upload.token)
    os.rename(aside, name, src_dir_fd=folder, dst_dir_fd=folder)
