"""On a card that the recorder keeps full, opecd still sends, records and deletes."""

import os
from contextlib import suppress

import pytest

from opecd.device.clock import SystemClock
from opecd.store.database import Database, StoreUnwritable
from opecd.store.events import Event, EventKind
from opecd.store.reserve import Reserve
from opecd.store.store import Store
from tests.support.basics import content
from tests.support.cards import ext4_card, ext4_image, kept_full

CLIPS = 40


@pytest.fixture
def card(opecd):
    with ext4_card(ext4_image(opecd.folder / "card.img"), opecd.folder / "card") as card:
        opecd.state = card / "state"
        (card / "clips").mkdir()
        yield card
        opecd.kill()


@pytest.mark.slow
@pytest.mark.parametrize("server", ["webdav"], indirect=True)
@pytest.mark.parametrize("mishap", ["none", "stop", "kill", "damage", "long log"])
def test_a_card_that_stays_full_drains(opecd, server, card, mishap):
    watch = {"path": card / "clips", "settle": "0.1s", "after": "delete"}
    opecd.configure(server.settings(), watch=[watch])("pause")
    opecd.start()
    clips = {f"{number:03}.mp4": content(100_000, number) for number in range(CLIPS)}
    for name, data in clips.items():
        (card / "clips" / name).write_bytes(data)
    opecd.until(lambda: len(opecd.queue()) == CLIPS)
    with kept_full(card):
        opecd.until(lambda: os.statvfs(card).f_bfree * 4096 < 2_000_000)
        if mishap == "long log":  # far more than the reserve holds
            with Store.open(opecd.state, SystemClock()) as store:
                store.keep_reserve()
                for _ in range(100):
                    with suppress(StoreUnwritable), store.transaction(durable=False):
                        store.log.append(Event(EventKind.DAEMON, "news " * 5000))
        elif mishap != "none":
            opecd.kill() if mishap == "kill" else opecd.stop()
            opecd("status", status=None)
            if mishap == "damage":
                with (opecd.state / "queue.db").open("r+b") as queue:
                    queue.seek(512)
                    queue.write(bytes(512))
            opecd.start()
        opecd("resume")
        opecd.until(lambda: not os.listdir(card / "clips"))

    assert dict(server.stored()) == clips


def test_two_connections_that_top_up_at_once_add_no_page_beyond_the_file(tmp_path, monkeypatch):
    """On a disk that then fills, such pages could never leave the log."""
    path, schema = tmp_path / "queue.db", [("CREATE TABLE filler (id INTEGER PRIMARY KEY, zeros)",)]
    ours, other = Database.open(path, schema), Database.open(path, schema)
    other.execute("INSERT INTO filler VALUES (0, zeroblob(400000))")
    other.execute("DELETE FROM filler")
    rivals = ["INSERT INTO filler VALUES (0, zeroblob(400000))"]

    def checkpoint():
        if rivals:
            Database.checkpoint(ours)
            other.execute(rivals.pop())

    monkeypatch.setattr(ours, "checkpoint", checkpoint)
    ours.execute("PRAGMA wal_autocheckpoint = 0")
    Reserve(ours, 1_500_000).establish()

    assert not rivals
    assert ours.value("PRAGMA page_count") * ours.value("PRAGMA page_size") <= path.stat().st_size
