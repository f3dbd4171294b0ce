"""The one formula for how long before a deadline sending must start."""

from collections.abc import Callable

# Plan for a link that runs at two thirds of its mean.
AIRTIME_MARGIN = 1.5
# This share of every window is kept back for an outage.
OUTAGE_SHARE = 0.08


def lead_s(
    window_s: float,
    airtime_s: float,
    ready_s: float,
    with_pauses: Callable[[float], float] = lambda airtime_s: airtime_s,
) -> float:
    """`ready_s` passes before the first byte. `with_pauses` adds the waits for the energy budget."""
    return ready_s + with_pauses(AIRTIME_MARGIN * airtime_s) + OUTAGE_SHARE * window_s
