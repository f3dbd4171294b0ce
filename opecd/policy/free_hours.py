"""The hours of the day in which a data plan charges nothing."""

from collections.abc import Sequence
from datetime import datetime, timedelta

# A window is used from this long after its start until this long before its end. That covers the
# operator's clock, and the bytes that are still in a modem's buffer.
MARGIN_S = 30.0

Hours = Sequence[tuple[int, int]]  # each from one second of the local day to another


def next_window(
    hours: Hours, wall_s: float, margin_s: float = MARGIN_S
) -> tuple[float, float] | None:
    """The start and the end, in Unix time, of the window that is open or opens next."""
    midnight = datetime.fromtimestamp(wall_s).replace(hour=0, minute=0, second=0, microsecond=0)

    def at(day: int, second: int) -> float:
        return (midnight + timedelta(days=day, seconds=second)).timestamp()

    windows: list[tuple[float, float]] = []
    spans = (
        (at(day, start), at(day + (end <= start), end))
        for day in (-1, 0, 1)
        for start, end in hours
    )
    for start_s, end_s in sorted(spans):
        if windows and start_s <= windows[-1][1]:  # as "22:00-24:00" and "00:00-06:00" do
            start_s, end_s = windows[-1][0], max(windows.pop()[1], end_s)
        windows.append((start_s, end_s))
    usable = ((start_s + margin_s, end_s - margin_s) for start_s, end_s in windows)
    return next((window for window in usable if window[1] > max(wall_s, window[0])), None)
