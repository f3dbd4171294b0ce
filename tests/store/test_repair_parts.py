"""After any damage to the queue, a log's parts still join in order on each destination."""

import os
import shutil
import sqlite3
from contextlib import closing

import pytest

from opecd.store.database import StoreUnwritable
from opecd.store.states import State
from opecd.watch.findings import Findings
from tests.support.system import DAY
from tests.support.watching import WatchedSystem, act, at, zero_a_page

FAST = 10**7
LOGS, DESTINATIONS = ("a.log", "b.log"), ("webdav", "sftp")


class Logger(WatchedSystem):
    """It has two logs, and destinations that can be asked what they hold."""

    rounds = 0

    def open_transport(self, destination, line, notes):
        transport = super().open_transport(destination, line, notes)
        transport.has_file = lambda name: (destination.name, name) in self.network.files
        return transport

    def log(self, rounds, rate):
        """Each round makes a part of each log, and leaves our copy as the only one."""
        self.set_rates(wlan0=rate)
        for _ in range(rounds):
            paths = [self.config.watches[0].path / name for name in LOGS]
            for path in paths:
                self.write(path, b"%s %d\n" % (path.name.encode(), self.rounds), "ab")
            self.rounds += 1
            act(self, 600)
            for path in paths:
                os.truncate(path, 0)


@pytest.mark.parametrize(
    ("tables", "delivered"),
    [
        ("sources", 2),
        ("settings", 2),
        ("settings", 0),
        ("sources uploads", 2),
        ("sources cursors", 2),
        ("sources uploads settings", 2),
        ("sources uploads cursors", 2),
        ("truncation", 2),
    ],
)
def test_parts_join_in_order_after_those_from_before(tmp_path, tables, delivered):
    system = Logger(tmp_path, slot_s=2)
    keys = {"in_parts": True, "wifi_only": True, "name": "camera/{stem}-x.{ext}"}
    system.watch("logs", 30 * DAY, DESTINATIONS[0], also_to=DESTINATIONS[1:], **keys)
    system.start().log(2, FAST)
    system.stop()
    shutil.rmtree(system.config.state_dir)
    system.start().log(delivered, FAST)
    system.log(2, 0)
    system.stop()
    if tables == "truncation":
        os.truncate(system.config.state_dir / "queue.db", 2048)
    else:
        zero_a_page(system, tables.split(), "root")
    system.start().log(1, 0)
    system.log(1, FAST)
    problems = system.problems()
    system.halt()

    assert "files-lost" not in problems
    for destination in DESTINATIONS:
        assert at(system, destination) == {
            f"camera/{log.replace('.', '-x.')}.{n + 1:06}": b"%s %d\n" % (log.encode(), n)
            for log in LOGS
            for n in range(system.rounds)
        }


def test_no_number_is_used_again_when_the_newest_delivered_parts_are_forgotten(tmp_path):
    system = Logger(tmp_path, slot_s=2)
    system.watch("logs", 30 * DAY, "webdav", in_parts=True)
    system.start().log(3, FAST)
    system.stop()
    with closing(sqlite3.connect(system.config.state_dir / "queue.db")) as queue, queue:
        queue.execute("DELETE FROM uploads WHERE name NOT LIKE '%.000001'")
    zero_a_page(system, ["cursors"], "root")
    system.start().log(2, FAST)
    system.halt()

    assert system.arrived("a") == {f"a.log.{n + 1:06}": b"a.log %d\n" % n for n in range(5)}


def test_a_copy_that_could_not_be_queued_does_not_outlast_the_retry(tmp_path, monkeypatch):
    """A repair would take it for a second part of that number."""

    def refuse(*_):
        raise StoreUnwritable("the disk is full")

    system = Logger(tmp_path, slot_s=2)
    system.watch("logs", 30 * DAY, "webdav", in_parts=True, wifi_only=True)
    with monkeypatch.context() as patched:
        patched.setattr(Findings, "queue", refuse)
        system.write(system.config.watches[0].path / "a.log", b"a line\n")
        act(system.start(), 60)
    act(system, 600)
    copies = system.engine.store.copies.tokens()
    queued = [upload.source.token for upload in system.uploads(State.QUEUED)]
    system.halt()

    assert len(queued) == 1
    assert copies == queued
