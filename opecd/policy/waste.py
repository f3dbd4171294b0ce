"""Limits the metered bytes that a destination may receive and then fail to keep."""

import math
from dataclasses import dataclass

# Past this share of the cap, every try begins with a probe of a few bytes.
PROBES_FROM_SHARE = 0.1
# A destination that drops whole files may waste this share of the cap. Interrupted chunks may waste
# the same share again, spread over the period.
ALLOWED_SHARE = 0.2
# This much of the cap is held back from that share and released evenly over the period. So a small
# file can always be tried in the end, and show that the server works again.
SLOW_SHARE = 0.02
# One interrupted transfer may be bad luck, and is forgiven. A dropped whole file is not.
STRIKES_FORGIVEN = 1
TRIFLE_BYTES = 32_000


@dataclass(slots=True)
class Waste:
    size_bytes: float = 0.0  # on the wire, less what has arrived since
    strikes: int = 0  # costly failures since the waste reached PROBES_FROM_SHARE
    last_s: float = 0.0
    proven_bytes: float = 0.0  # the most that it has kept at one try, since the last strike
    drops_files: bool = False  # it has taken a whole file and failed, and stored none since

    def add(
        self, size_bytes: float, cap_bytes: float, now_s: float, whole_file: bool = False
    ) -> None:
        self.size_bytes += size_bytes
        self.drops_files |= whole_file
        if size_bytes > TRIFLE_BYTES and self.calls_for_probes(cap_bytes):
            self.strikes += 1 + STRIKES_FORGIVEN * whole_file
            self.last_s, self.proven_bytes = now_s, 0.0
        elif whole_file:
            self.last_s = now_s

    def pay_off(self, size_bytes: float, stored: bool = True) -> None:
        """Credit delivered bytes. If the destination drops files, only a stored file counts."""
        if stored or not self.drops_files:
            self.size_bytes -= size_bytes
            self.proven_bytes, self.drops_files = max(self.proven_bytes, size_bytes), False

    def calls_for_probes(self, cap_bytes: float) -> bool:
        return self.size_bytes >= PROBES_FROM_SHARE * cap_bytes

    def room_bytes(self, cap_bytes: float) -> float:
        """How much more the destination may waste now. Files sent side by side must fit in it."""
        return (ALLOWED_SHARE - SLOW_SHARE) * cap_bytes - self.size_bytes

    def may_risk_bytes(self, cap_bytes: float, period_s: float, now_s: float) -> float:
        """The most that its next try may put on the wire."""
        periods_waited = (now_s - self.last_s) / period_s
        if self.drops_files and cap_bytes < math.inf:
            return max(self.room_bytes(cap_bytes), SLOW_SHARE * cap_bytes * periods_waited)
        if self.strikes <= STRIKES_FORGIVEN or not self.calls_for_probes(cap_bytes):
            return math.inf
        allowed_bytes = ALLOWED_SHARE * cap_bytes
        earned_bytes = allowed_bytes * periods_waited
        return max(
            allowed_bytes - self.size_bytes, earned_bytes, 2 * self.proven_bytes, TRIFLE_BYTES
        )
