"""A clock that moves only when told to."""

import math
import time


class VirtualClock:
    def __init__(self, boot: str, uptime_s: float, wall_s: float, speed: float = math.inf) -> None:
        """At a finite speed, advancing also takes real time."""
        self.elapsed_s = 0.0  # true time since the simulation began
        self._boot = boot
        self._booted_s = -uptime_s
        self._wall_offset_s = wall_s
        self._speed = speed
        self._real_start_s = time.monotonic()

    def boot_id(self) -> str:
        return self._boot

    def uptime_s(self) -> float:
        return self.elapsed_s - self._booted_s

    def suspended_s(self) -> float:
        return 0.0

    def wall_s(self) -> float:
        return self._wall_offset_s + self.elapsed_s

    def runs_while_off(self) -> bool:
        return True

    def synced(self) -> bool:
        return True

    def advance(self, seconds: float) -> None:
        self.elapsed_s += seconds
        if (ahead_s := self.elapsed_s / self._speed - (time.monotonic() - self._real_start_s)) > 0:
            time.sleep(ahead_s)
