"""A watched file's life: nothing is deleted without proof, and nothing is sent twice or not at all."""

import errno
import math
import mmap
import os
import shutil
import subprocess
from dataclasses import replace
from unittest.mock import Mock

import pytest

from opecd import files
from opecd.client import changes
from opecd.config.load import load_config
from opecd.errors import InputError
from opecd.store.database import Database, StoreUnwritable
from opecd.store.states import State
from tests.support.basics import content
from tests.support.system import DAY, HOUR
from tests.support.watching import act, at, carried, unpacked

MB, FAST = 10**6, 10**7
BOTH = {"also_to": ("webdav",)}


@pytest.fixture
def not_the_owner(monkeypatch):
    monkeypatch.setattr(files, "open_for_writing", lambda descriptor: None)


@pytest.mark.parametrize("owner", [True, False])
def test_a_log_that_is_opened_again_stays_and_all_its_rows_arrive(system, request, owner):
    owner or request.getfixturevalue("not_the_owner")
    log = system.watch("in", delete_after=True) / "data.csv"
    system.start().set_rates(wlan0=FAST)
    system.write(log, b"first\n")
    with log.open("ab", buffering=0) as logger:
        act(system, HOUR)
        assert log.exists()
        assert "data.csv" in system.problems()["deleting-later"]
        logger.write(b"second\n")
    act(system, 60 if owner else DAY + 120)

    assert b"first\nsecond\n" in system.arrived().values()
    assert not log.exists()
    assert system.problems() == {}


@pytest.mark.parametrize("exits", ["while opecd runs", "while it is stopped"])
def test_the_last_writes_to_a_mapped_file_are_sent(system, exits):
    path = system.watch("in", deadline_s=60, delete_after=True) / "table"
    system.write(path, content(MB))
    with path.open("r+b") as file:
        mapped = mmap.mmap(file.fileno(), 0)
    mapped[20_000:20_005] = b"first"
    system.start().set_rates(wlan0=FAST)
    system.run_for(120)
    assert len(system.arrived()) == 1
    exits == "while opecd runs" or system.halt()
    mapped[20_000:20_005] = b"later"
    last = mapped[:]
    mapped.close()
    act(system if system.engine else system.start(), 120)

    assert last in system.arrived().values()
    assert not path.exists()


@pytest.mark.parametrize("settle_is_set", [True, False])
def test_an_erased_picture_does_not_get_later_ones_deleted_in_halves(system, settle_is_set):
    folder = system.watch("in", settle_s=20, settle_is_set=settle_is_set, delete_after=True)
    system.start().set_rates(wlan0=FAST)
    system.every(1, 2, lambda number: system.write(folder / f"IMG_{number}.jpg", b"picture"))
    system.run_for(5)
    (folder / "IMG_1.jpg").unlink()
    act(system, 1)
    system.every(8, 2, lambda half: system.write(folder / "IMG_2.jpg", b"half %d" % half, "ab"))
    system.run_for(100)

    assert b"half 0half 1" in system.arrived().values()
    assert len(system.arrived("IMG_2")) == (1 if settle_is_set else 2)


def test_two_watches_of_one_folder_are_refused_with_advice(folder):
    (folder / "in").mkdir()
    (folder / "link").symlink_to("in")
    (folder / "opecd.toml").write_text(
        'state_dir = "state"\n[destination.a]\nurl = "tus+http://127.0.0.1/"\n'
        '[[watch]]\npath = "in"\nafter = "delete"\n[[watch]]\npath = "link"\n'
    )

    with pytest.raises(InputError, match=r"to = \["):
        load_config(folder / "opecd.toml")


def test_a_link_that_appears_later_stops_the_deleting(system):
    folder = system.watch("in", delete_after=True)
    (other := system.watch("other", destination="sftp", wifi_only=True)).rmdir()
    other.symlink_to(folder)
    system.write(folder / "clip", b"clip")
    system.start().set_rates(wwan0=FAST)
    system.run_for(2 * HOUR)

    assert list(at(system, "tus")) == ["clip"]
    assert "has it too" in system.problems()["cannot-delete"]


