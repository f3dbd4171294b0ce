"""A SQLite database arrives sound and current, and stays while its program uses it."""

import math
import sqlite3
import subprocess
import sys
from contextlib import closing

import pytest

from opecd.watch import databases
from tests.support.basics import need_root
from tests.support.cards import small_card
from tests.support.lab import NOBODY, as_user
from tests.support.system import DAY, HOUR
from tests.support.watching import act

FAST = 10**7
LOGGER = """
import sqlite3, sys
database = sqlite3.connect(sys.argv[1], isolation_level=None)
database.execute(f"PRAGMA journal_mode = {sys.argv[2]}")
database.execute("PRAGMA synchronous = OFF")
database.execute("CREATE TABLE IF NOT EXISTS readings (value TEXT)")
for statement in sys.stdin:
    database.execute(statement)
    print(flush=True)
"""
MORE_ROWS = """INSERT INTO readings WITH RECURSIVE n(i) AS (SELECT 1 UNION SELECT i + 1 FROM n
    WHERE i < 100) SELECT hex(randomblob(50)) FROM n"""


class Logger(subprocess.Popen):
    """Another process, since SQLite's locks do not work within one."""

    def __init__(self, path, mode="WAL"):
        command = [sys.executable, "-c", LOGGER, path, mode]
        super().__init__(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)

    def run(self, statement):
        print(" ".join(statement.split()), file=self.stdin, flush=True)
        assert self.stdout.readline() == "\n"


def rows_in(data, folder):
    (folder / "received").write_bytes(data)
    with closing(sqlite3.connect(f"file:{folder}/received?immutable=1", uri=True)) as database:
        assert database.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
        return database.execute("SELECT count(*) FROM readings").fetchone()[0]


@pytest.mark.parametrize("mode", ["WAL", "DELETE", "TRUNCATE"])
@pytest.mark.parametrize("keys", [{}, {"in_parts": True}, {"include": ("*.db",)}])
def test_a_live_database_goes_whole_and_is_deleted_only_once_it_is_closed(
    system, folder, mode, keys
):
    path = system.watch("in", deadline_s=60, delete_after=True, **keys) / "readings.db"
    system.start().set_rates(wlan0=FAST)
    with Logger(path, mode) as logger:
        for turn in (1, 2, 3):
            logger.run(MORE_ROWS)
            act(system, HOUR)
            assert max(rows_in(data, folder) for data in system.arrived().values()) == 100 * turn
        logger.run("BEGIN")
        logger.run(MORE_ROWS)
        act(system, HOUR)
        assert path.exists()
        assert len(system.uploads()) == 3
        logger.run("COMMIT")
    act(system, HOUR)

    assert {upload.name for upload in system.uploads()} == {"readings.db"}
    assert max(rows_in(data, folder) for data in system.arrived().values()) == 400
    act(system, DAY)
    assert not path.exists()


@pytest.mark.parametrize("mode", ["WAL", "DELETE"])
@pytest.mark.parametrize("name", ["readings.db", "sensor1.db"])
def test_a_logger_that_closes_its_database_after_each_row_keeps_it(system, folder, mode, name):
    path = system.watch("in", deadline_s=60, delete_after=True) / name
    system.start().set_rates(wlan0=FAST)
    for _ in range(3):
        with Logger(path, mode) as logger:
            logger.run(MORE_ROWS)
        act(system, HOUR)

    assert max(rows_in(data, folder) for data in system.arrived().values()) == 300
    assert "may open this database again" in system.problems()["deleting-later"]


def test_only_a_numbered_database_goes_early_from_a_card_that_is_short_of_room(system):
    with small_card(system.watch("in", delete_after=True, include=("*.db3",))) as card:
        (card / "other").write_bytes(bytes(18 * 10**6))
        for name in ("bag_0.db3", "readings.db3"):
            with Logger(card / name) as logger:
                logger.run(MORE_ROWS)
        system.start().set_rates(wlan0=FAST)
        act(system, HOUR)
        assert [path.name for path in card.glob("*.db3")] == ["readings.db3"]
        system.halt()


def test_the_log_of_a_killed_program_is_in_the_copy_and_keeps_the_database_here(system, folder):
    path = system.watch("in", delete_after=True) / "readings.db"
    with Logger(path) as logger:
        logger.run(MORE_ROWS)
        logger.kill()
    before = {file.name: file.read_bytes() for file in path.parent.iterdir()}
    system.start().set_rates(wlan0=FAST)
    act(system, HOUR)

    assert [rows_in(data, folder) for data in system.arrived().values()] == [100]
    assert {file.name: file.read_bytes() for file in path.parent.iterdir()} == before
    assert "has not been closed" in system.problems()["deleting-later"]


def test_a_database_that_needs_its_programs_repair_is_not_waited_for(system, monkeypatch):
    monkeypatch.setattr(databases, "LOCK_WAIT_S", math.inf)
    path = system.watch("in", delete_after=True) / "readings.db"
    with Logger(path, "DELETE") as logger:
        for statement in ("PRAGMA cache_size = 1", "BEGIN", *[MORE_ROWS] * 20):
            logger.run(statement)
        logger.kill()
    system.write(path.with_name("video"), bytes(10**6))
    system.start().set_rates(wlan0=FAST)
    act(system)

    assert list(system.arrived()) == ["video"]
    assert "readings.db" in system.problems()["watch-unreadable"]


def test_a_file_that_is_only_named_like_a_side_file_is_sent(system):
    folder = system.watch("in")
    for name in ("travel-journal", "notes", "notes-wal"):
        system.write(folder / name, b"text")
    system.start().set_rates(wlan0=FAST)
    act(system)

    assert list(system.arrived()) == ["notes", "notes-wal", "travel-journal"]


@pytest.mark.slow
@pytest.mark.parametrize("server", ["webdav", "sftp", "s3-rclone"], indirect=True)
def test_a_copy_replaces_the_one_before_only_if_it_has_all_of_its_rows(opecd, server):
    path = opecd.folder / "in" / "readings.db"
    watch = {"path": path.parent, "settle": "0.1s", "deadline": "2s"}
    opecd.configure(server.settings(), watch=[watch]).start()

    def arrive(*rows):
        opecd.until(lambda: opecd.status()["queue"]["files"] == 0 and counts() == list(rows))

    def counts():
        return sorted(rows_in(data, opecd.folder) for _, data in server.stored())

    with Logger(path) as logger:
        for rows in (100, 200):
            logger.run(MORE_ROWS)
            arrive(rows)
        logger.run("DELETE FROM readings WHERE rowid <= 150")
        arrive(50, 200)


@pytest.mark.slow
def test_another_users_database_is_copied_without_writing_beside_it(opecd, server):
    need_root()
    path = opecd.folder / "in" / "readings.db"
    opecd.state.mkdir()
    subprocess.run(["chown", str(NOBODY), opecd.state], check=True)
    opecd.prefix = as_user()
    watch = {"path": path.parent, "settle": "0.1s", "deadline": "2s"}
    with Logger(path) as logger:
        logger.run(MORE_ROWS)
        opecd.configure(server.settings(), watch=[watch]).start()
        ((name, data),) = opecd.until(server.stored)

    assert (name, rows_in(data, opecd.folder)) == ("readings.db", 100)
