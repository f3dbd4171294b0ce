"""A queue that is rebuilt after damage behaves like the old one."""

import sqlite3
from contextlib import closing

import pytest

from opecd.store.states import State
from tests.support.basics import content
from tests.support.system import DAY
from tests.support.watching import WatchedSystem, act, carried, zero_a_page

FAST = 10**7
ADDED = [f"added-{letter}" for letter in "qwertyui"]
OLD = [f"old/{number:02}" for number in range(12)]


@pytest.fixture
def system(tmp_path):
    """With retained files, old ones that wait for WiFi, parts of a log, and added files."""
    system = WatchedSystem(tmp_path, slot_s=2).limit(cap_bytes=300_000)
    kept = system.watch("kept", delete_after=True, keep_for_s=30 * DAY, prefix="kept")
    system.start().set_rates(wlan0=FAST)
    system.write(kept / "clip", content(5000))
    act(system)
    system.set_rates(wlan0=0)
    system.halt()
    old = system.watch("old", deadline_s=60, prefix="old")
    for name in OLD:
        system.write(old.parent / name, content(20_000, name))
    log = system.watch("logs", 30 * DAY, in_parts=True, wifi_only=True) / "log"
    system.start()
    for line in (b"one\n", b"two\n"):
        system.write(log, line, "ab")
        act(system, 600)
    for name in ADDED:
        system.add(name, name.encode(), 30 * DAY, wifi_only=True)
        act(system, 1)
    system.stop()
    yield system
    system.halt()


def waiting(system):
    return [(u.name, u.terms, u.due_s) for u in system.uploads(State.QUEUED)]


@pytest.mark.parametrize("name", ["by_upload", "in_order", "by_place", "events", "buckets"])
def test_damage_to_an_index_or_the_log_changes_nothing(system, name):
    before = waiting(system.start())
    system.stop()
    zero_a_page(system, [name], "root")
    sizes = carried(system)
    system.start().set_rates(wwan0=FAST)
    act(system, 600)

    assert (system.config.state_dir / "queue.db.damaged-1").exists()
    assert (waiting(system), sum(sizes)) == (before, 0)
    assert system.status()["queue"]["files"] == len(before)


@pytest.mark.parametrize(
    ("name", "which"),
    [
        *(
            (table, which)
            for table in ("sources", "uploads")
            for which in ("root", "middle", "last")
        ),
        *(("lanes", "root"), ("settings", "root"), ("cursors", "root")),
        *(("sqlite_schema", "root"), ("sqlite_schema", "last")),
    ],
)
def test_after_any_lost_rows_old_files_still_wait_for_wifi_and_all_arrive(system, name, which):
    zero_a_page(system, [name], which)
    system.start().set_rates(wwan0=FAST)
    act(system, 600)
    assert not system.arrived("old")
    assert [u.name for u in system.uploads(State.QUEUED) if u.name in ADDED] == ADDED
    system.set_rates(wlan0=FAST)
    act(system, 600)

    assert list(system.arrived("old")) == OLD
    assert list(system.arrived("added")) == sorted(ADDED)
    assert set(b"".join(system.arrived("log").values()).split()) == {b"one", b"two"}


@pytest.mark.parametrize("table", ["uploads", "sources"])
def test_parts_keep_their_numbers_when_their_rows_are_lost(system, table):
    names = [u.name for u in system.start().uploads(State.QUEUED) if u.name.startswith("log")]
    system.stop()
    zero_a_page(system, [table], "root")
    system.start().set_rates(wlan0=FAST)
    act(system, 600)

    assert names == ["log.000001", "log.000002"]
    assert system.arrived("log") == dict(zip(names, (b"one\n", b"two\n"), strict=True))


def test_a_long_row_that_has_lost_its_end_is_found_out(system):
    log, path = system.config.watches[-1].path / "log", system.config.state_dir / "queue.db"
    system.write(log, b"a longer line\n" * 100, "ab")
    act(system.start())
    system.stop()
    with closing(sqlite3.connect(path)) as queue:
        sql = "SELECT pageno FROM dbstat WHERE name = 'cursors' AND pagetype = 'overflow'"
        (page,) = queue.execute(sql).fetchall()[-1]
    with path.open("r+b") as file:
        file.seek((page - 1) * 512)
        file.write(bytes(512))
    system.write(log, b"the last\n", "ab")
    system.start().set_rates(wlan0=FAST)
    act(system)

    assert b"".join(system.arrived("log").values()).endswith(b"the last\n")
