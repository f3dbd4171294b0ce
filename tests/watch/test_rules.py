"""Watches that share or nest folders, and the keys that a watch has of its own."""

import os
import time
from dataclasses import replace

import pytest

from opecd.config.naming import fill_in
from opecd.errors import InputError
from opecd.store.states import State
from tests.support.basics import content
from tests.support.system import DAY, HOUR
from tests.support.watching import act, at, unpacked

MB = 10**6
PICTURES = {"path": "in", "include": ["*.jpg"], "deadline": "1m"}
REST = {"path": "in", "wifi_only": True}


def put(system, folder, *paths):
    for path in paths:
        (folder / path).parent.mkdir(parents=True, exist_ok=True)
        system.write(folder / path, path.encode())


def test_the_first_watch_that_takes_a_file_owns_it_and_one_scan_serves_both(system, monkeypatch):
    folder, listed, listdir = (
        system.configure(PICTURES | {"existing": "send"}, REST),
        [],
        os.listdir,
    )
    put(system, folder, "a.JPG", "a.mp4", "day/b.jpg")
    monkeypatch.setattr(os, "listdir", lambda path: listed.append(str(path)) or listdir(path))
    system.start().set_rates(wwan0=MB)
    act(system, 120)
    assert list(system.arrived()) == ["a.JPG", "day/b.jpg"]
    assert listed.count(str(folder / "day")) == 1

    system.set_rates(wlan0=MB)
    act(system)
    assert list(system.arrived()) == ["a.JPG", "a.mp4", "day/b.jpg"]


def test_a_nested_watch_names_its_files_from_its_own_folder_and_leaves_the_rest(system):
    inner = {"path": "in/.locked", "include": ["*.mp4"], "prefix": "kept", "after": "delete"}
    folder = system.configure(inner, {"path": "in", "hidden": True, "to": "sftp"}).parent
    system.start().set_rates(wlan0=MB)
    put(system, folder, ".locked/a.mp4", ".locked/a.txt", "b.mp4")
    act(system)

    assert list(at(system, "webdav")) == ["kept/a.mp4"]
    assert sorted(at(system, "sftp")) == [".locked/a.txt", "b.mp4"]
    assert os.listdir(folder / ".locked") == ["a.txt"]


@pytest.mark.parametrize(("deleting", "left"), [("*.jpg", ["b.mp4"]), ("*.mp4", ["a.jpg"])])
def test_files_that_arrive_together_are_each_kept_or_deleted_by_their_own_watch(
    system, deleting, left
):
    folder = system.configure({"path": "in", "include": [deleting], "after": "delete"}, REST)
    put(system, folder, "a.jpg", "b.mp4")
    system.start().set_rates(wlan0=MB)
    act(system, 120)

    assert sorted(system.arrived()) == ["a.jpg", "b.mp4"]
    assert os.listdir(folder) == left


def test_a_nested_watch_is_reached_through_folders_that_the_outer_one_excludes(system):
    folder = system.configure({"path": "in", "exclude": ["raw"]}, {"path": "in/raw/best"})
    system.start().set_rates(wlan0=MB)
    put(system, folder, "raw/best/a", "raw/b", "c")
    act(system)
    assert list(system.arrived()) == ["a", "c"]

    (folder / "raw/best/a").unlink()
    (folder / "raw/best").rmdir()
    assert "raw/best is missing" in system.problems()["watch-missing"]


@pytest.mark.parametrize("restarts", [False, True])
def test_adding_and_removing_an_outer_watch_sends_nothing_twice(system, restarts):
    inner = {"path": "in/logs", "growing": "parts", "include": ["*.log"]}, {"path": "in/logs"}
    folder = system.configure(*inner).parent
    system.start().set_rates(wlan0=MB)
    for number, watches in enumerate([inner, (*inner, {"path": "in"}), inner]):
        system.configure(*watches)
        system.restart() if restarts else system.reload()
        put(system, folder, f"logs/{number}.txt")
        system.write(folder / "logs/app.log", b"%d\n" % number, "ab")
        act(system)

    assert b"".join(system.arrived("app.log").values()) == b"0\n1\n2\n"
    assert [u.name for u in system.uploads() if ".txt" in u.name] == ["0.txt", "1.txt", "2.txt"]
    assert not system.problems()


