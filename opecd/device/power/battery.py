"""Reads the battery through `battery_command` or the kernel, and caches the reading."""

import math
import re
import threading
import time
from collections.abc import Callable, Sequence

from opecd.device.commands import CommandFailed, run_command
from opecd.device.memory import Memory
from opecd.device.power.gauge import FLAT_PERCENT, read_battery, read_capacity_j
from opecd.model.energy import Battery, BypassedBattery
from opecd.model.problems import Problem
from opecd.text import excerpt

COMMAND_TIMEOUT_S = 5.0
# An I2C gauge or a script can be slow. Spend at most this share of the time reading it.
BUSY_SHARE = 0.02
FRESH_S_MIN, FRESH_S_MAX = 5.0, 60.0
# A reading this far out of date, as after a suspend, is not used: `read` waits for a new one.
OUTDATED_S = 300.0
# When the command fails, keep its last reading this long. One failure must not disable the battery
# floor, but a broken script must not hold files for ever.
LAST_READING_STANDS_S = 600.0
# A battery that is still at 0% after this long on a charger is treated as dead.
DEAD_AFTER_S = 3600.0
UNSEEN_S_MAX = 1200.0

_READING = re.compile(r"\s*([0-9]+(?:[.,][0-9]+)?)\s*%?[\s,;:]*([a-z][a-z\s_-]*)?", re.IGNORECASE)
_ON_EXTERNAL_POWER = {
    **dict.fromkeys(("charging", "charged", "full"), True),
    **dict.fromkeys(("", "discharging", "not charging", "unknown"), False),
}


def parse_reading(printed: str) -> Battery:
    """Parse the command's output: a percentage, and optionally a state such as "charging"."""
    reading = _READING.fullmatch(printed.lstrip("\ufeff"))
    if reading:
        percent = float(reading[1].replace(",", "."))
        state = " ".join(re.split(r"[\s_-]+", (reading[2] or "").lower())).strip()
        if percent <= 110 and state in _ON_EXTERNAL_POWER:  # gauges overshoot a little
            return Battery(min(percent, 100.0), _ON_EXTERNAL_POWER[state])
    raise CommandFailed(
        f'expected a percentage and perhaps "charging", got "{excerpt(printed, 60)}"'
    )


class _CommandRun(threading.Thread):
    """One run of the command."""

    def __init__(self, command: Sequence[str], on_answer: Callable[[Battery | str], None]) -> None:
        super().__init__(name="battery")
        self.answer: Battery | str | None = None  # a reading, or why there is none
        self.started_s = self.ended_s = _uptime_s()
        self._command = command
        self._on_answer = on_answer

    def run(self) -> None:
        answer: Battery | str
        try:
            answer = parse_reading(run_command(self._command, COMMAND_TIMEOUT_S))
        except CommandFailed as error:
            answer = str(error)
        self.ended_s, self.answer = _uptime_s(), answer
        self._on_answer(answer)


class BatteryMonitor:
    """Runs the command on a separate thread, which calls `on_change` if the reading changed."""

    def __init__(self, memory: Memory, on_change: Callable[[], None]) -> None:
        self.problems: list[Problem] = []
        self.capacity_j: float | None = None
        self._memory = memory
        self._on_change = on_change
        self._battery: Battery | None = None
        self._command: Sequence[str] = ()
        self._run: _CommandRun | None = None
        self._answer: Battery | str | None = None
        self._fresh_until_s = -math.inf
        self._failing_since_s = math.inf

    def read(self, command: Sequence[str]) -> Battery | None:
        """Return the latest reading. Wait for the command only if there is no usable one."""
        if command != self._command:
            self._command, self.problems, self._run, self._answer = command, [], None, None
            self._fresh_until_s = -math.inf
        self._take_answer()
        now_s = _uptime_s()
        if now_s < self._fresh_until_s or self._run:
            return self._battery
        if not command:
            self.capacity_j = read_capacity_j()
            self._keep(read_battery(), now_s, _uptime_s())
            return self._battery
        outdated = isinstance(self._answer, Battery) and now_s > self._fresh_until_s + OUTDATED_S
        first = self._answer is None or outdated
        self._run = _CommandRun(command, (lambda answer: None) if first else self._tell_if_new)
        self._run.start()
        if first:
            self.finish_reading()
        return self._battery

    def finish_reading(self) -> None:
        """Waits for a run of the command that is under way."""
        if self._run:
            self._run.join()
            self._take_answer()

    def _tell_if_new(self, answer: Battery | str) -> None:
        # Report repeated failures too, because the last good reading expires while they go on.
        if isinstance(answer, str) or answer != self._answer:
            self._on_change()

    def _take_answer(self) -> None:
        run = self._run
        if run is None or run.answer is None:
            return
        self._run, self._answer = None, run.answer
        if isinstance(run.answer, str):
            battery = self._after_failure(run.answer, run.started_s)
        else:
            battery, self.problems, self._failing_since_s = run.answer, [], math.inf
        self._keep(battery, run.started_s, run.ended_s)

    def _after_failure(self, failure: str, now_s: float) -> Battery | None:
        message = f"the battery cannot be read (energy.battery_command): {failure}"
        self.problems = [Problem("battery-command-failed", "warning", message, "battery")]
        self._failing_since_s = min(self._failing_since_s, now_s)
        if self._battery and now_s - self._failing_since_s < LAST_READING_STANDS_S:
            return Battery(self._battery.percent, external_power=False)
        return read_battery()

    def _keep(self, battery: Battery | None, started_s: float, ended_s: float) -> None:
        self._battery = self._unless_dead(battery)
        rest_s = (ended_s - started_s) / BUSY_SHARE
        self._fresh_until_s = started_s + min(max(rest_s, FRESH_S_MIN), FRESH_S_MAX)

    def _unless_dead(self, battery: Battery | None) -> Battery | None:
        if battery is None:
            return None
        is_flat_on_a_charger = battery.external_power and battery.percent < FLAT_PERCENT
        flat_s = self._flat_for_s() if is_flat_on_a_charger else None
        if flat_s is None:
            self._memory.put("flat_since", "battery", None)
            self._memory.put("flat_since", "last seen", None)
        self._memory.save()
        return BypassedBattery(*battery) if flat_s and flat_s >= DEAD_AFTER_S else battery

    def _flat_for_s(self) -> float:
        """How long the battery has been flat on a charger.

        The device may have been off between two readings, so a gap counts for at most UNSEEN_S_MAX.
        """
        memory, now_s = self._memory, time.time()
        since_s = min(memory.get("flat_since", "battery") or math.inf, now_s)
        seen_s = min(max(memory.get("flat_since", "last seen") or since_s, since_s), now_s)
        if seen_s - since_s < DEAD_AFTER_S:
            since_s += max(now_s - seen_s - UNSEEN_S_MAX, 0.0)
            memory.put("flat_since", "battery", since_s)
            if now_s - seen_s >= UNSEEN_S_MAX / 2:
                memory.put("flat_since", "last seen", now_s)
        return now_s - since_s


def _uptime_s() -> float:
    """Time in suspend counts: a reading from before it is stale."""
    return time.clock_gettime(time.CLOCK_BOOTTIME)
