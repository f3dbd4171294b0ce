"""The battery's state, from `battery_command` or else the kernel, read no more than it must be."""

import math
import re
import time
from collections.abc import Sequence

from opecd.device.commands import CommandFailed, run_command
from opecd.device.memory import Memory
from opecd.device.power import FLAT_PERCENT, read_battery
from opecd.policy.model import Battery, BypassedBattery
from opecd.problems import Problem
from opecd.text import excerpt

COMMAND_TIMEOUT_S = 5.0
# A gauge on I2C is slow, and a script slower: reading takes at most this share of the time.
BUSY_SHARE = 0.02
FRESH_S_MIN, FRESH_S_MAX = 5.0, 60.0
# One failed reading must not lift the floor, and a broken script must not hold files for ever.
LAST_READING_STANDS_S = 600.0
# A battery that is still at 0% after this long on a charger is dead, whatever it says.
DEAD_AFTER_S = 3600.0

_READING = re.compile(r"\s*([0-9]+(?:[.,][0-9]+)?)\s*%?[\s,;:]*([a-z][a-z\s_-]*)?", re.IGNORECASE)
_ON_EXTERNAL_POWER = {
    **dict.fromkeys(("charging", "charged", "full"), True),
    **dict.fromkeys(("", "discharging", "not charging", "unknown"), False),
}


def parse_reading(printed: str) -> Battery:
    """A percentage, then perhaps "charging"."""
    reading = _READING.fullmatch(printed.lstrip("\ufeff"))
    if reading:
        percent = float(reading[1].replace(",", "."))
        state = " ".join(re.split(r"[\s_-]+", (reading[2] or "").lower())).strip()
        if percent <= 110 and state in _ON_EXTERNAL_POWER:  # gauges overshoot a little
            return Battery(min(percent, 100.0), _ON_EXTERNAL_POWER[state])
    raise CommandFailed(
        f'expected a percentage and perhaps "charging", got "{excerpt(printed, 60)}"'
    )


class BatteryMonitor:
    def __init__(self, memory: Memory) -> None:
        self.problems: list[Problem] = []
        self._memory = memory
        self._battery: Battery | None = None
        self._command: Sequence[str] = ()
        self._fresh_until_s = -math.inf
        self._failing_since_s = math.inf

    def read(self, command: Sequence[str]) -> Battery | None:
        started_s = _uptime_s()
        if started_s >= self._fresh_until_s or command != self._command:
            self._command, self.problems = command, []
            battery = self._ask(command, started_s) if command else read_battery()
            self._battery = self._unless_dead(battery)
            rest_s = (_uptime_s() - started_s) / BUSY_SHARE
            self._fresh_until_s = started_s + min(max(rest_s, FRESH_S_MIN), FRESH_S_MAX)
        return self._battery

    def _ask(self, command: Sequence[str], now_s: float) -> Battery | None:
        try:
            battery = parse_reading(run_command(command, COMMAND_TIMEOUT_S))
        except CommandFailed as error:
            message = f"the battery cannot be read (energy.battery_command): {error}"
            self.problems = [Problem("battery-command-failed", "warning", message, "battery")]
            self._failing_since_s = min(self._failing_since_s, now_s)
            if self._battery and now_s - self._failing_since_s < LAST_READING_STANDS_S:
                return Battery(self._battery.percent, external_power=False)
            return read_battery()
        self._failing_since_s = math.inf
        return battery

    def _unless_dead(self, battery: Battery | None) -> Battery | None:
        if battery is None:
            return None
        since_s = None
        if battery.external_power and battery.percent < FLAT_PERCENT:
            since_s = min(self._memory.get("flat_since", "battery") or math.inf, time.time())
        self._memory.put("flat_since", "battery", since_s)
        self._memory.save()
        dead = since_s is not None and time.time() - since_s >= DEAD_AFTER_S
        return BypassedBattery(*battery) if dead else battery


def _uptime_s() -> float:
    """Time in suspend counts: a reading from before it is stale."""
    return time.clock_gettime(time.CLOCK_BOOTTIME)
