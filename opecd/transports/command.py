"""A destination that is the owner's own program, run once for each upload."""

import hashlib
import os
import zlib
from contextlib import closing

from opecd.config.model import Destination
from opecd.model.failures import PermanentFailure, TemporaryFailure, TransferError
from opecd.model.jobs import Checkpoint, Job, Notes, Sending
from opecd.model.meta import variable_name
from opecd.names import NAME_BYTES_MAX, name_beside
from opecd.net.connection import connect
from opecd.net.sandbox.output import last_lines
from opecd.net.sandbox.program import FORWARD_PORT, Program, own_environment
from opecd.text import excerpt
from opecd.transports.base import Examination, Transport
from opecd.transports.outgoing import outgoing_file, private_folder
from opecd.units import format_size

SAMPLES = 8
SAMPLE_BYTES = 64 * 1024
# More than a program writes after a reply, to close a connection.
GOODBYE_BYTES = 512


class _NameTaken(PermanentFailure):
    pass


class CommandTransport(Transport):
    parallel_max = 2  # each run costs three processes
    probe_logs_in = False

    @classmethod
    def chunk_bytes(
        cls, destination: Destination, notes: Notes, size_bytes: int, confirmed_bytes: int
    ) -> int:
        return size_bytes

    def send(self, job: Job) -> Sending:
        if not job.resume.get("name_taken"):
            try:
                return (yield from self._send_as(job, job.name))
            except _NameTaken:
                job.resume = {"name_taken": True}
                yield Checkpoint(0, job.resume, durable=True)
        return (yield from self._send_as(job, name_beside(job.name, job.token)))

    def check_access(self) -> None:
        """Check the sandbox only. Running the program would store a file."""
        with closing(self._program()) as program:
            program.prepare(own_environment(self.destination))

    def examine(self) -> Examination:
        self.check_access()
        if forward := self.destination.forward:
            connect(self.line, *forward, self.destination.timeout_s).close()
        untested = "its server or its credentials, since running it would store a file"
        return Examination(resumes=False, untested=(untested,))

    def discard(self, job: Job) -> None:
        """Only the program knows what it has left behind."""

    def close(self) -> None:
        """Nothing is kept from one file to the next."""

    def _program(self) -> Program:
        return Program(self.destination.command, self.line, self.destination.timeout_s)

    def _send_as(self, job: Job, name: str) -> Sending:
        """Exit code 0 is believed only if the file can have reached the server."""
        program = self._program()
        try:
            sha256 = self._run(program, job, name)
        except TransferError:
            if program.proxy.unanswered_bytes > GOODBYE_BYTES and _has_carried(program, job):
                yield Checkpoint(0, {**job.resume, "reply_lost": True})
            raise
        verified = f"verified {sha256}"
        printed = last_lines(program.output.redacted(program.secrets), 2)
        if not (verified in printed or job.resume.get("reply_lost") or _has_carried(program, job)):
            raise TemporaryFailure(
                program.describe(
                    f"ended with status 0, but sent only {format_size(program.proxy.sent_bytes)} "
                    f"of {format_size(job.size_bytes)}, so the file stays (if the server does have "
                    'it, the program must print "verified $OPECD_SHA256")'
                )
            )
        places = [line for line in printed if line != verified]
        # A reply that is printed over several lines ends in a bracket, which names no place.
        names_a_place = places and any(character.isalnum() for character in places[-1])
        return excerpt(places[-1], NAME_BYTES_MAX) if names_a_place else name

    def _run(self, program: Program, job: Job, name: str) -> str:
        """Run the program to a good end, and return the hash that it was given."""
        state_dir = self.destination.state_dir
        with closing(program), private_folder(state_dir) as folder:
            own = own_environment(self.destination)
            program.forward_to(self.destination.forward)
            program.hide(*own.values())
            program.prepare(own, str(folder))
            with outgoing_file(job, program.sandbox, self.line, state_dir) as path:
                facts = {
                    "OPECD_FILE": str(path),
                    "OPECD_NAME": os.fsdecode(name.encode()),  # UTF-8, whatever our own locale
                    "OPECD_SIZE_BYTES": str(job.size_bytes),
                    "OPECD_SHA256": self._sha256(job),
                    "OPECD_ID": str(job.particulars.upload_id),
                }
                for key, value in job.particulars.meta.items():
                    facts[f"OPECD_META_{variable_name(key)}"] = os.fsdecode(value.encode())
                if self.destination.forward:
                    facts["OPECD_FORWARD_PORT"] = str(FORWARD_PORT)
                program.count_for(job)
                program.launch(facts)
                code = program.finish()
                if code == os.EX_DATAERR:
                    raise PermanentFailure(program.describe("says that this file is refused"))
                if code == os.EX_CANTCREAT:
                    raise _NameTaken(program.describe("says that the name is taken"))
                if code:
                    raise program.exit_failure(code)
        return facts["OPECD_SHA256"]

    def _sha256(self, job: Job) -> str:
        digest = hashlib.sha256()
        for block in job.blocks(0, job.size_bytes):
            self.line.check()
            digest.update(block)
        return digest.hexdigest()


def _has_carried(program: Program, job: Job) -> bool:
    """Whether this one run sent enough for the whole file. Runs that fell short never add up."""
    proxy = program.proxy
    if proxy.sent_bytes >= job.size_bytes:
        return True
    return not proxy.broke_off_a_request and proxy.sent_bytes >= _compressed_bytes_min(job)


def _compressed_bytes_min(job: Job) -> float:
    """About the least that a program could compress the file to, judging by samples."""
    length = min(SAMPLE_BYTES, job.size_bytes)
    offsets = {(job.size_bytes - length) * number // (SAMPLES - 1) for number in range(SAMPLES)}
    packed_bytes = sum(len(zlib.compress(job.source.read(offset, length))) for offset in offsets)
    ratio = min(packed_bytes / (length * len(offsets)), 1)
    # A better compressor gains little on video, and up to a half on text.
    return job.size_bytes * ratio * max(0.9 * ratio, 0.5)
