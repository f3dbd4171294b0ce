"""Real processes that are killed, and real disks that fill."""

import os
import random
import subprocess
import time
from pathlib import Path

import pytest

from tests.support.basics import content, need_root

FILES, KILLS = 500, 200


@pytest.mark.timeout(900)
@pytest.mark.parametrize("server", ["tus"], indirect=True)
@pytest.mark.slow
@pytest.mark.timeout(900)
def test_after_200_kills_every_acknowledged_file_has_arrived_once(opecd, server):
    luck = random.Random(7)
    names = [f"file{number}" for number in range(FILES)]
    paths = [opecd.file(name, luck.choice([0, 2000, 300_000])) for name in names]
    opecd.configure(server.settings())("queue")
    acknowledged, kills = set(), {"add": 0, "daemon": 0}

    def start_adding(batch):
        before = set(os.listdir(opecd.state / "spool"))
        adder = subprocess.Popen(opecd.command("add", *batch), stdout=subprocess.PIPE)
        # A kill while Python is starting would prove nothing.
        while adder.poll() is None and not set(os.listdir(opecd.state / "spool")) - before:
            time.sleep(0.001)
        return adder

    batches = [paths[start : start + 4] for start in range(0, FILES, 4)]
    while batches or sum(kills.values()) < KILLS:
        started = opecd.output.count("DEBUG   sending")
        opecd.start(wait=False)
        if batch := batches and batches.pop():
            adder = start_adding(batch)
            time.sleep(luck.uniform(0, 0.03))
            kills["add"] += adder.poll() is None
            adder.kill()
            if adder.communicate()[0]:
                acknowledged |= {path.name for path in batch}
        if not batch or luck.random() < 0.5:  # keep some work for the daemon to be killed at
            opecd.add(extra := f"extra{kills['daemon']}", 2_000_000)
            acknowledged.add(extra)
        opecd.until(
            lambda started=started: (
                opecd.output.count("DEBUG   sending") > started
                or not opecd.status()["queue"]["files"]
            ),
            every_s=0.01,
        )
        time.sleep(luck.uniform(0, 0.06))
        opecd.kill()
        kills["daemon"] += 1
    opecd.start().drains()
    opecd.until(lambda: opecd.spool() == [])

    arrived = server.stored()
    assert min(kills.values()) > 30
    assert len({name for name, _ in arrived}) == len(arrived)
    assert acknowledged <= {name for name, _ in arrived}
    assert all(data == (opecd.folder / "in" / name).read_bytes() for name, data in arrived)


@pytest.fixture
def small_disk(opecd):
    """The state folder on a disk of 24 MB, seen through a process that holds the mount."""
    need_root()
    opecd.state.mkdir()
    script = f"mount -t tmpfs -o size=24m disk {opecd.state} && echo && exec cat"
    with subprocess.Popen(
        ["unshare", "--mount", "sh", "-c", script], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as holder:
        holder.stdout.readline()
        opecd.prefix = ["nsenter", "--mount", f"--target={holder.pid}"]
        yield Path(f"/proc/{holder.pid}/root{opecd.state}")


def test_on_a_full_disk_add_refuses_and_the_queue_still_drains(opecd, server, small_disk):
    opecd.configure(server.settings(), spool={"keep_free": "1MB"}).spawn("pause")
    for number in range(3):
        opecd.spawn("add", opecd.file(f"clip{number}", 1_000_000))
    opecd.start(wait=False).until(lambda: "paused" in opecd.output)
    assert "not enough space" in opecd.spawn("add", opecd.file("huge", 30_000_000), status=1)
    opecd.spawn("resume")
    opecd.until(lambda: len(server.stored()) == 3)

    opecd.stop()
    for number in range(3, 6):
        opecd.spawn("add", opecd.file(f"clip{number}", 1_000_000))
    with pytest.raises(OSError, match="No space"):
        (small_disk / "somebody elses").write_bytes(bytes(30_000_000))
    assert "opecd: " in opecd.spawn("add", opecd.file("late", 10), status=1)
    assert "is full" in opecd.spawn("doctor", status=1)
    opecd.start(wait=False).until(lambda: len(server.stored()) == 6)

    assert server.stored() == [(f"clip{n}", content(1_000_000, f"clip{n}")) for n in range(6)]


def test_a_full_spool_refuses_and_keeps_what_it_has(opecd, server):
    opecd.configure(server.settings(), spool={"max_size": "1MB"}).add("first", 600_000)

    assert "spool.max_size" in opecd("add", opecd.file("second", 600_000), status=1).stderr
    assert (
        "spool.max_size"
        in opecd("add", "-", "--name", "piped", stdin=bytes(600_000), status=1).stderr
    )
    assert [row["name"] for row in opecd.queue()] == ["first"]
    assert len(opecd.spool()) == 3  # one batch, its manifest and its file
