"""Days in a device's life, with the real engine and store on virtual time."""

import math
import os
from dataclasses import replace
from itertools import pairwise

import pytest

from opecd.engine.outcomes import Outcomes
from opecd.model.energy import Battery
from opecd.model.failures import Unreachable
from opecd.store.database import StoreUnwritable
from opecd.store.events import EventKind
from opecd.store.states import State
from opecd.uploads.lifecycle import Confirmation
from tests.support.system import DAY, HOUR, MID_JUNE, System


def of_kind(system, kind):
    return [event for event in system.events if event.kind is kind]


def test_a_clock_that_jumps_56_years_makes_nothing_late_and_no_fresh_cap(system):
    system.clock.set_calendar(0, synced=False)
    system.start().set_rates(wwan0=1e6)
    system.add("urgent", bytes(100_000), deadline_s=1)
    patient = system.add("patient", bytes(100_000), deadline_s=DAY)
    system.run_for(600)
    used = system.engine.accounts.cap_of("cellular").used_bytes
    system.clock.set_calendar(MID_JUNE + 600, synced=True)
    system.run_for(600)

    assert system.engine.accounts.cap_of("cellular").used_bytes == used > 100_000
    assert "while there is time" in system.why_waiting(patient)


def test_a_day_of_suspend_earns_no_energy_and_lets_wifi_come_back_first(system):
    system.limit(budget_w=0.1, burst_j=100).start().set_rates(wwan0=1e4)
    system.add("clip", bytes(3_000_000), deadline_s=12 * HOUR)
    system.run_for(60)
    system.clock.suspend(DAY)
    system.after(8, lambda: system.set_rates(wlan0=1e4))
    system.run_for(HOUR)

    assert not system.metered_bytes
    assert 50 < system.peak_debt_j <= 100
    assert len(system.network.files) == 1


def test_deadlines_and_the_cap_run_on_through_a_reboot(system):
    system.start().add("clip", bytes(1000), deadline_s=10 * HOUR)
    system.halt()
    system.clock.reboot("second", 9.5 * HOUR)
    system.start().set_rates(wwan0=1e6)
    system.run_for(0.4 * HOUR)

    assert [event.details["late"] for event in of_kind(system, EventKind.DONE)] == [False]


@pytest.mark.parametrize("outage", ["no link", "no answer"])
@pytest.mark.slow
def test_a_week_offline_backs_off_and_logs_little(system, outage):
    def no_answer(line, job):
        raise Unreachable("no answer from the server")

    system.start().add("clip", bytes(1000))
    system.network.before_reply = no_answer
    if outage == "no answer":
        system.set_rates(wlan0=1e6, wwan0=1e6)
    system.run_for(60)
    database = system.engine.store.database
    pages, changes = database.value("PRAGMA page_count"), database.value("SELECT total_changes()")
    system.run_for(7 * DAY)

    assert (database.value("PRAGMA page_count") - pages) * database.value(
        "PRAGMA page_size"
    ) < 1_200_000
    if outage == "no link":
        assert database.value("SELECT total_changes()") == changes
    else:
        assert 100 < len(of_kind(system, EventKind.FAILED)) < 500
        assert system.wake_ups < 120


def test_a_flat_battery_waits_for_the_floor_and_a_margin_without_flapping(system):
    def charge(minute):
        sag = 2 * (minute % 2)  # the reading wobbles as it climbs
        system.device.battery = Battery(3 + minute / 4 - sag, external_power=True)
        system.after(60, lambda: charge(minute + 1))

    charge(0)
    system.start().set_rates(wlan0=100)
    upload = system.add("clip", bytes(1_000_000), deadline_s=1)
    system.run_for(66 * 60)
    assert "battery_floor" in system.why_waiting(upload)
    system.run_for(HOUR)

    assert [e.details["reason_code"] for e in of_kind(system, EventKind.DECISION)] == [
        "battery-low",
        "unmetered",
    ]


@pytest.mark.slow
def test_chatter_wakes_the_modem_a_few_times_an_hour(system):
    def reading(number):
        system.add(f"reading{number}", bytes(1000), deadline_s=HOUR)
        system.after(10, lambda: reading(number + 1))

    system.start().set_rates(wwan0=1e6)
    reading(0)
    system.run_for(3 * HOUR)

    assert 2 <= system.wake_ups <= 9
    assert len(system.network.files) > 700
    assert not any(event.details["late"] for event in of_kind(system, EventKind.DONE))


def test_files_without_a_deadline_leave_half_the_cap(system):
    system.limit(cap_bytes=1e6).start().set_rates(wwan0=1e6)
    upload = system.add("clip", bytes(600_000), deadline_s=math.inf)
    system.run_for(60)

    assert "kept for files with a deadline" in system.why_waiting(upload)


def test_an_urgent_file_takes_the_link_from_a_large_one(system):
    system.start().set_rates(wlan0=1e5)
    system.add("large", bytes(5_000_000))
    system.run_for(5)
    system.add("urgent", bytes(1_000_000), priority=1)
    system.run_for(13)

    assert [name for _, name in system.network.files] == ["urgent"]


def test_equal_decisions_fold_into_one_entry(system):
    system.start().set_rates(wlan0=1e4)
    system.add("clip", bytes(1_000_000))
    system.run_for(300)
    decisions = [
        e.event for e in system.engine.store.log.entries() if e.event.kind is EventKind.DECISION
    ]

    assert all(a.message != b.message for a, b in pairwise(decisions))
    assert decisions[0].details["slots"] >= 10
    assert decisions[0].details["energy_j"] == pytest.approx(107, rel=0.02)


