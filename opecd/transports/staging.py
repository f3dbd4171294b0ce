"""For destinations that can rename: write under a temporary name, check, move, and check again.

The keys of a resume state, to which subclasses add their own: "staged" is true once the temporary
file is complete. "moved" is the name that it was moved to. "spoiled" means that the temporary file
must not be resumed. "stump" is a final name under which a damaged copy was found.

In the server's notes, "stores" lists the unusual characters that the server is known to keep in a
name. "loses" lists the sets of characters with which a file went missing after its move.
"""

import os
import re
from abc import abstractmethod
from collections.abc import Callable, Generator
from contextlib import suppress
from dataclasses import replace

from opecd.config.model import Destination
from opecd.model.failures import TemporaryFailure
from opecd.model.jobs import Checkpoint, Job, Notes, Sending
from opecd.names import name_beside, spellings, temporary_name
from opecd.net.line import Line
from opecd.transports.comparison import (
    READ_BACK_BYTES_MAX,
    SAMPLES_FEW,
    Stored,
    is_damaged,
    is_ours,
    samples_affordable,
    samples_match,
)
from opecd.transports.folder import FolderTransport, damage, tiny_job
from opecd.transports.optional import attempt
from opecd.transports.refusals import NameRefused, with_first_accepted

FOLDERS_REMEMBERED = 1000
# After this many files in a row have arrived intact, a small file is checked only under its final
# name. That saves one request in four.
FILES_TO_TRUST = 3
# After this many old files in a row were missing from the server, files up to this size are sent
# over a free link without checking for them first.
ABSENCES_TO_TRUST = 8
UNASKED_BYTES_MAX = 32 * 1024
LOST_KINDS_MAX = 32
_NOT_PLAIN = re.compile(r"[^A-Za-z0-9._/-]")


def _odd_characters(name: str) -> str:
    """The characters that a server might mistake for syntax. "é" stands for all non-ASCII."""
    return "".join(sorted({c if c.isascii() else "é" for c in _NOT_PLAIN.findall(name)}))


