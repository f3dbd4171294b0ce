"""Reading a source as it is sent. Only bytes of the queued version ever come out."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Protocol

from opecd.errors import describe
from opecd.model.failures import SourceChanged, SourceMissing, SourceUnreadable
from opecd.steps import finish
from opecd.store.copies import Draft
from opecd.store.fingerprints import READ_BYTES, digests_of, stamp
from opecd.store.sources import Source
from opecd.uploads.running_check import Disproved, RunningCheck

# A temporary copy or a proof is made this many times faster than the file is sent. That finishes it
# soon, yet no single read keeps the connection waiting.
WORK_AHEAD = 32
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

    def __init__(self, descriptor: int, modified_wall_s: float | None) -> None:
        self._descriptor = descriptor
        self._date_ns = None if modified_wall_s is None else int(modified_wall_s * 1e9)
        self._stamp = stamp(os.fstat(descriptor))[:2]

    def prepare(self, read_through: bool) -> None:
        if read_through:
            with _reading():
                finish(digests_of(self._descriptor, [self._stamp[0]]))

    def read(self, offset: int, length: int) -> bytes:
        data, facts = _read(self._descriptor, offset, length)
        self._check(facts)
        return data

    def lend(self) -> int:
        """The copy gets its original's date, since a program may pass that on."""
        self.check_lent()
        if self._date_ns is not None and self._date_ns != self._stamp[1]:
            with suppress(OSError):  # only its owner may, and `add` has done it for other owners
                os.utime(self._descriptor, ns=(self._date_ns, self._date_ns))
                self._stamp = stamp(os.fstat(self._descriptor))[:2]
        return self._descriptor

    def check_lent(self) -> None:
        with _reading():
            self._check(os.fstat(self._descriptor))

    def close(self, needed_again: bool) -> None:
        os.close(self._descriptor)

    def _check(self, facts: os.stat_result) -> None:
        # The sender to another destination may have lent the copy, and so set its date.
        if stamp(facts)[:2] not in (self._stamp, (self._stamp[0], self._date_ns)):
            raise SourceChanged(_CHANGED)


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
        self._proof = RunningCheck(descriptor, version)
        self._lent_as = self._seen
        self._usable = False
        if self._in_doubt and not version.seems_to_begin(descriptor):
            raise SourceChanged("the file changed before it was sent")

    def prepare(self, read_through: bool) -> None:
        if self._in_doubt or read_through:
            with self._proving():
                self._proof.advance(self._version.size_bytes)
        self._usable = True

    def read(self, offset: int, length: int) -> bytes:
        if self._copying:
            self._copy_ahead(WORK_AHEAD * length)
        return self._copy.read(offset, length) if self._copy else self._checked(offset, length)

    def lend(self) -> int | None:
        """Lend the file itself, unless it is likely to change and there is room for a copy."""
        with _reading():
            self._lent_as = os.fstat(self._descriptor)
        has_grown = self._lent_as.st_size != self._version.size_bytes
        self._keep_copy |= has_grown  # every retry would need it again
        if self._copying or has_grown:
            self._copy_ahead(self._version.size_bytes)
        if self._copy:
            return self._copy.lend()
        return None if has_grown else self._descriptor

    def check_lent(self) -> None:
        if self._copy:
            self._copy.check_lent()
            return
        with self._proving():
            now = os.fstat(self._descriptor)
            if stamp(now)[:2] != stamp(self._lent_as)[:2]:
                raise SourceChanged(_CHANGED)
            if self._in_doubt or not self._version.untouched(now):
                RunningCheck(self._descriptor, self._version).advance(self._version.size_bytes)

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
        """Read a block. If the file was touched, its proof ends before the last one is returned."""
        data, now = _read(self._descriptor, offset, length)
        before, self._seen = self._seen, now
        if stamp(now) != stamp(before):
            self._in_doubt = True
            self._copying |= self._has_left(now)
        if not (self._in_doubt and length):
            return data
        with self._proving():
            was_rewritten = now.st_size <= before.st_size and stamp(now)[:2] != stamp(before)[:2]
            if was_rewritten and not self._version.seems_to_begin(self._descriptor):
                raise Disproved
            data = self._proof.read(offset, length)
            share_bytes = self._proof.left_bytes * length // (self._version.size_bytes - offset)
            self._proof.advance(max(share_bytes, WORK_AHEAD * length))
        return data

    @contextmanager
    def _proving(self) -> Iterator[None]:
        try:
            with _reading():
                yield
        except Disproved:
            self._usable = False
            raise SourceChanged(_CHANGED) from None

    def _copy_ahead(self, length: int) -> None:
        if self._copy or not self._new_draft:
            return
        size_bytes = self._version.size_bytes
        try:
            draft = self._draft = self._draft or self._new_draft()
            end = min(draft.size_bytes + length, size_bytes)
            while (offset := draft.size_bytes) < end:
                draft.append(self._checked(offset, min(READ_BYTES, end - offset)))
            if end == size_bytes and draft.folder:
                self._copy = CopyReader(
                    draft.folder.open(draft.name), self._version.modified_wall_s
                )
        except OSError:
            self._new_draft = None  # go on without a copy: the file may stay unchanged
            if self._draft:
                self._draft.discard()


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
