"""What one destination has taken on a metered link and not kept."""

import math
from dataclasses import dataclass

# Past this share of the cap, every try begins with a trial of a few bytes.
TRIALS_FROM_SHARE = 0.1
# A destination that passes trials and fails files all the same may waste this share in all, and
# as much again at an even pace.
ALLOWED_SHARE = 0.2
# One failure may be bad luck, however large the file.
STRIKES_FORGIVEN = 1
TRIFLE_BYTES = 32_000


@dataclass(slots=True)
class Waste:
    size_bytes: float = 0.0  # on the wire, less what has arrived since
    strikes: int = 0  # costly failures, since it came to the share at which trials begin
    last_s: float = 0.0
    proven_bytes: float = 0.0  # the most that it has kept at one try, since the last strike

    def add(self, size_bytes: float, cap_bytes: float, now_s: float) -> None:
        self.size_bytes += size_bytes
        if size_bytes > TRIFLE_BYTES and self.calls_for_trials(cap_bytes):
            self.strikes, self.last_s, self.proven_bytes = self.strikes + 1, now_s, 0.0

    def pay_off(self, size_bytes: float) -> None:
        self.size_bytes -= size_bytes
        self.proven_bytes = max(self.proven_bytes, size_bytes)

    def calls_for_trials(self, cap_bytes: float) -> bool:
        return self.size_bytes >= TRIALS_FROM_SHARE * cap_bytes

    def may_risk_bytes(self, cap_bytes: float, period_s: float, now_s: float) -> float:
        """The most that its next try may put on the wire."""
        if self.strikes <= STRIKES_FORGIVEN or not self.calls_for_trials(cap_bytes):
            return math.inf
        allowed_bytes = ALLOWED_SHARE * cap_bytes
        earned_bytes = allowed_bytes * (now_s - self.last_s) / period_s
        return max(
            allowed_bytes - self.size_bytes, earned_bytes, 2 * self.proven_bytes, TRIFLE_BYTES
        )
