"""What the policy is told, and what it answers."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from opecd.model.lanes import Cargo
from opecd.model.links import Radio
from opecd.model.reasons import Reason


class Due(NamedTuple):
    """Unsent bytes that share a deadline."""

    at_s: float
    window_s: float  # from being queued to the deadline
    size_bytes: float
    margin_s: float = 0.0  # the time to keep back for an outage

    @property
    def safe_s(self) -> float:
        return self.at_s - self.margin_s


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


class Option(NamedTuple):
    """One link's score in a decision, and the reason why it was or was not chosen."""

    link: str
    score: float | None  # None when a hard limit or the link's state ruled it out
    reason: Reason


class Decision(NamedTuple):
    radio: Radio | None  # None to wait
    reason: Reason
    delay_score: float | None = None
    options: Sequence[Option] = ()
    cargo: Cargo = Cargo()
    review_in_s: float = math.inf  # decide again after this long
    weights: tuple[float, float, float] | None = None  # the V, Q and Z that gave the scores
    remark: str | None = None  # more exact words for the reason
    urgent_s: float = -math.inf  # files that are due by then go whatever their margins

    def sentence(self, section: str = "cellular") -> str:
        return self.remark or self.reason.for_plan(section)
