"""Small added files, which lie in pockets: through power cuts, backlogs and cancelling."""

import io
import os
import shutil
import subprocess
from pathlib import Path

import pytest

from opecd.engine.housekeeping import GATHER_S
from opecd.files import free_bytes
from opecd.state_folder import StateFolder
from opecd.store.pockets import CONTENT_BYTES_MAX, POCKETS, Pockets
from opecd.store.uploads import Terms
from opecd.uploads.intake import Intake, Item
from tests.support.basics import content
from tests.support.cards import ext4_card, ext4_image, small_card
from tests.support.lab import run
from tests.support.opecd import pocketed
from tests.support.system import System


@pytest.mark.parametrize("queue", ["whole", "damaged"])
def test_what_add_acknowledged_survives_a_power_cut(opecd, server, folder, queue):
    """A copy of a mounted image holds only what has reached the card."""
    image, after_cut, card = ext4_image(folder / "card.img"), folder / "cut.img", folder / "card"
    opecd.state = card / "state"
    opecd.configure(server.settings(), spool={"keep_free": "1MB"})
    sizes = {"large": CONTENT_BYTES_MAX + 1, "most": CONTENT_BYTES_MAX, "empty": 0}
    sizes |= {f"reading{number}": 2000 for number in range(POCKETS)}
    with ext4_card(image, card):
        opecd("pause")
        opecd.start()
        ids = {name: opecd.add(name, size) for name, size in sizes.items()}
        opecd.status()  # by now the daemon has freed pockets
        (card / "moved").write_bytes(content(2000, "moved"))
        ids["moved"], sizes["moved"] = int(opecd.spawn("add", card / "moved", "--move")), 2000
        opecd.kill()
        run("cp", "--sparse=always", image, after_cut)

    with ext4_card(after_cut, card):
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
    folders = system.engine.store.spool.root.path.glob("*/*")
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
    intake = Intake(system.engine.store, system.config, [Terms("tus", 60)])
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


def test_an_only_copy_in_a_pocket_is_given_no_false_path(opecd, server):
    opecd.configure(server.settings() | {"if_exists": "overwrite"})("pause")
    opecd.start()
    old = opecd.add("reading", b"old", "--move")
    opecd.add("reading", b"new", "--move", "--priority", "5")
    opecd("resume")

    assert "its only copy is kept in the spool" in opecd.reaches(old, "cancelled")["reason"]


def test_full_pockets_on_a_nearly_full_card_are_sent(opecd, server, folder):
    with small_card(folder / "card") as card:
        opecd.state = card / "state"
        opecd.configure(server.settings(), spool={"keep_free": "1MB"}).start().stop()
        for number in range(POCKETS):
            opecd.add(f"reading{number}", 60_000)
        assert len(pocketed(opecd.state)) == POCKETS
        (card / "filler").write_bytes(bytes(free_bytes(card) - 400_000))

        opecd.start().drains()
        opecd.stop()

    assert len(server.stored()) == POCKETS


def test_a_child_forked_during_an_add_does_not_keep_the_pockets_locked(system):
    pockets = Pockets(StateFolder(system.config.state_dir))
    with pockets.locked():
        child = subprocess.Popen(["cat"], stdin=subprocess.PIPE, pass_fds=open_descriptors())
    with child:
        system.add("reading", b"21.5")

    assert [small.content for small in pockets.batches()] == [b"21.5"]


def open_descriptors():
    return [int(n) for n in os.listdir("/proc/self/fd") if os.path.lexists(f"/proc/self/fd/{n}")]


def test_a_suspended_add_holds_up_neither_the_daemon_nor_another(opecd, server):
    opecd.configure(server.settings())("pause")
    opecd.start().add("before", 100)
    with Pockets(StateFolder(opecd.state)).locked():
        opecd.add("meanwhile", 100)
        opecd("resume")
        opecd.drains()
        opecd.reaches(opecd.add("later", 100), "done")

    assert [name for name, _ in server.stored()] == ["before", "later", "meanwhile"]


def test_a_python_without_memfd_create_reads_pockets(system, monkeypatch):
    monkeypatch.delattr(os, "memfd_create", raising=False)
    system.add("reading", b"21.5")
    assert pocketed(system.config.state_dir)
    system.set_rates(wlan0=1e6)
    system.run_for(600)

    assert arrived(system) == {"reading": b"21.5"}


def test_with_its_pockets_gone_add_uses_a_folder(system):
    shutil.rmtree(system.config.state_dir / "pockets")
    system.add("reading", b"21.5")

    assert spooled(system) == [b"21.5"]
