"""Watched folders, with the real daemon, inotify and mounts."""

import os
import shutil
import signal
import time
from pathlib import Path

import pytest

from tests.support.basics import content, need_root
from tests.support.lab import NOBODY, as_user, run
from tests.support.proxies import TcpProxy
from tests.support.servers import ONE_OF_EACH, SECRET

each_transport = pytest.mark.parametrize("server", ONE_OF_EACH, indirect=True)
MIB = 2**20


@pytest.fixture
def clips(opecd):
    return opecd.folder / "in"


def watching(opecd, server, port=None, **keys):
    watch = {"path": opecd.folder / "in", "settle": "0.2s"} | keys
    return opecd.configure(server.settings(port=port), watch=[watch])


def names(server):
    return [name for name, _ in server.stored()]


def after_a_marker(opecd, server, name):
    """Files are taken in order, so once a later one has arrived, an earlier one is not coming."""
    opecd.file(name, b"marker")
    opecd.until(lambda: name in names(server))
    opecd.drains()


def test_only_wanted_files_go_under_their_relative_paths(opecd, server, clips):
    (opecd.folder / "secret").write_text("outside")
    (clips / "link.mp4").symlink_to(opecd.folder / "secret")
    (clips / "up").symlink_to(opecd.folder)
    os.mkfifo(clips / "pipe.mp4")
    for name in (
        "before.MP4",
        "a/b/old.mp4",
        ".hidden.mp4",
        "x.mp4.part",
        "notes.txt",
        "cache/c.mp4",
    ):
        opecd.file(name, 10)
    watching(opecd, server, include=["*.mp4", "*.part"], exclude="cache", prefix="cam1").start()
    opecd.file("new/deep/later.mp4", 10)

    expected = ["cam1/a/b/old.mp4", "cam1/before.MP4", "cam1/new/deep/later.mp4"]
    opecd.until(lambda: len(server.stored()) >= 3)
    assert (
        names(server)
        == [row["name"] for row in sorted(opecd.queue(), key=lambda r: r["name"])]
        == expected
    )
    assert opecd.spool() == []


def test_a_folder_sets_the_terms_of_its_files(opecd, server):
    opecd.configure(link=[{"match": "lo", "kind": "cellular"}]).file("clip", 10)
    watching(opecd, server, deadline="never", priority=3, wifi_only=True).start()
    (row,) = opecd.until(opecd.queue)

    assert (row["due_at"], row["priority"], row["wifi_only"]) == (None, 3, True)


@each_transport
@pytest.mark.parametrize(
    "opened", [pytest.param("before the start", marks=pytest.mark.slow), "after the start"]
)
def test_a_file_held_open_is_not_taken_however_long_its_writer_pauses(opecd, server, clips, opened):
    watching(opecd, server, after="delete")
    if opened == "after the start":
        opecd.start()
    with (clips / "recording").open("wb", buffering=0) as recorder:
        recorder.write(b"first half")
        if not opecd.daemon:
            opecd.start()
        opecd.until(lambda: "recording" in opecd.problems().get("still-open", ""))
        after_a_marker(opecd, server, "z")
        recorder.write(b", second half")
    opecd.until(lambda: not (clips / "recording").exists())

    assert server.stored() == [("recording", b"first half, second half"), ("z", b"marker")]


def test_another_users_open_file_is_not_taken_either(opecd, server, clips):
    """The kernel tells only a file's owner whether it is open, so here events have to."""
    need_root()
    opecd.state.mkdir()
    os.chown(opecd.state, NOBODY, NOBODY)
    clips.chmod(0o777)
    opecd.prefix = as_user()
    watching(opecd, server, after="delete").start()
    after_a_marker(opecd, server, "y")
    with (clips / "recording.tmp").open("wb", buffering=0) as recorder:
        recorder.write(b"first half")
        (clips / "recording.tmp").rename(clips / "recording")
        after_a_marker(opecd, server, "z")
        assert "recording" not in names(server)
        recorder.write(b", second half")
    opecd.until(lambda: ("recording", b"first half, second half") in server.stored())

    assert "CAP_LEASE" in opecd.until(lambda: opecd.problems().get("cannot-delete"))
    assert (clips / "recording").exists()


@each_transport
@pytest.mark.parametrize("after", ["keep", "delete"])
def test_both_recordings_of_a_reused_name_survive(opecd, server, after):
    watching(opecd, server, after=after).start()
    recordings = [content(200_000, take) for take in range(2)]
    for number, recording in enumerate(recordings, 1):
        opecd.file("FILE0001.MP4", recording)
        opecd.until(lambda: len(opecd.events("--kind", "done")) == number)  # noqa: B023

    assert sorted(data for _, data in server.stored()) == sorted(recordings)


