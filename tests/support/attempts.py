"""A transport driven by hand, so that a test can end an attempt at any request it likes."""

import hashlib
import math
from contextlib import contextmanager
from dataclasses import replace
from unittest.mock import patch

from opecd.transports.catalogue import transport_class
from opecd.transports.http import HttpClient
from opecd.transports.sftp_protocol import SftpClient
from tests.support.uploader import Uploader, job_for


class Killed(BaseException):
    """Nothing in a transport catches it, so nothing gets the chance to tidy up."""


def hashes(files):
    """Names and hashes, which unlike contents can be read when they differ."""
    return sorted((name, len(data), hashlib.sha256(data).hexdigest()) for name, data in files)


class Client(Uploader):
    """Makes one attempt at a time, and remembers which checkpoint a power cut would leave."""

    contact_s = math.inf

    def piece_bytes(self, size_bytes):
        """What the scheduler is told."""
        protocol = transport_class(self.destination.protocol)
        return protocol.piece_on(self.destination, self.notes, size_bytes, 0)

    def upload(self, name, data, **particulars):
        return Upload(self, job_for(name, data, **particulars))

    def send(self, name, data, **particulars):
        return self.upload(name, data, **particulars).attempt()


class Upload:
    def __init__(self, client, job):
        self.client, self.job = client, job
        self.latest = self.durable = {}

    def attempt(self, until=lambda checkpoint: False):
        """Where the file is; None if it stopped at a checkpoint that `until` chose."""
        with self.client.transport() as transport:
            transport.line.contact_s = self.client.contact_s
            sending = transport.send(replace(self.job, resume=self.latest))
            while True:
                try:
                    checkpoint = next(sending)
                except StopIteration as finished:
                    return finished.value
                self.latest = checkpoint.resume
                if checkpoint.durable:
                    self.durable = checkpoint.resume
                if until(checkpoint):
                    return None

    def stop_after(self, size_bytes):
        assert self.attempt(lambda checkpoint: checkpoint.confirmed_bytes >= size_bytes) is None


@contextmanager
def watched_requests(kill_after=lambda requests: False):
    """Lists the kind of each request. A kill comes once the server has acted, but not been heard."""
    requests = []
    real_open, real_post = HttpClient.open, SftpClient.post

    def open_(client, method, *more, **keys):
        answer = real_open(client, method, *more, **keys)
        requests.append(method)
        if kill_after(requests):
            raise Killed
        return answer

    def post(client, kind, *fields):
        number = real_post(client, kind, *fields)
        requests.append(kind.name)
        if kill_after(requests):
            client.collect(number)
            raise Killed
        return number

    with patch.object(HttpClient, "open", open_), patch.object(SftpClient, "post", post):
        yield requests
