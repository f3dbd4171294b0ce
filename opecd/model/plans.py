"""A data plan, as its operator sells it."""

import math
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

# A smaller burst has no room for a connection and a part worth making it for.
PLAN_BURST_BYTES_MIN = 200_000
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
    renews_s: float | None = None  # None for monthly, and infinite for a prepaid plan
    starts_wall_s: float = 0.0  # of any one period of that length
    free_hours: tuple[tuple[int, int], ...] = ()  # from one second of the local day to another
    cap_is_set: bool = False  # the owner wrote a limit, so some link must be meant by it
    last_word_bytes: float = 0.0  # of the cap, kept for the heartbeat that says it is spent

    @property
    def section(self) -> str:
        """As the configuration names it."""
        return self.name if self.name == DEFAULT_PLAN else f"plan.{self.name}"

    def next_renewal(self, wall_s: float) -> float:
        if self.renews_s is None:
            return next_reset(wall_s, self.reset_day)
        if math.isinf(self.renews_s):
            return math.inf
        periods = (wall_s - self.starts_wall_s) // self.renews_s + 1
        return self.starts_wall_s + periods * self.renews_s


def next_reset(wall_s: float, reset_day: int) -> float:
    """The next midnight, UTC, that starts `reset_day`, or the last day of a shorter month."""
    today = datetime.fromtimestamp(wall_s, UTC)

    def reset_in(year: int, month: int) -> float:
        last = datetime(year + month // 12, month % 12 + 1, 1, tzinfo=UTC) - timedelta(days=1)
        return last.replace(day=min(reset_day, last.day)).timestamp()

    this_month = reset_in(today.year, today.month)
    if this_month > wall_s:
        return this_month
    return reset_in(today.year + today.month // 12, today.month % 12 + 1)
