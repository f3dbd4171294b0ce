"""A year of a busy camera, with a log that is asked to keep all of it."""

from functools import partial

import pytest

from opecd.config.model import Config
from opecd.history.story import story
from opecd.store import events, schema
from opecd.store.database import Database
from opecd.store.ledger import Ledger
from opecd.store.store import Store
from opecd.store.uploads import Terms
from sim_backend.runs.rig import Rig
from sim_backend.world.clock import VirtualClock
from sim_backend.world.device import SimulatedDevice
from tests.support.system import DAY, DESTINATIONS, HOUR, MID_JUNE, enqueue

CLIPS_A_TRIP = 50
LOG_BYTES_MAX = 30e6
BOUNDS = {
    "events": events.EVENTS_MAX,
    "samples": events.SAMPLES_MAX,
    "waits": events.WAITS_MAX,
    "revisions": events.REVISIONS_MAX,
}


class Commute:
    """Cellular all day, and WiFi in the second half of it."""

    capacity_j = None

    def __init__(self, clock):
        self._clock, self._device = clock, SimulatedDevice()

    def links(self):
        self._device.rates |= {
            "wwan0": 2e6,
            "wlan0": 5e6 * (self._clock.elapsed_s % DAY >= DAY / 2),
        }
        return self._device.observe().links

    def next_change_s(self, now_s):
        return (now_s // (DAY / 2) + 1) * DAY / 2

    def steady_s(self):
        return self.next_change_s(self._clock.elapsed_s) - self._clock.elapsed_s

    def rate(self, link):
        return self._device.rates[link.name]

    def battery(self, spent_j):
        return None


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_a_year_of_a_busy_camera_keeps_the_log_within_its_bounds(folder):
    clock = VirtualClock("boot", 1000.0, MID_JUNE)
    config = Config(folder, destinations=DESTINATIONS, log_keep_s=400 * DAY)
    store = Store(folder, Database.in_memory(schema.QUEUE), clock)
    ledger = Ledger(Database.in_memory(schema.LEDGER))
    rig = Rig(config, store, ledger, clock, Commute(clock), sleep_s_max=DAY)

    def record(trip):
        terms = Terms("tus", 6 * HOUR if trip % 2 else DAY)
        names = [f"front/trip-{trip}/clip-{number}.mp4" for number in range(CLIPS_A_TRIP)]
        enqueue(store, *((name, 1_000_000, terms) for name in names))

    for trip in range(2 * 365):
        rig.change_queue(trip // 2 * DAY + (1 + trip % 2) * HOUR, partial(record, trip))
    rig.run(365 * DAY)

    database = store.database
    assert rig.summary().files_sent == 2 * 365 * CLIPS_A_TRIP
    assert database.value("SELECT max(id) FROM events") > events.EVENTS_MAX
    for table, rows_max in BOUNDS.items():
        assert database.value(f"SELECT count(*) FROM {table}") <= rows_max
    log_bytes = database.value(
        "SELECT sum(pgsize) FROM dbstat JOIN sqlite_schema USING (name) "
        f"WHERE tbl_name IN {tuple(BOUNDS)}"
    )
    assert log_bytes < LOG_BYTES_MAX
    # The first clip's own entries are long gone, and its reason is still known.
    assert story(store, 1, running=False)[0].event.details["reason_code"] == "waiting-for-wifi"
