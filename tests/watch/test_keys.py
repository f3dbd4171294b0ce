"""What a watch does on request: `existing`, `name`, `bundle` and `keep_for`."""

import math
import os
import time
from dataclasses import replace

import pytest

from opecd.config.load import load_config
from opecd.errors import InputError, OpecdError
from opecd.store.events import EventKind
from opecd.store.states import State
from opecd.store.store import Store
from opecd.watch.dry_scan import scan_once
from opecd.watch.problems import next_version_in_s
from tests.support.basics import content
from tests.support.cards import small_card
from tests.support.system import DAY, HOUR
from tests.support.watching import unpacked

FAST = 10**7


def read(folder, keys):
    path = folder / "opecd.toml"
    path.write_text(
        f'state_dir = "state"\n[destination.a]\nurl = "tus+http://127.0.0.1/"\n'
        f'[[watch]]\npath = "in"\n{keys}'
    )
    return load_config(path).watches[0]


def test_the_keys_are_read(folder):
    watch = read(
        folder,
        'order = "Newest"\ncellular_max_size = "1MB"\nexisting = "wifi-only"\nbundle = "10m"\n'
        'name = "{HOST}/{date}/{path}"\nafter = "delete"\nkeep_for = "7d"',
    )

    assert (watch.newest_first, watch.cellular_max_bytes, watch.existing) == (
        True,
        1e6,
        "wifi-only",
    )
    assert (watch.name, watch.bundle_s, watch.keep_for_s) == ("{host}/{date}/{path}", 600, 7 * DAY)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ('order = "new"', 'did you mean "newest"'),
        ('existing = "wifi_only"', 'did you mean "wifi-only"'),
        ('name = "{camera}/{path}"', r'unknown placeholder "\{camera\}".*\{host\}, \{date\}'),
        ('name = "{path.__class__}"', "unknown placeholder"),
        ('name = "{date/{path}"', "a brace has no partner"),
        ('name = "{host}/{date}"', "would share one name"),
        ('name = "../{path}"', "a relative path"),
        ('bundle = "0s"', "more than zero"),
        ('keep_for = "7d"', 'needs after = "delete"'),
        ('growing = "parts"\nbundle = "1m"', "cannot go with"),
    ],
)
def test_a_bad_key_is_explained(folder, keys, words):
    with pytest.raises(InputError, match=words):
        read(folder, keys)


def test_names_come_from_the_host_and_the_files_own_date(system):
    folder = system.watch("in", name="{host}/{date}/{stem}-{time}.{ext}", prefix="fleet")
    for name in ("{year}.jpg", "plain"):
        (folder / name).write_bytes(b"picture")
        os.utime(folder / name, (0, 1_700_000_000))
    system.start().set_rates(wlan0=FAST)
    system.run_for(10)

    day = f"fleet/{os.uname().nodename}/2023-11-14"
    assert list(system.arrived()) == [f"{day}/plain-221320", f"{day}/{{year}}-221320.jpg"]
    assert {upload.source.modified_wall_s for upload in system.uploads()} == {1_700_000_000}


@pytest.mark.parametrize(
    ("existing", "cap_bytes", "by_cellular", "by_wifi"),
    [
        (None, 10**9, True, True),
        (None, 500_000, False, True),
        ("send", 10**9, True, True),
        ("wifi-only", 10**9, False, True),
        ("skip", 10**9, False, False),
    ],
)
def test_files_from_before_the_watch(system, existing, cap_bytes, by_cellular, by_wifi):
    folder = system.limit(cap_bytes=cap_bytes).watch("in", deadline_s=60, existing=existing)
    for number in range(6):
        system.write(folder / f"old{number}", content(100_000, number))
    system.start().set_rates(wwan0=FAST)
    assert ("old-files-wait" in system.problems()) == (cap_bytes < 10**9)
    system.run_for(10)
    system.halt()
    system.write(folder / "new", b"while it was down")
    system.start().run_for(HOUR)

    assert "new" in system.arrived()
    assert len(system.arrived("old")) == 6 * by_cellular
    system.set_rates(wlan0=FAST)
    system.run_for(60)
    assert len(system.arrived("old")) == 6 * by_wifi
    assert system.problems() == {}


