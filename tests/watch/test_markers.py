"""`last`: a marker arrives after the rest of its folder, whatever happens."""

import pytest

from opecd.client import changes
from opecd.model.failures import TemporaryFailure
from opecd.store.states import State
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
