"""Each file's own reasons in the log, and what they cost it."""

import math
import random
from dataclasses import replace
from itertools import pairwise

import pytest

from opecd import Client
from opecd.client.listing import IN_LINE, described
from opecd.device.clock import SystemClock
from opecd.history.story import story
from opecd.model.energy import Battery
from opecd.model.failures import TemporaryFailure, Unreachable
from opecd.store import events
from opecd.store.events import EventKind
from opecd.store.states import UNFINISHED, State
from opecd.store.store import Store
from opecd.store.uploads import Terms
from tests.support.reasons import logged_reason
from tests.support.system import DAY, HOUR, System, enqueue


@pytest.fixture
def system(opecd):
    system = System(opecd.folder)
    system.config = replace(system.config, state_dir=opecd.state)
    opecd.configure({"url": "http://127.0.0.1:1/"})
    yield system
    system.halt()


def told(system, upload):
    entries = story(system.engine.store, upload, running=True)
    return [entry.event.details.get("reason_code", entry.event.kind.value) for entry in entries]


def rows(system, table):
    return system.engine.store.database.value(f"SELECT count(*) FROM {table}")


def test_a_file_too_large_for_the_cap_has_its_own_reasons_while_another_goes(system, opecd):
    system.limit(cap_bytes=1e6).start().set_rates(wwan0=1e5)
    large = system.add("trip/large.mp4", bytes(2_000_000), deadline_s=600)
    small = system.add("small", bytes(100_000), deadline_s=600)
    system.run_for(HOUR)
    system.engine.store.settings.pause(True)
    system.set_rates(wlan0=1e6)
    system.run_for(HOUR)
    system.engine.store.settings.pause(False)
    system.run_for(60)

    assert told(system, small) == ["added", "waiting-for-wifi", "deadline", "started", "done"]
    assert told(system, large) == [
        "added",
        "cap-too-small",
        "paused",
        "unmetered",
        "started",
        "done",
    ]
    by_name = opecd.events("--upload", "large.mp4")
    assert by_name == opecd.events("--upload", large)
    assert [entry["lasted_s"] for entry in by_name[1:3]] == pytest.approx([HOUR, HOUR], abs=1)
    assert by_name[1]["until"] == pytest.approx(system.true_start_s + HOUR, abs=1)
    assert "Held for 1h: paused (opecd resume)." in opecd("log", "--upload", large).output
    assert "no upload has the id or name" in opecd("log", "--upload", "rge.mp4", status=1).stderr


def test_a_new_deadline_does_not_rewrite_the_past(system):
    store = system.start().engine.store
    system.set_rates(wwan0=1e5)
    upload = system.add("clip", bytes(1000), deadline_s=math.inf)
    system.run_for(HOUR)
    with store.transaction():
        store.queue.set_deadline(upload, store.timeline.mark(), HOUR)
    system.run_for(2 * HOUR)

    assert told(system, upload)[:4] == ["added", "no-deadline", "waiting-for-wifi", "deadline"]


def test_a_file_that_waits_for_anothers_failure_is_told_which(system):
    def refuse(line, job):
        raise Unreachable("connection refused")

    system.network.before_reply = refuse
    system.start().set_rates(wlan0=1e6)
    system.add("first", b"x")
    system.run_for(600)
    second = system.add("second", b"x")
    system.run_for(2)

    assert "connection refused" in story(system.engine.store, second, True)[1].event.message


def test_a_file_that_grows_while_it_waits_has_one_wait(system):
    store = system.start().engine.store
    upload = system.add("data.csv", b"x", wifi_only=True)
    for size_bytes in range(2, 5):
        system.add(f"other {size_bytes}", b"x")
        with store.transaction():
            store.database.execute(
                "UPDATE uploads SET size_bytes = ? WHERE id = ?", (size_bytes, upload)
            )
        system.run_for(60)

    assert told(system, upload) == ["added", "wifi-only"]


def test_a_transfer_cut_by_a_kill_is_not_said_to_go_on(system):
    system.start().set_rates(wlan0=1e3)
    upload = system.add("clip", bytes(1_000_000))
    system.run_for(30)
    entries = story(system.engine.store, upload, running=False)

    assert [entry.event.details.get("reason_code") for entry in entries[-2:]] == [
        None,
        "not-running",
    ]


def test_the_story_says_when_the_daemon_was_not_running(system):
    upload = system.add("clip", b"x", wifi_only=True)
    system.clock.suspend(60)
    system.start().run_for(60)
    system.engine.recorder.stopping()
    system.halt()
    system.clock.suspend(60)
    system.start().run_for(60)
    system.halt()
    system.clock.reboot("after a power cut", DAY)
    system.start().run_for(60)

    assert told(system, upload) == ["added", *["not-running", "wifi-only"] * 3]


def test_a_file_added_after_a_kill_is_not_given_the_dead_daemons_reason(opecd):
    opecd.configure({"url": "http://127.0.0.1:1/"})("pause")
    first = opecd.start().add("first", 1)
    opecd.waits_for(first, "paused")
    opecd.kill()
    assert opecd.events("--upload", first)[-1]["reason_code"] == "not-running"

    with Client(opecd.config) as client, Store.open(opecd.state, SystemClock()) as store:
        assert logged_reason(store, client.add(b"x", name="second").id)[0] == "not-running"