@pytest.mark.parametrize("at_first", ["wifi-only", "skip"])
def test_old_files_go_once_the_owner_says_so(system, at_first):
    system.write(system.watch("in", existing=at_first) / "old", b"footage")
    system.start().set_rates(wwan0=FAST)
    system.run_for(2 * HOUR)
    assert not system.arrived()
    system.watch("in", existing="send")
    system.restart().run_for(HOUR + 10)

    assert list(system.arrived()) == ["old"]


@pytest.mark.parametrize("down", [False, True])
def test_what_is_moved_into_a_folder_that_was_empty_is_not_skipped(system, down):
    folder = system.watch("in", existing="skip")
    (trip := folder.parent / "trip").mkdir()
    system.write(trip / "a.jpg", b"a")
    system.start().set_rates(wlan0=FAST)
    system.run_for(60)
    trip.rename(folder / "trip")
    system.restart() if down else system.look()
    system.run_for(HOUR)

    assert list(system.arrived()) == ["trip/a.jpg"]


def test_old_files_stay_old_when_a_wrong_pattern_is_mended(system):
    system.write(system.watch("in", existing="skip", include=("*.png",)) / "a.jpg", b"a")
    time.sleep(0.05)
    system.start().set_rates(wlan0=FAST)
    system.run_for(60)
    system.watch("in", existing="skip", include=("*.jpg",))
    system.restart().run_for(HOUR)

    assert not system.arrived()


def test_a_file_just_under_the_cellular_limit_is_on_time_beside_one_just_over(system):
    folder = system.watch("in", deadline_s=600, cellular_max_bytes=200_000)
    system.write(folder / "over", content(200_001))
    system.write(folder / "under", content(200_000))
    system.start().set_rates(wwan0=FAST)
    system.run_for(600)

    assert list(system.arrived()) == ["under"]


def test_the_engine_is_woken_when_a_missing_folder_returns_empty(system):
    (folder := system.watch("in")).rmdir()
    system.start().run_for(10)
    system.executor.wait(1)
    folder.mkdir()
    system.look()

    assert system.problems() == {}
    assert system.executor.wait(1)


def test_a_dry_run_gathers_as_the_daemon_would_and_writes_nothing(system):
    system.limit(cap_bytes=100_000)
    system.write(system.watch("clips") / "old", content(200_000))
    system.write(system.watch("logs", in_parts=True) / "app.log", b"lines")
    for number in range(20):
        system.write(system.watch("readings", bundle_s=600) / str(number), b"reading" * 50)
    system.watch("gone").rmdir()
    with Store.scratch_copy(system.config.state_dir, system.clock) as store:
        codes = {problem.code for problem in scan_once(store, system.config)}
        queued = {
            u.name.partition("-")[0]: (u.size_bytes, u.terms.backfill) for u in store.queue.each()
        }

    assert codes == {"old-files-wait", "watch-missing"}
    assert queued.pop("bundle")[0] < 1000
    assert queued == {"old": (200_000, True), "app.log.000001": (5, False)}
    assert not system.config.state_dir.exists()