def test_a_rotated_file_stays_with_its_log_though_a_later_watch_takes_everything(system):
    logs = {"path": "in", "include": ["*.log"], "growing": "parts"}
    log = system.configure(logs, {"path": "in"}) / "app.log"
    system.start().set_rates(wlan0=MB)
    system.write(log, b"one\n")
    system.rotate(log, "rename", compress=True)
    system.write(log, b"two\n")
    act(system)

    assert b"".join(system.arrived().values()) == b"one\ntwo\n"


def test_each_watch_bundles_and_keeps_its_own_files(system):
    deleting = {"path": "in", "after": "delete"}
    folder = system.configure(
        deleting | {"include": ["*.csv"], "bundle": "10s", "keep_for": "1d"},
        deleting | {"include": ["*.json"], "bundle": "10s", "to": "sftp", "prefix": "json"},
    )
    system.start().set_rates(wlan0=MB)
    put(system, folder, "a.csv", "b.json")
    act(system)

    for destination, name in (("webdav", "a.csv"), ("sftp", "b.json")):
        (bundle,) = at(system, destination).values()
        assert unpacked(bundle) == [(name, name.encode())]
    assert os.listdir(folder) == ["a.csv"]
    system.clock.suspend(DAY)
    act(system)
    assert os.listdir(folder) == []


def test_a_watch_that_joins_a_folder_later_has_old_files_of_its_own(system):
    folder = system.limit(cap_bytes=MB).configure(PICTURES)
    system.write(folder / "old.mp4", content(600_000))
    system.start().set_rates(wwan0=MB)
    put(system, folder, "a.jpg")
    act(system, 120)
    system.configure(PICTURES, {"path": "in", "deadline": "1m"})
    system.reload()
    act(system, 120)

    assert list(system.arrived()) == ["a.jpg"]
    assert "1 old file" in system.problems()["old-files-wait"]


def test_a_queued_file_follows_its_new_owner(system):
    folder = system.configure(REST)
    system.start().set_rates(wwan0=MB)
    put(system, folder, "a.jpg", "a.mp4")
    act(system)
    system.configure(PICTURES | {"prefix": "previews"}, REST)
    system.reload()
    act(system, 120)

    assert list(system.arrived()) == ["previews/a.jpg"]


@pytest.mark.parametrize(
    ("earlier", "later", "is_refused"),
    [
        ({}, {}, True),
        ({}, {"include": ["*.jpg"]}, True),
        ({}, {"path": "in/sub"}, True),
        ({"include": ["*.JPG", "*.png"]}, {"include": ["a/cam[12]*.jpg", "*.png"]}, True),
        ({"exclude": ["*.tmp"]}, {"exclude": ["*.tmp", "x"]}, True),
        ({"include": ["x"]}, {"include": ["*.jpg"], "exclude": ["*"]}, True),
        ({"include": ["*.jpg"]}, {}, False),
        ({"include": ["*.jpg"]}, {"include": ["*.jpg", "*.png"]}, False),
        ({"include": ["?.jpg"]}, {"include": ["*.jpg"]}, False),
        ({"include": ["a/*"]}, {"path": "in/b", "include": ["a/*"]}, False),
        ({"exclude": ["*.mp4"]}, {}, False),
        ({}, {"hidden": True}, False),
        ({}, {"path": "in/.cache"}, False),
        ({"path": "in/sub"}, {}, False),
    ],
)
def test_a_watch_that_could_never_own_a_file_is_refused(system, earlier, later, is_refused):
    watches = [{"path": "in"} | keys for keys in (earlier, later)]
    if is_refused:
        with pytest.raises(InputError, match=r"watch\[2\].*own"):
            system.configure(*watches)
    else:
        system.configure(*watches)
        assert len(system.config.trees) == 1


@pytest.mark.parametrize("destination_overwrites", [False, True])
def test_a_watch_has_its_own_say_on_names_that_are_taken(system, destination_overwrites):
    webdav = replace(system.config.destinations["webdav"], overwrite=destination_overwrites)
    system.config = replace(system.config, destinations={"webdav": webdav})
    folder = system.configure(
        PICTURES | {"if_exists": "overwrite"}, {"path": "in", "if_exists": "rename"}
    )
    system.start().set_rates(wlan0=MB)
    for version in (b"first", b"later"):
        for name in ("latest.jpg", "note.txt"):
            system.write(folder / name, version)
        act(system, 2 * HOUR)

    assert system.arrived("latest") == {"latest.jpg": b"later"}
    assert sorted(system.arrived("note").values()) == [b"first", b"later"]


