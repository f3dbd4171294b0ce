"""The kernel's clocks."""

import time
from functools import cache
from pathlib import Path

_TIME_ERROR = 5  # adjtimex(2): the clock is not synchronised
_TIMEX_BYTES = 512  # larger than struct timex on every architecture


class SystemClock:
    @staticmethod
    @cache
    def boot_id() -> str:
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip()

    def uptime_s(self) -> float:
        return time.clock_gettime(time.CLOCK_BOOTTIME)

    def suspended_s(self) -> float:
        return self.uptime_s() - time.monotonic()

    def wall_s(self) -> float:
        return time.time()

    def runs_while_off(self) -> bool:
        return Path("/sys/class/rtc/rtc0").exists()

    def synced(self) -> bool:
        # timesyncd's flag file also works where a sandbox refuses adjtimex.
        if Path("/run/systemd/timesync/synchronized").exists():
            return True
        import ctypes  # imported here to keep short commands fast

        # A zeroed struct only reads the state, which needs no privilege.
        state = ctypes.CDLL(None).adjtimex(ctypes.create_string_buffer(_TIMEX_BYTES))
        return state not in (-1, _TIME_ERROR)
