from types import SimpleNamespace

import psutil
import pytest

from opecd.device.power.gauge import read_battery, read_draw_w
from opecd.model.energy import Limits
from opecd.policy.accounts import Accounts

MOUSE = {
    "hid-00:1f-battery": {
        "type": "Battery",
        "scope": "Device",
        "capacity": 4,
        "status": "Discharging",
    }
}
TWO_BATTERIES = {
    "BAT0": {"type": "Battery", "energy_now": 2e6, "energy_full": 20e6, "status": "Not charging"},
    "BAT1": {"type": "Battery", "energy_now": 58e6, "energy_full": 60e6, "status": "Not charging"},
}
DRAINING = {"type": "Battery", "capacity": 40, "status": "Discharging"}
DUMMIES = {
    "test_ac": {"type": "Mains", "online": 1},
    "test_battery": {"type": "Battery", "capacity": 50, "status": "Charging"},
    "test_usb": {"type": "USB", "online": 1},
}
BQ27541 = {"type": "Battery", "capacity": 4, "charge_now": 356_000, "charge_full": 2_070_000}
MACHINES = {
    "a gauge whose own percentage is the true one": ({"bq27541-0": BQ27541}, (4, False)),
    "the kernel's dummies beside a real battery": (DUMMIES | {"bq27541-0": BQ27541}, (4, False)),
    "laptop, plugged in": (
        TWO_BATTERIES | MOUSE | {"ADP1": {"type": "Mains", "online": 1}},
        (75, True),
    ),
    "laptop, unplugged": (TWO_BATTERIES | {"AC": {"type": "Mains", "online": 0}}, (75, False)),
    "laptop, on USB-C": (
        TWO_BATTERIES
        | {"AC": {"type": "Mains", "online": 0}, "ucsi": {"type": "USB", "online": 1}},
        (75, True),
    ),
    "laptop, one bay empty": (
        {"BAT0": TWO_BATTERIES["BAT0"], "BAT1": {"type": "Battery", "present": 0, "capacity": 0}},
        (10, True),
    ),
    "Pi UPS": (
        {"bq27441-0": {"type": "Battery", "capacity": 103, "status": "Discharging"}},
        (100, False),
    ),
    "Pi UPS, charging": (
        {
            "sbs-1-000b": {
                "type": "UPS",
                "charge_now": 1e6,
                "charge_full": 4e6,
                "status": "Charging",
            }
        },
        (25, True),
    ),
    "a gauge that does not answer": ({"battery": {"type": "Battery", "capacity": ""}}, None),
    "desktop with a wireless mouse": (MOUSE, None),
    "a charger too weak to keep up": (
        {"battery": DRAINING, "usb": {"type": "USB", "online": 1}},
        (40, False),
    ),
    "a power bank, whose output is online": (
        {
            "ip5xxx-battery": DRAINING | {"status": "Unknown"},
            "ip5xxx-boost": {"type": "USB", "online": 1},
        },
        (40, False),
    ),
}


def sysfs(root, supplies):
    for name, attributes in supplies.items():
        (root / name).mkdir()
        for key, value in attributes.items():
            (root / name / key).write_text(f"{int(value) if isinstance(value, float) else value}\n")
    return root


def test_the_kernels_dummies_alone_are_no_battery_even_through_psutil(tmp_path, monkeypatch):
    monkeypatch.setattr(psutil._pslinux, "POWER_SUPPLY_PATH", str(sysfs(tmp_path, DUMMIES)))

    assert psutil.sensors_battery().percent == 50
    assert read_battery(tmp_path) is None


@pytest.mark.parametrize("machine", MACHINES)
def test_the_battery_is_read_from_sysfs(tmp_path, machine):
    supplies, expected = MACHINES[machine]

    assert read_battery(sysfs(tmp_path, supplies)) == expected


@pytest.mark.parametrize(
    ("battery", "online", "held"),
    [
        ({"capacity": 0, "status": "Not charging"}, 1, False),
        ({"capacity": 0, "status": "Unknown"}, 1, False),
        ({"capacity": 0, "status": "Charging", "current_now": 0}, 1, False),
        ({"capacity": 0, "status": "Charging", "health": "Dead"}, 1, False),
        ({"capacity": 0, "status": "Charging", "current_now": 900_000}, 1, True),
        ({"capacity": 0, "status": "Charging"}, 1, True),
        ({"capacity": 6, "status": "Unknown"}, 1, True),
        ({"capacity": 0, "status": "Discharging"}, 1, True),
        ({"capacity": 0, "status": "Not charging"}, 0, True),
        ({"capacity": 5, "status": "Not charging"}, "unreadable", True),
        ({"capacity_level": "Critical", "status": "Discharging"}, 0, True),
        ({"capacity_level": "Normal", "status": "Discharging"}, 0, False),
    ],
)
def test_the_floor_holds_unless_waiting_could_not_fill_the_battery(tmp_path, battery, online, held):
    supplies = {"BAT0": {"type": "Battery", **battery}, "AC": {"type": "Mains", "online": online}}
    accounts = Accounts()
    accounts.note_battery(read_battery(sysfs(tmp_path, supplies)), Limits(battery_floor_percent=15))

    assert accounts.battery_low == held


@pytest.mark.parametrize(
    ("battery", "online", "draw_w"),
    [
        ({"status": "Discharging", "power_now": 2_500_000}, 0, 2.5),
        ({"status": "Discharging", "current_now": -500_000, "voltage_now": 4_000_000}, 0, 2.0),
        ({"status": "Discharging", "power_now": 2_500_000}, 1, None),
        ({"status": "Charging", "power_now": 2_500_000}, 0, None),
        ({"status": "Discharging"}, 0, None),
    ],
)
def test_the_draw_is_known_only_if_the_battery_supplies_it_all(tmp_path, battery, online, draw_w):
    supplies = {"BAT0": {"type": "Battery", **battery}, "AC": {"type": "Mains", "online": online}}

    assert read_draw_w(sysfs(tmp_path, supplies)) == draw_w


def test_no_battery_at_all_is_ordinary(tmp_path, monkeypatch):
    monkeypatch.setattr(psutil._pslinux, "POWER_SUPPLY_PATH", str(tmp_path / "missing"))

    assert read_battery(tmp_path) is None
    assert read_battery(tmp_path / "missing") is None


def test_psutil_is_asked_when_sysfs_says_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(
        psutil, "sensors_battery", lambda: SimpleNamespace(percent=104.0, power_plugged=None)
    )

    assert read_battery(tmp_path) == (100, False)
