"""SFTP: writes at explicit offsets under a temporary name, and resumes at the confirmed one.

In the server's notes, "resumes" is false if the server was found unable to resume.
"""

from collections.abc import Generator
from contextlib import suppress

from opecd.config.model import Destination
from opecd.model.failures import PermanentFailure, TemporaryFailure
from opecd.model.jobs import Checkpoint, Job, Notes, Sending
from opecd.names import PROBE_NAME
from opecd.net.line import Line
from opecd.transports.base import HostKey
from opecd.transports.comparison import UNSAMPLED_BYTES_MAX, Stored, part_matches
from opecd.transports.folder import tiny_job
from opecd.transports.refusals import maybe_the_name
from opecd.transports.sftp.files import WRITE_BYTES, SftpFiles
from opecd.transports.staging import StagingTransport

# An upper bound on the bytes that were written but not yet checkpointed when a sender dies.
UNRECORDED_BYTES_MAX = 8 * 1024 * 1024


class SftpTransport(StagingTransport):
    # Each connection is a login, and sshd starts dropping them at ten at once.
    parallel_max = 3

    def __init__(self, destination: Destination, line: Line, notes: Notes) -> None:
        super().__init__(destination, line, notes)
        self._files = SftpFiles(destination, line, notes)
        self._free_name: str | None = None  # as seen in the round trip that ended the writing

    @classmethod
    def chunk_bytes(
        cls, destination: Destination, notes: Notes, size_bytes: int, confirmed_bytes: int
    ) -> int:
        return 0 if notes.get("resumes", True) else size_bytes

    def send(self, job: Job) -> Sending:
        self._files.reconnect_if_dropped()
        self._free_name = None
        return super().send(job)

    def look_up(self, stored_as: str, just_sent: bool = False) -> Stored | None:
        self._files.reconnect_if_dropped()
        return super().look_up(stored_as, just_sent)

    def sha256(self, stored_as: str, size_bytes: int) -> bytes | None:
        return self._files.sha256(stored_as, size_bytes, self.notes)

    def check_access(self) -> None:
        self._look(PROBE_NAME)

    def host_key(self) -> HostKey:
        return self._files.host_key()

    def close(self) -> None:
        self._files.close()

    def _stage(
        self, job: Job, temporary: str, staged: Stored | None
    ) -> Generator[Checkpoint, None, None]:
        # The size alone proves nothing: pipelined writes can leave holes before it.
        offset = min(job.resume.get("offset", 0), staged.size_bytes) if staged else 0
        date = job.particulars.modified_wall_s
        if staged and self._is_complete(job, staged, offset):
            self._files.seal_closed(temporary, date)
            return
        length = min(WRITE_BYTES, job.size_bytes - offset)
        sound = staged and offset and self._still_holds(job, staged, offset)
        if sound and (handle := self._files.reopen(temporary, job, offset, length)):
            self.notes.pop("resumes", None)
            yield self._progress(offset)
            offset += length
        else:
            lost = bool(job.resume.get("offset") or job.resume.get("spoiled"))
            if lost:
                self._probe_resuming(job, temporary)
            offset = 0
            # The file is about to be truncated, so first replace any saved progress durably.
            yield Checkpoint(0, {"offset": 0}, durable=lost or bool(job.resume.get("staged")))
            if staged:  # a dead connection may still hold it, and rclone would put off its rename
                with suppress(PermanentFailure, TemporaryFailure):
                    self._remove(temporary)
            handle = self._files.create(temporary)
        yield from self._write_rest(job, temporary, handle, offset)

    def _write_rest(
        self, job: Job, temporary: str, handle: bytes, offset: int
    ) -> Generator[Checkpoint, None, None]:
        """The looks that come before the rename share the round trip of the last write."""
        names = [temporary] if self._checks_before_moving(job) else []
        # If samples come before the rename, this look would be too old by then.
        if job.size_bytes <= UNSAMPLED_BYTES_MAX and not (job.resume or job.particulars.extends):
            names.append(job.name)
        blocks, date = job.stream(offset, job.size_bytes - offset), job.particulars.modified_wall_s
        writing = self._files.write(temporary, handle, offset, blocks, date, names)
        while True:
            try:
                end = next(writing)
            except StopIteration as finished:
                sights = finished.value
                break
            yield self._progress(end)
        if temporary in sights:
            self._early_looks[temporary] = lambda: sights[temporary].stored
        if job.name in sights and sights[job.name].is_free:
            self._free_name = job.name

    def _progress(self, offset: int) -> Checkpoint:
        return Checkpoint(offset if self.notes.get("resumes", True) else 0, {"offset": offset})

    def _is_complete(self, job: Job, staged: Stored, offset: int) -> bool:
        """Whether the file is already complete. Reading its end costs no more than rewriting it."""
        left_bytes = job.size_bytes - offset
        if staged.size_bytes != job.size_bytes or left_bytes > UNRECORDED_BYTES_MAX:
            return False
        return bool(part_matches(job, staged, offset, left_bytes))

    def _resumes(self, job: Job) -> bool:
        temporary = self._temporary(job)
        resumes = self._probe_resuming(job, temporary)
        self._remove(temporary)
        return resumes

    def _probe_resuming(self, job: Job, temporary: str) -> bool:
        """Probe whether the server resumes, with a few bytes under the job's temporary name."""
        tiny, files = tiny_job(job.token), self._files
        half = tiny.size_bytes // 2
        # After a cut, a file is usually longer than what was confirmed.
        first = files.create(temporary)
        list(files.write(temporary, first, 0, tiny.blocks(0, half + 1)))
        if second := files.reopen(temporary, tiny, half, tiny.size_bytes - half):
            list(files.write(temporary, second, tiny.size_bytes, ()))
        stored = self._look(temporary) if second else None
        self.notes["resumes"] = resumes = (
            stored is not None
            and stored.size_bytes == tiny.size_bytes
            and part_matches(tiny, stored, 0, tiny.size_bytes) is not False
        )
        return resumes

    def _made_folder(self, folder: str) -> str:
        if self._look(folder) is None:
            self._files.make_folder(folder)
            if self._look(folder) is None:
                raise maybe_the_name(PermanentFailure("the server could not create a folder"))
        return folder

    def _move(self, temporary: str, name: str, replace: bool) -> bool:
        # OpenSSH's plain rename refuses a taken name, but not every server's does.
        free_name, self._free_name = self._free_name, None
        if name == free_name or self._look(name) is None:
            self._early_looks[name] = self._files.rename(temporary, name)
            return True
        return replace and self._files.rename_over(temporary, name)

    def _look(self, name: str) -> Stored | None:
        return self._files.look(name)

    def _remove(self, name: str) -> None:
        self._files.remove(name)