class StagingTransport(FolderTransport):
    def __init__(self, destination: Destination, line: Line, notes: Notes) -> None:
        super().__init__(destination, line, notes)
        self._spelled_folders: dict[str, str] = {}
        # By name, the answer to a look that `_stage` or `_move` has pipelined behind its own work.
        self._early_looks: dict[str, Callable[[], Stored | None]] = {}

    def send(self, job: Job) -> Sending:
        self._arrival, self._early_looks = None, {}
        self._remove_leftovers()
        temporary = self._temporary(job)
        folder, slash, _ = temporary.rpartition("/")
        names = [folder + slash + name for name in self._spellings(job.name.rpartition("/")[2])]
        if (moved := job.resume.get("moved")) and (yield from self._arrived(job, temporary, moved)):
            return str(moved)
        if stump := job.resume.get("stump"):
            self._remove_stump(job, stump)
        large = job.size_bytes > READ_BACK_BYTES_MAX
        staged = self._look(temporary) if job.resume or large else None
        if staged is None and (
            found := self._find_moved(job, names) or (yield from self._find_if_likely(job, names))
        ):
            return found
        yield from self._make_whole(job, temporary, staged)
        # Some servers report success for a move that their disk refused. The name may be the cause,
        # so try the next spelling.
        for first in range(len(names)):
            yield Checkpoint(job.size_bytes, {"staged": True}, durable=large)
            name = self._place(job, temporary, names[first:])
            yield Checkpoint(job.size_bytes, {"staged": True, "moved": name})
            if (yield from self._arrived(job, temporary, name)):
                return name
        raise damage(job, None)

    def discard(self, job: Job) -> None:
        self._remove(self._temporary(job))

    @property
    def _trusted(self) -> bool:
        return bool(self.notes.get("whole_in_a_row", 0) >= FILES_TO_TRUST)

    def _temporary(self, job: Job) -> str:
        folder, slash, _ = job.name.rpartition("/")
        return temporary_name(self._spelled(folder) + slash, job.token)

    def _spellings(self, name: str) -> list[str]:
        *odd, plain = spellings(name)
        return [*(one for one in odd if not self._is_known_to_lose(one)), plain]

    def _is_known_to_lose(self, name: str) -> bool:
        return any(set(lost) <= set(_odd_characters(name)) for lost in self.notes.get("loses", ()))

    def _stores_names_like(self, name: str) -> bool | None:
        """Whether a file that is moved to a name with these characters is then found under it.

        Unless the notes have the answer, probe with a tiny hidden file. None if the server refuses.
        """
        odd = _odd_characters(name)
        # A plain name needs no proof of its own, since the temporary name was one.
        if set(odd) <= set(self.notes.get("stores", "")):
            return True
        if self._is_known_to_lose(name):
            return False
        job = replace(tiny_job(os.urandom(8).hex()), resume={"staged": False})
        first, stem = temporary_name("", job.token), f".opecd-{job.token}-"
        target = f"{stem}{odd}x.tmp"

        def arrives() -> bool | None:
            for _ in self._stage(job, first, None):
                pass
            if not self._move(first, target, replace=False):
                return None
            if self._look_at_result(job, target):
                return True
            return None if self._look(first) else False

        with self._scratch(first, target):
            found = attempt(arrives)
        if found:
            self._note_stored(name)
        elif found is False:
            # The server has truncated the name at one of those characters, so remove every prefix.
            with self._scratch(*(stem + odd[:end] for end in range(len(odd)))):
                self.notes["loses"] = [*self.notes.get("loses", ())[-LOST_KINDS_MAX:], odd]
        return found

    def _note_stored(self, name: str) -> None:
        stores = "".join(sorted({*self.notes.get("stores", ""), *_odd_characters(name)}))
        if stores != self.notes.get("stores"):
            self.notes["stores"] = stores

    def _spelled(self, folder: str) -> str:
        """The first spelling of a folder that the server takes, found before any byte is sent."""
        if folder in self._spelled_folders:
            return self._spelled_folders[folder]
        choices = self._spellings(folder)
        spelled = choices[0]
        if choices[1:]:
            with suppress(NameRefused):  # the upload itself will fail, and say why
                spelled = with_first_accepted(choices, self._made_folder)
        if len(self._spelled_folders) < FOLDERS_REMEMBERED:
            self._spelled_folders[folder] = spelled
        return spelled

    def _find_moved(self, job: Job, names: list[str]) -> str | None:
        """Where the file is, if it was moved and the reply was lost."""
        if not job.resume.get("staged"):
            return None
        # Check the names with our token first. A match there cannot be somebody else's file.
        places = [name_beside(name, job.token) for name in names] + names
        if earlier := job.particulars.extends:
            places.append(earlier.stored_as)
        present = self._each_present(dict.fromkeys(places))
        return next((name for name, found in present if is_ours(job, found, job.size_bytes)), None)

    def _find_if_likely(
        self, job: Job, names: list[str]
    ) -> Generator[Checkpoint, None, str | None]:
        """Look for a copy from before our records, unless such checks keep finding nothing.

        Skipping is safe: `_move_or_find` recognises a small file when its name turns out to be
        taken.
        """
        if not job.particulars.may_be_there:
            return None
        absent = self.notes.get("absent_in_a_row", 0)
        cheap = job.size_bytes <= UNASKED_BYTES_MAX and not self.line.link.metered
        if cheap and absent >= ABSENCES_TO_TRUST and not self.destination.overwrite:
            return None
        found = yield from self._find_unrecorded(job, names)
        absent = 0 if found else self.notes.get("absent_in_a_row", 0) + 1
        self.notes["absent_in_a_row"] = min(absent, ABSENCES_TO_TRUST)
        return found

    def _make_whole(
        self, job: Job, temporary: str, staged: Stored | None
    ) -> Generator[Checkpoint, None, None]:
        if job.resume.get("staged") and staged and self._is_whole(job, staged, SAMPLES_FEW):
            return
        usable = None if job.resume.get("staged") or job.resume.get("spoiled") else staged
        yield from self._stage(job, temporary, usable)
        if not self._checks_before_moving(job):
            return
        samples_max = samples_affordable(job) if staged else SAMPLES_FEW
        stored = self._look_at_result(job, temporary)
        if stored is None or not self._is_whole(job, stored, samples_max):
            yield Checkpoint(0, {"spoiled": True})
            raise damage(job, stored)

    def _checks_before_moving(self, job: Job) -> bool:
        replaces = self.destination.overwrite or job.particulars.extends
        is_plain = job.size_bytes <= READ_BACK_BYTES_MAX and not (job.resume or replaces)
        return not (self._trusted and is_plain)

    def _look_at_result(self, job: Job, name: str) -> Stored | None:
        """A pipelined look may have overtaken the work, so one that finds fault is repeated."""
        early_look = self._early_looks.pop(name, None)
        stored = early_look() if early_look else None
        return stored if stored and stored.size_bytes == job.size_bytes else self._look(name)

    def _is_whole(self, job: Job, staged: Stored, samples_max: int) -> bool:
        if is_damaged(job, staged, samples_max):
            return False
        # A resumed file may have a hole, so sample it even if it is small.
        unproven = job.resume and job.size_bytes <= READ_BACK_BYTES_MAX
        return not unproven or self._still_holds(job, staged, job.size_bytes)

    def _still_holds(self, job: Job, staged: Stored, size_bytes: int) -> bool:
        """Whether the stored start of the file is intact. True if the server forbids reading."""
        return samples_match(job, staged, size_bytes, SAMPLES_FEW) is not False

    def _place(self, job: Job, temporary: str, names: list[str]) -> str:
        if (earlier := self._extended_name(job)) and self._move(temporary, earlier, replace=True):
            return earlier
        return with_first_accepted(names, lambda name: self._take_name(job, temporary, name))

    def _take_name(self, job: Job, temporary: str, wanted: str) -> str:
        if self._move_or_find(job, temporary, wanted, self.destination.overwrite):
            return wanted
        if self._move_or_find(job, temporary, beside := name_beside(wanted, job.token), True):
            return beside
        raise TemporaryFailure("the destination refused the final name")

    def _move_or_find(self, job: Job, temporary: str, name: str, replace: bool) -> bool:
        if self._move(temporary, name, replace):
            return True
        if job.size_bytes > READ_BACK_BYTES_MAX or not is_ours(
            job, self._look(name), job.size_bytes
        ):
            return False
        self.notes.pop("absent_in_a_row", None)
        self._remove(temporary)
        return True

    def _arrived(self, job: Job, temporary: str, name: str) -> Generator[Checkpoint, None, bool]:
        """Check the file under its final name. False if it was not moved after all."""
        stored = self._look_at_result(job, name)
        if stored and not is_damaged(job, stored, samples_max=2):
            self._arrival = name, stored
            self._note_stored(name)
            if not self._trusted:
                self.notes["whole_in_a_row"] = self.notes.get("whole_in_a_row", 0) + 1
            return True
        self.notes.pop("whole_in_a_row", None)
        # While the saved state has "moved", a missing file counts as delivered. So save a state
        # without that key durably before removing anything.
        if self._look(temporary):
            yield Checkpoint(job.size_bytes, {"staged": True}, durable=True)
            return False
        if stored is None and self._stores_names_like(name):
            return True  # whatever reads that folder has taken it already
        if stored is None:
            yield Checkpoint(0, {"spoiled": True}, durable=True)
            raise TemporaryFailure(
                "the destination took the file, but does not show it by that name"
            )
        yield Checkpoint(0, {"spoiled": True, "stump": name}, durable=True)
        self._remove_stump(job, name)
        raise damage(job, stored)

    def _remove_stump(self, job: Job, name: str) -> None:
        """Remove a truncated copy of our file, to free its name. Leave any other file alone."""
        found = self._look(name)
        if found and found.size_bytes < job.size_bytes and is_ours(job, found, found.size_bytes):
            self._clear_away(name)

    @abstractmethod
    def _stage(
        self, job: Job, temporary: str, staged: Stored | None
    ) -> Generator[Checkpoint, None, None]:
        """Write the whole file, with its date and folders. `staged` is what an earlier try left."""

    @abstractmethod
    def _made_folder(self, folder: str) -> str:
        """Make the folder if need be, and return its name. Raises NameRefused."""

    @abstractmethod
    def _move(self, temporary: str, name: str, replace: bool) -> bool:
        """False if the name is taken. A folder is never replaced. May raise NameRefused."""
