"""What all destinations with named files share: looking for a file, and trying a tiny one."""

import os
from abc import abstractmethod
from collections.abc import Generator, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import NamedTuple

from opecd.model.failures import PermanentFailure, TemporaryFailure, TransferError
from opecd.model.jobs import Checkpoint, Job, Notes, Particulars
from opecd.names import PROBE_NAME, spellings, stays_inside
from opecd.transports.base import Examination, Transport
from opecd.transports.comparison import Stored, has_date_of, is_extended, is_same
from opecd.transports.optional import attempt, is_absent, note_absent
from opecd.transports.refusals import NameRefused

# No part of this text repeats, so a write at a wrong offset is detected.
TINY_CONTENT = b"opecd test file\n"
TINY_DATE_WALL_S = 1_600_000_000
_LEFTOVER = "leftover "  # followed by a file's name, this is a key in the server's notes
LEFTOVER_TRIES_MAX = 3
_REMOVAL = "removal"  # a server that keeps refusing it is asked only once about each leftover


class _InMemory(NamedTuple):
    content: bytes

    def read(self, offset: int, length: int) -> bytes:
        return self.content[offset : offset + length]


def tiny_job(token: str) -> Job:
    dated = Particulars(modified_wall_s=TINY_DATE_WALL_S)
    name = f"{PROBE_NAME}-{token}"
    return Job(token, name, len(TINY_CONTENT), _InMemory(TINY_CONTENT), {}, particulars=dated)


def note_leftover(notes: Notes, name: str) -> None:
    """Ask for a hidden file of ours to be removed. Later uploads go on trying."""
    notes[f"{_LEFTOVER}{name}"] = 0


def damage(job: Job, stored: Stored | None) -> TransferError:
    """The failure to report when the stored file is missing or is not what was sent."""
    if stored is None:
        return PermanentFailure("the destination took the file, but does not show it by that name")
    if stored.size_bytes == job.size_bytes:
        return TemporaryFailure("the destination holds other bytes than those sent")
    return TemporaryFailure(
        f"the destination holds {stored.size_bytes} bytes, not the {job.size_bytes} sent"
    )


class FolderTransport(Transport):
    _arrival: tuple[str, Stored] | None = None  # what the latest `send` saw under the final name

    def look_up(self, stored_as: str, just_sent: bool = False) -> Stored | None:
        if just_sent and self._arrival and self._arrival[0] == stored_as:
            return self._arrival[1]
        return self._look(stored_as)

    def remove(self, stored_as: str) -> None:
        self._clear_away(stored_as)

    def probe(self) -> None:
        token = str(self.notes.pop("unfinished_probe", ""))
        token = token if token.isalnum() else os.urandom(8).hex()
        removed = False
        try:
            removed = self._clear_away(self._send_tiny(tiny_job(token)))
        finally:
            if not removed:  # the next probe reuses the name, so probe files never pile up
                self.notes["unfinished_probe"] = token

    def examine(self) -> Examination:
        self.check_access()
        job = tiny_job(os.urandom(8).hex())
        name = self._send_tiny(job)
        stored = self._look(name)
        keeps_dates = has_date_of(job, stored) if stored else None
        guards_names = self._guards_names(job, name) if stored else None
        if not self._clear_away(name):
            left = f"resuming, since it lets nothing be removed; please remove {name} there"
            return Examination(True, None, keeps_dates, (left,), guards_names)
        untested = () if stored else ("dates, since the file was taken away at once",)
        return Examination(True, self._resumes(job), keeps_dates, untested, guards_names)

    def has_file(self, name: str) -> bool:
        return not self.destination.write_only and any(self._each_present(spellings(name)))

    def _guards_names(self, job: Job, name: str) -> bool | None:
        """Whether a taken name can be kept safe, as this tiny file shows. None if unknown."""
        return None

    @contextmanager
    def _scratch(self, *names: str) -> Iterator[None]:
        """Remove these probe files afterwards. If that fails, a later upload tries again."""
        try:
            yield
        finally:
            for name in names:
                note_leftover(self.notes, name)
        self._remove_leftovers()

    def _remove_leftovers(self) -> None:
        for key in [key for key in list(self.notes) if key.startswith(_LEFTOVER)]:
            tries = self.notes.get(key, 0) + 1
            name = key.removeprefix(_LEFTOVER)
            # Notes can be forged, so nothing but a file of our own is removed on their word.
            is_ours = stays_inside(name) and name.rpartition("/")[2].startswith(".opecd-")
            cleared = not is_ours or attempt(partial(self._clear_away, name))
            if cleared is False and tries >= LEFTOVER_TRIES_MAX:
                note_absent(self.notes, _REMOVAL)
            forbidden = cleared is False and is_absent(self.notes, _REMOVAL)
            if cleared or forbidden or tries >= LEFTOVER_TRIES_MAX:
                self.notes.pop(key, None)
            else:
                self.notes[key] = tries

    def _send_tiny(self, job: Job) -> str:
        sending = self.send(job)
        try:
            while True:
                next(sending)
        except StopIteration as finished:
            return str(finished.value)
        except (PermanentFailure, TemporaryFailure):
            with suppress(TransferError):
                self.discard(job)
            raise

    def _clear_away(self, name: str) -> bool:
        """Remove a file. False if the server does not allow that."""
        try:
            self._remove(name)
        except PermanentFailure:
            return False
        return True

    def _each_present(self, names: Iterable[str]) -> Iterator[tuple[str, Stored]]:
        for name in names:
            try:
                if stored := self._look(name):
                    yield name, stored
            except NameRefused as refusal:
                if isinstance(refusal, TemporaryFailure) and len(spellings(name)) == 1:
                    raise  # the name is plain, so the server itself is failing

    def _find_unrecorded(
        self, job: Job, names: list[str]
    ) -> Generator[Checkpoint, None, str | None]:
        """Where the file already is, if it was sent before our records began."""
        if job.particulars.may_be_there and (not job.resume or "compared" in job.resume):
            for name, stored in self._each_present(names):
                return name if (yield from is_same(job, stored, self.line.link.metered)) else None
        return None

    def _extended_name(self, job: Job) -> str | None:
        """The name of the earlier upload whose place the job may take."""
        earlier = job.particulars.extends
        for name, stored in self._each_present([earlier.stored_as] if earlier else []):
            if is_extended(job, stored, self.line.link.metered):
                return name
        return None

    @abstractmethod
    def _look(self, name: str) -> Stored | None:
        """None if there is no such file. May raise NameRefused."""

    @abstractmethod
    def _remove(self, name: str) -> None:
        """It is no error if the file is already gone."""

    @abstractmethod
    def _resumes(self, job: Job) -> bool:
        """Test with this tiny job whether the server resumes uploads. Leaves nothing behind."""
