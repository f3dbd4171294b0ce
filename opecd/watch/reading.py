"""Reading a file as it is sent. Only bytes of the queued version ever come out."""

import os
from collections.abc import Callable
from contextlib import suppress

from opecd.errors import describe
from opecd.store import files
from opecd.store.snapshots import Draft
from opecd.store.sources import READ_BYTES, Fingerprint, stamp
from opecd.transports.failures import SourceChanged, SourceUnreadable

# A spare copy is made this many times faster than the file is read, so that it is soon whole
# and yet no one read keeps a connection waiting.
COPY_AHEAD = 32
_CHANGED = "the file changed while it was being sent"


class StillSource:
    """A copy of our own. A moved file's change time may still move, so that is not compared."""

    def __init__(self, descriptor: int) -> None:
        self._descriptor = descriptor
        self._stamp = stamp(os.fstat(descriptor))[:2]

    def read(self, offset: int, length: int) -> bytes:
        data, facts = _read(self._descriptor, offset, length)
        if stamp(facts)[:2] != self._stamp:
            raise SourceChanged(_CHANGED)
        return data

    def is_in_memory(self) -> bool:
        return files.is_cached(self._descriptor, self._stamp[0])

    def close(self) -> None:
        os.close(self._descriptor)


class WatchedSource:
    """A file that its writer may extend, rename, erase or overwrite at any moment."""

    def __init__(
        self,
        descriptor: int,
        path: str,
        version: Fingerprint,
        new_draft: Callable[[], Draft] | None,
        copy_now: bool,
        keep_copy: bool,
    ) -> None:
        """`new_draft` is None if there is no room. `keep_copy` also keeps it between tries."""
        self._descriptor = descriptor
        self._version = version
        self._new_draft = new_draft
        self._copying, self._keep_copy = copy_now, keep_copy
        self._draft: Draft | None = None
        self._copy: StillSource | None = None
        self._at_end = False
        self._proved_at: tuple[int, ...] = ()
        self._seen, self._path = os.fstat(descriptor), path
        intact = version.untouched(self._seen) or version.surely_same(Fingerprint.of(descriptor))
        if not (intact or (version.provable and version.seems_to_begin(descriptor))):
            raise SourceChanged("the file changed before it was sent")
        # Proof takes a pass over the file, which is for the sender's thread and not the engine's.
        self._proved, self._written_to = intact, not intact

    def read(self, offset: int, length: int) -> bytes:
        if not self._proved:
            self._prove()
        if self._copying:
            self._copy_ahead(COPY_AHEAD * length)
        self._at_end = offset + length == self._version.size_bytes
        return self._copy.read(offset, length) if self._copy else self._checked(offset, length)

    def is_in_memory(self) -> bool:
        return files.is_cached(self._descriptor, self._version.size_bytes)

    def close(self) -> None:
        if self._draft or not self._at_end:
            with suppress(OSError, SourceChanged, SourceUnreadable):
                self._keep_for_the_next_try()
        if self._draft:
            self._draft.discard()
        if self._copy:
            self._copy.close()
        os.close(self._descriptor)

    def _keep_for_the_next_try(self) -> None:
        now = os.fstat(self._descriptor)
        gone = self._has_left(now)
        if gone and self._proved and not self._at_end:  # the last chance to finish it
            self._copying = True
            self._copy_ahead(self._version.size_bytes)
        changed = gone or not self._version.untouched(now)
        if self._draft and self._copy and (changed or (self._keep_copy and not self._at_end)):
            self._draft.keep()

    def _has_left(self, now: os.stat_result) -> bool:
        """Whether it was renamed or erased."""
        try:
            return not os.path.samestat(now, os.lstat(self._path))
        except OSError:
            return True

    def _checked(self, offset: int, length: int) -> bytes:
        data, now = _read(self._descriptor, offset, length)
        before, self._seen = self._seen, now
        if stamp(now) != stamp(before) and not self._only_moved(before, now):
            # Growth is taken on trust from block to block, and proved before the last.
            trusted = self._written_to and now.st_size > before.st_size
            self._written_to = True
            if not trusted:
                self._prove()
        if self._written_to and offset + length == self._version.size_bytes:
            self._prove()
        return data

    def _only_moved(self, before: os.stat_result, now: os.stat_result) -> bool:
        """Whether something other than a write explains the new change time."""
        moved = now.st_nlink != before.st_nlink or self._has_left(now)
        self._copying |= moved
        handed_over = (now.st_mode, now.st_uid, now.st_gid) != (
            before.st_mode,
            before.st_uid,
            before.st_gid,
        )
        return stamp(now)[:2] == stamp(before)[:2] and (moved or handed_over)

    def _prove(self) -> None:
        try:
            if (now := stamp(os.fstat(self._descriptor))) != self._proved_at:
                self._proved, self._proved_at = self._version.begins(self._descriptor), now
        except OSError as error:
            raise _unreadable(error) from None
        if not self._proved:
            raise SourceChanged(_CHANGED)

    def _copy_ahead(self, length: int) -> None:
        if self._copy or not (self._copying and self._new_draft):
            return
        size_bytes = self._version.size_bytes
        try:
            draft = self._draft = self._draft or self._new_draft()
            end = min(draft.size_bytes + length, size_bytes)
            while (offset := draft.size_bytes) < end:
                draft.append(self._checked(offset, min(READ_BYTES, end - offset)))
            if end == size_bytes and draft.path:
                self._copy = StillSource(os.open(draft.path, os.O_RDONLY))
        except OSError:
            self._new_draft = None  # the file itself may well last


def _read(descriptor: int, offset: int, length: int) -> tuple[bytes, os.stat_result]:
    try:
        data, facts = os.pread(descriptor, length, offset), os.fstat(descriptor)
    except OSError as error:
        raise _unreadable(error) from None
    if len(data) != length:
        raise SourceChanged(_CHANGED)
    return data, facts


def _unreadable(error: OSError) -> SourceUnreadable:
    return SourceUnreadable(f"cannot read the file: {describe(error)}")
