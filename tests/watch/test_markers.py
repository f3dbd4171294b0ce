"""`last`: a marker arrives after the rest of its folder, whatever happens."""

import errno
import os

import pytest

from opecd.client import changes
from opecd.model.failures import TemporaryFailure
from opecd.store.states import State
from opecd.watch import tracker
from tests.support.basics import content
from tests.support.system import HOUR
from tests.support.watching import act, at

MB = 10**6
WATCH = {"path": "in", "last": ["index", "done"], "deadline": "1m", "after": "delete"}


def record(system, folder, *paths):
    for path in paths:
        (folder / path).parent.mkdir(parents=True, exist_ok=True)
        system.write(folder / path, content(300_000 if "clip" in path else 10, path))


def order(system):
    return [name for _, name in system.network.files]


def why(system):
    (marker,) = system.uploads(State.HELD)
    return system.why_waiting(marker.id)


def test_a_failure_of_one_clip_holds_the_marker(system):
    folder, failures = system.configure(WATCH), [TemporaryFailure("503")] * 3

    def fail(line, job):
        if job.name == "a/clip1" and failures:
            raise failures.pop()

    system.network.before_reply = fail
    system.start().set_rates(wlan0=MB)
    record(
        system, folder, "a/done", "a/clip1", "a/clip2", "a/below/done", "a/below/clip", "a/index"
    )
    act(system, HOUR)

    assert not failures
    assert order(system)[-2:] == ["a/index", "a/done"]
    assert order(system).index("a/below/clip") < order(system).index("a/below/done")
    assert len(order(system)) == 6


@pytest.mark.parametrize(
    "watches",
    [
        [WATCH | {"cellular_max_size": "100kB"}],
        [{"path": "in", "include": ["clip"], "wifi_only": True}, WATCH],
    ],
    ids=["size", "another watch"],
)
def test_it_waits_with_a_reason_for_a_clip_that_needs_wifi_across_a_restart(system, watches):
    folder = system.configure(*watches)
    system.start().set_rates(wwan0=MB)
    record(system, folder, "a/done", "a/clip", "ab/done")
    act(system, 600)
    system.restart().run_for(600)
    assert order(system) == ["ab/done"]
    assert why(system) == f"waiting for the rest of its folder to arrive (last): {folder}/a/clip"
    assert (folder / "a/done").exists()

    system.set_rates(wlan0=MB)
    act(system)
    assert order(system) == ["ab/done", "a/clip", "a/done"]


@pytest.mark.parametrize("while_stopped", [False, True])
def test_a_file_that_comes_before_the_marker_has_gone_holds_it_again(system, while_stopped):
    folder = system.configure(WATCH)
    system.start()
    record(system, folder, "a/done")
    act(system, 600)
    assert system.uploads(State.QUEUED)
    if while_stopped:
        system.halt()
    with (folder / "a/clip").open("wb", buffering=0) as clip:
        clip.write(b"begun")
        if while_stopped:
            system.start()
        system.look()
        system.set_rates(wlan0=MB)
        act(system, 10)
        assert "a/clip" in why(system)
    act(system)

    assert order(system)[-1] == "a/done"


def test_each_destination_gets_it_when_that_one_has_the_rest(system):
    folder = system.configure(WATCH | {"to": ["webdav", "sftp"], "bundle": "20s"})
    finish = system.network.finish

    def refuse(line, job, destination, *rest):
        if destination.name == "sftp":
            raise TemporaryFailure("503")
        return finish(line, job, destination, *rest)

    system.network.finish = refuse
    system.start().set_rates(wlan0=MB)
    record(system, folder, "a/reading", "a/done")
    act(system, 300)
    assert [name[:6] for name in at(system, "webdav")] == ["bundle", "a/done"]

    system.network.finish = finish
    act(system, 2 * HOUR)
    assert [name[:6] for name in at(system, "sftp")] == ["bundle", "a/done"]


def test_it_does_not_wait_for_what_is_not_going_there(system):
    others = {"path": "in", "include": ["*.log"], "to": "sftp", "wifi_only": True}
    folder = system.configure(others, WATCH | {"cellular_max_size": "100kB", "exclude": ["*.raw"]})
    system.start().set_rates(wwan0=MB)
    record(system, folder, "done", "a.log", "a.raw", "clip")
    act(system, 600)
    assert not order(system)

    (clip,) = (upload for upload in system.uploads(State.QUEUED) if upload.name == "clip")
    changes.cancel(system.engine.store, [clip.id], discard=False)
    act(system)
    assert order(system) == ["done"]


