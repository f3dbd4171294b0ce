"""No file or folder holds up another, and none is worked on more often than it needs."""

import bz2
import os
import signal
import sqlite3
import subprocess
import sys
import time
from contextlib import closing, suppress
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest

from opecd.store.states import State
from opecd.uploads import shares
from opecd.watch import rounds
from tests.support.basics import content, need_root
from tests.support.cards import mounted, share, small_card
from tests.support.lab import NOBODY, as_user, run
from tests.support.system import DAY, HOUR
from tests.support.watching import act

MB, FAST = 10**6, 10**7


@pytest.fixture
def read_bytes(monkeypatch):
    """Counts what is read, and makes each megabyte of that take a second of a round."""
    counted, pread = SimpleNamespace(total=0), os.pread

    def counting(*arguments):
        counted.total += len(data := pread(*arguments))
        return data

    monkeypatch.setattr(os, "pread", counting)
    monkeypatch.setattr(rounds, "time", SimpleNamespace(monotonic=lambda: counted.total / MB))
    return counted


def sparse(path, size_bytes):
    with path.open("wb") as file:
        file.truncate(size_bytes)


@pytest.mark.parametrize("where", ["clips", "alerts"])
def test_a_small_file_passes_a_large_one_that_is_being_read(system, read_bytes, where):
    folders = {name: system.watch(name, settle_s=0) for name in ("clips", "alerts")}
    system.start()
    sparse(folders["clips"] / "film", 20_000 * MB)
    act(system, 0.06)
    system.write(folders[where] / "alert", b"a fox")
    act(system, 0.06)

    assert [upload.name for upload in system.uploads(State.QUEUED)] == ["alert"]
    assert "film is being read" in system.watcher.gathering()[0]


def test_a_write_during_a_long_read_is_not_missed(system, read_bytes):
    path = system.watch("in", settle_s=0) / "film"
    system.start().set_rates(wlan0=FAST)
    sparse(path, 30 * MB)
    act(system, 0.06)
    assert system.watcher.gathering()
    with path.open("r+b") as file:
        file.write(b"a new header")
    act(system, HOUR)

    assert [data[:12] for data in system.arrived().values()] == [b"a new header"]


def test_a_large_file_that_is_read_before_its_deletion_holds_up_no_new_one(system, read_bytes):
    folder = system.watch("in", settle_s=0, delete_after=True, keep_for_s=HOUR)
    system.start().set_rates(wlan0=100 * FAST)
    sparse(folder / "film", 150 * MB)
    act(system, 60)
    before = read_bytes.total
    system.clock.elapsed_s += HOUR
    system.write(folder / "alert", b"a fox")
    act(system, 0.06)

    assert read_bytes.total > before + MB
    assert (folder / "film").exists()
    assert "alert" in [upload.name for upload in system.engine.store.queue.each()]
    act(system, 60)
    assert not (folder / "film").exists()


def test_a_zeroed_archive_does_not_stop_its_log(system):
    log = system.watch("in", in_parts=True) / "app.log"
    log.with_name("app.log.2.bz2").write_bytes(bytes(300))
    log.with_name("app.log.1.bz2").write_bytes(bz2.compress(b"old\n"))
    log.touch()
    system.start().set_rates(wlan0=FAST)
    for line in (b"one\n", b"two\n"):
        system.write(log, line, "ab")
        act(system)

    assert b"".join(system.arrived().values()) == b"old\none\ntwo\n"


def test_many_logs_in_one_folder_share_a_listing(system, monkeypatch):
    folder, listed, scandir = system.watch("in", in_parts=True), [], os.scandir
    for number in range(300):
        system.write(folder / f"sensor{number}.log", b"line\n")
    os.utime(folder, (0, 1_700_000_000))
    monkeypatch.setattr(rounds, "time", SimpleNamespace(monotonic=lambda: 0))
    monkeypatch.setattr(os, "scandir", lambda path: listed.append(path) or scandir(path))
    act(system.start())

    assert len(system.uploads(State.QUEUED)) == 300
    assert listed.count(folder) < 10


@pytest.mark.parametrize("obstacle", ["read-only", "immutable"])
def test_a_file_that_cannot_be_deleted_is_not_read_again_and_again(on_ext4, read_bytes, obstacle):
    system, real = on_ext4, on_ext4.config.state_dir.parent / "real"
    real.mkdir()
    system.write(real / "clip", content(MB))
    folder = system.watch("in", delete_after=True)
    options = "bind,ro" if obstacle == "read-only" else "bind"
    with mounted(folder, "mount", "-o", options, real):
        run("chattr", "+i" if obstacle == "immutable" else "-i", real / "clip")
        system.start().set_rates(wlan0=FAST)
        act(system, HOUR)
        before = read_bytes.total
        act(system, 6 * HOUR)
        assert read_bytes.total - before < MB
        assert "cannot-delete" in system.problems()
        run("chattr", "-i", real / "clip")
        run("mount", "-o", "remount,bind,rw", folder)
        act(system, HOUR)

    assert not (real / "clip").exists()


def test_a_share_is_scanned_in_time_for_the_deadline(system, folder):
    (theirs := folder / "theirs").mkdir()
    with share(theirs, system.watch("in", deadline_s=30, delete_after=True)):
        system.start().set_rates(wlan0=FAST)
        act(system, 100)
        (theirs / "alert").write_bytes(b"a fox")
        system.run_for(30)
        assert system.arrived() == {"alert": b"a fox"}
        system.run_for(600)
        assert "stays for a day" in system.problems()["deleting-later"]
        system.halt()


