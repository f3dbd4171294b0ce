"""The scheduler's answer: what to do in the next slot."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from opecd.model.lanes import Cargo, Group, Lane
from opecd.model.links import Link
from opecd.model.reasons import Reason
from opecd.policy.decision import Decision
from opecd.scheduler.constraints import BECAUSE_METERED, Case
from opecd.scheduler.snapshot import Snapshot
from opecd.scheduler.waits import Waits, reason_for


@dataclass(frozen=True, slots=True)
class Slot:
    snapshot: Snapshot
    decision: Decision
    link: Link | None  # the one to send over
    for_s: float  # how long it lasts, if nothing happens
    waits: Mapping[int, Waits]  # by lane: why its queued files wait
    cases: Mapping[Lane, tuple[Case, Cargo]] = field(default_factory=dict)  # what `link` carries
    to_stop: Sequence[int] = ()  # transfers, by their upload
    to_switch_on: Link | None = None
    to_switch_off: Sequence[Link] = ()

    def reason_for(self, lane_id: int, file: Group) -> Reason:
        """Why a file waits. A lane created after this decision counts as in line."""
        waits = self.waits.get(lane_id)
        return Reason.IN_LINE if waits is None else reason_for(waits, file)

    def sentence_for(self, reason: Reason, destination: str) -> str:
        """The reason in words. If it rests on a guess of a link's cost, also how to correct that."""
        guesses = [
            f"{link.name} is {link.cost.explanation}"
            for link in self.snapshot.observation.links
            if reason in BECAUSE_METERED
            and link.metered
            and not (link.held or self.snapshot.path(link, destination).out_of_reach)
            and link.cost
            and link.cost.remedy
        ]
        return "; ".join([reason.for_plan(self.section), *guesses])

    @property
    def section(self) -> str:
        """Where the metered links' data plan is configured; `cellular` unless they all share one."""
        sections = {
            self.snapshot.plan_of(link).section
            for link in self.snapshot.observation.links
            if link.metered and link.held in (None, Reason.STANDBY, Reason.ROAMING)
        }
        return sections.pop() if len(sections) == 1 else "cellular"