def test_old_entries_and_cancelled_copies_go_but_an_only_copy_stays(system):
    store = system.start().engine.store
    piped, copied = system.add("piped", b"a"), system.add("copied", b"b")
    with store.transaction():
        store.sources.amend(store.queue.get(copied).source, kind="added")
        for upload in (piped, copied):
            system.engine.lifecycle.cancel(store.queue.get(upload), "cancelled")
    system.run_for(60)
    system.clock.suspend(91 * DAY)
    system.set_rates(wlan0=1)
    system.run_for(2 * HOUR)

    assert [(u.name, u.state) for u in store.queue.each()] == [("piped", State.CANCELLED)]
    assert [path.read_bytes() for path in store.spool.root.path.glob("*/*") if not path.suffix] == [
        b"a"
    ]
    assert all(entry.event.kind is not EventKind.ADDED for entry in store.log.entries())


def test_an_overtaken_version_does_not_overwrite_the_newer_one(system):
    replacing = replace(system.config.destinations["webdav"], overwrite=True)
    system.config = replace(system.config, destinations={"webdav": replacing})
    system.start().add("latest", b"old", destination="webdav")
    system.add("latest", b"new", destination="webdav", priority=1)
    system.set_rates(wlan0=1e6)
    system.run_for(60)

    assert system.network.files == {("webdav", "latest"): b"new"}


def test_busy_wifi_does_not_starve_a_due_file_that_it_cannot_reach(system):
    wifi, modem = system.device.links
    system.device.links = (replace(wifi, destinations=frozenset({"tus"})), modem)
    system.start().set_rates(wlan0=1e4, wwan0=1e6)
    system.add("bulk", bytes(5_000_000), deadline_s=DAY)
    system.add("alert", bytes(5000), deadline_s=60, destination="webdav")
    system.run_for(60)

    assert list(system.network.files) == [("webdav", "alert")]


def test_tiny_files_do_not_make_a_link_look_slow(system):
    system.start().set_rates(wwan0=2e6)
    for number in range(30):
        system.add(f"tiny{number}", bytes(1000), deadline_s=1)
        system.run_for(30)
    patient = system.add("patient", bytes(30_000_000), destination="webdav")
    system.run_for(600)

    assert "while there is time" in system.why_waiting(patient)


def test_an_overdue_file_that_can_never_go_does_not_wake_the_modem_for_others(system):
    system.limit(burst_j=20).start().set_rates(wwan0=1e6)
    system.engine.store.notes.of_server(system.config.destinations["webdav"])["chunks"] = "none"
    stuck = system.add("stuck", bytes(30_000_000), deadline_s=1, destination="webdav")
    for number in range(20):
        system.add(f"reading{number}", bytes(1000))
        system.run_for(60)

    assert "more energy at once" in system.why_waiting(stuck)
    assert system.wake_ups == 0


def test_a_chunk_that_is_always_cut_backs_off_and_lets_others_by(system):
    def witness(line, job, *carried):
        System._witness(system, line, job, *carried)
        if job.streamed_bytes > 4_000_000:
            raise Unreachable("stopped answering")

    system.network.on_carry = witness
    system.start().set_rates(wwan0=1e6)
    system.add("large", bytes(10_000_000), deadline_s=1, destination="webdav")
    system.add("small", bytes(1000), deadline_s=2, destination="webdav")
    system.run_for(HOUR)

    assert list(system.network.files) == [("webdav", "small")]
    assert sum(system.metered_bytes.values()) < 60e6


@pytest.mark.slow
@pytest.mark.parametrize("burst_j", [40, 45, 50, 55])  # the last moment rounds up in some only
def test_a_chunk_that_outlasts_the_burst_is_cut_and_sent_another_day(system, burst_j):
    system.limit(budget_w=0.02, burst_j=burst_j).start().set_rates(wlan0=1000)
    system.add("clip", bytes(150_000), destination="webdav")
    system.run_for(60)
    assert burst_j - 1 < system.peak_debt_j <= burst_j
    system.set_rates(wlan0=1e6)
    system.run_for(DAY + HOUR)

    assert len(system.network.files) == 1


def test_a_sender_that_outlives_the_billing_day_gets_the_fresh_cap(tmp_path):
    system = System(tmp_path, MID_JUNE + 16 * DAY - 50).limit(cap_bytes=1e6).start()
    system.set_rates(wwan0=1e4)
    for number in range(12):
        system.add(f"clip{number}", bytes(100_000), deadline_s=1)
    system.run_for(300)
    system.halt()

    assert len(system.network.files) == 12
    assert not of_kind(system, EventKind.FAILED)


def test_a_store_that_cannot_be_written_leaks_nothing_and_recovers(system, monkeypatch):
    def full(*arguments):
        raise StoreUnwritable("database or disk is full")

    system.start().add("clip", bytes(1000))
    system.run_for(1)
    before = len(os.listdir("/proc/self/fd"))
    with monkeypatch.context() as patch:
        patch.setattr(Outcomes, "started", full)
        system.set_rates(wlan0=1e6)
        system.after(600, patch.undo)
        system.after(700, system.engine.stop)
        system.engine.run()

    assert len(os.listdir("/proc/self/fd")) <= before
    assert len(system.network.files) == 1


def test_a_copy_that_a_kill_left_behind_goes_at_the_next_start(system):
    store = system.start().engine.store
    upload = system.add("clip", bytes(1000))
    with store.transaction():
        system.engine.lifecycle.confirm([Confirmation(store.queue.get(upload), "clip")])
    system.halt()
    seen = []
    system.after(1, lambda: seen.extend(store.spool.root.path.iterdir()))
    system.start().after(2, system.engine.stop)
    system.engine.run()

    assert seen == []