def test_a_bundle_holds_the_small_files_and_they_stay_until_it_has_arrived(system):
    folder = system.watch("in", bundle_s=600, delete_after=True, priority=4)
    (folder / "sub").mkdir()
    system.start()
    readings = [(f"sub/é{number:02}", content(100, number)) for number in range(30)]
    system.every(
        10, 30, lambda number: system.write(folder / readings[number][0], readings[number][1])
    )
    system.every(1, 1, lambda _: system.write(folder / "large", content(2 * 10**6)))
    system.run_for(500)
    assert "a bundle of 30 files" in system.watcher.gathering()[0]
    system.run_for(200)
    system.restart().run_for(200)

    assert [upload.terms.priority for upload in system.uploads(State.QUEUED)] == [4, 4]
    assert len(list(folder.rglob("é*"))) == 30
    system.set_rates(wlan0=FAST)
    system.run_for(30)
    (name, archive), large = system.arrived().items()
    assert (unpacked(archive), large[0]) == (readings, "large")
    assert {u.note for u in system.uploads() if u.name.startswith("sub/")} == {name}
    assert not list(folder.rglob("é*"))


def test_a_members_deadline_cuts_the_wait_for_a_bundle_short(system):
    folder = system.watch("in", deadline_s=60, bundle_s=HOUR)
    system.start().set_rates(wwan0=FAST)
    system.every(10, 3, lambda number: system.write(folder / str(number), b"reading"))
    system.run_for(60)
    assert [len(unpacked(archive)) for archive in system.arrived().values()] == [3]

    system.restart().run_for(HOUR)
    assert len(system.arrived()) == 1


def test_a_kill_does_not_restart_a_members_wait(system, monkeypatch):
    folder = system.watch("in", bundle_s=600)
    system.start().set_rates(wlan0=FAST)
    system.every(1, 1, lambda _: system.write(folder / "reading", b"42"))
    system.run_for(500)
    assert next_version_in_s(system.config, system.engine.store) == pytest.approx(100, abs=1)
    system.halt()
    later_s = time.time() + 500
    monkeypatch.setattr(time, "time", lambda: later_s)
    system.start().run_for(110)

    assert [unpacked(archive) for archive in system.arrived().values()] == [[("reading", b"42")]]
    assert next_version_in_s(system.config, system.engine.store) == math.inf


def test_a_member_that_changes_before_every_wake_does_not_put_its_bundle_off(system):
    table = system.watch("in", bundle_s=HOUR, deadline_s=2 * HOUR) / "day.csv"
    system.start().set_rates(wlan0=FAST)
    for _ in range(8):
        system.halt()
        system.write(table, b"row\n", "ab")
        system.start().run_for(900)

    assert system.arrived("bundle")


def test_a_card_is_seen_to_fill_from_wake_to_wake(system):
    with small_card(system.watch("in")) as card:
        for number in range(15):
            system.write(card / f"{number}.jpg", content(10**6, number))
            system.start().run_for(600)
            problems = system.problems()
            system.halt()

    assert "full in about" in problems["card-filling"]


def test_kept_files_go_after_their_time_and_are_not_sent_again(system):
    folder = system.watch("in", delete_after=True, keep_for_s=600)
    for name in ("kept", "changed"):
        system.write(folder / name, name.encode())
    system.start().set_rates(wlan0=FAST)
    system.run_for(300)
    system.restart().set_rates(wlan0=0)
    system.write(folder / "changed", b"not sent yet")
    system.run_for(290)
    assert (folder / "kept").exists()
    system.run_for(30)

    assert [path.name for path in folder.iterdir()] == ["changed"]
    assert len(system.uploads()) == 2
    logged = (entry.event for entry in system.engine.store.log.entries())
    assert [e.details["source"] for e in logged if e.kind is EventKind.DELETED] == [
        f"{folder}/kept"
    ]


def test_a_filling_spool_and_a_refused_add_are_problems_until_there_is_room(system):
    system.config = replace(system.config, spool_max_bytes=10_000)
    system.start()
    for number in range(4):
        system.add(f"file{number}", bytes(2000), math.inf)
        system.run_for(900)
    assert "refuses files in about 15m" in system.problems()["spool-filling"]
    with pytest.raises(OpecdError, match="the spool is full"):
        system.add("too much", bytes(3000))
    assert "refused 1 time: the spool is full" in system.problems()["add-refused"]

    system.set_rates(wlan0=FAST)
    system.run_for(10)
    assert system.problems() == {}
