"""The battery and the charger. sysfs comes first: psutil can mistake a mouse for the battery."""

import math
from pathlib import Path

import psutil

from opecd.model.energy import Battery, BypassedBattery

SYSFS_POWER = Path("/sys/class/power_supply")
FLAT_PERCENT = 1.0
# The kernel's test_power module makes these up, and some boards' kernels have it built in.
_DUMMIES = ("test_battery", "test_ac", "test_usb")
# For gauges that give only a word.
_LEVEL_PERCENT = {"Critical": 1.0, "Low": 10.0, "Normal": 50.0, "High": 80.0, "Full": 100.0}


def read_battery(root: Path = SYSFS_POWER) -> Battery | None:
    """None if no battery of the system's own is visible, which is an ordinary state."""
    supplies = _supplies(root)
    if not supplies:  # psutil reads the same folder, and would believe a dummy
        return None if any((root / name).exists() for name in _DUMMIES) else _from_psutil()
    batteries = _batteries(supplies)
    percent = _percent(batteries)
    if percent is None:
        return None
    percent = min(max(percent, 0.0), 100.0)
    external = _has_external_power(supplies, batteries)
    # Unless a charger is online, "Not charging" may only mean that little current flows.
    powered = external and any(_chargers(supplies))
    if powered and not any(_takes_charge(battery, percent) for battery in batteries):
        return BypassedBattery(percent, True)
    return Battery(percent, external)


def read_capacity_j(root: Path = SYSFS_POWER) -> float | None:
    """The total capacity of the system's batteries, or None if any does not report its own."""

    def capacity_j(battery: Path) -> float:
        def first(*attributes: str) -> float:
            return next(filter(None, (_number(battery, name) for name in attributes)), 0.0) / 1e6

        volts = first("voltage_min_design", "voltage_now")
        amp_hours = first("charge_full", "charge_full_design")
        return 3600 * (first("energy_full", "energy_full_design") or amp_hours * volts)

    sizes_j = [capacity_j(battery) for battery in _batteries(_supplies(root))]
    return sum(sizes_j) if sizes_j and min(sizes_j) > 0 else None


def read_draw_w(root: Path = SYSFS_POWER) -> float | None:
    """The whole device's power draw, or None unless it runs only on batteries that report it."""
    supplies = _supplies(root)
    batteries = _batteries(supplies)
    if any(_chargers(supplies)) or _has_external_power(supplies, batteries):
        return None
    draws = [_power_w(battery) for battery in batteries if _text(battery, "status") != "Charging"]
    if None in draws or len(draws) < len(batteries):
        return None
    return sum(draw or 0.0 for draw in draws) or None


def _supplies(root: Path) -> list[Path]:
    try:
        listed = sorted(root.iterdir())
    except OSError:
        return []
    return [supply for supply in listed if supply.name not in _DUMMIES and _text(supply, "type")]


def _batteries(supplies: list[Path]) -> list[Path]:
    return [
        supply
        for supply in supplies
        if _text(supply, "type") in ("Battery", "UPS")
        and _text(supply, "scope") != "Device"
        and _text(supply, "present") != "0"
    ]


def _chargers(supplies: list[Path]) -> list[float]:
    """The `online` value of each power input. Boost converters report their output, so skip them."""
    inputs = (
        supply
        for supply in supplies
        if _text(supply, "type") != "Battery"
        and _text(supply, "scope") != "Device"
        and "boost" not in supply.name
    )
    return [online for supply in inputs if (online := _number(supply, "online")) is not None]


def _has_external_power(supplies: list[Path], batteries: list[Path]) -> bool:
    states = {_text(battery, "status") for battery in batteries}
    if "Charging" in states or "Discharging" in states:
        return "Discharging" not in states  # a charger may be too weak to keep up
    chargers = _chargers(supplies)
    return any(chargers) if chargers else bool(states & {"Full", "Not charging"})


def _takes_charge(battery: Path, percent: float) -> bool:
    """Whether the battery is accepting charge, given that there is external power."""
    state = _text(battery, "status")
    if state in ("Full", "Not charging"):
        return False
    flows = {_number(battery, "power_now"), _number(battery, "current_now")} - {None}
    if percent >= FLAT_PERCENT or any(flows):
        return True
    dead = _text(battery, "health") in ("Dead", "Unspecified failure", "No battery")
    return state == "Charging" and not flows and not dead


def _power_w(battery: Path) -> float | None:
    """The battery's power as a positive number, since drivers disagree on the sign."""
    if microwatts := _number(battery, "power_now"):
        return abs(microwatts) / 1e6
    microamps, microvolts = _number(battery, "current_now"), _number(battery, "voltage_now")
    if microamps is None or microvolts is None:
        return microwatts
    return abs(microamps) * microvolts / 1e12


def _percent(batteries: list[Path]) -> float | None:
    """The batteries' mean charge, weighted by capacity if all report it in the same unit."""
    readings = [reading for battery in batteries if (reading := _reading(battery))]
    if not readings:
        return None
    comparable = len({unit for _, _, unit in readings}) == 1
    weights = [full if comparable else 1.0 for _, full, _ in readings]
    return sum(r[0] * weight for r, weight in zip(readings, weights, strict=True)) / sum(weights)


def _reading(battery: Path) -> tuple[float, float, str] | None:
    """The percentage, the full size and that size's unit.

    The driver's own percentage comes first. Some gauges correct `charge_full` for load and
    temperature but not `charge_now`, so the ratio of the two reads high.
    """
    percent = _number(battery, "capacity")
    for unit in ("energy", "charge"):
        now, full = _number(battery, f"{unit}_now"), _number(battery, f"{unit}_full")
        if now is not None and full and full > 0:
            return 100 * now / full if percent is None else percent, full, unit
    if percent is None:
        percent = _LEVEL_PERCENT.get(_text(battery, "capacity_level") or "")
    return None if percent is None else (percent, 1.0, "none")


def _from_psutil() -> Battery | None:
    try:
        battery = psutil.sensors_battery()
    except (OSError, ValueError):
        return None
    if battery is None:
        return None
    return Battery(min(max(battery.percent, 0.0), 100.0), bool(battery.power_plugged))


def _text(supply: Path, attribute: str) -> str | None:
    try:
        return (supply / attribute).read_text(errors="replace").strip()
    except OSError:  # drivers answer ENODEV or EIO for what they cannot read just now
        return None


def _number(supply: Path, attribute: str) -> float | None:
    try:
        value = float(_text(supply, attribute) or "")
    except ValueError:
        return None
    return value if math.isfinite(value) else None
