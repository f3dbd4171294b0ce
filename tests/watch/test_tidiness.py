"""Only the owner's files go, emptied folders are removed, and lost lines are reported."""

import os
import time
from dataclasses import replace

import pytest

from tests.support.system import DAY, HOUR
from tests.support.watching import act

FAST = 10**7


def record(system, folder, path, age_s):
    (folder / path).parent.mkdir(parents=True, exist_ok=True)
    (folder / path).write_bytes(path.encode())
    os.utime(folder / path, (0, time.time() - age_s))
    act(system)


def folders_in(folder):
    return sorted(str(path.relative_to(folder)) for path in folder.rglob("*") if path.is_dir())


def test_what_a_pc_leaves_on_a_card_is_not_sent(system):
    folder = system.watch("in")
    system.start().set_rates(wlan0=FAST)
    litter = ("DCIM/Thumbs.db", "Desktop.ini", "$Recycle.Bin/S-1/a.jpg", "~$notes.docx", "._a.jpg")
    for path in (*litter, "System Volume Information/WPSettings.dat", "DCIM/a.jpg"):
        record(system, folder, path, 0)

    assert list(system.arrived()) == ["DCIM/a.jpg"]


@pytest.mark.parametrize("restarts", [False, True])
def test_emptied_folders_go_once_the_recorder_has_moved_on(system, restarts):
    folder = system.watch("in", delete_after=True)
    (folder / "2026-03-09/23/front").mkdir(parents=True)  # made ahead, and never used
    system.start().set_rates(wlan0=FAST)
    for number in range(6):
        for camera in ("front", "rear"):
            path = f"2026-03-0{1 + number // 3}/1{number % 3}/{camera}/clip.mp4"
            record(system, folder, path, DAY - number * HOUR)
        restarts and system.restart()

    assert len(system.arrived()) == 12
    assert folders_in(folder) == [
        *("2026-03-02", "2026-03-02/12", "2026-03-02/12/front", "2026-03-02/12/rear"),
        *("2026-03-09", "2026-03-09/23", "2026-03-09/23/front"),
    ]


@pytest.mark.parametrize(
    ("names", "age_s"),
    [(("front", "rear"), 90 * DAY), (("cam1", "cam2"), 90 * DAY), (("1200", "1210"), 600)],
)
def test_a_folder_that_its_writer_may_use_again_stays(system, names, age_s):
    folder = system.watch("in", delete_after=True)
    system.start().set_rates(wlan0=FAST)
    record(system, folder, f"{names[0]}/clip.mp4", age_s)
    record(system, folder, f"{names[1]}/clip.mp4", 0)

    assert (folders_in(folder), list(folder.rglob("*.mp4"))) == (list(names), [])


@pytest.mark.parametrize("kept", [True, False])
@pytest.mark.parametrize("by", ["rename", "truncation"])
def test_lines_that_rotation_drops_while_the_spool_is_full_count_as_lost(system, by, kept):
    system.config = replace(system.config, spool_max_bytes=1500)
    log = system.watch("in", in_parts=True) / "app.log"
    system.start()
    for letter in (b"a", b"b", b"c"):
        system.write(log, letter * 999 + b"\n", "ab")
        act(system)
    system.restart().rotate(log, by)
    kept or log.with_name("app.log.1").unlink()
    system.write(log, b"d\n", "ab")
    act(system)
    system.config = replace(system.config, spool_max_bytes=10**6)
    system.reload()
    system.set_rates(wlan0=FAST)
    act(system, 600)

    assert bytes(line[0] for line in b"".join(system.arrived().values()).split()) == (
        b"abcd" if kept else b"ad"
    )
    lost = system.problems().get("files-lost", "")
    assert (lost.startswith("1 file lost") and "app.log" in lost) if not kept else not lost


def test_a_later_generation_that_goes_while_the_spool_is_full_counts_as_lost(system):
    """logrotate drops a file that it could not compress, although it keeps older ones."""
    system.config = replace(system.config, spool_max_bytes=500)
    log = system.watch("in", in_parts=True) / "app.log"
    system.start()
    for letter in (b"a", b"b", b"c"):
        if log.exists():
            system.rotate(log, "rename")
        system.write(log, letter * 999 + b"\n")
        act(system)
    assert "files-lost" not in system.problems()
    log.with_name("app.log.1").unlink()
    act(system.restart())

    assert system.problems()["files-lost"].startswith("1 file lost")


def test_generations_that_come_and_go_while_opecd_is_stopped_count_as_lost(system):
    log = system.watch("in", in_parts=True) / "app.log"
    system.start().set_rates(wlan0=FAST)
    system.write(log, b"first\n")
    act(system)
    system.halt()
    for line in (b"second\n", b"third\n"):
        system.clock.elapsed_s += HOUR
        system.rotate(log, "rename")
        system.write(log, line)
    log.with_name("app.log.2").unlink()
    act(system.start())

    assert b"".join(system.arrived().values()) == b"first\nsecond\nthird\n"
    assert "app.log" in system.problems()["files-lost"]
