"""Files that will not hold still, on virtual time."""

import itertools
import os
from dataclasses import replace

import pytest

from opecd.store.events import EventKind
from opecd.store.states import State
from tests.support.basics import content
from tests.support.system import DAY, HOUR

MB = 10**6
FAST = 10 * MB


def row(number):
    return b"%9d\n" % number


def arrivals(system):
    """The time and the size of each, as a list that grows."""
    seen = []
    carry = system.network.on_carry
    times = {}

    def note(line, job, wire_bytes, time_s):
        carry(line, job, wire_bytes, time_s)
        times[job.token] = (system.clock.elapsed_s, job.size_bytes)
        seen[:] = times.values()

    system.network.on_carry = note
    return seen


@pytest.mark.parametrize("link", ["wlan0", "wwan0"])
@pytest.mark.parametrize(("pause_s", "held_open"), [(2, False), (2, True), (7, False), (7, True)])
def test_every_row_of_a_growing_table_arrives_by_its_deadline(system, link, pause_s, held_open):
    table, seen = system.watch("in", deadline_s=20) / "data.csv", arrivals(system)
    system.start().set_rates(**{link: FAST})
    with table.open("ab", buffering=0) as logger:
        if not held_open:
            logger.close()
        write = logger.write if held_open else lambda data: system.write(table, data, "ab")
        system.every(pause_s, 20, lambda number: write(row(number)))
        system.run_for(20 * pause_s + 20)

    for number in range(20):
        first_s = min(at_s for at_s, size in seen if size >= (number + 1) * len(row(0)))
        assert first_s <= number * pause_s + 20
    assert all(table.read_bytes().startswith(data) for data in system.arrived().values())


def test_the_deadline_runs_from_the_oldest_unsent_change_also_across_restarts(system):
    table = system.watch("in", deadline_s=HOUR) / "data.csv"
    system.start()
    began_s = system.engine.store.timeline.now_s()
    with table.open("ab", buffering=0) as logger:
        system.every(30, 300, lambda number: logger.write(row(number)))
        for _ in range(12):
            system.run_for(600)
            system.restart()

    (waiting,) = system.uploads(State.QUEUED)
    assert waiting.due_s == pytest.approx(began_s + HOUR, abs=1)
    assert waiting.size_bytes > 150 * len(row(0))


def test_versions_get_rarer_down_to_one_a_deadline_and_the_last_goes_promptly(system):
    table, seen = system.watch("in", deadline_s=1000) / "data.csv", arrivals(system)
    system.write(table, content(200_000))
    system.start().set_rates(wlan0=FAST)
    system.every(7, 400, lambda number: system.write(table, row(number), "ab"))
    system.run_for(100)
    assert "data.csv is still changing" in system.watcher.gathering()[0]
    system.run_for(399 * 7 - 100 + 15)

    gaps = [round(b[0] - a[0], -1) for a, b in itertools.pairwise(seen[:-1])]
    assert gaps == sorted(gaps)
    assert gaps[0] < 60
    assert 700 < gaps[-1] <= 1000
    assert seen[-1][1] == table.stat().st_size
    versions = system.uploads()
    assert [later.extends for later in versions[1:]] == [u.id for u in versions[:-1]]


@pytest.mark.parametrize("edit_at", [0, 20_000, 999_999], ids=["start", "unsampled", "end"])
def test_a_version_that_also_changes_old_bytes_does_not_extend(system, edit_at):
    table = system.watch("in") / "data"
    system.write(table, old := content(MB))
    system.start().set_rates(wlan0=FAST)
    system.run_for(60)
    system.write(
        table, new := old[:edit_at] + bytes([old[edit_at] ^ 1]) + old[edit_at + 1 :] + b"+"
    )
    system.look()
    system.run_for(60)

    assert [upload.extends for upload in system.uploads()] == [None, None]
    assert set(system.arrived().values()) == {old, new}


def test_rows_that_were_queued_arrive_even_if_their_table_then_starts_afresh(system):
    table = system.watch("in", deadline_s=60) / "data.csv"
    system.write(table, row(0))
    system.start().set_rates(wlan0=FAST)
    system.run_for(10)
    system.set_rates(wlan0=0)
    with table.open("ab", buffering=0) as logger:
        system.every(100, 1, lambda _: logger.write(row(1)))
        system.run_for(100)
    system.every(1, 1, lambda _: system.write(table, b"afresh"))
    system.run_for(100)
    system.set_rates(wlan0=FAST)
    system.run_for(10)

    assert {row(0) + row(1), b"afresh"} <= set(system.arrived().values())


