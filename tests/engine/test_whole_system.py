"""The quick batch of `make soak`, and proof that it can fail."""

import math

import pytest

from opecd.history.recorder import Recorder
from opecd.policy.cap import CapUsage
from opecd.state_folder import StateFolder
from opecd.store.ledger import Ledger
from opecd.transports import staging
from opecd.transports.sftp.files import SftpFiles
from opecd.transports.sftp.protocol import OPEN_WRITE, string
from opecd.transports.staging import StagingTransport
from opecd.uploads.lifecycle import Lifecycle
from opecd.uploads.local_files import LocalFiles
from tests.support.chaos import live_one_life


@pytest.mark.parametrize(
    "seed",
    [*range(6), *(pytest.param(n, marks=pytest.mark.slow) for n in (*range(6, 20), 136, 207, 887))],
)
def test_the_promises_hold_through_faults_and_the_queue_then_drains(seed):
    assert live_one_life(seed).acknowledged


def test_a_seed_replays_exactly():
    first, second = live_one_life(3), live_one_life(3)

    assert first.events == second.events


def delete_before_the_confirmation_is_committed(monkeypatch):
    confirm = Lifecycle.confirm

    def too_soon(self, arrivals):
        LocalFiles(self._store).remove_copies([upload.source for upload, *_ in arrivals])
        confirm(self, arrivals)

    monkeypatch.setattr(Lifecycle, "confirm", too_soon)


def skip_flushes_in(subfolder, monkeypatch):
    divide = StateFolder.__truediv__

    def without_flush(folder, name):
        inner = divide(folder, name)
        if subfolder in inner.path.parts:
            inner.flush = lambda *arguments, **keys: None
        return inner

    monkeypatch.setattr(StateFolder, "__truediv__", without_flush)


def acknowledge_before_the_copy_is_flushed(monkeypatch):
    skip_flushes_in("spool", monkeypatch)


def acknowledge_before_the_pocket_is_flushed(monkeypatch):
    skip_flushes_in("pockets", monkeypatch)


def send_before_the_servers_name_for_it_is_flushed(monkeypatch):
    real = Recorder.transaction
    monkeypatch.setattr(Recorder, "transaction", lambda self, durable=False: real(self))


def spend_before_booking(monkeypatch):
    monkeypatch.setattr(Ledger, "book_bytes", lambda self, total: None)
    monkeypatch.setattr(Ledger, "save", lambda self, *booking: None)


def only_by_size(job, stored, *samples, **more):
    return stored.size_bytes != job.size_bytes


def resume_without_looking_at_what_was_reopened(monkeypatch):
    def reopen(self, name, job, offset, length):
        handle = string(self._open(name, OPEN_WRITE).string())
        self._sftp.collect(self._post_write(handle, offset, job.source.read(offset, length)))
        return handle

    monkeypatch.setattr(SftpFiles, "reopen", reopen)
    # Nothing is read back either, or those checks would save the file.
    monkeypatch.setattr(staging, "is_damaged", only_by_size)
    monkeypatch.setattr(staging, "samples_match", lambda *_: True)


def believe_a_move(monkeypatch):
    def arrived(self, job, temporary, name):
        yield from ()
        return True

    monkeypatch.setattr(StagingTransport, "_arrived", arrived)


def ignore_the_pace(monkeypatch):
    monkeypatch.setattr(CapUsage, "pace", lambda *_: math.inf)


@pytest.mark.slow
@pytest.mark.timeout(900)
@pytest.mark.parametrize(
    ("plant", "caught_as"),
    [
        (delete_before_the_confirmation_is_committed, "did not drain|doubled"),
        (acknowledge_before_the_copy_is_flushed, "a file was lost"),
        (acknowledge_before_the_pocket_is_flushed, "a file was lost"),
        (send_before_the_servers_name_for_it_is_flushed, "doubled|thrown away"),
        (spend_before_booking, "the cap was passed|the energy bound was passed|burst was passed"),
        (resume_without_looking_at_what_was_reopened, "a file was lost|altered|doubled"),
        (believe_a_move, "a file was lost"),
        (ignore_the_pace, "burst was passed"),
    ],
)
def test_a_planted_bug_is_caught(monkeypatch, plant, caught_as):
    plant(monkeypatch)

    with pytest.raises(AssertionError, match=caught_as) as caught:
        list(map(live_one_life, range(60)))
    assert "--seed" in caught.value.__notes__[0]