@pytest.mark.parametrize(
    "seed", [1, 2, *(pytest.param(n, marks=pytest.mark.slow) for n in (0, 3, 4, 5))]
)
def test_at_every_step_the_log_gives_the_reason_that_queue_gives(system, seed):
    luck = random.Random(seed)
    system.limit(
        cap_bytes=luck.choice([6e5, 2e6]),
        burst_bytes=luck.choice([3e5, math.inf]),
        budget_w=0.05,
        burst_j=luck.choice([60, 600]),
    )
    engine = system.start(seed).engine
    store, seen = engine.store, {}

    def fail(line, job):
        if luck.random() < 0.1:
            raise TemporaryFailure("try later")

    def happen():
        system.after(luck.expovariate(1 / 120), happen)
        match luck.randrange(8):
            case 0 | 1 | 2:
                system.add(
                    f"file at {system.clock.elapsed_s}",
                    bytes(luck.choice([0, 300, 40_000, 250_000, 900_000])),
                    luck.choice([60, 600, HOUR, math.inf]),
                    luck.choice(["tus", "webdav"]),
                    priority=luck.randrange(2),
                    wifi_only=luck.random() < 0.1,
                )
            case 3 | 4:
                system.set_rates(wwan0=luck.choice([0, 3000, 50_000, 50_000]))
            case 5:
                system.set_rates(wlan0=luck.choice([0, 0, 0, 10_000]))
            case 6:
                system.device.battery = Battery(luck.choice([5, 80, 80, 80]), False)
                system.wake()

    def check(plan):
        planned(plan)
        for row in store.queue.each(*UNFINISHED):
            code = described(store, row, IN_LINE).reason_code
            if row.state is State.QUEUED:
                code = engine.explain(row)[0]
            logged = logged_reason(store, row.id)
            assert (logged and logged[0]) == (None if row.state is State.SENDING else code)
            seen.setdefault(row.id, []).append((store.timeline.now_s(), logged and logged[0]))

    planned, engine.recorder.slot_planned = engine.recorder.slot_planned, check
    system.network.before_reply = fail
    happen()
    system.run_for(1.5 * HOUR)

    assert len({code for steps in seen.values() for _, code in steps}) >= 5
    for upload, steps in seen.items():  # and afterwards it still gives the same
        waits = [e for e in story(store, upload, True) if e.event.details.get("action") == "wait"]
        for (time_s, code), (next_s, next_code) in pairwise(steps):
            if code and code == next_code and next_s - time_s > 2:
                then = [entry for entry in waits if entry.time_s <= time_s + 1e-3][-1]
                assert then.event.details["reason_code"] == code


def test_many_files_that_wait_for_one_cause_are_one_row_and_waiting_writes_nothing(system):
    store = system.limit(burst_bytes=1e6).start().engine.store
    terms = Terms("tus", math.inf)
    with store.transaction():
        enqueue(store, *((str(n), n, terms) for n in range(3000)))
    system.set_rates(wwan0=1e5)
    store.settings.pause(True)
    before = rows(system, "waits")
    system.run_for(60)
    assert (rows(system, "waits"), rows(system, "revisions")) == (before + 1, 0)

    written = rows(system, "waits"), rows(system, "events"), rows(system, "samples")
    system.run_for(6 * HOUR)
    assert (rows(system, "waits"), rows(system, "events"), rows(system, "samples")) == written
    assert logged_reason(store, 3000)[0] == "paused"


@pytest.mark.slow
def test_files_that_go_at_once_cost_the_log_only_their_own_events(system):
    system.start().set_rates(wlan0=1e6)
    for second in range(100):
        system.after(second, lambda name=str(second): system.add(name, bytes(2000)))
    system.run_for(HOUR)
    decisions = list(system.engine.store.log.entries(kind=EventKind.DECISION))

    assert len(system.network.files) == 100
    assert len(decisions) <= 12
    assert rows(system, "samples") <= 20
    assert rows(system, "waits") <= 4
    assert told(system, 100) == ["added", "unmetered", "started", "done"]
    assert sum(e.event.details["lasted_s"] for e in decisions if e.event.link) < 30


@pytest.mark.slow
def test_pruning_keeps_problems_and_the_reasons_of_a_file_that_still_waits(system, monkeypatch):
    for bound in ("EVENTS_MAX", "SAMPLES_MAX", "WAITS_MAX", "REVISIONS_MAX"):
        monkeypatch.setattr(events, bound, 30)
    monkeypatch.setattr(events, "OLD_PROBLEMS_MAX", 10)
    store = system.limit(cap_bytes=1e7).start().engine.store
    system.set_rates(wwan0=1e6)
    held = system.add("held", b"x", wifi_only=True)
    store.log.append(events.Event(EventKind.PROBLEM, "long ago"))
    for hour in range(40):
        system.after(hour * HOUR, lambda name=str(hour): system.add(name, b"x", deadline_s=600))
    system.run_for(42 * HOUR)

    assert rows(system, "events") <= 30
    assert rows(system, "samples") <= 30
    assert rows(system, "waits") <= 30 + 3
    assert list(store.log.entries(kind=EventKind.PROBLEM))
    assert told(system, held) == ["wifi-only"]


def test_a_bundled_file_is_told_with_its_bundle(opecd, server):
    path = opecd.file("card/reading.csv", 10)
    watch = {"path": path.parent, "after": "delete", "settle": "0s", "bundle": "1s"}
    opecd.configure(server.settings(), watch=[watch]).start().until(lambda: not path.exists())
    ((archive, _),) = server.stored()

    assert f"sent {archive}" in opecd("log", "--upload", "reading.csv").output
    assert f"sent reading.csv, stored in {archive}" in opecd("log", "--upload", path).output
