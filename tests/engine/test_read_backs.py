"""When the engine reads an only copy back, and what it does with the result."""

from dataclasses import replace
from functools import partial

import pytest

from opecd.errors import OpecdError
from opecd.model.failures import TemporaryFailure
from opecd.model.jobs import BLOCK_BYTES, Job
from opecd.store.events import EventKind
from opecd.store.states import State
from opecd.transports.comparison import SAMPLE_BYTES, Stored
from tests.support.basics import content
from tests.support.cards import small_card
from tests.support.system import DAY, HOUR, System
from tests.support.watching import Watching

CLIP = content(12_000_000)
RATE = 1_000_000


class Readable(System):
    """Its server shows `held` under the name "clip", and has no checksums."""

    held = held_at_first = CLIP
    is_failing = False

    def __init__(self, folder, **settings):
        super().__init__(folder, **settings)
        self.read_over = []  # the link of each block that was read back

    def open_transport(self, destination, line, notes):
        def read(held, offset, length):
            if length > SAMPLE_BYTES and self.is_failing:
                raise TemporaryFailure("the server is busy")
            for start in range(offset, offset + length, BLOCK_BYTES):
                block = held[start : min(start + BLOCK_BYTES, offset + length)]
                if length > SAMPLE_BYTES:
                    self.network.request(line, Job("", "", 0, None, {}), 5)
                    self.read_over.append(line.link.name)
                yield block

        def look_up(stored_as, just_sent=False):
            held = self.held_at_first if just_sent else self.held
            is_there = held and stored_as.startswith("clip")
            return Stored(len(held), partial(read, held)) if is_there else None

        transport = super().open_transport(destination, line, notes)
        transport.look_up, transport.remove = look_up, lambda stored_as: None
        return transport

    def send_clip(self, then=lambda: None):
        """Pipe the clip in over WiFi, and call `then` as soon as it is done."""
        self.set_rates(wlan0=RATE)
        self.clip_id, pending = self.add("clip", CLIP), [then]

        def hear(event):
            if event.kind is EventKind.DONE and pending:
                pending.pop()()

        self.start(listeners=[hear]).run_for(60)

    def pause(self):
        with self.engine.store.transaction():
            self.engine.store.settings.set("paused", True)
        self.wake()

    @property
    def keeps_clip(self):
        return self.engine.store.sources.spooled_bytes() >= len(CLIP)

    def count(self, kind):
        return sum(event.kind is kind for event in self.events)


class WatchedReadable(Watching, Readable):
    pass


@pytest.fixture
def system(tmp_path):
    instance = Readable(tmp_path)
    yield instance
    instance.halt()


def lose_wifi(system):
    return lambda: system.set_rates(wlan0=0, wwan0=RATE)


def test_it_waits_for_a_free_link_across_a_restart(system):
    system.send_clip(then=lose_wifi(system))
    system.halt()
    system.start().run_for(HOUR)
    assert system.state_of(system.clip_id) is State.DONE
    assert system.keeps_clip
    assert system.status()["unproven_files"] == 1
    assert system.read_over == []

    system.set_rates(wlan0=RATE)
    system.run_for(60)
    assert set(system.read_over) == {"wlan0"}
    assert not system.keeps_clip
    assert system.status()["unproven_files"] == 0


def test_over_a_metered_link_the_samples_are_the_proof(system):
    system.set_rates(wlan0=0, wwan0=RATE)
    system.add("clip", CLIP, deadline_s=1)
    system.start().run_for(HOUR)
    assert not system.keeps_clip
    assert system.read_over == []


def test_a_pause_stops_it(system):
    system.send_clip(then=lambda: system.after(2, system.pause))
    assert 0 < len(system.read_over) < len(CLIP) / BLOCK_BYTES
    assert system.keeps_clip


def test_it_gives_way_to_an_upload_and_goes_on_where_it_was(system):

    def add_alert():
        system.add("alert", b"fire")

    system.send_clip(then=lambda: system.after(2, add_alert))
    messages = [event.message for event in system.events]
    sent = next(n for n, text in enumerate(messages) if text.startswith("sent alert"))
    assert sent < messages.index("clip: it was read back, and is intact")
    assert len(system.read_over) <= len(CLIP) / BLOCK_BYTES + 2


def test_a_spool_that_needs_the_room_does_not_wait(system):
    system.send_clip(then=lose_wifi(system))
    system.engine.reconfigure(replace(system.config, spool_max_bytes=len(CLIP) + 1000))
    system.run_for(60)
    assert not system.keeps_clip


def test_a_refused_add_ends_the_wait(system):
    system.config = replace(system.config, spool_max_bytes=1.5 * len(CLIP))
    system.send_clip(then=lose_wifi(system))
    assert system.keeps_clip
    with pytest.raises(OpecdError):
        system.add("next", CLIP)
    system.run_for(60)
    assert not system.keeps_clip


def test_a_card_that_fills_does_not_wait(folder):
    system = WatchedReadable(folder)
    with small_card(system.watch("card", delete_after=True)):
        (clip := folder / "card/clip").write_bytes(CLIP)
        system.is_failing = True
        system.set_rates(wlan0=RATE)
        try:
            system.start().run_for(120)
            assert system.status()["unproven_files"] == 1
            assert clip.exists()
            (folder / "card/.recording").write_bytes(bytes(8_000_000))
            system.run_for(60)
            assert not clip.exists()
        finally:
            system.halt()


def test_an_older_version_is_not_sent_again_over_our_newer_one(system):
    overwriting = replace(system.config.destinations["tus"], overwrite=True)
    system.config = replace(system.config, destinations={"tus": overwriting})
    system.send_clip(then=lose_wifi(system))
    system.held = system.held_at_first = CLIP[::-1]
    system.add("clip", system.held, deadline_s=1)
    system.run_for(HOUR)
    system.set_rates(wlan0=RATE)
    system.run_for(60)
    assert system.count(EventKind.DONE) == 2
    assert not system.keeps_clip


def test_it_does_not_wait_for_ever(system):
    system.send_clip(then=lose_wifi(system))
    for days, is_kept in ((29, True), (2, False)):
        system.clock.suspend(days * DAY)
        system.run_for(60)
        assert system.keeps_clip is is_kept


@pytest.mark.slow
def test_a_failing_server_is_no_proof(system):
    system.is_failing = True
    system.send_clip()
    system.run_for(1.5 * HOUR)
    assert system.keeps_clip
    system.is_failing = False
    system.run_for(HOUR)
    assert not system.keeps_clip


def test_a_file_that_the_server_always_damages_stays_and_goes_ever_less_often(system):
    system.held = CLIP[:5_000_000] + bytes(8) + CLIP[5_000_008:]
    system.send_clip()
    system.run_for(HOUR)
    assert system.keeps_clip
    assert 3 < system.count(EventKind.DONE) < 12


@pytest.mark.parametrize(
    ("left", "times_sent"), [(None, 1), (CLIP + b"tagged", 2)], ids=["taken", "rewritten"]
)
def test_a_file_that_the_server_takes_away_or_rewrites_is_not_kept_for_ever(
    system, left, times_sent
):
    system.held = left
    system.send_clip()
    system.run_for(HOUR)
    assert not system.keeps_clip
    assert system.count(EventKind.DONE) == times_sent