def test_a_reload_makes_and_unmakes_markers(system):
    plain = WATCH | {"last": [], "cellular_max_size": "100kB"}
    folder = system.configure(plain)
    system.start()
    record(system, folder, "done", "clip")
    act(system)
    for watch, arrived in ((plain | {"last": "done"}, []), (plain, ["done"])):
        system.configure(watch)
        system.reload()
        system.set_rates(wwan0=MB)
        act(system, 600)
        assert order(system) == arrived


@pytest.mark.parametrize("meanwhile", ["nothing", "restart", "rename"])
def test_it_waits_for_a_segment_that_is_open_and_still_empty(system, meanwhile):
    """A recorder opens its next segment long before it flushes any of it."""
    folder = system.configure(WATCH)
    system.start().set_rates(wlan0=MB)
    record(system, folder, "a/take/clip1", "a/done")
    with (folder / "a/take/clip2").open("wb") as clip:
        act(system, 600)
        if meanwhile == "restart":
            system.restart()
        elif meanwhile == "rename":
            (folder / "a/take").rename(folder / "a/kept")
        act(system, 600)
        assert why(system).endswith("/clip2")
        clip.write(b"video")
    act(system)
    assert order(system)[-1] == "a/done"


def test_it_does_not_go_while_a_newer_version_of_it_settles(system):
    folder = system.configure(WATCH | {"cellular_max_size": "100kB", "settle": "20s"})
    system.start()
    record(system, folder, "clip", "index")
    act(system, 600)
    system.write(folder / "index", b"the end", "ab")
    system.set_rates(wlan0=MB)
    act(system, 10)
    assert order(system) == ["clip"]
    act(system)
    assert system.arrived()["index"].endswith(b"the end")


@pytest.mark.parametrize("trouble", ["missing", "unreadable"])
def test_it_waits_for_the_target_of_a_symlink(system, monkeypatch, trouble):
    folder, stat = system.configure(WATCH | {"symlinks": "follow"}), os.stat
    (folder / "clip").symlink_to(target := folder.parent / "target")
    record(system, folder, "done")

    def refuse(path, **options):
        if str(path) == str(folder / "clip") and options.get("follow_symlinks", True):
            raise PermissionError(errno.EACCES, "Permission denied")
        return stat(path, **options)

    with monkeypatch.context() as patch:
        if trouble == "unreadable":
            system.write(target, b"video")
            patch.setattr(os, "stat", refuse)
        system.start().set_rates(wlan0=MB)
        act(system, 120)
        assert why(system).endswith("/clip")
        assert ("watch-unreadable" in system.problems()) == (trouble == "unreadable")
    system.write(target, b"video")
    act(system, 120)
    assert order(system) == ["clip", "done"]
    assert not system.problems()


def test_it_does_not_wait_for_a_symlink_that_was_sent_before_its_target_went(system):
    folder = system.configure(WATCH | {"symlinks": "follow", "after": "keep"})
    system.write(target := folder.parent / "target", b"video")
    (folder / "clip").symlink_to(target)
    system.start().set_rates(wlan0=MB)
    act(system)
    target.unlink()
    act(system)
    record(system, folder, "done")
    act(system)
    assert order(system) == ["clip", "done"]


def test_it_waits_for_a_burst_that_is_left_for_a_rescan_beside_a_bad_name(system, monkeypatch):
    monkeypatch.setattr(tracker, "PENDING_MAX", 3)
    folder = system.configure(WATCH | {"prefix": "p" * 200, "deadline": "1h"})
    (folder / "a").mkdir()
    system.start().set_rates(wlan0=MB)
    record(system, folder, "/".join(["long" * 60] * 4))
    act(system)
    assert "watch-name" in system.problems()
    record(system, folder, "a/done", *(f"a/{number}" for number in range(12)))
    act(system, 600)
    assert len(order(system)) == 13
    assert order(system)[-1].endswith("a/done")


def test_a_bundle_is_no_marker_whatever_its_name(system):
    folder = system.configure(WATCH | {"last": ["*.tar.gz"], "bundle": "20s"})
    system.start().set_rates(wlan0=MB)
    record(system, folder, "reading", "all.tar.gz")
    act(system, 300)
    assert [name[:6] for name in order(system)] == ["bundle", "all.ta"]