@pytest.mark.parametrize("how", ["reload", "restart"])
@pytest.mark.parametrize(
    ("keys", "arrives"),
    [
        ({}, [("tus", "clip")]),
        ({"wifi_only": True}, []),
        ({"cellular_max_bytes": 1000}, []),
        ({"deadline_s": math.inf, "existing": "wifi-only"}, []),
        ({"existing": "skip"}, []),
        ({"exclude": ("clip",)}, []),
        ({"destination": "webdav"}, [("webdav", "clip")]),
        (BOTH, [("tus", "clip"), ("webdav", "clip")]),
        ({"prefix": "cam"}, [("tus", "cam/clip")]),
    ],
)
def test_queued_files_follow_their_watch(system, how, keys, arrives):
    system.write(system.watch("in") / "clip", content(10_000))
    system.start().run_for(60)
    system.watch("in", **keys)
    getattr(system, how)()
    system.set_rates(wwan0=FAST)
    system.run_for(2 * HOUR)

    assert sorted(system.network.files) == arrives
    assert "files-lost" not in system.problems()


def test_a_new_deadline_runs_from_the_files_own_start_and_priority_follows(system):
    system.write(system.watch("in", deadline_s=DAY) / "clip", b"clip")
    system.start().run_for(600)
    (before,) = system.uploads(State.QUEUED)
    system.watch("in", deadline_s=HOUR, priority=3, newest_first=True)
    system.reload()
    system.run_for(1)

    (after,) = system.uploads(State.QUEUED)
    assert after.due_s == pytest.approx(before.due_s - DAY + HOUR)
    assert (after.terms.priority, after.terms.newest_first) == (3, True)


@pytest.mark.parametrize("disk_is_full", [False, True])
def test_wifi_only_also_stops_an_upload_that_is_under_way(system, monkeypatch, disk_is_full):
    system.write(system.watch("in", deadline_s=1) / "clip", content(5 * MB))
    system.start().set_rates(wwan0=100_000)
    system.run_for(20)
    system.watch("in", deadline_s=1, wifi_only=True)
    with monkeypatch.context() as patch:
        if disk_is_full:
            patch.setattr(Database, "commit", Mock(side_effect=StoreUnwritable("disk is full")))
        system.reload()
    sizes = carried(system)
    system.run_for(HOUR)

    assert sum(sizes) == 0
    assert system.uploads(State.QUEUED)[0].sent_bytes > 0


def test_a_sent_file_stays_once_its_watch_no_longer_deletes(system):
    path = system.watch("in", delete_after=True, keep_for_s=600) / "clip"
    system.write(path, b"clip")
    system.start().set_rates(wlan0=FAST)
    system.run_for(60)
    system.watch("in")
    system.reload()
    system.run_for(HOUR)

    assert path.exists()
    assert len(system.uploads()) == 1


HARMLESS = {
    "chmod": lambda path: path.chmod(0o600),
    "touch": lambda path: os.utime(path),
    "link": lambda path: os.link(path, path.parent.parent / "link"),
    "opened for writing": lambda path: path.open("ab").close(),
    "rename": lambda path: path.rename(path.with_name("renamed.mp4")),
    "replaced by a copy": lambda path: shutil.copy(path, path.parent.parent / "copy").replace(path),
}


@pytest.mark.parametrize("cut", [False, True], ids=["steady", "cut and restarted"])
@pytest.mark.parametrize("change", HARMLESS)
def test_what_leaves_the_content_alone_costs_no_byte(system, change, cut):
    system.config = replace(system.config, spool_max_bytes=MB)  # so that no copy can help
    folder, sizes = system.watch("in", delete_after=True), carried(system)
    system.write(folder / "clip.mp4", content(3 * MB))
    system.start().set_rates(wlan0=100_000)
    system.run_for(15)
    HARMLESS[change](folder / "clip.mp4")
    act(system, 2)
    if cut:
        system.restart()
    system.run_for(300)

    assert system.arrived() == {"clip.mp4": content(3 * MB)}
    assert sum(sizes) < 3.4 * MB
    assert not list(folder.iterdir())


@pytest.mark.parametrize("sent", [True, False])
@pytest.mark.slow
def test_a_card_that_is_out_is_only_away(system, sent):
    (slot := system.watch("in", delete_after=True, keep_for_s=DAY)).rmdir()
    for card in "AB":
        (slot.parent / card).mkdir()
        system.write(slot.parent / card / "FILE0001.MP4", content(300_000, card))
    slot.symlink_to("A")
    system.start().set_rates(wlan0=FAST * sent)
    for card in "BAB":
        system.run_for(600)
        slot.unlink()
        slot.symlink_to(card)
        system.watcher.mounts_changed([slot])
        system.look()
    system.set_rates(wlan0=FAST)
    system.run_for(2 * DAY)
    assert not list(slot.iterdir())
    slot.unlink()
    slot.symlink_to("A")
    system.restart().run_for(2 * DAY)

    assert sorted(system.arrived().values()) == sorted(content(300_000, card) for card in "AB")
    assert not list(slot.iterdir())
    assert system.problems() == {}


