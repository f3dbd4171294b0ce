"""Writing down what happens, and nothing while nothing does."""

import logging
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

from opecd.device.model import Link
from opecd.policy.accounts import Accounts, Usage
from opecd.policy.model import Decision
from opecd.problems import Problem
from opecd.scheduler.plan import Plan
from opecd.store.database import StoreUnwritable
from opecd.store.events import Event, EventKind, Sample
from opecd.store.problem_log import ProblemLog
from opecd.store.store import Store

Listener = Callable[[Event], None]

# Slots that events cut short are pooled into one sample, up to this much sending.
SAMPLE_ACTIVE_S = 5.0
SAMPLE_BACKLOG_EVERY_S = 60.0


def decision_details(decision: Decision) -> dict[str, Any]:
    def rounded(score: float | None) -> float | None:
        return None if score is None else float(f"{score:.4g}")

    return {
        "action": "send" if decision.radio else "wait",
        "reason": decision.reason.value,
        "reason_code": decision.reason.code,
        "options": [
            {"option": "wait", "score": rounded(decision.delay_score)},
            *(
                {
                    "option": option.link,
                    "score": rounded(option.score),
                    "reason_code": option.reason.code,
                }
                for option in decision.options
            ),
        ],
    }


class Recorder:
    def __init__(self, store: Store, accounts: Accounts, listeners: Sequence[Listener]) -> None:
        self.decided_wall_s = 0.0
        self.energy_j = 0.0  # since the start
        self._store = store
        self._accounts = accounts
        self._listeners = listeners
        self._unannounced: list[Event] = []
        self._problems = ProblemLog(store)
        self._link_states: dict[str, str] = {}
        # The run of equal decisions under way: what it is, its entry, and its totals so far.
        self._decision: object = None
        self._decided_s = 0.0
        self._entry: tuple[int, dict[str, Any]] | None = None
        self._unsampled: list[tuple[Usage, float]] = []
        self._sampled: Sample | None = None

    @contextmanager
    def transaction(self, durable: bool = False) -> Iterator[None]:
        """Listeners hear of the events recorded inside only once they are committed."""
        self._unannounced = []
        with self._store.transaction(durable):
            yield
        self._announce(self._unannounced)

    def record(self, event: Event) -> int:
        self._unannounced.append(event)
        return self._store.log.append(event)

    def note_problems(self, problems: Iterable[Problem]) -> None:
        """Outside a transaction: all that is wrong now. A full disk only delays the entries."""
        self._announce(self._problems.note(problems))
        with suppress(StoreUnwritable):
            self._problems.save()

    def slot_used(self, usage: Usage, energy_j: float) -> None:
        self.energy_j += energy_j
        self._unsampled.append((usage, energy_j))
        if self._entry:
            totals = self._entry[1]
            totals["wire_bytes"] = totals.get("wire_bytes", 0) + round(usage.wire_bytes)
            totals["energy_j"] = round(totals.get("energy_j", 0) + energy_j, 3)

    def slot_planned(self, plan: Plan) -> None:
        links, decision = plan.observation.links, plan.decision
        states = {link.name: link.summary for link in links}
        key = (plan.link.name if plan.link else None, decision.reason)
        sample = self._sample(links, plan.size_bytes, force=key != self._decision)
        if key == self._decision and self._entry:
            self._entry[1]["slots"] += 1
        if key == self._decision and states == self._link_states and not sample:
            return
        with self.transaction():
            self._store.timeline.mark()
            self._update_entry()
            for name in {**self._link_states, **states}:
                if (state := states.get(name, "gone")) != self._link_states.get(name):
                    self.record(Event(EventKind.LINK, f"{name}: {state}", link=name))
            if self._sampled is None:
                self._store.log.mark_blind()
            if sample:
                self._store.log.add_sample(sample)
            if key != self._decision:
                action = f"send over {plan.link.name}" if plan.link else "wait"
                details = decision_details(decision) | {"slots": 1}
                message = f"{action}: {decision.reason.value}"
                entry_id = self.record(
                    Event(EventKind.DECISION, message, logging.INFO, None, key[0], details)
                )
        if key != self._decision:
            self._decision, self._entry = key, (entry_id, details)
            self._decided_s = self._accounts.as_of_s
            self.decided_wall_s = self._store.timeline.clock.wall_s()
        self._link_states = states
        if sample:
            self._sampled, self._unsampled = sample, []

    def stopping(self) -> None:
        backlog_bytes = sum(tally.size_bytes for tally in self._store.backlog.tallies())
        with self.transaction(durable=True):
            self._store.timeline.mark()
            self._update_entry()
            if sample := self._sample((), backlog_bytes, force=True):
                self._store.log.add_sample(sample)
            self.record(Event(EventKind.DAEMON, "stopped"))

    def _announce(self, events: Iterable[Event]) -> None:
        for event in events:
            for listener in self._listeners:
                listener(event)

    def _update_entry(self) -> None:
        if self._entry:
            self._entry[1]["lasted_s"] = round(self._accounts.as_of_s - self._decided_s, 1)
            self._store.log.amend(*self._entry)

    def _sample(self, links: Sequence[Link], backlog_bytes: int, force: bool) -> Sample | None:
        """The state now, if it is worth a row."""
        accounts, last = self._accounts, self._sampled
        active_s = sum(usage.active_s for usage, _ in self._unsampled)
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
            metered = self._unsampled[-1][0].radio.metered
            sent_over = "cellular" if metered else "wifi"
            measured = sum(usage.acked_bytes for usage, _ in self._unsampled) / active_s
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
            round(accounts.cap.used_bytes),
            sum(energy_j for _, energy_j in self._unsampled),
            sent_over,
            active_s,
        )