def append(system, path):
    system.write(path, b"more", "ab")


def overwrite(system, path):
    system.write(path, content(3 * MB, "other"))


def erase(system, path):
    path.unlink()


def rename(system, path):
    path.rename(path.with_name(".elsewhere"))


@pytest.mark.parametrize("cut", [False, True], ids=["steady", "cut and restarted"])
@pytest.mark.parametrize("fate", [append, overwrite, erase, rename])
def test_a_send_that_has_begun_is_finished(system, fate, cut):
    path = system.watch("in") / "data"
    system.write(path, first := content(3 * MB))
    system.start().set_rates(wlan0=100_000)
    system.run_for(15)
    fate(system, path)
    system.look()
    system.run_for(5)
    if cut:
        system.set_rates(wlan0=0)
        system.run_for(30)
        system.restart().set_rates(wlan0=100_000)
    system.run_for(120)

    assert system.arrived()["data"] == first
    assert "files-lost" not in system.problems()
    assert system.engine.store.copies.size_bytes() == 0


@pytest.mark.parametrize("fate", [erase, rename])
def test_a_file_that_went_as_it_was_sent_does_not_wait_to_be_deleted(system, fate):
    path = system.watch("in", delete_after=True) / "data"
    system.write(path, content(3 * MB))
    system.start().set_rates(wlan0=100_000)
    system.run_for(15)
    fate(system, path)
    system.look()
    system.run_for(300)

    assert len(system.uploads()) == 1
    assert system.problems() == {}


def test_with_no_room_for_a_snapshot_an_overwritten_file_gives_no_mixture(system):
    system.config = replace(system.config, spool_max_bytes=MB)
    path = system.watch("in") / "data"
    system.write(path, content(3 * MB))
    system.start().set_rates(wlan0=100_000)
    system.run_for(18)
    assert system.engine.store.copies.size_bytes() == 0
    overwrite(system, path)
    system.look()
    system.run_for(120)

    assert system.arrived() == {"data": path.read_bytes()}


def test_a_file_that_is_rewritten_all_the_time_goes_as_versions_that_existed(system):
    path = system.watch("in", deadline_s=60) / "state.db"
    system.start().set_rates(wwan0=20_000)
    system.every(1, 200, lambda number: system.write(path, content(150_000, number)))
    system.run_for(300)

    assert 3 <= len(system.arrived()) <= 8
    assert set(system.arrived().values()) <= {content(150_000, number) for number in range(200)}
    assert path.read_bytes() in system.arrived().values()


@pytest.mark.parametrize("ending", [b"", b", and the end"])
def test_an_open_recording_is_sent_but_not_deleted_until_it_is_closed_and_whole(system, ending):
    path = system.watch("in", deadline_s=60, delete_after=True) / "clip.mp4"
    system.start().set_rates(wlan0=FAST)
    with path.open("wb", buffering=0) as recorder:
        recorder.write(b"the start")
        system.look()
        system.run_for(HOUR)
        assert system.arrived() == {"clip.mp4": b"the start"}
        assert path.exists()
        recorder.write(ending)
    system.look()
    system.run_for(10)

    assert [upload.size_bytes for upload in system.uploads()] == sorted({9, 9 + len(ending)})
    assert not path.exists()
    logged = (entry.event for entry in system.engine.store.log.entries())
    assert [e.message for e in logged if e.kind is EventKind.DELETED] == [f"deleted {path}"]


def test_a_recording_that_ends_well_before_its_deadline_goes_once(system):
    path = system.watch("in", deadline_s=DAY) / "clip.mp4"
    system.start().set_rates(wlan0=FAST)
    with path.open("wb", buffering=0) as recorder:
        system.every(3, 200, lambda number: recorder.write(row(number)))
        system.run_for(600)
    system.look()
    system.run_for(6)

    assert [upload.size_bytes for upload in system.uploads()] == [2000]


