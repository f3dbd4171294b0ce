"""What format 4 kept only in sentences reads the same after the conversion."""

import json
from contextlib import closing

import pytest

from opecd.cli.events import sentence
from opecd.history.problems import ongoing
from opecd.store import schema
from opecd.store.database import Database
from opecd.store.store import Store
from sim_backend.world.clock import VirtualClock


def converted(folder, sql, parameters):
    with closing(Database.open(folder / "queue.db", schema.QUEUE[:4])) as old, old.transaction():
        old.execute(sql, parameters)
    database = Database.in_memory(schema.QUEUE, copy_of=folder / "queue.db")
    return Store(folder, database, VirtualClock("boot", 0, 0))


@pytest.mark.parametrize(
    ("kind", "message", "shown"),
    [
        ("started", "sending clip over eth0", "opecd began sending clip over eth0."),
        ("started", "clip resumes at 7 MB", "clip resumes at 7 MB."),
        ("cancelled", "cancelled clip", "opecd cancelled clip."),
        ("daemon", "stopped", "opecd stopped."),
        ("daemon", "configuration reloaded", "opecd had its configuration reloaded."),
        (
            "daemon",
            "keeping the old configuration: x",
            "opecd is keeping the old configuration: x.",
        ),
        ("link", "eth0: usable, metered wifi", "The link eth0 can be used: it is metered wifi."),
        ("link", "eth0: not connected", "The link eth0 cannot be used: not connected."),
        ("link", "eth0: gone", "The link eth0 has gone."),
    ],
)
def test_an_old_event_keeps_its_wording(tmp_path, kind, message, shown):
    sql = """INSERT INTO events (time_s, wall_s, kind, level, link, message, details)
        VALUES (0, 0, ?, 20, 'eth0', ?, '{}')"""
    [entry] = converted(tmp_path, sql, (kind, message)).log.entries()

    assert sentence(entry.event) == shown


def test_an_old_problem_keeps_its_next_try_apart_from_its_message(tmp_path):
    problem = ["destination-failing", "error", "nas: refused; next try in 5s", "nas"]
    sql = "INSERT INTO settings (key, value) VALUES ('problems', ?)"
    [episode] = ongoing(converted(tmp_path, sql, (json.dumps([[problem, [0, 0], None]]),)))

    assert episode.problem.message == "nas: refused"
    assert episode.problem.outlook == "; next try in 5s"
