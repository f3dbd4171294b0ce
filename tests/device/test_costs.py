"""What is remembered of a network's cost. Each `look` is made by a daemon that has just started."""

import pytest

from opecd.device.links.costs import LEASE_WAIT_S, Costs
from opecd.device.links.facts import Interface, Managed, Modem, Station
from opecd.device.memory import FILES, Memory

PHONE = {"device_type": "wlan", "station": Station("Phone")}


@pytest.fixture
def look(tmp_path):
    def settled(name="x0", **facts):
        memory, interface = Memory(tmp_path), Interface(name, **facts)
        memory.allow_saving()
        Costs(memory).settle([interface], (), modem_manager_runs=True)
        return interface

    return settled


@pytest.mark.parametrize(
    ("later", "metered"),
    [
        (Managed(), True),
        (Managed(connecting=True), True),
        (Managed(awaits_lease=True), True),
        (Managed(looks_free=True), False),
        (Managed(metered=False), False),
    ],
)
def test_only_evidence_makes_a_hotspot_free(look, later, metered):
    look(managed=Managed(metered=True), **PHONE)

    assert look(managed=later, **PHONE).was_metered == metered
    assert look(**PHONE).was_metered == metered
    assert look(device_type="wlan").was_metered == metered
    assert not look(device_type="wlan", station=Station("Home")).was_metered


@pytest.mark.parametrize(("age_s", "held"), [(4, True), (LEASE_WAIT_S + 1, False)])
def test_a_lease_is_waited_for_but_not_on_a_network_with_only_ipv6(look, age_s, held):
    assert look(managed=Managed(awaits_lease=True), age_s=age_s).managed.awaits_lease == held


def test_roaming_outlasts_a_new_name_and_mac_and_ends_only_at_home(look):
    look("wwan0", driver="qmi_wwan", mac="02:00:00:00:00:01", modem=Modem(roaming=True))

    assert look("wwan1", driver="qmi_wwan", mac="02:00:00:00:00:02").modem.roaming
    assert look(driver="qmi_wwan", modem=Modem()).modem.roaming
    look(driver="qmi_wwan", modem=Modem(roaming=False))
    assert look(driver="qmi_wwan").modem.roaming is False


def test_nothing_is_written_unless_something_changed(look, tmp_path):
    look(**PHONE)
    assert list(tmp_path.iterdir()) == []

    look(managed=Managed(metered=True), **PHONE)
    written = {path.stat().st_ino for path in tmp_path.iterdir()}
    with (tmp_path / FILES[0]).open():  # so that its inode cannot be used again
        look(managed=Managed(metered=True), **PHONE)
        assert {path.stat().st_ino for path in tmp_path.iterdir()} == written


@pytest.mark.parametrize("damage", [b"", b"\0" * 99, b"[]", b'{"metered": 3}', b"[" * 100_000])
def test_either_copy_mends_the_other_and_losing_both_is_said(look, tmp_path, damage):
    look(managed=Managed(metered=True), **PHONE)
    for name in FILES:
        (tmp_path / name).write_bytes(damage)
        assert look(**PHONE).was_metered

    for name in FILES:
        (tmp_path / name).write_bytes(damage)
    assert "cannot be read" in Memory(tmp_path).trouble


def test_a_verdict_that_cannot_be_saved_stands_and_is_saved_later(tmp_path):
    memory = Memory(tmp_path / "state")
    memory.allow_saving()
    memory.put("metered", "ssid Phone", True)
    memory.save()
    assert "cannot be saved" in memory.trouble

    (tmp_path / "state").mkdir()
    memory.save()
    assert memory.trouble is None
    assert Memory(tmp_path / "state").get("metered", "ssid Phone")
