"""Which files go along while a radio is awake anyway.

Sending a file early puts off the next wake-up. It also costs the file its chance of WiFi, and extra
time if the link is slower than usual. Both sides are counted in seconds of sending, so a byte of
the data plan is worth the energy of sending it.
"""

import math
from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

from opecd.policy.decision import Due

# Some new file is expected to wake the radio about this often.
WAKE_UP_EVERY_S = 7200.0


class WakeUp(NamedTuple):
    """What a wake-up costs, and how good the link is during this one."""

    waking_s: float  # the sending that takes as much energy as one wake-up
    usual_rate: float
    relative_rate: float  # the rate now, as a share of the usual one
    doubt: float  # that WiFi will come

    def loss_s(self, due: Due, wait_s: float) -> float:
        """What is lost by sending these bytes `wait_s` early. A fast link can make it a gain."""
        chance_of_wifi = (1 - self.doubt) * (1 - _chance_of_no_wifi(due, wait_s))
        slowness = 1 / self.relative_rate - 1
        return due.size_bytes / self.usual_rate * (chance_of_wifi + slowness)

    def gain_s(self, due: Due, from_s: float, to_s: float) -> float:
        """What is gained by putting off the next wake-up from `from_s` to `to_s`.

        Waking half as often saves half of each wake-up.
        """
        if not from_s:
            return math.inf  # that wake-up is the present one
        # Where WiFi is expected, count only a wake-up that neither it nor another file would spare.
        unspared = _chance_of_no_wifi(due, from_s) * chance_of_no_wake_up(from_s)
        return self.waking_s * (1 - from_s / to_s) * (self.doubt + (1 - self.doubt) * unspared)


def _chance_of_no_wifi(due: Due, within_s: float) -> float:
    """Where WiFi is expected: it comes within a file's window, and more likely early than late."""
    return max(1 - within_s / due.window_s, 0.0) ** 2 if within_s else 1.0


def chance_of_no_wake_up(within_s: float) -> float:
    """The chance that no new file wakes the radio in this time, so that none can be shared."""
    return math.exp(-within_s / WAKE_UP_EVERY_S)


def batch_due_by_s(backlog: Sequence[Due], waits_s: Sequence[float], wake_up: WakeUp) -> float:
    """The last safe time in the batch that gains most; -inf if no batch gains anything.

    `backlog` is in order of safe times, and `waits_s` says how soon each would wake the radio.
    """
    # The time until the next wake-up with no batch, with the first in it, and so on.
    wake_ups_s = reversed([*accumulate(reversed(waits_s), min, initial=math.inf)])
    due_by_s, balance_s = -math.inf, 0.0  # of the files after the best batch so far
    for due, wait_s, (from_s, to_s) in zip(backlog, waits_s, pairwise(wake_ups_s), strict=True):
        balance_s += wake_up.gain_s(due, from_s, to_s) - wake_up.loss_s(due, wait_s)
        if balance_s > 0:
            due_by_s, balance_s = due.safe_s, 0.0
    return due_by_s
