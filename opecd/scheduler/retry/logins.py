"""Refused logins stay under the limits at which servers ban an address.

fail2ban bans at 5 in 10 minutes, and Nextcloud at 10 in 30.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

# (refusals, seconds). The periods are slightly long, in case the server's clock differs.
LIMITS = ((4, 610.0), (8, 1830.0))
# By the number of recent refusals, so that one bad moment does not use up the whole allowance.
PAUSES_S = (0.0, 1.0, 2.0, 20.0)
# A password may be revoked while we are idle. So a burst of uploads opens no more connections than
# may all be refused, until this many of its files have arrived.
FILES_TO_PROVE_A_LOGIN = 8


class Refusals(NamedTuple):
    """The recent refused logins of one credential at one server."""

    times_s: Sequence[float] = ()
    message: str = ""

    def after(self, now_s: float, message: str) -> "Refusals":
        return Refusals([*self._within(LIMITS[-1][1], now_s), now_s], message)

    def tries_left(self, now_s: float) -> int:
        return min(most - len(self._within(span_s, now_s)) for most, span_s in LIMITS)

    def is_stale(self, now_s: float) -> bool:
        return not self._within(LIMITS[-1][1], now_s)

    @property
    def next_try_s(self) -> float:
        if not self.times_s:
            return -math.inf
        last_s = self.times_s[-1]
        recent = len(self._within(LIMITS[0][1], last_s))
        full = (
            self.times_s[-most] + span_s for most, span_s in LIMITS if len(self.times_s) >= most
        )
        return max([last_s + PAUSES_S[min(recent, len(PAUSES_S) - 1)], *full])

    def _within(self, span_s: float, now_s: float) -> list[float]:
        return [at_s for at_s in self.times_s if at_s + span_s > now_s]
