"""How much time is left to spare, allowing for the time that the bytes need."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from opecd.policy.decision import Due

# Allow for a link that runs at two thirds of its mean rate.
AIRTIME_MARGIN = 1.5
# Waking a modem, a lookup and the handshakes.
CONNECTING_S = 3.0
# An on-demand link gets time for one failed attempt, and one that takes twice the usual time.
CONNECT_TIMES = 3.0
# With no rate to go by, sending is assumed to need this share of the window.
UNKNOWN_AIRTIME_SHARE = 0.4


class Urgency(NamedTuple):
    slack_share: float  # the least slack, as a share of its file's window: 0 to 1
    tightest: Due | None  # the deadline with that least share
    slacks_s: Sequence[float]  # of each deadline

    @property
    def least_slack_s(self) -> float:
        return max(min(self.slacks_s, default=math.inf), 0.0)


def lead_s(
    margin_s: float,
    airtime_s: float,
    ready_s: float,
    with_pauses: Callable[[float], float] = lambda airtime_s: airtime_s,
) -> float:
    """How long before its deadline a file must start.

    `margin_s` is kept for an outage, and `ready_s` passes before the first byte. `with_pauses` adds
    the waits for the energy budget.
    """
    return ready_s + with_pauses(AIRTIME_MARGIN * airtime_s) + margin_s


def urgency(
    backlog: Sequence[Due],
    now_s: float,
    rate: float | None,
    slot_s: float,
    connect_s: float,
    time_to_send_s: Callable[[float], float],
) -> Urgency:
    """Find the tightest deadline. Each must also wait for all that comes before it.

    `connect_s` is for a link on demand, and `time_to_send_s` adds any pauses to an airtime.
    """
    ready_s = slot_s + CONNECTING_S + CONNECT_TIMES * connect_s
    least_share, tightest, slacks_s = 1.0, None, []
    ahead_bytes = 0.0
    for due in backlog:
        ahead_bytes += due.size_bytes
        if rate:
            needed_s = lead_s(due.margin_s, ahead_bytes / rate, ready_s, time_to_send_s)
        else:
            needed_s = lead_s(due.margin_s, 0.0, ready_s + UNKNOWN_AIRTIME_SHARE * due.window_s)
        slack_s = due.at_s - now_s - needed_s
        share = slack_s / due.window_s if slack_s > 0 else 0.0
        if share <= least_share:
            least_share, tightest = share, due
        slacks_s.append(slack_s)
    return Urgency(least_share, tightest, slacks_s)


def meets_deadlines(backlog: Sequence[Due], now_s: float, rate: float) -> bool:
    """Whether this rate is enough. A file that is already late gets a second window."""
    ahead_bytes = 0.0
    for due_s, window_s, size_bytes, _ in backlog:
        ahead_bytes += size_bytes
        if AIRTIME_MARGIN * ahead_bytes / rate > (due_s - now_s if due_s > now_s else window_s):
            return False
    return True
