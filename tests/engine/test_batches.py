"""Small files go to a worker in batches, with one hand-over and one commit for each."""

import errno
import os
from dataclasses import replace

import pytest

from opecd.config.load import load_config
from opecd.device.clock import SystemClock
from opecd.engine.housekeeping import Housekeeper
from opecd.engine.outcomes import Outcomes
from opecd.history.recorder import Recorder
from opecd.model.failures import TemporaryFailure
from opecd.policy.accounts import Accounts
from opecd.store.events import EventKind
from opecd.store.states import State
from opecd.store.store import Store
from opecd.uploads.lifecycle import Confirmation, Lifecycle
from opecd.uploads.local_files import LocalFiles
from tests.support.basics import content
from tests.support.proxies import HttpProxy, TcpProxy
from tests.support.system import System

FILES = 300


@pytest.fixture
def system(folder, monkeypatch):
    monkeypatch.setattr("sim_backend.world.transport.ROUND_TRIP_S", 0.001)
    instance = System(folder)
    for number in range(FILES):
        instance.add(f"reading{number}", content(1000, number), destination="webdav")
    yield instance
    instance.halt()


def test_many_small_files_share_their_hand_overs(system, monkeypatch):
    started, start = [], system.executor.start
    monkeypatch.setattr(system.executor, "start", lambda one: (started.append(one), start(one)))
    system.start().set_rates(wlan0=1e8)
    system.run_for(60)

    assert len(system.network.files) == FILES
    assert sum(not transfer.is_follower for transfer in started) < FILES / 4


def test_many_small_files_share_their_calls_to_the_database(system, monkeypatch):
    def counted(method):
        return lambda sql, *values: (calls.append(sql), method(sql, *values))[1]

    calls, database = [], system.start().engine.store.database
    for name in ("execute", "execute_each"):
        monkeypatch.setattr(database, name, counted(getattr(database, name)))
    system.set_rates(wlan0=1e8)
    system.run_for(60)

    assert len(system.network.files) == FILES
    for state in (State.SENDING, State.DONE):
        assert 0 < sum(f", state = '{state}'" in sql for sql in calls) < FILES / 2


def test_files_that_end_while_the_engine_records_are_logged_in_their_order(system, monkeypatch):
    save_progress = Outcomes.save_progress

    def save_while_the_worker_goes_on(outcomes, transfer):
        save_progress(outcomes, transfer)
        while transfer.follower and not transfer.follower.outcome:
            transfer.awaits_engine = transfer.follower.awaits_engine = False
            system.executor._step_one()

    monkeypatch.setattr(Outcomes, "save_progress", save_while_the_worker_goes_on)
    monkeypatch.setattr("opecd.engine.sender._will_end_soon", lambda transfer, now_s: False)
    system.config = replace(system.config, parallel=1)
    system.start().set_rates(wlan0=1e8)
    system.run_for(60)

    done = [event.upload_id for event in system.events if event.kind is EventKind.DONE]
    assert done == list(range(1, FILES + 1))


def test_batches_use_every_connection_and_open_no_more(opecd, server):
    for number in range(300):  # nginx ends a connection after 1,000 requests
        opecd.file(f"readings/{number}", 10_000)
    with TcpProxy(server.port) as proxy:
        opecd.configure(server.settings(port=proxy.port), network={"parallel": 4})
        opecd("add", opecd.folder / "in/readings")
        opecd.spawn("run", "--once")

    assert proxy.connections == 4


def test_recording_a_file_builds_no_temporary_table(system):
    """Each costs more than the statement that asked for it."""
    database, statements = system.start().engine.store.database, []
    database._connection.set_trace_callback(statements.append)
    system.set_rates(wlan0=1e8)
    system.run_for(60)
    database._connection.set_trace_callback(None)
    of_one_row = {sql for sql in statements if sql.startswith("UPDATE") and "id = 150 " in sql}

    assert len(of_one_row) >= 4
    for sql in of_one_row:
        assert "OpenEphemeral" not in {row["opcode"] for row in database.rows(f"EXPLAIN {sql}")}


def test_a_copy_that_cannot_be_removed_keeps_no_other_of_its_batch(opecd, server, monkeypatch):
    def unlink(name, *, dir_fd=None, real_unlink=os.unlink):
        if name == stuck.name:
            raise PermissionError(errno.EPERM, "Operation not permitted")
        real_unlink(name, dir_fd=dir_fd)

    for number in range(5):
        opecd.file(f"readings/{number}", 100)
    opecd.configure(server.settings())("add", opecd.folder / "in/readings")
    with Store.open(opecd.state, SystemClock()) as store:
        uploads, lifecycle = list(store.queue.each()), Lifecycle(store)
        stuck = opecd.state / "spool" / uploads[2].source.place
        with store.transaction():
            lifecycle.confirm([Confirmation(upload, upload.name) for upload in uploads])
        recorder = Recorder(store, Accounts(0), lambda events: None, logs_slots=False)
        housekeeper = Housekeeper(store, LocalFiles(store), recorder, lifecycle)
        with monkeypatch.context() as patched:
            patched.setattr(os, "unlink", unlink)
            housekeeper.release_confirmed(load_config(opecd.config))

        assert list(housekeeper.undeletable) == [uploads[2].source.id]
        assert store.sources.spooled_bytes() == 100
    assert {path.name for path in stuck.parent.iterdir()} == {stuck.name, "manifest.json"}


def test_a_failure_in_a_batch_blames_one_file_and_the_rest_go_back_without_a_word(system):
    failed = []

    def fail_once(line, job):
        if job.name == "reading150" and not failed:
            failed.append(job)
            raise TemporaryFailure("busy")

    system.network.before_reply = fail_once
    system.start().set_rates(wlan0=1e8)
    system.run_for(60)

    assert sorted(system.network.files.values()) == sorted(content(1000, n) for n in range(FILES))
    trouble = [e for e in system.events if e.kind in (EventKind.FAILED, EventKind.INTERRUPTED)]
    assert [event.details["name"] for event in trouble] == ["reading150"]
    assert len(list(system.engine.store.queue.each(State.DONE))) == FILES


def test_an_unanswered_file_holds_up_no_other_for_long(opecd, server):
    def meddle(request):
        if request.method == "MOVE" and request.headers["destination"].endswith("/100"):
            return proxy.closing.wait() and None
        return request.forward()

    for number in range(200):
        opecd.file(f"readings/{number}", 100)
    with HttpProxy(server.port, meddle) as proxy:
        opecd.configure(server.settings(port=proxy.port))("add", opecd.folder / "in/readings")
        opecd.start().until(lambda: opecd.status()["queue"]["files"] == 1, 25)
        opecd("pause")
        opecd.until(lambda: not opecd.status()["transfers"])