@each_transport
def test_a_file_that_changes_mid_upload_is_never_committed_as_a_mixture(opecd, server):
    old, new = content(12 * MIB, 1), content(12 * MIB, 2)
    with TcpProxy(server.port) as proxy:
        proxy.trip_at, proxy.stalls = 6 * MIB, True
        path = opecd.file("clip", old)
        watching(opecd, server, proxy.port, after="delete").start()
        assert proxy.tripped.wait(60)
        opecd.kill()
        times = path.stat()
        with path.open("r+b") as file:
            file.write(new)
        os.utime(path, ns=(times.st_atime_ns, times.st_mtime_ns))
        opecd.start().until(lambda: not path.exists())

    assert server.stored() == [("clip", new)]


def test_odd_names_in_a_folder_arrive_distinct(opecd, server):
    for name in ("50%", "#1 a", "é", "\udce9", "\udce8", "two\nlines"):
        opecd.file(name, os.fsencode(name))
    watching(opecd, server).start().until(lambda: len(server.stored()) == 6)

    assert names(server) == sorted(["50%", "#1 a", "é", "%E9", "%E8", "two\nlines"])
    assert "\nlines" not in opecd.output + opecd("queue", "--all").output + opecd("log").output


def test_kept_files_are_not_sent_again_after_a_restart_or_a_chmod(opecd, server):
    path = opecd.file("clip", 300_000)
    watching(opecd, server).start().until(server.stored)
    opecd.drains()
    opecd.kill()
    path.chmod(0o600)
    after_a_marker(opecd.start(), server, "z")

    assert [row["name"] for row in opecd.queue()] == ["clip", "z"]


