"""Within a slot: which files start next on the chosen link, and which make way for them."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace

from opecd.model.lanes import Lane, Search
from opecd.policy.waste import Waste
from opecd.policy.wire import WIRE_OVERHEAD, wire_bytes
from opecd.scheduler.constraints import Case, rules_for
from opecd.scheduler.reserve import room_for
from opecd.scheduler.retry.logins import FILES_TO_PROVE_A_LOGIN
from opecd.scheduler.slot import Slot
from opecd.scheduler.snapshot import Abilities, Flight, Spent
from opecd.scheduler.waits import NO_FILE, Rules, obstacle

# Files go in parallel only to hide round trips. With this much sending ahead of it, another file
# would just take bandwidth from more important ones.
AHEAD_S = 0.5
AHEAD_BYTES_MIN = 200_000
# The connections allowed until a destination has answered. Metered links add more only for many
# files, since handshakes cost data.
CAUTIOUS_PARALLEL = 2
FILES_TO_A_METERED_CONNECTION = 8
# The constraints are worked out as if this much more had started, so that one answer serves a batch.
FORESIGHT_BYTES = 1_000_000


class Dispatcher:
    """A slot's constraints, applied to the transfers that are in flight at one moment."""

    def __init__(
        self,
        slot: Slot,
        flights: Iterable[Flight],
        time_s: float,
        wire_bytes: float,
        reached: Collection[str] = (),
        arrived: Mapping[str, int] = {},
    ) -> None:
        """`time_s` and `wire_bytes` are used up already. `reached` destinations have taken a file.

        `arrived` counts the files that each destination has taken in its present burst.
        """
        assert slot.link
        self._slot = slot
        self._reached = reached
        self._arrived = arrived
        self._link = slot.link
        self._spent = Spent(time_s, wire_bytes)
        self._flights: list[Flight] = []
        self._sending: list[Flight] = []
        self._seated: dict[str, set[object]] = {}  # the connections in use, by destination
        self._crowded: set[Lane] = set()  # lanes that can start no more files for now
        self._foreseen: dict[int, tuple[Rules, float]] = {}  # by lane, with how long they hold
        self._unsent_bytes = self._promised_bytes = self._chunk_bytes = self._whole_bytes = 0.0
        for flight in flights:
            self.add(flight)
        rate = slot.snapshot.accounts.rate(slot.link.radio()) or 0
        self._window_bytes = max(rate * AHEAD_S, AHEAD_BYTES_MIN)

    def add(self, flight: Flight) -> None:
        """Count a transfer. Only the first on each connection uses bandwidth; the rest queue up."""
        self._flights.append(flight)
        seated = self._seated.setdefault(flight.lane.destination, set())
        if (connection := flight.connection or flight.id) not in seated:
            seated.add(connection)
            self._sending.append(flight)
            self._unsent_bytes += flight.file.size_bytes
        self._promised_bytes += wire_bytes(flight.file.size_bytes)
        self._chunk_bytes += flight.chunk_bytes
        self._whole_bytes += flight.whole_bytes

    def searches(self) -> list[Search]:
        # Ask for one extra file, in case it outranks a large transfer and should replace it.
        spare = any(flight.file.size_bytes > self._window_bytes for flight in self._flights)
        searches = []
        for lane, (case, cargo) in self._slot.cases.items():
            if not (files := self.seats(lane) + spare):
                continue
            rules = rules_for(self._now(case))
            largest = min((r.largest_bytes for r in rules if not r.spares), default=math.inf)
            undated = min((r.largest_bytes for r in rules), default=math.inf)
            if largest != NO_FILE:
                searches.append(Search(lane, cargo, largest, undated, files))
        return searches

    def seats(self, lane: Lane) -> int:
        """How many more connections the lane's destination may have."""
        case = self._slot.cases[lane][0]
        most = case.destination.parallel_max
        if case.needs_probe:
            most = 1
        elif not (case.path.working or lane.destination in self._reached):
            most = min(most, CAUTIOUS_PARALLEL)
        elif self._link.metered:
            most = min(
                most,
                max(self._slot.snapshot.files // FILES_TO_A_METERED_CONNECTION, CAUTIOUS_PARALLEL),
            )
        if case.path.was_refused or self._arrived.get(lane.destination, 0) < FILES_TO_PROVE_A_LOGIN:
            most = int(min(most, max(case.path.logins, 1)))
        return max(most - len(self._seated.get(lane.destination, ())), 0)

    def needs_probe(self, lane: Lane, is_suspect: bool) -> bool:
        """Whether to probe the destination first. A suspect file is one refusal from being blocked."""
        case = self._slot.cases[lane][0]
        return case.needs_probe or (is_suspect and not case.path.skips_probe)

    def admits(self, next_up: Flight) -> bool:
        """Whether this file may start beside those in flight, if a connection is free."""
        if next_up.lane not in self._slot.cases or next_up.lane in self._crowded:
            return False
        if self._unsent_bytes > self._window_bytes:
            ahead_bytes = sum(
                flight.file.size_bytes
                for flight in self._sending
                if not _outranks(next_up, flight)
                and not (flight.is_stuck and flight.lane.destination != next_up.lane.destination)
            )
            if ahead_bytes > self._window_bytes:
                self._crowded.add(next_up.lane)
                return False
        case = self._slot.cases[next_up.lane][0]
        if self._link.metered and self._risks_too_much(next_up, case):
            self._crowded.add(next_up.lane)
            return False
        if not obstacle(self._rules_ahead(case), next_up.file):
            return True
        return not obstacle(rules_for(self._now(case)), next_up.file)

    def make_way_for(self, next_up: Flight) -> list[int]:
        """The large transfers to stop for this file: those that it outranks and that can resume."""
        if self._unsent_bytes <= self._window_bytes:
            return []
        if self.seats(next_up.lane) and next_up.file.size_bytes <= self._window_bytes:
            return []
        working = self._slot.cases[next_up.lane][0].path.working
        return [
            flight.id
            for flight in self._flights
            if _outranks(next_up, flight)
            and flight.file.size_bytes > self._window_bytes
            and (working or flight.lane.destination == next_up.lane.destination)
            and not flight.chunk_bytes
        ]

    def may_begin_chunk(self, flight: Flight, destination: Abilities, was_admitted: bool) -> bool:
        """Whether the next chunk may start. One that `was_admitted` is not checked for size again."""
        if flight.lane not in self._slot.cases:
            return False
        case, cargo = self._slot.cases[flight.lane]
        if not cargo.takes(flight.file.due_s):
            return False
        others = (other for other in self._flights if other.id != flight.id)
        beside_others = Dispatcher(self._slot, others, *self._spent[:2])._now(case)
        chunk = flight.file._replace(size_bytes=flight.chunk_bytes)
        case = replace(beside_others, destination=destination)
        return was_admitted or not obstacle(rules_for(case), chunk)

    def wire_limit_bytes(self) -> float:
        """The bytes that the link may carry in this slot. Only resumable files stop at their pace."""
        link, snapshot, cases = self._link, self._slot.snapshot, self._slot.cases
        priority = min((flight.lane.priority for flight in self._flights), default=0)
        whole = room_for(priority, snapshot.plan_of(link), snapshot.accounts, {})
        rooms = [
            cases[f.lane][0].room if f.lane in cases and not f.chunk_bytes else whole
            for f in self._flights
        ]
        return min(whole.cap_left_bytes, max(room.paced_bytes for room in rooms or [whole]))

    def _risks_too_much(self, next_up: Flight, case: Case) -> bool:
        """Whether the destination would pass its waste limit by dropping this and those ahead."""
        room_bytes = (case.waste or Waste()).room_bytes(case.plan.cap_bytes) / WIRE_OVERHEAD
        if self._whole_bytes + next_up.whole_bytes <= room_bytes:
            return False
        ahead_bytes = sum(
            flight.whole_bytes
            for flight in self._flights
            if flight.lane.destination == next_up.lane.destination
            and not _outranks(next_up, flight)
        )
        return ahead_bytes > 0 and ahead_bytes + next_up.whole_bytes > room_bytes

    def _rules_ahead(self, case: Case) -> Rules:
        """Rules only tighten as more files start, so a file that passes these also passes now."""
        taken_bytes = self._promised_bytes + self._chunk_bytes
        rules, until_bytes = self._foreseen.get(case.lane.id, ((), -math.inf))
        if taken_bytes > until_bytes:
            rules = rules_for(self._now(case, FORESIGHT_BYTES))
            self._foreseen[case.lane.id] = rules, taken_bytes + FORESIGHT_BYTES
        return rules

    def _now(self, case: Case, more_bytes: float = 0) -> Case:
        taken = self._promised_bytes + more_bytes, self._chunk_bytes + more_bytes
        return replace(case, spent=Spent(*self._spent[:2], *taken))


def in_order(files: Sequence[Flight]) -> list[Flight]:
    """By priority and then deadline. Each lane's files come in their own order, and keep it."""
    turns = sorted(files, key=lambda file: (-file.lane.priority, file.due_s, file.id))
    lanes: dict[int, list[Flight]] = {}
    for file in reversed(files):
        lanes.setdefault(file.lane.id, []).append(file)
    return [lanes[turn.lane.id].pop() for turn in turns]


def _outranks(one: Flight, other: Flight) -> bool:
    if one.lane == other.lane and one.lane.newest_first:
        return False  # or each new file would cut the one before, and none would arrive
    return (-one.lane.priority, one.due_s) < (-other.lane.priority, other.due_s)
