"""Metered bytes in the current billing period, kept honest when the calendar is not."""

import calendar
import math
from dataclasses import dataclass
from datetime import UTC, datetime

# 2026-01-01. An earlier date means that the clock has not been set.
EARLIEST_REAL_DATE_S = 1_767_225_600.0
LATEST_REAL_DATE_S = 7_258_118_400.0
LONGEST_PERIOD_S = 31 * 86400.0
# How far the calendar may stray from elapsed time between two looks before it counts as a jump.
DRIFT_S = 3600.0

# Headers and acknowledgements in both directions, TLS records and a few retransmissions.
WIRE_OVERHEAD = 1.12
# A lookup, the handshakes, the requests around the body, and what a socket holds back to close.
FILE_OVERHEAD_BYTES = 32_000
# Files with no deadline leave this share of the cap to those that have one.
SHARE_KEPT_FOR_DEADLINES = 0.5


DEFAULT_PLAN = "cellular"


@dataclass(frozen=True, slots=True)
class DataPlan:
    """One bill: a SIM, or a phone's hotspot."""

    name: str = DEFAULT_PLAN
    cap_bytes: float = math.inf
    burst_bytes: float = math.inf  # how far use may run ahead of an even pace
    reset_day: int = 1
    roaming: bool = False
    counts_device: bool = False  # all traffic on its links, and not only ours


def is_real_date(wall_s: float) -> bool:
    return EARLIEST_REAL_DATE_S <= wall_s <= LATEST_REAL_DATE_S


def wire_bytes(payload_bytes: float) -> float:
    """What sending a file should be expected to cost."""
    return payload_bytes * WIRE_OVERHEAD + FILE_OVERHEAD_BYTES


def payload_that_fits(room_bytes: float) -> float:
    """The inverse of `wire_bytes`; negative when not even an empty file fits."""
    return (room_bytes - FILE_OVERHEAD_BYTES) / WIRE_OVERHEAD


def next_reset(wall_s: float, reset_day: int) -> float:
    """The next midnight, UTC, that starts `reset_day`, or the last day of a shorter month."""
    today = datetime.fromtimestamp(wall_s, UTC)

    def reset_in(year: int, month: int) -> float:
        day = min(reset_day, calendar.monthrange(year, month)[1])
        return datetime(year, month, day, tzinfo=UTC).timestamp()

    this_month = reset_in(today.year, today.month)
    if this_month > wall_s:
        return this_month
    return reset_in(today.year + today.month // 12, today.month % 12 + 1)


@dataclass(slots=True)
class CapUsage:
    used_bytes: float = 0
    undated_bytes: float = 0  # the part used while the date was unknown
    dated: bool = False
    resets_at_wall_s: float | None = None
    resets_at_s: float | None = None  # the same moment on the clock that never jumps

    def spend(self, size_bytes: float) -> None:
        self.used_bytes += size_bytes
        if not self.dated:
            self.undated_bytes += size_bytes

    def follow_calendar(self, now_s: float, wall_s: float, synced: bool, reset_day: int) -> None:
        """Start a new period once the billing day has really come.

        The calendar is believed when a time server vouches for it, or elapsed time agrees
        with it. Otherwise elapsed time alone ends the period, erring on the late side.
        """
        if self.resets_at_s is None or self.resets_at_s > now_s + LONGEST_PERIOD_S:
            self.resets_at_s = now_s + LONGEST_PERIOD_S
        ends_wall_s = self.resets_at_wall_s
        agrees = (
            ends_wall_s is None or abs(ends_wall_s - wall_s - self.resets_at_s + now_s) <= DRIFT_S
        )
        self.dated = is_real_date(wall_s) and (synced or agrees)
        if not self.dated:
            if now_s >= self.resets_at_s + DRIFT_S:
                # Bytes of unknown date may belong to the new period, so they are carried over
                # once. A device that never knows the date would otherwise never start afresh.
                self.used_bytes = self.undated_bytes = self.undated_bytes if ends_wall_s else 0
                self.resets_at_s, self.resets_at_wall_s = now_s + LONGEST_PERIOD_S, None
            return
        if ends_wall_s is not None and wall_s >= ends_wall_s:
            self.used_bytes = self.undated_bytes
        self.undated_bytes = 0
        self.resets_at_wall_s = next_reset(wall_s, reset_day)
        self.resets_at_s = now_s + self.resets_at_wall_s - wall_s
