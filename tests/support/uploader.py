"""A transport driven by hand on loopback, for tests that need no daemon around it."""

import os
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path

from opecd.config.destinations import read_destination
from opecd.config.tables import Table
from opecd.transports.base import Job, Particulars
from opecd.transports.catalogue import open_transport
from opecd.transports.failures import TemporaryFailure
from opecd.transports.line import Line
from opecd.transports.meter import Meter
from sim_backend.device import WIFI


class Bytes(bytes):
    def read(self, offset, length):
        return self[offset : offset + length]


def job_for(name, data, resume=None, **particulars):
    token = os.urandom(10).hex()
    return Job(token, name, len(data), Bytes(data), resume or {}, 0, Particulars(**particulars))


class Uploader:
    """Keeps what the engine would keep: the notes, and each job's last checkpoint."""

    def __init__(self, settings, **link):
        mistakes = []
        self.destination = read_destination("archive", Table(settings, "", mistakes), Path("/"))
        assert mistakes == []
        self.link = replace(WIFI, name="lo", **link)
        self.meter, self.notes, self.failures = Meter(), {}, []

    @contextmanager
    def transport(self):
        with (
            closing(Line(self.link, self.meter)) as line,
            closing(open_transport(self.destination, line)) as transport,
        ):
            transport.notes = self.notes
            yield transport

    def attempt(self, job, stop_at_bytes=None):
        """Where the file is; or None, if it was stopped once so much had been confirmed."""
        with self.transport() as transport, closing(transport.send(job)) as sending:
            resume = job.resume
            try:
                while True:
                    confirmed_bytes, resume, _ = next(sending)
                    if stop_at_bytes is not None and confirmed_bytes >= stop_at_bytes:
                        return None
            except StopIteration as end:
                return end.value
            finally:
                job.resume = resume

    def finish(self, job, tries=4):
        for _ in range(tries - 1):
            try:
                return self.attempt(job)
            except TemporaryFailure as failure:
                self.failures.append(failure)
        return self.attempt(job)

    def send(self, name, data, **particulars):
        return self.finish(job_for(name, data, **particulars))
