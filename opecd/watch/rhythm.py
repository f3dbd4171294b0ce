"""When a file that keeps changing gets its next version. Times in, times out."""

import math
from dataclasses import dataclass

from opecd.config.model import Watch

# A first version waits this many settle times, and later ones this many times as long as the
# file had been changing before.
FIRST_HOLD_SETTLES = 6
HOLD_GROWTH = 2
# A file is at rest once it has been quiet for this many of its usual pauses.
REST_PAUSES = 1.5
# A pause is part of a rhythm if it is short, or not much longer than the one before.
SHORT_PAUSE_S = 30.0
PAUSE_GROWTH_MAX = 4
# The share of a deadline that is left for sending: more for a large file, on a guessed slow link.
LEAD_SHARES = (0.25, 0.5)
LEAD_S = 5.0
SLOW_BYTES_A_SECOND = 250_000
# In place of a deadline too short to plan by, and of none.
SHORTEST_DEADLINE_S = 1.0
HURRIED_DEADLINE_S = 60.0
NO_DEADLINE_S = 86400.0
# The close event comes just before the kernel stops counting the writer.
SETTLE_S_MIN = 0.05


def settle_s(watch: Watch) -> float:
    return max(watch.settle_s, SETTLE_S_MIN)


def longest_hold_s(watch: Watch, size_bytes: int = 0) -> float:
    """How long a change may stay out of the queue, and still arrive by the deadline."""
    deadline_s = NO_DEADLINE_S if math.isinf(watch.deadline_s) else watch.deadline_s
    if deadline_s < SHORTEST_DEADLINE_S:
        deadline_s = HURRIED_DEADLINE_S
    least_s, most_s = (share * deadline_s for share in LEAD_SHARES)
    lead_s = min(max(LEAD_S + size_bytes / SLOW_BYTES_A_SECOND, least_s), most_s)
    return max(deadline_s - lead_s, settle_s(watch))


def bundle_hold_s(watch: Watch) -> float:
    return min(watch.bundle_s, longest_hold_s(watch)) if watch.bundle_s else 0.0


@dataclass(slots=True)
class Rhythm:
    began_s: float  # of this run of changes
    last_s: float
    pause_s: float = 0.0  # the last that was longer than the settle time
    repeating: bool = False

    def change(self, watch: Watch, now_s: float) -> None:
        pause_s, self.last_s = now_s - self.last_s, now_s
        if pause_s > settle_s(watch):
            usual_s = max(SHORT_PAUSE_S, PAUSE_GROWTH_MAX * self.pause_s)
            self.repeating = pause_s <= min(usual_s, longest_hold_s(watch))
            self.pause_s = pause_s
            if not self.repeating:
                self.began_s = now_s

    def settled_at_s(self, watch: Watch) -> float:
        return self.last_s + settle_s(watch)

    def rests_at_s(self, watch: Watch) -> float:
        return self.last_s + max(settle_s(watch), REST_PAUSES * self.pause_s * self.repeating)

    def version_at_s(self, watch: Watch, unsent_since_s: float, size_bytes: int) -> float:
        hold_s = max(
            FIRST_HOLD_SETTLES * settle_s(watch), HOLD_GROWTH * (unsent_since_s - self.began_s)
        )
        return unsent_since_s + min(hold_s, longest_hold_s(watch, size_bytes))