@pytest.mark.slow
def test_only_its_own_watch_waits_for_a_share_that_hangs(opecd, server):
    theirs, place = opecd.folder / "theirs", opecd.folder / "share"
    theirs.mkdir()
    (theirs / "queued").write_bytes(b"from the share")
    keys = {"settle": "0.1s", "deadline": "10s", "after": "delete"}
    watches = [{"path": path} | keys for path in (place, opecd.folder / "in")]
    with share(theirs, place) as far_end:
        opecd.configure(server.settings(), watch=watches)("pause")
        opecd.start().until(opecd.queue)
        far_end.send_signal(signal.SIGSTOP)
        opecd.spawn("resume")
        with small_card(opecd.folder / "stick"):
            opecd.file("local", b"from the card")
            opecd.spawn("add", opecd.config, "--name", "added")
            opecd.until(lambda: [name for name, _ in server.stored()] == ["added", "local"])
        opecd.until(lambda: str(place) in opecd.problems().get("watch-not-answering", ""))
        assert "does not answer" in opecd.spawn("status")
        opecd.spawn("reload")
        far_end.send_signal(signal.SIGCONT)
        opecd.until(lambda: "watch-not-answering" not in opecd.problems())
        opecd("retry")
        opecd.until(lambda: len(server.stored()) == 3)
        opecd.stop()


@pytest.mark.slow
def test_the_daemon_exits_beside_shares_that_have_begun_to_hang(opecd, server):
    """An upload and a scan meet the first share, and a scan from above meets the second."""
    theirs, place, above = opecd.folder / "theirs", opecd.folder / "share", opecd.folder / "in"
    theirs.mkdir()
    with share(theirs, place) as first, share(theirs, above / "share") as second:
        watches = [{"path": path, "settle": "0.1s"} for path in (place, above)]
        opecd.configure(server.settings(), watch=[watches[0], watches[1] | {"include": ["*.no"]}])
        (theirs / "queued").write_bytes(b"from the share")
        opecd("pause")
        opecd.start().until(opecd.queue)
        time.sleep(shares.ANSWER_HOLDS_S + 0.2)  # also for the kernel's cache to lapse
        for far_end in (first, second):
            far_end.send_signal(signal.SIGSTOP)
        opecd("resume")
        opecd.until(lambda: _waits_for_fuse(opecd.daemon.pid) >= 1)
        opecd.reload()
        opecd.until(lambda: _waits_for_fuse(opecd.daemon.pid) >= 3)
        opecd.stop()


def _waits_for_fuse(pid):
    """How many threads of the process, and of its children, wait for a file system."""
    with suppress(OSError):
        pids = [pid, *(child.pid for child in psutil.Process(pid).children())]
        waits = (wait for one in pids for wait in Path(f"/proc/{one}").glob("task/*/wchan"))
        return sum(wait.read_text() == "request_wait_answer" for wait in waits)
    return 0


@pytest.mark.parametrize("command", [["doctor"], ["run", "--dry-run", "--for", "1m"]])
def test_a_command_that_looks_into_the_folders_names_a_share_that_hangs(
    opecd, server, monkeypatch, command
):
    monkeypatch.setattr(shares, "PATIENCE_S", 0.1)
    place = opecd.folder / "share"
    with share(opecd.folder / "in", place) as far_end:
        opecd.configure(server.settings(), watch=[{"path": place}])
        far_end.send_signal(signal.SIGSTOP)
        assert "does not answer" in " ".join(opecd(*command, status=None).output.split())


@pytest.mark.slow
def test_a_single_run_ends_beside_a_share_that_hangs(opecd, server):
    theirs, place = opecd.folder / "theirs", opecd.folder / "share"
    theirs.mkdir()
    with share(theirs, place) as far_end:
        opecd.configure(server.settings(), watch=[{"path": place}]).add("added", 100)
        far_end.send_signal(signal.SIGSTOP)
        opecd.daemon = subprocess.Popen(opecd.command("run", "--once"))
        opecd.daemon.wait(60)

    assert [name for name, _ in server.stored()] == ["added"]


@pytest.mark.parametrize(
    "victim",
    ["opecd.watch.worker:Worker.work", "opecd.device.linux:LinuxDevice._follow"],
)
def test_the_daemon_exits_when_one_of_its_threads_dies(opecd, server, victim):
    opecd.configure(server.settings(), watch=[{"path": opecd.folder / "in"}])
    module, _, method = victim.partition(":")
    script = f"import {module} as m; m.{method} = lambda *_: 1 / 0\n"
    script += "import runpy; runpy.run_module('opecd', run_name='__main__')"
    opecd.command = lambda *words: [sys.executable, "-c", script, "-c", opecd.config, *words]

    assert "failed: division by zero" in opecd.spawn("run", status=1)


@pytest.mark.slow
def test_without_the_right_to_ask_for_writers_a_file_stays(opecd, server):
    need_root()
    opecd.state.mkdir()
    run("chown", NOBODY, opecd.state, opecd.folder / "in")
    opecd.prefix, log = as_user(), opecd.file("theirs.log", b"a line")
    watch = {"path": log.parent, "settle": "0.1s", "after": "delete"}
    opecd.configure(server.settings(), watch=[watch]).start()
    opecd.until(lambda: "CAP_LEASE" in opecd.problems().get("cannot-delete", ""))
    opecd.stop()
    with closing(sqlite3.connect(opecd.state / "queue.db")) as queue, queue:
        queue.execute("UPDATE sources SET sent_s = sent_s - ?", (2 * DAY,))
    opecd.start().until(lambda: "CAP_LEASE" in opecd.problems().get("cannot-delete", ""))

    assert log.exists()
