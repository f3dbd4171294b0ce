"""A destination that is the owner's own program, run once for each upload."""

import os
from contextlib import closing

from opecd.config.model import Destination
from opecd.model.failures import PermanentFailure
from opecd.model.jobs import Checkpoint, Job, Notes, Sending
from opecd.names import NAME_BYTES_MAX, name_beside
from opecd.net.connection import connect
from opecd.net.sandbox.output import last_lines
from opecd.net.sandbox.program import FORWARD_PORT, Program, own_environment
from opecd.text import excerpt
from opecd.transports.base import Examination, Transport
from opecd.transports.outgoing import outgoing_copy


class _NameTaken(PermanentFailure):
    pass


class CommandTransport(Transport):
    parallel_max = 2  # each run costs three processes and a copy of its file
    probe_logs_in = False

    @classmethod
    def chunk_bytes(
        cls, destination: Destination, notes: Notes, size_bytes: int, confirmed_bytes: int
    ) -> int:
        return size_bytes

    def send(self, job: Job) -> Sending:
        if not job.resume.get("name_taken"):
            try:
                return self._run(job, job.name)
            except _NameTaken:
                yield Checkpoint(0, {"name_taken": True}, durable=True)
        return self._run(job, name_beside(job.name, job.token))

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

    def _run(self, job: Job, name: str) -> str:
        own = own_environment(self.destination)
        with (
            outgoing_copy(job, self.line, self.destination.state_dir) as copy,
            closing(self._program()) as program,
        ):
            facts = {
                "OPECD_FILE": str(copy.path),
                "OPECD_NAME": os.fsdecode(name.encode()),  # UTF-8, whatever our own locale
                "OPECD_SIZE_BYTES": str(job.size_bytes),
                "OPECD_SHA256": copy.sha256,
            }
            if self.destination.forward:
                facts["OPECD_FORWARD_PORT"] = str(FORWARD_PORT)
            program.forward_to(self.destination.forward)
            program.hide(*own.values())
            program.count_for(job)
            program.start(own | facts, str(copy.path.parent))
            code = program.finish()
            if code == os.EX_DATAERR:
                raise PermanentFailure(program.describe("says that this file is refused"))
            if code == os.EX_CANTCREAT:
                raise _NameTaken(program.describe("says that the name is taken"))
            if code:
                raise program.exit_failure(code)
        printed = last_lines(program.output.redacted(program.secrets), 1)
        return excerpt(printed[0], NAME_BYTES_MAX) if printed else name