@pytest.fixture
def bad_block(monkeypatch):
    """The inodes in this set cannot be read past 2.4 MB."""
    inodes, pread = set(), os.pread

    def failing(descriptor, length, offset):
        if offset <= 2_400_000 < offset + length and os.fstat(descriptor).st_ino in inodes:
            raise OSError(errno.EIO, os.strerror(errno.EIO))
        return pread(descriptor, length, offset)

    monkeypatch.setattr(os, "pread", failing)
    return inodes


@pytest.mark.parametrize("queued", [True, False], ids=["after it was queued", "from the start"])
def test_a_read_error_holds_only_that_file_and_is_named(system, bad_block, queued):
    system.config = replace(system.config, spool_max_bytes=MB)
    folder, sizes = system.limit(cap_bytes=20 * MB).watch("in", 60, "webdav"), carried(system)
    system.write(folder / "bad.mp4", content(3 * MB))
    queued and system.start().run_for(30)
    bad_block.add((folder / "bad.mp4").stat().st_ino)
    queued or system.start()
    system.set_rates(wwan0=MB)
    system.every(HOUR, 5, lambda n: system.write(folder / f"good{n}.mp4", content(MB, n)))
    system.run_for(5 * HOUR)

    assert len(system.arrived("good")) == 5
    assert sum(sizes) < 9 * MB
    (problem,) = system.problems().values()
    assert "bad.mp4" in problem
    assert "Input/output error" in problem
    bad_block.clear()
    system.run_for(2 * HOUR)
    assert system.arrived("bad") == {"bad.mp4": content(3 * MB)}
    assert system.problems() == {}


@pytest.mark.parametrize(("link", "least", "most"), [("wlan0", 100, 100), ("wwan0", 1, 8)])
def test_a_replaced_picture_keeps_up_only_on_a_free_link(system, link, least, most):
    overwriting = replace(system.config.destinations["webdav"], overwrite=True)
    system.config = replace(system.config, destinations={"webdav": overwriting})
    picture = system.watch("in", 600, "webdav", settle_s=1) / "latest.jpg"
    system.start().set_rates(**{link: FAST})
    system.every(4, 100, lambda number: system.write(picture, content(200_000, number)))
    system.run_for(1200)

    assert least <= len(system.uploads()) <= most
    assert picture.read_bytes() in system.arrived().values()


def test_a_name_that_is_used_again_after_a_deletion_is_a_new_file(system):
    path = system.watch("in", settle_s=1, delete_after=True) / "shot.jpg"
    system.start().set_rates(wlan0=FAST)
    for number in range(5):
        system.write(path, content(1000, number))
        act(system, 3)
        assert len(system.arrived()) == number + 1
        system.run_for(6)


def test_a_log_whose_name_is_a_symlink_to_dated_files_arrives_whole(system):
    folder = system.watch("in", in_parts=True)
    system.start().set_rates(wlan0=FAST)
    for line in range(6):
        dated = folder / f"app.log.2026011{5 + line // 3}"
        (folder / "app.log").unlink(missing_ok=True)
        (folder / "app.log").symlink_to(dated.name)
        system.write(dated, b"line %d\n" % line, "ab")
        act(system)
    system.run_for(HOUR)

    assert b"".join(system.arrived().values()) == b"".join(b"line %d\n" % n for n in range(6))


@pytest.mark.parametrize("when", ["running", "stopped"])
@pytest.mark.parametrize("rotated", ["app.log.1", "app.log-20260115"])
def test_a_late_line_in_a_rotated_log_goes_once(system, rotated, when):
    folder = system.watch("in", in_parts=True)
    system.start().set_rates(wlan0=FAST)
    system.write(folder / "app.log", b"old\n")
    act(system)
    (folder / "app.log").rename(folder / rotated)
    system.write(folder / "app.log", b"new\n")
    act(system)
    when == "running" or system.halt()
    system.write(folder / rotated, b"late\n", "ab")
    act(system if system.engine else system.start())
    system.write(folder / "app.log", b"newer\n", "ab")
    system.restart().run_for(HOUR)

    assert b"".join(system.arrived().values()) == b"old\nnew\nlate\nnewer\n"


