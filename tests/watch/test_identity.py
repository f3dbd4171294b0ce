"""A file is taken for a known one only on evidence, and what is known of it survives a rename."""

import os
import shutil
import subprocess
from dataclasses import replace

import pytest

from opecd.store.states import State
from opecd.watch.identity import Likeness, is_same_file
from tests.support.basics import content, program
from tests.support.system import DAY, HOUR
from tests.support.watching import act, at, carried

FAST = 10**7
MARCH_FIRST = 1_772_366_400  # 2026, at noon


def overwriting(system):
    webdav = replace(system.config.destinations["webdav"], overwrite=True)
    system.config = replace(system.config, destinations={"webdav": webdav})


@pytest.mark.parametrize(
    ("likeness", "is_same"),
    [
        (Likeness(0, b"", has_its_inode=True), False),
        (Likeness(0, b"", is_unchanged=True), False),
        (Likeness(9, b"time,lux\n", has_its_inode=True), False),
        (Likeness(44, b"RIFF\n\0\n\0", has_its_inode=True), False),
        (Likeness(13, b"time,lux\n1,2\n"), False),
        (Likeness(13, b"time,lux\n1,2\n", has_its_inode=True), True),
        (Likeness(9, b"time,lux\n", is_unchanged=True), True),
        (Likeness(5000, b"time,lux\n"), True),
    ],
)
def test_no_weak_sign_is_enough_alone(likeness, is_same):
    assert is_same_file(likeness) == is_same


@pytest.mark.parametrize("heading", [b"", b"station 7\ntime,value\n"])
@pytest.mark.parametrize("running", [True, False])
def test_logs_that_inherit_each_others_inodes_keep_their_own_lines(on_ext4, heading, running):
    system, folder = on_ext4, on_ext4.watch("logs", in_parts=True)
    written, inodes = {f"{letter}.log": b"" for letter in "abcdef"}, []
    rules = folder.parent / "rules"
    rules.write_text(f"{folder}/*.log {{\n rotate 5\n create\n compress\n}}\n")
    system.start().set_rates(wlan0=FAST)
    for turn in range(4):
        for name in written:
            lines = heading + (b"" if turn == 1 and heading else f"{name} {turn}\n".encode())
            (folder / name).write_bytes(lines)
            written[name] += lines
        inodes.append({name: (folder / name).stat().st_ino for name in written})
        act(system if system.engine else system.start())
        running or system.halt()
        rotate = [program("logrotate", "logrotate"), "-f", "-s", folder.parent / "status", rules]
        subprocess.run(rotate, check=True)
    act(system if system.engine else system.start(), HOUR)

    assert any(inodes[1][name] in set(inodes[0].values()) - {inodes[0][name]} for name in written)
    assert {name: b"".join(system.arrived(name).values()) for name in written} == written


@pytest.mark.parametrize("first", [b"", b"time,lux\n"])
def test_a_file_that_only_begins_like_an_earlier_one_goes_under_its_own_date(on_ext4, first):
    system = on_ext4
    overwriting(system)
    path = system.watch("in", destination="webdav", name="{date}/{path}") / "cam"
    system.start().set_rates(wlan0=FAST)
    versions = [first, *(first + content(9000, day) for day in range(3))]
    for day, data in enumerate(versions):
        path.write_bytes(data)
        os.utime(path, (0, MARCH_FIRST + day * DAY))
        act(system, HOUR)

    assert system.arrived() == {f"2026-03-0{n}/cam": data for n, data in enumerate(versions, 1)}


def test_each_days_picture_is_a_file_of_its_own(system):
    path = system.watch("in", name="{date}/{path}") / "cam.jpg"
    system.start()
    for day, (data, rate) in enumerate([(b"a fox", 0), (b"", FAST), (b"", FAST)]):
        path.write_bytes(data)
        os.utime(path, (0, MARCH_FIRST + day * DAY))
        act(system, 600)
        system.set_rates(wlan0=rate)
        act(system, HOUR)

    assert [upload.name for upload in system.uploads()] == [f"2026-03-0{n}/cam.jpg" for n in (2, 3)]
    assert "2026-03-01/cam.jpg" in system.problems()["files-lost"]


def test_a_file_that_has_grown_keeps_its_first_date(system):
    path = system.watch("in", destination="webdav", name="{date}/{path}") / "data.csv"
    system.start().set_rates(wlan0=FAST)
    for day in range(3):
        system.write(path, b"time,lux\n1,2\n", "ab")
        os.utime(path, (0, MARCH_FIRST + day * DAY))
        act(system, HOUR)

    assert {upload.name for upload in system.uploads()} == {"2026-03-01/data.csv"}


