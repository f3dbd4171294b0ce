"""What a clock tells, and whether its date can be believed."""

from typing import Protocol

# 2026-01-01. An earlier date means that the clock has not been set.
EARLIEST_REAL_DATE_S = 1_767_225_600.0
LATEST_REAL_DATE_S = 7_258_118_400.0


def is_real_date(wall_s: float) -> bool:
    return EARLIEST_REAL_DATE_S <= wall_s <= LATEST_REAL_DATE_S


class Clock(Protocol):
    def boot_id(self) -> str:
        """Changes whenever `uptime_s` starts again from zero."""

    def uptime_s(self) -> float:
        """Seconds since boot, time in suspend included."""

    def suspended_s(self) -> float:
        """How much of the uptime was spent in suspend."""

    def wall_s(self) -> float:
        """The calendar, in Unix time. It may be wrong and it may jump."""

    def runs_while_off(self) -> bool:
        """Whether there is a hardware clock. Without one the calendar is restored from a file."""

    def synced(self) -> bool:
        """Whether a time server vouches for the calendar."""