@each_transport
def test_a_removed_card_waits_and_nothing_is_sent_twice(opecd, server, clips):
    need_root()
    card = opecd.folder / "card"

    def insert():
        """As FAT would show them: new inode numbers, and times cut to two seconds."""
        staging = opecd.folder / "staging"
        staging.mkdir(exist_ok=True)
        inside = ["nsenter", "--mount", f"--target={opecd.daemon.pid}"]
        run(*inside, "mount", "-t", "tmpfs", "card", staging)
        seen = Path(f"/proc/{opecd.daemon.pid}/root{staging}")
        for path in sorted(card.iterdir(), reverse=True):
            shutil.copy(path, seen)
            os.utime(seen / path.name, (0, path.stat().st_mtime // 2 * 2))
        run(*inside, "mount", "--move", staging, clips)
        return lambda: run(*inside, "umount", clips)

    card.mkdir()
    (card / "sent").write_bytes(content(300_000, 1))
    opecd.prefix = ["unshare", "--mount"]
    watching(opecd, server).start()
    remove = insert()
    opecd.until(server.stored)
    opecd.drains()
    remove()
    (card / "waiting").write_bytes(content(300_000, 2))
    opecd("pause")
    remove = insert()
    opecd.until(lambda: len(opecd.queue()) == 2)
    remove()
    opecd("resume")
    opecd.waits_for(2, "waiting for it to return")
    insert()
    opecd.reaches(2, "done")

    assert len(opecd.queue()) == 2
    assert server.stored() == [("sent", content(300_000, 1)), ("waiting", content(300_000, 2))]


def test_a_missing_folder_is_a_problem_until_it_appears(opecd, server, clips):
    watching(opecd, server, path=clips / "not/yet").start()
    opecd.until(lambda: "not/yet is missing" in opecd.problems().get("watch-missing", ""))
    opecd.file("not/yet/clip", 10)

    opecd.until(lambda: names(server) == ["clip"])
    assert opecd.problems() == {}


def test_a_file_removed_before_it_was_sent_is_reported(opecd, server):
    watching(opecd, server)("pause")
    path = opecd.start().file("clip", 10)
    opecd.until(opecd.queue)
    path.unlink()

    assert "removed" in opecd.reaches(1, "cancelled")["reason"]


def test_a_cancelled_file_is_neither_queued_again_nor_deleted(opecd, server):
    watching(opecd, server, after="delete")("pause")
    path = opecd.start().file("clip", 10)
    opecd.until(opecd.queue)
    opecd("cancel", 1, "--discard")
    opecd.stop()
    opecd("resume")
    after_a_marker(opecd.start(), server, "z")

    assert path.exists()
    assert names(server) == ["z"]


@pytest.mark.slow
def test_files_are_found_after_inotify_overflows(opecd, server, clips):
    watching(opecd, server).start()
    after_a_marker(opecd, server, "first")
    opecd.daemon.send_signal(signal.SIGSTOP)
    time.sleep(0.1)
    for number in range(int(Path("/proc/sys/fs/inotify/max_queued_events").read_text()) // 2):
        (clips / f".noise{number % 2}").write_text("x")
    opecd.file("unheard", 10)
    opecd.daemon.send_signal(signal.SIGCONT)

    opecd.until(lambda: "unheard" in names(server))


def test_mending_a_folders_permissions_deletes_what_was_sent_and_sends_nothing_twice(
    opecd, server, clips
):
    need_root()
    opecd.state.mkdir()
    path = opecd.file("clip", 300_000)
    for owned in (opecd.state, path):
        os.chown(owned, NOBODY, NOBODY)
    opecd.prefix = as_user()
    watching(opecd, server, after="delete").start().until(
        lambda: "cannot-delete" in opecd.problems()
    )
    opecd.stop()
    for mended in (path, clips):
        mended.chmod(0o777)
    time.sleep(0.3)
    opecd.start().until(lambda: not path.exists())

    assert len(opecd.queue()) == 1


def test_a_folder_that_can_no_longer_be_read_is_a_problem_and_no_crash(opecd, server, clips):
    need_root()
    opecd.state.mkdir()
    os.chown(opecd.state, NOBODY, NOBODY)
    opecd.prefix = as_user()
    after_a_marker(watching(opecd, server).start(), server, "kept")
    opecd.stop()
    clips.chmod(0o700)

    assert "Permission denied" in opecd.start().problems()["watch-unreadable"]
    opecd.reaches(opecd.add("other", 10), "done")


def test_a_watch_spares_opecds_own_files(opecd, server):
    (opecd.folder / "password").write_text(SECRET)
    settings = server.settings() | {"password": {"file": "password"}}
    watch = {"path": ".", "after": "delete", "settle": "0s", "exclude": "daemon.log"}
    opecd.configure(settings, watch=[watch]).start().file("clip", 10)
    opecd.until(server.stored)
    opecd.drains()

    assert names(server) == ["in/clip"]
    assert opecd.config.exists()


def test_a_missing_file_whose_name_is_not_text_is_reported(opecd, server):
    watching(opecd, server)("pause")
    path = opecd.start().file("caf\udce9", b"x")
    opecd.until(opecd.queue)
    opecd.stop()
    path.unlink()
    opecd("resume")

    assert "removed" in opecd.start().reaches(1, "cancelled")["reason"]


def test_with_cap_lease_another_users_open_file_stays_and_hooks_do_not_inherit_it(
    opecd, server, clips
):
    need_root()
    opecd.state.mkdir()
    os.chown(opecd.state, NOBODY, NOBODY)
    clips.chmod(0o777)
    opecd.prefix = as_user(capability="lease")
    opecd.configure(
        hooks={"on_done": ["sh", "-c", f"grep ^Cap /proc/self/status > {opecd.state}/hook"]}
    )
    watching(opecd, server, after="delete")("pause")
    log = opecd.start().file("data.csv", b"first\n")
    opecd.until(opecd.queue)
    with log.open("ab", buffering=0) as logger:
        opecd("resume")
        assert "open for writing" in opecd.until(lambda: opecd.problems().get("deleting-later"))
        logger.write(b"second\n")
    opecd.until(lambda: not log.exists())

    assert b"first\nsecond\n" in dict(server.stored()).values()
    opecd.stop()
    held = dict(line.split() for line in (opecd.state / "hook").read_text().splitlines())
    assert {int(held[f"Cap{kind}:"], 16) for kind in ("Inh", "Prm", "Eff", "Amb")} == {0}


def test_one_file_goes_to_two_destinations_from_a_watch_and_from_add(opecd, server, clips):
    destinations = {"nas": server.settings(), "cloud": server.settings(port=1)}
    watch = {"path": clips, "settle": "0.2s", "after": "delete", "to": ["nas", "cloud"]}
    opecd.configure(destination=destinations, watch=[watch]).start().file("clip", 10)
    ids = opecd("add", "-", "--name", "piped", "--to", "nas", "--to", "cloud", stdin=b"x").stdout
    opecd.until(lambda: [row["state"] for row in opecd.queue()].count("done") == 2)
    first, second = map(int, ids.split())
    assert opecd.upload(first)["siblings"] == [second]
    assert (clips / "clip").exists()
    assert opecd.spool()
    destinations["cloud"] = server.settings()
    opecd.configure(destination=destinations).reload()

    opecd.until(lambda: not ((clips / "clip").exists() or opecd.spool()))
    assert [row["state"] for row in opecd.queue()] == ["done"] * 4