@pytest.mark.parametrize("keys", [{}, {"delete_after": True, "keep_for_s": 3 * HOUR}])
def test_a_version_that_is_put_back_after_it_was_overwritten_is_sent_again(system, keys):
    overwriting(system)
    path = system.watch("in", destination="webdav", **keys) / "settings"
    saved = path.parent.parent / "saved"
    system.start().set_rates(wlan0=FAST)
    system.write(path, b"version 1")
    shutil.copy2(path, saved)
    act(system, HOUR)
    system.write(path, b"version 2")
    act(system, HOUR)
    shutil.copy2(saved, path)
    act(system, 4 * HOUR)

    assert system.arrived() == {"settings": b"version 1"}
    assert path.exists() != bool(keys)


def test_a_kept_file_stays_once_another_has_taken_its_name(system):
    overwriting(system)
    folder = system.watch(
        "in", destination="webdav", name="{name}", delete_after=True, keep_for_s=3 * HOUR
    )
    system.start().set_rates(wlan0=FAST)
    for camera in ("front", "rear"):
        (folder / camera).mkdir()
        system.write(folder / camera / "1.jpg", camera.encode())
        act(system, HOUR)
    act(system, 3 * HOUR)

    assert system.arrived() == {"1.jpg": b"rear"}
    assert [path.read_bytes() for path in folder.rglob("*.jpg")] == [b"front"]
    assert len(system.uploads()) == 2


def test_a_renamed_file_goes_again_when_its_old_name_is_overwritten(system):
    overwriting(system)
    folder = system.watch("in", destination="webdav")
    system.start().set_rates(wlan0=FAST)
    system.write(folder / "today", b"Monday")
    act(system, HOUR)
    (folder / "today").rename(folder / "monday")
    act(system, HOUR)
    assert system.arrived() == {"today": b"Monday"}
    system.write(folder / "today", b"Tuesday")
    act(system, HOUR)

    assert system.arrived() == {"monday": b"Monday", "today": b"Tuesday"}


@pytest.mark.parametrize("what", ["folder", "files", "into a new folder"])
@pytest.mark.parametrize("running", [True, False])
@pytest.mark.parametrize("were", ["sent", "retained", "skip", "wifi-only"])
def test_a_rename_costs_no_byte(system, were, running, what):
    keys = {"sent": {}, "retained": {"delete_after": True, "keep_for_s": HOUR}}
    folder = system.watch("in", deadline_s=60, **keys.get(were, {"existing": were}))
    (folder / "2025").mkdir()
    for number in range(6):
        (folder / "2025" / f"{number}.jpg").write_bytes(content(200_000, number))
        os.utime(folder / "2025" / f"{number}.jpg", (0, MARCH_FIRST))
    system.start().set_rates(wlan0=FAST * (were in keys), wwan0=FAST)
    act(system, 600)
    system.set_rates(wlan0=0)
    running or system.halt()
    sizes = carried(system)
    if what == "folder":
        (folder / "2025").rename(folder / "archive")
    elif what == "into a new folder":
        (folder / "archive").mkdir()
        (folder / "2025" / "0.jpg").rename(folder / "archive" / "0.jpg")
        (folder / "2025").rename(folder / "archive" / "others")
    else:
        for path in list((folder / "2025").iterdir()):
            path.rename(folder / f"old-{path.name}")
    running or system.start()
    act(system, 1200)

    assert sum(sizes) == 0
    assert "files-lost" not in system.problems()
    system.set_rates(wlan0=FAST)
    act(system, HOUR)
    assert len(system.arrived()) == (0 if were == "skip" else 6)
    assert len(list(folder.rglob("*.jpg"))) == (0 if were == "retained" else 6)


def test_a_file_that_is_erased_while_a_folder_arrives_is_lost(system):
    folder = system.watch("in")
    system.write(folder / "clip", b"a fox")
    act(system.start())
    (folder / "archive").mkdir()
    (folder / "clip").unlink()
    act(system)

    assert "files-lost" in system.problems()


def test_a_recording_that_grows_after_its_rename_goes_under_the_new_name(system):
    folder = system.watch("in", destination="webdav")
    system.start().set_rates(wlan0=FAST)
    system.write(folder / "current", content(9000))
    act(system, HOUR)
    system.write(folder / "current", b"the end", "ab")
    (folder / "current").rename(folder / "final")
    act(system, HOUR)

    assert at(system, "webdav")["final"] == content(9000) + b"the end"


def test_a_copy_of_a_sent_file_is_a_file_of_its_own(system):
    folder = system.watch("in")
    system.write(folder / "a", content(9000))
    system.start().set_rates(wlan0=FAST)
    act(system)
    system.halt()
    shutil.copy2(folder / "a", folder / "b")
    act(system.start())

    assert [upload.name for upload in system.uploads(State.DONE)] == ["a", "b"]


def test_a_move_between_two_watches_is_no_loss(system):
    one, other = system.watch("one"), system.watch("other", prefix="urgent")
    system.start()
    system.write(one / "clip", b"a fox")
    act(system)
    (one / "clip").rename(other / "clip")
    act(system)
    system.set_rates(wlan0=FAST)
    act(system)

    assert (system.arrived(), system.problems()) == ({"urgent/clip": b"a fox"}, {})