def test_dates_in_names_can_be_local(monkeypatch):
    nine_in_sydney_wall_s = 1_767_218_400
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "AEST-10AEDT,M10.1.0,M4.1.0/3")
        time.tzset()
        names = [fill_in("{date}/{time}", "a", nine_in_sydney_wall_s, local) for local in (0, 1)]
    time.tzset()

    assert names == ["2025-12-31/220000", "2026-01-01/090000"]


def test_symlinks_are_skipped_and_counted(system):
    folder = system.configure({"path": "in", "exclude": ["latest"]})
    put(system, folder.parent, "elsewhere/clip")
    (folder / "a").symlink_to("../elsewhere/clip")
    system.start().set_rates(wlan0=MB)
    for name in ("b", "latest"):
        (folder / name).symlink_to("../elsewhere/clip")
    act(system)
    assert not system.arrived()
    assert system.problems()["symlinks-skipped"].startswith("2 symlinks skipped")

    for name in "ab":
        (folder / name).unlink()
    act(system)
    assert not system.problems()


def test_a_followed_symlink_is_sent_and_only_the_link_is_deleted(system):
    folder = system.configure({"path": "in", "symlinks": "follow", "after": "delete"})
    put(system, folder.parent, "elsewhere/clip")
    (folder / "before").symlink_to("../elsewhere/clip")
    system.start().set_rates(wlan0=MB)
    (folder / "after").symlink_to(folder.parent / "elsewhere/clip")
    put(system, folder, "plain")
    act(system)

    clip = b"elsewhere/clip"
    assert system.arrived() == {"after": clip, "before": clip, "plain": b"plain"}
    assert os.listdir(folder) == []
    assert (folder.parent / "elsewhere/clip").read_bytes() == clip


def test_no_symlink_leads_to_our_own_files(system):
    folder = system.configure({"path": "in", "symlinks": "follow", "after": "delete"})
    root = folder.parent
    put(system, root, "c.toml", "harmless")
    system.config = replace(system.config, path=root / "c.toml")
    os.link(root / "c.toml", root / "second name")
    os.mkfifo(root / "fifo")
    (root / "way in").symlink_to("state")
    targets = ["c.toml", "second name", "way in/queue.db", "/proc/self/environ", "fifo", "state"]
    for number, target in enumerate([*targets, "harmless"]):
        (folder / str(number)).symlink_to(root / target)
    system.start()
    act(system)
    assert len(system.uploads(State.QUEUED)) == 1
    assert system.problems()["symlinks-skipped"].startswith("6 symlinks")

    (folder / "6").unlink()
    (folder / "6").symlink_to(root / "c.toml")
    system.set_rates(wlan0=MB)
    act(system)
    assert not system.arrived()


def test_a_file_that_two_nested_watches_had_queued_goes_once(system):
    """Before watches could share a tree, each of them had a record of it."""
    inner, outer = system.watch("in", destination="webdav") / "sub", system.config.watches[0]
    inner.mkdir()
    system.config = replace(system.config, watches=(outer, replace(outer, path=inner, prefix="p")))
    system.start().write(inner / "clip", b"video")
    act(system)
    assert len(system.uploads(State.QUEUED)) == 2

    system.configure({"path": "in/sub", "prefix": "p"}, {"path": "in"})
    system.restart().set_rates(wlan0=10**6)
    act(system)
    assert [upload.name for upload in system.uploads()] == ["p/clip"]


def test_a_file_that_was_erased_while_an_outer_watch_was_added_is_not_waited_for(system):
    inner = {"path": "in/sub", "last": ["done"]}
    folder = system.configure(inner)
    system.start()
    for name in ("clip", "done"):
        system.write(folder / name, name.encode())
    act(system)
    system.halt()
    (folder / "clip").unlink()
    system.configure(inner, {"path": "in"})
    system.start().set_rates(wlan0=10**6)
    act(system)
    assert list(system.arrived()) == ["done"]
    assert "files-lost" in system.problems()
