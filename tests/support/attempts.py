"""A transport driven by hand, so that a test can end an attempt at any request it likes."""

import hashlib
import math
import os
from contextlib import closing, contextmanager
from dataclasses import replace
from types import SimpleNamespace
from unittest.mock import patch

from opecd.config.load import load_config
from opecd.model.jobs import Job, Particulars
from opecd.net.http.client import HttpClient
from opecd.net.line import Line
from opecd.net.meter import Meter
from opecd.transports.catalogue import open_transport, transport_class
from opecd.transports.sftp.protocol import SftpClient
from sim_backend.world.device import WIFI


class Killed(BaseException):
    """Nothing in a transport catches it, so nothing gets the chance to tidy up."""


def hashes(files):
    """Names and hashes, which unlike contents can be read when they differ."""
    return sorted((name, len(data), hashlib.sha256(data).hexdigest()) for name, data in files)


class Client:
    """One destination, with what is known about it and a count of all that crosses."""

    def __init__(self, opecd, settings, metered=False):
        self.destination = load_config(opecd.configure(settings).config).destinations["archive"]
        self.link = replace(WIFI, name="lo", metered=metered)
        self.notes = {}
        self.contact_s = math.inf
        self.meter = Meter()

    @contextmanager
    def transport(self):
        line = Line(self.link, self.meter, {})
        with (
            closing(line),
            closing(open_transport(self.destination, line, self.notes)) as transport,
        ):
            yield transport

    def chunk_bytes(self, size_bytes):
        """What the scheduler is told."""
        protocol = transport_class(self.destination.protocol)
        return protocol.chunk_bytes(self.destination, self.notes, size_bytes, 0)

    def upload(self, name, data, **particulars):
        return Upload(self, name, data, Particulars(**particulars))

    def send(self, name, data, **particulars):
        return self.upload(name, data, **particulars).attempt()


class Upload:
    def __init__(self, client, name, data, particulars):
        self.token = os.urandom(10).hex()
        self.latest = self.durable = {}
        self.client, self._name, self._data, self._particulars = client, name, data, particulars

    def job(self):
        source = SimpleNamespace(read=lambda offset, length: self._data[offset : offset + length])
        return Job(
            self.token,
            self._name,
            len(self._data),
            source,
            self.latest,
            particulars=self._particulars,
            contact_s=self.client.contact_s,
        )

    def attempt(self, until=lambda checkpoint: False):
        """Where the file is; None if it stopped at a checkpoint that `until` chose."""
        with self.client.transport() as transport:
            sending = transport.send(self.job())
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
    real_open, real_pair, real_post = HttpClient.open, HttpClient.request_pair, SftpClient.post

    def open_(client, method, *more, **keys):
        answer = real_open(client, method, *more, **keys)
        requests.append(method)
        if kill_after(requests):
            raise Killed
        return answer

    def pair(client, method, *more):
        answers = real_pair(client, method, *more)
        requests.append(f"{method}+HEAD")
        if kill_after(requests):
            raise Killed
        return answers

    def post(client, kind, *fields):
        number = real_post(client, kind, *fields)
        requests.append(kind.name)
        if kill_after(requests):
            client.collect(number)
            raise Killed
        return number

    with (
        patch.multiple(HttpClient, open=open_, request_pair=pair),
        patch.object(SftpClient, "post", post),
    ):
        yield requests