@pytest.mark.parametrize("reuses_names", [False, True])
def test_a_loop_recorder_that_outruns_the_link_gets_whole_clips_through(system, reuses_names):
    clips = system.watch("in", deadline_s=DAY)

    def record(number):
        if not reuses_names:
            (clips / f"clip{number - 4}.mp4").unlink(missing_ok=True)
        name = f"clip{number % 4 if reuses_names else number}.mp4"
        system.write(clips / name, content(2 * MB, number))

    system.start().set_rates(wlan0=500_000)
    system.every(2, 19, record)
    system.run_for(38)
    assert len(system.arrived()) >= 7
    system.run_for(60)

    assert set(system.arrived().values()) <= {content(2 * MB, number) for number in range(19)}
    assert system.problems()["files-lost"].startswith(f"{19 - len(system.arrived())} files lost")
    system.run_for(DAY + 60)
    assert system.problems() == {}


@pytest.mark.parametrize("reuses_names", [False, True])
def test_a_loop_that_is_shorter_than_the_settle_time_loses_only_its_start(system, reuses_names):
    clips = system.watch("in")

    def record(number):
        if not reuses_names:
            (clips / f"{number - 3}.ts").unlink(missing_ok=True)
        system.write(path := clips / f"{number % 3 if reuses_names else number}.ts", b"")
        system.look()
        system.write(path, content(1000, number))

    system.start().set_rates(wlan0=FAST)
    system.every(1, 20, record)
    system.run_for(30)

    assert len(system.arrived()) >= 18
    assert system.problems()["files-lost"].startswith(f"{20 - len(system.arrived())} file")


def test_while_files_are_being_lost_the_newest_go_first(system):
    clips = system.watch("in")
    system.start()
    system.every(10, 4, lambda number: system.write(clips / f"clip{number}", content(MB, number)))
    system.run_for(60)
    (clips / "clip0").unlink()
    system.look()
    system.set_rates(wlan0=100_000)
    system.run_for(15)

    assert list(system.arrived()) == ["clip3"]


def test_renaming_or_saving_again_is_no_loss(system):
    folder = system.watch("in")
    system.start()
    system.every(100, 3, lambda number: system.write(folder / "essay", content(99, number)))
    system.run_for(300)
    (folder / "essay").rename(folder / "final")
    system.look()
    system.set_rates(wlan0=FAST)
    system.run_for(30)

    assert system.arrived() == {"final": content(99, 2)}
    assert system.problems() == {}


@pytest.mark.parametrize("stays_inside", [True, False])
def test_a_subfolder_that_is_moved_leaves_no_upload_waiting(system, stays_inside):
    folder = system.watch("in")
    (folder / "a").mkdir()
    system.write(folder / "a/x.jpg", b"x")
    system.start().run_for(60)
    (folder / "a").rename((folder if stays_inside else folder.parent) / "b")
    system.look()
    system.set_rates(wlan0=FAST)
    system.run_for(600)

    assert system.uploads(State.MISSING) == []
    assert list(system.arrived()) == ["b/x.jpg"] * stays_inside
    assert ("files-lost" in system.problems()) != stays_inside


def test_a_file_erased_while_nobody_watched_is_a_loss_too(system):
    clips = system.watch("in")
    for name in "ab":
        system.write(clips / name, b"clip")
    system.start().run_for(10)
    system.halt()
    (clips / "a").unlink()

    assert system.start().problems()["files-lost"].startswith("1 file lost")


@pytest.mark.parametrize("name", ["clip.mp4", "table.csv"])
def test_times_that_are_an_hour_off_send_nothing_again_but_an_edit_does(system, name):
    path = system.watch("in") / name
    system.write(path, content(MB))
    system.start().set_rates(wlan0=FAST)
    system.run_for(30)
    system.halt()
    os.utime(path, ns=(0, path.stat().st_mtime_ns + 3600 * 10**9))
    system.start().run_for(30)
    assert len(system.uploads()) == 1

    with path.open("r+b") as file:
        file.seek(20_000)
        file.write(b"between two samples")
    os.utime(path, ns=(0, path.stat().st_mtime_ns + 3600 * 10**9))
    system.look()
    system.run_for(90)
    assert path.read_bytes() in system.arrived().values()


def test_a_loggers_usual_pauses_are_no_problem(system):
    table = system.watch("in", deadline_s=HOUR) / "data.csv"
    system.start()
    with table.open("ab", buffering=0) as logger:
        system.every(20, 10, lambda number: logger.write(row(number)))
        system.run_for(195)
        assert "still-open" not in system.problems()
        system.run_for(60)
        assert "still-open" in system.problems()
