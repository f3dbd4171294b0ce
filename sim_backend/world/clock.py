"""A clock that moves only when told to."""

import math
import time

from opecd.model.time import Clock


class VirtualClock:
    def __init__(self, boot: str, uptime_s: float, wall_s: float, speed: float = math.inf) -> None:
        """At a finite speed, advancing also takes real time."""
        self.is_synced = self.has_hardware_clock = True
        self.elapsed_s = 0.0  # true time since the simulation began
        self._boot = boot
        self._booted_s = -uptime_s
        self._wall_offset_s = wall_s
        self._suspended_s = 0.0
        self._speed = speed
        self._real_start_s = time.monotonic()

    @classmethod
    def continuing(cls, real: Clock, speed: float) -> "VirtualClock":
        return cls(real.boot_id(), real.uptime_s(), real.wall_s(), speed)

    def boot_id(self) -> str:
        return self._boot

    def uptime_s(self) -> float:
        return self.elapsed_s - self._booted_s

    def suspended_s(self) -> float:
        return self._suspended_s

    def wall_s(self) -> float:
        return self._wall_offset_s + self.elapsed_s

    def runs_while_off(self) -> bool:
        return self.has_hardware_clock

    def synced(self) -> bool:
        return self.is_synced

    def advance(self, seconds: float) -> None:
        self.elapsed_s += seconds
        if (ahead_s := self.elapsed_s / self._speed - (time.monotonic() - self._real_start_s)) > 0:
            time.sleep(ahead_s)

    def suspend(self, seconds: float) -> None:
        self._suspended_s += seconds
        self.advance(seconds)

    def set_calendar(self, wall_s: float, synced: bool) -> None:
        self._wall_offset_s, self.is_synced = wall_s - self.elapsed_s, synced

    def reboot(self, boot: str, down_s: float) -> None:
        self.advance(down_s)
        self._boot, self._booted_s, self._suspended_s = boot, self.elapsed_s, 0.0
