"""What the policy is told, and what it answers."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from opecd.policy.cap import DEFAULT_PLAN
from opecd.policy.reasons import Reason

# Huang et al., MobiSys 2012, at a few Mbit/s. They describe that year's phones: estimates.
WIFI_POWER_W = 1.0
CELLULAR_POWER_W = 2.5
CELLULAR_WAKE_J = 12.6
CELLULAR_TAIL_S = 11.6


@dataclass(frozen=True, slots=True)
class Limits:
    """The hard limits on energy. They outrank deadlines."""

    budget_w: float = math.inf
    burst_j: float = math.inf
    battery_floor_percent: float = 0.0
    budget_on_external_power: bool = False
    battery_reserve_percent: float | None = None  # routine files wait below it; None to learn it
    battery_capacity_j: float | None = None  # for a gauge that does not give it


class Battery(NamedTuple):
    percent: float
    external_power: bool


class BypassedBattery(Battery):
    """On external power and taking no charge, as a dead one does: waiting would not fill it."""


class Radio(NamedTuple):
    """A link, as far as the policy cares."""

    name: str
    network: str  # what rates are learned under; it outlives the interface's name
    metered: bool
    power_w: float
    wake_j: float = 0.0
    tail_s: float = CELLULAR_TAIL_S  # idle for this long, the radio needs waking again
    held: Reason | None = None  # why the link cannot be used, whatever it would score
    signal: float | None = None  # 0 to 1; a hint
    rate_guess: float | None = None  # stands in until a rate has been learned
    known_rate: float | None = None  # the paper's model only: the capacity, known beforehand
    connect_s: float = 0.0  # for a link on demand: what raising it takes; in `wake_j` while off
    plan: str = DEFAULT_PLAN


class Due(NamedTuple):
    """Unsent bytes that share a deadline."""

    at_s: float
    window_s: float  # from being queued to the deadline
    size_bytes: float


class Backlog(NamedTuple):
    """The files that could be sent now, summed up."""

    wifi_only_bytes: float = 0
    no_deadline_bytes: float = 0  # may use a metered link
    due: Sequence[Due] = ()  # may use a metered link; earliest first

    @property
    def meterable_bytes(self) -> float:
        return self.no_deadline_bytes + sum(due.size_bytes for due in self.due)

    @property
    def size_bytes(self) -> float:
        return self.wifi_only_bytes + self.meterable_bytes


class Cargo(NamedTuple):
    """Which files a metered slot carries, so that one urgent file does not take all along.

    A file with a deadline goes if it is due by `due_by_s`, or if no more than
    `window_share` of its window is left.
    """

    due_by_s: float = math.inf
    window_share: float = 1.0
    no_deadline: bool = True

    def takes(self, now_s: float, due_s: float, window_s: float) -> bool:
        if math.isinf(due_s):
            return self.no_deadline
        return due_s <= self.due_by_s or due_s - now_s <= self.window_share * window_s


class Option(NamedTuple):
    """One link's standing in a decision."""

    link: str
    score: float | None  # None when a hard limit or the link's state ruled it out
    reason: Reason


class Decision(NamedTuple):
    radio: Radio | None  # None to wait
    reason: Reason
    delay_score: float | None = None
    options: Sequence[Option] = ()
    cargo: Cargo = Cargo()
    review_in_s: float = math.inf  # decide again by then: a wait may be long, a try short
    weights: tuple[float, float, float] | None = None  # the V, Q and Z that gave the scores
