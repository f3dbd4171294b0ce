"""Writing decisions, link changes, problems and samples to the log. Idling writes nothing."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress

from opecd.history.decision_runs import DecisionRuns
from opecd.history.lane_reasons import changed_lanes
from opecd.history.problems import ProblemLog
from opecd.model.links import Link
from opecd.model.plans import DEFAULT_PLAN
from opecd.model.problems import Problem
from opecd.policy.accounts import Accounts, Usage
from opecd.scheduler.slot import Slot
from opecd.scheduler.waits import Waits, to_data
from opecd.store.database import StoreUnwritable
from opecd.store.events import Event, EventKind, Sample
from opecd.store.store import Store
from opecd.store.wait_log import WaitLog

# Short slots are pooled into one sample until they add up to this much sending time.
SAMPLE_ACTIVE_S = 5.0
SAMPLE_BACKLOG_EVERY_S = 60.0


class Recorder:
    def __init__(
        self,
        store: Store,
        accounts: Accounts,
        announce: Callable[[Sequence[Event]], None],
        logs_slots: bool,
    ) -> None:
        self.decided_wall_s = 0.0
        self.energy_j = 0.0  # since the start
        self._store = store
        self._accounts = accounts
        self._announce = announce
        self._logs_slots = logs_slots
        self._unannounced: list[Event] = []
        self._problems = ProblemLog(store)
        self._link_states: dict[str, str] = {}
        self._decisions = DecisionRuns(store.log)
        self._wait_log = WaitLog(store)
        self._waits: dict[int, Waits] = {}  # by lane, as the log has them
        self._unsampled: list[Usage] = []
        self._sampled_j = 0.0
        self._sampled: Sample | None = None

    @contextmanager
    def transaction(self, durable: bool = False) -> Iterator[None]:
        """The events that are recorded inside are announced only once they are committed."""
        self._unannounced = []
        with self._store.transaction(durable):
            yield
        self._announce(self._unannounced)

    def record(self, event: Event) -> int:
        self._unannounced.append(event)
        return self._store.log.append(event)

    def record_all(self, events: Sequence[Event]) -> None:
        self._unannounced += events
        self._store.log.extend(events)

    def note_problems(self, problems: Iterable[Problem]) -> None:
        """Outside a transaction: log changes in the current problems. A full disk delays that."""
        self._announce(self._problems.note(problems))
        with suppress(StoreUnwritable):
            self._problems.save()

    def slot_used(self, usage: Usage, energy_j: float) -> None:
        self.energy_j += energy_j
        if self._logs_slots:
            self._unsampled.append(usage)
            self._decisions.spent(usage.wire_bytes, energy_j)

    def slot_planned(self, slot: Slot) -> None:
        if not self._logs_slots:
            return
        store, decisions, links = self._store, self._decisions, slot.snapshot.observation.links
        choice = slot.link.name if slot.link else None, slot.decision.reason
        if decisions.follow(choice, self._accounts.as_of_s):
            self.decided_wall_s = store.timeline.clock.wall_s()
        states = {link.name: link.summary for link in links}
        waits = changed_lanes(self._wait_log, self._waits, slot.waits)
        # Force a sample when the queue drains, or the log would show a backlog while we are idle.
        backlog_bytes = slot.snapshot.size_bytes
        drained = not backlog_bytes and self._sampled and self._sampled.backlog_bytes
        sample = self._sample(links, backlog_bytes, decisions.needs_entry or bool(drained))
        if states == self._link_states and not (waits or sample):
            return
        with self.transaction():
            store.timeline.mark()
            if self._sampled is None:  # the previous daemon may have been killed
                self._wait_log.mark_stopped(store.log.now())
                store.log.mark_blind()
            for name in {**self._link_states, **states}:
                if states.get(name) != self._link_states.get(name):
                    self.record(_link_event(name, links))
            for lane, rules in waits.items():
                self._wait_log.append(lane, to_data(rules), slot.section)
            if sample:
                store.log.add_sample(sample)
                decisions.save_totals()
            run = decisions.begin(slot, self.record) if decisions.needs_entry else None
        decisions.run = run or decisions.run
        self._link_states = states
        self._waits |= waits
        if sample:
            self._sampled, self._unsampled, self._sampled_j = sample, [], self.energy_j

    def stopping(self) -> None:
        backlog_bytes = sum(tally.size_bytes for tally in self._store.backlog.tallies())
        with self.transaction(durable=True):
            self._store.timeline.mark()
            self._wait_log.mark_stopped(self._store.log.now())
            self._decisions.pass_time(self._accounts.as_of_s)
            self._decisions.save_totals()
            if sample := self._sample((), backlog_bytes, force=True):
                self._store.log.add_sample(sample)
            self.record(Event(EventKind.DAEMON, "stopped", details={"action": "stop"}))

    def _sample(self, links: Sequence[Link], backlog_bytes: int, force: bool) -> Sample | None:
        """A sample of the current state, or None if too little has changed."""
        accounts, last = self._accounts, self._sampled
        active_s = sum(usage.active_s for usage in self._unsampled)
        rates = {
            metered: max(
                (
                    max(accounts.rate(k.radio()) or 0, 1)
                    for k in links
                    if k.metered == metered and not k.held
                ),
                default=0,
            )
            for metered in (False, True)
        }
        sent_over = None
        if active_s:
            metered = self._unsampled[-1].radio.metered
            sent_over = "cellular" if metered else "wifi"
            measured = sum(usage.acked_bytes for usage in self._unsampled) / active_s
            if rates[metered] and active_s >= 1:
                rates[metered] = max(measured, 1)
        since_s = accounts.as_of_s - last.time_s if last else math.inf
        if not (
            force
            or last is None
            or active_s >= SAMPLE_ACTIVE_S
            or (bool(last.wifi_rate), bool(last.cellular_rate))
            != (bool(rates[False]), bool(rates[True]))
            or (last.backlog_bytes != backlog_bytes and since_s >= SAMPLE_BACKLOG_EVERY_S)
        ):
            return None
        return Sample(
            accounts.as_of_s,
            self._store.timeline.clock.wall_s(),
            round(rates[False]),
            round(rates[True]),
            backlog_bytes,
            accounts.debt_j,
            round(accounts.cap_of(DEFAULT_PLAN).used_bytes),
            self.energy_j - self._sampled_j,
            sent_over,
            active_s,
        )


def _link_event(name: str, links: Sequence[Link]) -> Event:
    link = next((link for link in links if link.name == name), None)
    if link is None:
        return Event(EventKind.LINK, f"{name}: gone", link=name, details={"state": "gone"})
    if link.held:
        details = {"state": "unusable", "description": link.held.value}
    else:
        details = {"state": "usable", "description": link.description}
    return Event(EventKind.LINK, f"{name}: {link.summary}", link=name, details=details)
