"""Small added files, which lie in pockets: through power cuts, backlogs and cancelling."""

import io
import shutil
import subprocess
from contextlib import contextmanager
from pathlib import Path

import pytest

from opecd.daemon.housekeeping import GATHER_S
from opecd.store.intake import Intake, Item
from opecd.store.pockets import CONTENT_BYTES_MAX, POCKETS
from opecd.store.uploads import Terms
from tests.support.basics import content, need_root, program
from tests.support.lab import run
from tests.support.opecd import pocketed
from tests.support.system import System


@contextmanager
def mounted(image, place):
    """With no commit of the journal unless one is asked for."""
    place.mkdir(exist_ok=True)
    run("mount", "-o", "loop,commit=600", image, place)
    try:
        yield
    finally:
        subprocess.run(["umount", "--lazy", place], check=True)


@pytest.mark.parametrize("queue", ["whole", "damaged"])
def test_what_add_acknowledged_survives_a_power_cut(opecd, server, folder, queue):
    """A copy of a mounted image holds only what has reached the card."""
    need_root()
    image, after_cut, card = folder / "card.img", folder / "cut.img", folder / "card"
    with image.open("wb") as file:
        file.truncate(64 * 2**20)
    run(program("mkfs.ext4", "e2fsprogs"), "-q", "-b", "4096", image)
    opecd.state = card / "state"
    opecd.configure(server.settings(), spool={"keep_free": "1MB"})
    sizes = {"large": CONTENT_BYTES_MAX + 1, "most": CONTENT_BYTES_MAX, "empty": 0}
    sizes |= {f"reading{number}": 2000 for number in range(POCKETS)}
    with mounted(image, card):
        opecd("pause")
        opecd.start()
        ids = {name: opecd.add(name, size) for name, size in sizes.items()}
        opecd.status()  # by now the daemon has freed pockets
        (card / "moved").write_bytes(content(2000, "moved"))
        ids["moved"], sizes["moved"] = int(opecd.spawn("add", card / "moved", "--move")), 2000
        opecd.kill()
        run("cp", "--sparse=always", image, after_cut)

    with mounted(after_cut, card):
        assert pocketed(opecd.state)
        assert {row["name"]: row["id"] for row in opecd.queue()} == ids
        opecd("resume")
        if queue == "damaged":
            (opecd.state / "queue.db").write_bytes(b"x" * 5000)
        opecd.start().until(lambda: not opecd.spool())
        opecd.stop()

    assert dict(server.stored()) == {name: content(size, name) for name, size in sizes.items()}


@pytest.fixture
def system(tmp_path):
    """With no link, and its pockets made."""
    system = System(tmp_path).start()
    system.run_for(1)
    yield system
    system.halt()


def spooled(system):
    folders = system.engine.store.spool.root.glob("*/*")
    return sorted(path.read_bytes() for path in folders if not path.suffix)


def arrived(system):
    return {name: data for (_, name), data in system.network.files.items()}


@pytest.mark.parametrize("daemon_looks", [True, False])
def test_a_backlog_overflows_into_folders_and_arrives_whole(system, daemon_looks):
    readings = {f"reading{number}": content(2000, number) for number in range(3 * POCKETS)}
    for name, data in readings.items():
        system.add(name, data)
        if daemon_looks:
            assert data in [small.content for small in pocketed(system.config.state_dir)]
            system.run_for(1)
    assert len(spooled(system)) + len(pocketed(system.config.state_dir)) == len(readings)

    system.set_rates(wlan0=1e6)
    system.run_for(600)
    assert arrived(system) == readings
    assert spooled(system) == pocketed(system.config.state_dir) == []


def test_a_stream_that_outgrows_a_pocket_loses_nothing(system):
    class Trickle(io.BytesIO):
        def read(self, size):
            return super().read(7000)

    data = content(3 * CONTENT_BYTES_MAX)
    intake = Intake(system.engine.store, system.config, Terms("tus", 60))
    list(intake.add([Item(Trickle(data), "piped")]))

    assert spooled(system) == [data]


def test_copies_in_a_stream_go_together_and_leave_no_trace(system):
    state = system.config.state_dir
    system.set_rates(wlan0=1e6)
    held = []
    for number in range(3):
        system.add(f"reading{number}", b"private", deadline_s=0)
        system.run_for(1)
        held.append(len(pocketed(state)))
    assert (len(arrived(system)), held) == (3, [0, 1, 2])

    system.run_for(GATHER_S)
    assert not any(any(pocket.read_bytes()) for pocket in (state / "pockets").iterdir())


def test_no_copy_waits_for_company_when_the_daemon_stops(system):
    system.set_rates(wlan0=1e6)
    for number in range(3):
        system.add(f"reading{number}", b"21.5", deadline_s=0)
        system.run_for(1)
    system.engine.stop()
    system.engine.run()

    assert pocketed(system.config.state_dir) == []


def test_a_cancelled_only_copy_lies_where_the_user_is_told(opecd, server):
    opecd.configure(server.settings())("pause")
    opecd.start()
    moved, copied = opecd.add("moved", b"only", "--move"), opecd.add("copied", b"spare")
    assert len(pocketed(opecd.state)) == 2

    opecd("cancel", copied, "--discard")
    opecd("cancel", moved)
    told = opecd.upload(moved)["reason"].partition("only copy is ")[2].partition(" (")[0]
    assert Path(told).read_bytes() == b"only"

    opecd("retry", moved)
    opecd("resume")
    opecd.until(lambda: not opecd.spool())
    assert server.stored() == [("moved", b"only")]


def test_with_its_pockets_gone_add_uses_a_folder(system):
    shutil.rmtree(system.config.state_dir / "pockets")
    system.add("reading", b"21.5")

    assert spooled(system) == [b"21.5"]
