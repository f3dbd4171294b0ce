"""A problem's start and end in the log."""

from dataclasses import replace
from html import escape

import pytest

from opecd.history.problems import episodes
from opecd.model.problems import Problem
from opecd.store import events
from opecd.store.events import EventKind
from tests.support.system import DAY, HOUR, System

CARD = Problem("watch-missing", "warning", "/card is not there", "/card")
STICK = Problem("watch-missing", "warning", "/stick is not there", "/stick")


@pytest.fixture
def system(opecd):
    system = System(opecd.folder)
    system.config = replace(system.config, state_dir=opecd.state)
    opecd.configure({"url": "http://127.0.0.1:1/"})
    yield system.start()
    system.halt()


def note(system, *problems):
    system.engine.recorder.note_problems(problems)


def logged(opecd, *options):
    return [(e["phase"], e["subject"]) for e in opecd.events("--problems", *options)]


def test_a_problem_has_one_start_and_one_end_whatever_its_words_and_restarts(system, opecd):
    note(system, CARD, STICK)
    changes = system.engine.store.database.value("SELECT total_changes()")
    note(system, STICK, CARD._replace(message="/card has been away for 2h"))
    assert system.engine.store.database.value("SELECT total_changes()") == changes

    system.halt()
    system.clock.suspend(2 * HOUR)
    system.events.clear()
    note(system.start(), STICK)

    assert logged(opecd) == [("began", "/card"), ("began", "/stick"), ("ended", "/card")]
    assert [event.message for event in system.events] == [
        "no longer a problem, after 2h: /card is not there",
        "/stick is not there",
    ]
    assert "Problem: /card is not there." in opecd("log", "--problems").output


def test_a_standing_problem_is_shown_however_long_ago_it_began(system, opecd):
    note(system, CARD)
    system.clock.suspend(100 * DAY)
    store = system.engine.store
    assert logged(opecd, "--since", "1s") == [("began", "/card")]
    with store.transaction():
        store.log.append(events.Event(EventKind.DAEMON, "later"))
        store.log.prune(store.timeline.now_s() - DAY)

    assert logged(opecd) == [("began", "/card")]
    note(system)
    assert [(e.problem, e.lasted_s) for e in episodes(store, 0)] == [(CARD, 100 * DAY)]


def test_a_problem_with_the_disk_is_logged_once_the_disk_is_back(system):
    store = system.engine.store
    store.database.execute("PRAGMA query_only = ON")
    note(system, CARD)
    assert [event.message for event in system.events] == [CARD.message]
    system.clock.suspend(HOUR)
    store.database.execute("PRAGMA query_only = OFF")
    note(system)

    began, ended = store.log.entries(kind=EventKind.PROBLEM)
    assert ended.time_s - began.time_s == HOUR


def test_what_status_lists_is_in_the_log_the_journal_and_the_report(opecd, server, folder):
    opecd.configure(server.settings(), watch=[{"path": folder / "card"}])("pause")
    upload = opecd.add("clip", 10, "--deadline", "0s")
    opecd.start().until(lambda: len(opecd.problems()) == 2 and len(opecd.events("--problems")) == 2)
    standing = opecd.problems()
    opecd("report", "-o", folder / "report.html")
    page = (folder / "report.html").read_text()

    assert {e["code"]: e["message"] for e in opecd.events("--problems")} == standing
    assert all(message in opecd.output for message in standing.values())
    assert all(page.count(escape(message)) == 2 for message in standing.values())
    assert "<b>1</b><span>late</span>" in page
    assert "paused (opecd resume). The oldest is #1, clip" in page

    (folder / "card").mkdir()
    opecd("resume")
    opecd.reaches(upload, "done")
    opecd.until(lambda: len(opecd.events("--problems")) == 4)
    assert {e["code"] for e in opecd.events("--problems") if e["phase"] == "ended"} == {*standing}


def test_a_watched_files_story_runs_to_its_deletion(opecd, server):
    path = opecd.file("card/day 1/clip", 10)
    watch = {"path": path.parents[1], "after": "delete", "settle": "0s"}
    opecd.configure(server.settings(), watch=[watch]).start().until(lambda: not path.exists())
    opecd.until(lambda: opecd.events("--upload", path)[-1]["kind"] == "deleted")

    assert f"opecd deleted {path}" in opecd("log", "--upload", "clip").output