@pytest.mark.parametrize(("ends_by", "arrive"), [("stop", 6), ("halt", 1)])
def test_a_stop_closes_the_bundle_and_a_kill_reports_what_it_cost(system, ends_by, arrive):
    folder = system.watch("in", bundle_s=600, delete_after=True)
    system.start().set_rates(wlan0=FAST)
    system.every(10, 6, lambda number: system.write(folder / f"reading{number}", b"%d" % number))
    system.run_for(100)
    for number in range(5):
        (folder / f"reading{number}").unlink()
    act(system, 1)
    getattr(system, ends_by)()
    system.start().run_for(HOUR)

    assert sum(len(unpacked(archive)) for archive in system.arrived().values()) == arrive
    assert [text[:12] for text in system.problems().values()] == ["5 files lost"] * (arrive < 6)


def test_a_file_that_is_renamed_between_wakes_is_no_loss(system):
    folder = system.watch("in")
    system.write(folder / "clip", b"clip")
    system.start().run_for(10)
    system.halt()
    (folder / "clip").rename(folder / "best clip")
    system.start().set_rates(wlan0=FAST)
    system.run_for(60)

    assert (list(system.arrived()), system.problems()) == (["best clip"], {})


def test_a_subfolder_that_is_removed_between_wakes_is_lost_once(system):
    (day := system.watch("in") / "monday").mkdir()
    system.write(day / "clip", b"clip")
    system.start().run_for(10)
    system.halt()
    shutil.rmtree(day)
    for _ in range(3):
        system.restart().run_for(10)

    assert system.problems()["files-lost"].startswith("1 file lost")
    assert system.uploads(State.MISSING) == []


def test_a_long_name_that_is_not_text_can_be_unpacked_from_its_bundle(system, tmp_path):
    folder = system.watch("in", bundle_s=10)
    for ending in "ab":
        system.write(folder / ("\udce9" * 200 + ending), ending.encode())
    system.start().set_rates(wlan0=FAST)
    system.run_for(60)
    (archive,) = system.arrived().values()
    subprocess.run(["tar", "-C", tmp_path, "-xz"], input=archive, check=True)

    assert sorted(path.read_bytes() for path in tmp_path.iterdir()) == [b"a", b"b"]


@pytest.mark.parametrize("keys", [{}, {"bundle_s": 10}], ids=["alone", "bundled"])
def test_a_file_goes_only_when_every_destination_has_it(system, keys):
    path = system.watch("in", delete_after=True, **BOTH, **keys) / "clip"
    system.write(path, content(1000))
    system.start().run_for(30)
    _, second = system.uploads(State.QUEUED)
    changes.cancel(system.engine.store, [second.id], discard=False)
    system.set_rates(wlan0=FAST)
    system.run_for(HOUR)
    assert (len(at(system, "tus")), at(system, "webdav"), path.exists()) == (1, {}, True)
    changes.retry(system.engine.store, system.config, [second.id], None)
    system.run_for(HOUR)

    assert at(system, "tus") == at(system, "webdav")
    assert not path.exists()


def test_a_file_erased_on_its_way_to_one_destination_still_reaches_the_other(system):
    system.config = replace(system.config, parallel=1)
    path = system.watch("in", **BOTH) / "clip"
    system.write(path, content(3 * MB))
    system.start().set_rates(wlan0=100_000)
    system.run_for(15)
    path.unlink()
    act(system, 300)

    assert at(system, "tus") == at(system, "webdav") == {"clip": content(3 * MB)}
    assert system.engine.store.copies.size_bytes() == 0


@pytest.mark.parametrize(
    ("aside", "new", "arrives"),
    [
        (b"first", None, [b"first"]),
        (b"first", b"second", [b"first", b"second"]),
        (b"late write", b"second", [b"first", b"late write", b"second"]),
    ],
)
def test_a_kill_in_the_middle_of_a_deletion_leaves_no_hidden_file(system, aside, new, arrives):
    folder = system.watch("in", delete_after=True, keep_for_s=HOUR)
    system.write(folder / "data.csv", b"first")
    system.start().set_rates(wlan0=FAST)
    system.run_for(60)
    (sent,) = system.uploads()
    system.halt()
    (folder / "data.csv").rename(folder / f".opecd-{sent.source.token}.sent").write_bytes(aside)
    if new:
        system.write(folder / "data.csv", new)
    system.start().every(60, 3, lambda _: None)
    system.run_for(3 * HOUR)

    assert not list(folder.iterdir())
    assert sorted(system.arrived().values()) == arrives
