"""Reading a source as it is sent. Only bytes of the queued version ever come out."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Protocol

from opecd import files
from opecd.errors import describe
from opecd.model.failures import SourceChanged, SourceMissing, SourceUnreadable
from opecd.store.copies import Draft
from opecd.store.fingerprints import READ_BYTES, digests_of, stamp
from opecd.store.sources import Source

# A temporary copy is made this many times faster than the file is sent. That finishes it soon, yet
# no single read keeps the connection waiting.
COPY_AHEAD = 32
_CHANGED = "the file changed while it was being sent"


class Reader(Protocol):
    def prepare(self, read_through: bool) -> None:
        """Call before the first request. `read_through` finds read errors before data is spent."""

    def read(self, offset: int, length: int) -> bytes: ...

    def close(self, needed_again: bool) -> None: ...


class NoReader:
    """For tidying up after an upload whose file may be gone."""

    def prepare(self, read_through: bool) -> None:
        pass

    def read(self, offset: int, length: int) -> bytes:
        raise SourceMissing("the file is gone")

    def close(self, needed_again: bool) -> None:
        pass


class CopyReader:
    """Reads our own copy. Its ctime is ignored, since unlinking a moved original changes that."""

    def __init__(self, descriptor: int) -> None:
        self._descriptor = descriptor
        self._stamp = stamp(os.fstat(descriptor))[:2]

    def prepare(self, read_through: bool) -> None:
        if read_through:
            with _reading():
                digests_of(self._descriptor, [self._stamp[0]])

    def read(self, offset: int, length: int) -> bytes:
        data, facts = _read(self._descriptor, offset, length)
        if stamp(facts)[:2] != self._stamp:
            raise SourceChanged(_CHANGED)
        return data

    def close(self, needed_again: bool) -> None:
        os.close(self._descriptor)


class WatchedReader:
    """For a file that its writer may extend, rename, erase or overwrite at any moment."""

    def __init__(
        self,
        descriptor: int,
        source: Source,
        new_draft: Callable[[], Draft] | None,
        copy_now: bool,
        keep_copy: bool,
    ) -> None:
        """`new_draft` is None if there is no room for a copy. `keep_copy` keeps it for a retry."""
        assert source.fingerprint
        self._descriptor = descriptor
        self._version = version = source.fingerprint
        self._path = source.place
        self._new_draft = new_draft
        self._copying, self._keep_copy = copy_now, keep_copy
        self._draft: Draft | None = None
        self._copy: CopyReader | None = None
        self._seen = os.fstat(descriptor)
        # A program that has the file mapped can change it without a trace.
        self._in_doubt = source.was_open or not version.untouched(self._seen)
        self._proved_at: tuple[int, ...] = ()
        self._usable = False
        if self._in_doubt and not version.seems_to_begin(descriptor):
            raise SourceChanged("the file changed before it was sent")

    def prepare(self, read_through: bool) -> None:
        if self._in_doubt or read_through:
            self._prove()
        self._usable = True

    def read(self, offset: int, length: int) -> bytes:
        if self._copying:
            self._copy_ahead(COPY_AHEAD * length)
        return self._copy.read(offset, length) if self._copy else self._checked(offset, length)

    def close(self, needed_again: bool) -> None:
        if needed_again and self._usable:
            with suppress(OSError, SourceChanged, SourceUnreadable):
                self._keep_for_the_next_try()
        if self._draft:
            self._draft.discard()
        if self._copy:
            self._copy.close(needed_again)
        os.close(self._descriptor)

    def _keep_for_the_next_try(self) -> None:
        now = os.fstat(self._descriptor)
        if gone := self._has_left(now):  # the last chance to finish it
            self._copying = True
            self._copy_ahead(self._version.size_bytes)
        if (
            self._draft
            and self._copy
            and (gone or self._keep_copy or not self._version.untouched(now))
        ):
            self._draft.keep()

    def _has_left(self, now: os.stat_result) -> bool:
        """Whether it was renamed or erased."""
        try:
            return not os.path.samestat(now, os.lstat(self._path))
        except OSError:
            return True

    def _checked(self, offset: int, length: int) -> bytes:
        """Read a block.

        If the file was touched, verify its digest before returning the last one.
        """
        data, now = _read(self._descriptor, offset, length)
        before, self._seen = self._seen, now
        if stamp(now) != stamp(before):
            self._in_doubt, self._proved_at = True, ()
            self._copying |= self._has_left(now)
            # Growth and chmod are verified at the last block. Verify other writes now, to waste
            # less data.
            if now.st_size <= before.st_size and stamp(now)[:2] != stamp(before)[:2]:
                self._prove()
        if self._in_doubt and offset + length == self._version.size_bytes:
            self._prove()
        return data

    def _prove(self) -> None:
        with _reading():
            now = stamp(os.fstat(self._descriptor))
            if now == self._proved_at and files.open_for_writing(self._descriptor) is False:
                return
            self._usable = self._version.begins(self._descriptor)
        if not self._usable:
            raise SourceChanged(_CHANGED)
        self._proved_at = now

    def _copy_ahead(self, length: int) -> None:
        if self._copy or not self._new_draft:
            return
        size_bytes = self._version.size_bytes
        try:
            draft = self._draft = self._draft or self._new_draft()
            end = min(draft.size_bytes + length, size_bytes)
            while (offset := draft.size_bytes) < end:
                draft.append(self._checked(offset, min(READ_BYTES, end - offset)))
            if end == size_bytes and draft.path:
                self._copy = CopyReader(os.open(draft.path, os.O_RDONLY))
        except OSError:
            self._new_draft = None  # go on without a copy: the file may stay unchanged


def _read(descriptor: int, offset: int, length: int) -> tuple[bytes, os.stat_result]:
    with _reading():
        data, facts = os.pread(descriptor, length, offset), os.fstat(descriptor)
        if len(data) < length and facts.st_size >= offset + length:  # it stopped at a bad block
            data += os.pread(descriptor, length - len(data), offset + len(data))
    if len(data) != length:
        raise SourceChanged(_CHANGED)
    return data, facts


@contextmanager
def _reading() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise SourceUnreadable(f"cannot read the file: {describe(error)}") from None
