"""Deleting a watched file that has arrived, and never any other."""

import os
import time
from contextlib import suppress
from pathlib import Path

from opecd.names import name_beside
from opecd.store import files
from opecd.store.sources import Fingerprint, open_regular, parent_beneath, stamp
from opecd.store.uploads import Upload
from opecd.transports.failures import SourceChanged

# A file whose writer we could not have seen is deleted only after this much quiet.
UNSEEN_WRITER_QUIET_S = 600.0


def delete_if_unchanged(root: Path, upload: Upload) -> bool:
    """False means: ask again later. Raises SourceChanged if the name holds other content now."""
    try:
        with parent_beneath(root, upload.origin.path) as (folder, name):
            return _delete(folder, name, upload)
    except FileNotFoundError:
        return False  # its card may be out


def _delete(folder: int, name: str, upload: Upload) -> bool:
    """Take the name away first and look again, so that a new recording cannot slip in between."""
    aside, sent = f".opecd-{upload.token}.sent", Fingerprint.parse(upload.origin.fingerprint or "")
    with suppress(FileNotFoundError):  # it is there if we were killed at this point before
        os.stat(aside, dir_fd=folder, follow_symlinks=False)
        _put_back(aside, name, folder, upload)
    descriptor = open_regular(name, folder)
    try:
        checked = os.fstat(descriptor)
        if not sent.untouched(checked):
            current = Fingerprint.of(descriptor)
            if not sent.same_content(current):
                raise SourceChanged("another file has taken its name")
            if not sent.surely_same(current):
                return False  # after what may be only a chmod, the watcher decides
        writer = files.open_for_writing(descriptor)
        unsure = writer is None and not upload.origin.surely_closed
        if writer or (unsure and abs(time.time() - checked.st_mtime) < UNSEEN_WRITER_QUIET_S):
            return False
        os.rename(name, aside, src_dir_fd=folder, dst_dir_fd=folder)
        taken = os.stat(aside, dir_fd=folder, follow_symlinks=False)
        same = os.path.samestat(taken, checked) and stamp(taken)[:2] == stamp(checked)[:2]
        if not same or files.open_for_writing(descriptor):
            _put_back(aside, name, folder, upload)
            raise SourceChanged("it was written to as it was being deleted")
        os.unlink(aside, dir_fd=folder)
        return True
    finally:
        os.close(descriptor)


def _put_back(aside: str, name: str, folder: int, upload: Upload) -> None:
    if os.access(name, os.F_OK, dir_fd=folder, follow_symlinks=False):
        name = name_beside(os.fsencode(name).decode(errors="replace"), upload.token)
    os.rename(aside, name, src_dir_fd=folder, dst_dir_fd=folder)
