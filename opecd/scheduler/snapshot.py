"""All that a decision depends on, as values. Its size does not grow with the queue."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from opecd.model.device import Observation
from opecd.model.energy import Limits
from opecd.model.lanes import Group, Lane, LaneLoad
from opecd.model.links import Link
from opecd.model.plans import DEFAULT_PLAN, DataPlan
from opecd.model.reasons import Reason
from opecd.policy.accounts import Accounts
from opecd.policy.decide import Policy
from opecd.policy.decision import Due


class Abilities(NamedTuple):
    chunk_bytes: float = 0  # the most that must go uncut to count; 0 if it resumes at any byte
    parallel_max: int = 8


class PathState(NamedTuple):
    """How one destination fares over one link."""

    out_of_reach: Reason | None = None
    backing_off: Reason | None = None
    working: bool = False
    on_probation: bool = False  # no deadline relies on it
    in_doubt: bool = False  # a few bytes must show that it takes files, before one is sent
    skips_probe: bool = False  # this once, in case it is only probes that it refuses
    logins: float = math.inf  # how many may be tried at once without risking a ban
    was_refused: bool = False  # a login has failed lately


class Flight(NamedTuple):
    """A transfer that is under way, or next in line."""

    id: int
    lane: Lane
    file: Group
    chunk_bytes: float = 0  # what it must yet send uncut
    is_stuck: bool = False
    due_s: float = math.inf  # exactly; `file` has it rounded
    connection: object = None  # shared by the files of one batch
    whole_bytes: float = 0  # sent and unsent; all are wasted if the destination drops the file


class Spent(NamedTuple):
    """What the slot under way has taken, or has promised to take."""

    time_s: float = 0.0
    wire_bytes: float = 0.0
    promised_bytes: float = 0.0  # on the wire, for all that is unsent of the transfers in flight
    chunk_bytes: float = 0.0


class Window(NamedTuple):
    """A data plan's free hours, on the same clock as `Snapshot.now_s`."""

    start_s: float
    end_s: float

    def next_change_s(self, now_s: float) -> float:
        return self.start_s if now_s < self.start_s else self.end_s


@dataclass(frozen=True, slots=True)
class Snapshot:
    policy: Policy
    limits: Limits
    accounts: Accounts  # up to date; the scheduler only reads them
    observation: Observation
    loads: Sequence[LaneLoad]
    destinations: Mapping[str, Abilities]
    plans: Mapping[str, DataPlan] = field(default_factory=lambda: {DEFAULT_PLAN: DataPlan()})
    # By link and destination.
    paths: Mapping[tuple[str, str], PathState] = field(default_factory=dict)
    priorities: frozenset[int] = frozenset()  # of the watches whose files may use a metered link
    busy: str | None = None  # the link with transfers in flight
    flights: Sequence[Flight] = ()
    paused: bool = False
    just_woke: bool = False  # from boot or suspend, so WiFi may be about to connect
    next_retry_s: float = math.inf
    next_wake_s: float | None = None  # for a device that is about to sleep: when it runs again
    files: int = 0  # all that is unfinished
    size_bytes: int = 0
    free_windows: Mapping[str, Window] = field(default_factory=dict)  # by plan
    # The least charge that the battery must keep, by priority.
    reserve_levels: Mapping[int, float] = field(default_factory=dict)

    @property
    def now_s(self) -> float:
        return self.accounts.as_of_s

    @property
    def owes_last_word(self) -> bool:
        return any(load.lane.is_last_word for load in self.loads)

    @property
    def meterable_groups(self) -> list[Group]:
        """The waiting files that are not for WiFi only."""
        return [group for load in self.loads if not load.lane.wifi_only for group in load.groups]

    def margin_s(self, window_s: float, size_bytes: float, priority: int) -> float:
        waking_s = self.accounts.waking_s(self.observation.links)
        return self.accounts.outages.margin_s(window_s, size_bytes, priority, waking_s)

    def due_of(self, lane: Lane, group: Group) -> Due:
        margin_s = self.margin_s(group.window_s, group.file_bytes, lane.priority)
        return Due(group.due_s, group.window_s, group.size_bytes, margin_s)

    def plan_of(self, link: Link) -> DataPlan:
        return self.plans.get(link.plan) or self.plans[DEFAULT_PLAN]

    def path(self, link: Link, destination: str) -> PathState:
        return self.paths.get((link.name, destination), PathState())
