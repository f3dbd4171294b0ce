"""Waste is bounded, blame falls where it belongs, and waits end with nobody at the device."""

import os
from dataclasses import replace

import pytest

from opecd.config.secrets import Secret
from opecd.model.failures import AccessRefused, AccountFull, Captive, PermanentFailure
from opecd.store.events import EventKind
from opecd.store.states import State
from tests.support.system import DAY, HOUR


def refuse(system, failure, when=lambda line, job: True):
    def before_reply(line, job):
        if when(line, job):
            raise failure

    system.network.before_reply = before_reply


def mend(system):
    system.network.before_reply = lambda line, job: None


@pytest.mark.parametrize("probes_pass", [False, True])
def test_a_full_account_wastes_at_most_a_fifth_of_the_plan(system, probes_pass):
    def after_the_body(line, job):
        if job.name != "probe" and job.streamed_bytes == job.size_bytes:
            system.network.partials.clear()
            return True
        return job.name == "probe" and not probes_pass

    refuse(system, AccountFull("507 Insufficient Storage"), after_the_body)
    system.limit(cap_bytes=5e6).start().set_rates(wwan0=1e6)
    for number in range(10):
        system.add(f"clip{number}", bytes(200_000), deadline_s=1, destination="webdav")
    system.run_for(HOUR)
    system.halt()
    system.start().run_for(DAY / 2)

    assert sum(system.metered_bytes.values()) < 1.1e6
    assert probes_pass or "507" in system.problems()["account-full"]
    mend(system)
    system.set_rates(wlan0=1e6 * probes_pass)
    system.run_for(2 * HOUR)
    assert len(system.network.files) == 10


@pytest.mark.parametrize("failure", [AccessRefused("401"), PermanentFailure("403")], ids=str)
def test_a_destination_that_refuses_everything_blocks_no_file(system, failure):
    refuse(system, failure)
    system.start().set_rates(wlan0=1e6)
    uploads = [system.add(f"clip{number}", bytes(1000)) for number in range(4)]
    system.run_for(DAY)

    assert State.BLOCKED not in map(system.state_of, uploads)
    assert str(failure) in system.problems()["destination-failing"]
    assert sum(event.kind is EventKind.FAILED for event in system.events) < 80
    mend(system)
    system.run_for(1.3 * HOUR)
    assert len(system.network.files) == 4


def test_a_server_that_refuses_only_probes_still_gets_its_files(system):
    refuse(system, AccessRefused("401"))
    system.start().set_rates(wlan0=1e6)
    upload = system.add("clip", bytes(1000))
    system.run_for(5)
    refuse(system, PermanentFailure("no such names here"), lambda line, job: job.name == "probe")
    system.run_for(HOUR)

    assert system.state_of(upload) is State.DONE


def test_a_rewritten_credential_ends_a_long_rest(system, tmp_path):
    (token := tmp_path / "token").write_text("stale")
    guarded = replace(system.config.destinations["tus"], headers={"A": Secret("file", str(token))})
    system.config = replace(system.config, destinations={"tus": guarded})
    refuse(system, AccessRefused("401"), lambda line, job: token.read_text() == "stale")
    upload = system.start().add("clip", bytes(1000))
    system.set_rates(wlan0=1e6)
    system.run_for(3 * HOUR)
    token.write_text("renewed")
    system.run_for(11)

    assert system.state_of(upload) is State.DONE


def test_a_filter_on_wifi_leaves_a_due_file_to_cellular(system):
    refuse(system, PermanentFailure("403"), lambda line, job: not line.link.metered)
    system.start().set_rates(wlan0=1e6, wwan0=1e6)
    upload = system.add("clip", bytes(1000), deadline_s=600)
    system.run_for(600)

    assert system.state_of(upload) is State.DONE


@pytest.mark.parametrize("change", ["a day", "another network", "the configuration"])
def test_a_blocked_file_gets_another_try(system, change, tmp_path):
    (path := tmp_path / "opecd.toml").touch()
    system.config = replace(system.config, path=path)
    refuse(system, PermanentFailure("no cats"), lambda line, job: job.name == "cat")
    system.start().set_rates(wlan0=1e6, wwan0=1e6)
    upload = system.add("cat", bytes(1000), deadline_s=1)
    system.run_for(2.5 * DAY)
    assert system.state_of(upload) is State.BLOCKED
    assert sum(event.kind is EventKind.BLOCKED for event in system.events) == 1
    assert sum(event.kind is EventKind.STARTED for event in system.events) == 5

    mend(system)
    if change == "another network":
        system.change_link("wlan0", network="home")
    elif change == "the configuration":
        path.write_text("# mended")
        os.utime(path)
        system.engine.reconfigure(system.config)
    system.run_for(DAY if change == "a day" else 5)
    assert system.state_of(upload) is State.DONE
    assert not system.metered_bytes


@pytest.mark.parametrize("truly_captive", [False, True])
def test_a_portal_verdict_is_put_to_the_test(system, truly_captive):
    refuse(system, Captive("a login page"), lambda line, job: truly_captive)
    system.change_link("wlan0", portal=True).start().set_rates(wlan0=1e6)
    upload = system.add("clip", bytes(500_000))
    system.run_for(HOUR)

    if truly_captive:
        assert "login page" in system.why_waiting(upload)
        assert not system.network.partials
        mend(system)
        system.run_for(HOUR)
    assert system.state_of(upload) is State.DONE


def test_nothing_goes_to_a_destination_outside_its_networks(system):
    home = replace(system.config.destinations["tus"], networks=("Home*",))
    system.config = replace(system.config, destinations={"tus": home})
    system.change_link("wlan0", ssid="Cafe").start().set_rates(wlan0=1e6, wwan0=1e6)
    upload = system.add("clip", bytes(1000), deadline_s=1)
    system.run_for(60)
    assert "(networks)" in system.why_waiting(upload)
    assert not system.network.partials
    system.change_link("wlan0", ssid="Home 5G", network="home").run_for(5)

    assert system.state_of(upload) is State.DONE


def test_chunks_that_a_patchy_modem_cuts_do_not_take_the_plan(system):
    def flap(up=True):
        system.set_rates(wwan0=30_000 * up)
        system.after(30, lambda: flap(not up))

    system.limit(cap_bytes=10e6).start().add("clip", bytes(1_200_000), 1, "webdav")
    flap()
    system.run_for(3 * HOUR)

    assert 1e6 < sum(system.metered_bytes.values()) < 3e6


def test_a_chunk_that_outlasts_every_contact_backs_off_and_lets_others_pass(system):
    carried = []

    def flap(up=True):
        system.set_rates(wlan0=250_000 * up)
        system.after(15, lambda: flap(not up))

    system.network.on_carry = lambda line, job, size, time_s: carried.append(size)
    system.start()
    large = system.add("large", bytes(20_000_000), DAY, "webdav")
    for number in range(10):
        system.add(f"photo{number}", bytes(300_000), 2 * DAY, "webdav")
    flap()
    system.run_for(HOUR)

    assert len(system.network.files) == 10
    assert "keeps dropping" in system.engine.store.queue.get(large).note
    assert sum(carried) < 3.3e6 + 11 * 3.75e6
    system.change_link("wlan0", network="home")
    flap = lambda up: None  # noqa: E731
    system.after(16, lambda: system.set_rates(wlan0=250_000))
    system.run_for(180)
    assert system.state_of(large) is State.DONE
