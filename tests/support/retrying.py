"""A hand-driven client that tries again after a temporary failure, as the engine would."""

from opecd.model.failures import TemporaryFailure
from tests.support.attempts import Client

RETRIES_MAX = 3


class RetryingClient(Client):
    def __init__(self, opecd, settings):
        super().__init__(opecd, settings)
        self.failures = []

    def send(self, name, data, **particulars):
        upload = self.upload(name, data, **particulars)
        for _ in range(RETRIES_MAX):
            try:
                return upload.attempt()
            except TemporaryFailure as failure:
                self.failures.append(failure)
        return upload.attempt()
