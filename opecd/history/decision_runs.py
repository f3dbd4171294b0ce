"""Decisions in the log: a run of equal ones is one entry, with its totals."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from opecd.model.reasons import Reason
from opecd.model.status import DecisionStatus, OptionScore
from opecd.scheduler.slot import Slot
from opecd.store.events import Event, EventKind, EventLog

# A logger whose files are sent at once would cost two entries for each file. So after a few short
# idle periods in a row, further ones are not logged.
SHORT_REST_S = 120.0
SHORT_RESTS_LOGGED = 5

# The link, and the reason.
Choice = tuple[str | None, Reason]
IDLE: Choice = None, Reason.EMPTY


def decision_status(slot: Slot) -> DecisionStatus:
    def rounded(score: float | None) -> float | None:
        return None if score is None else float(f"{score:.4g}")

    decision, weights = slot.decision, slot.decision.weights
    return {
        "action": "send" if decision.radio else "wait",
        "link": slot.link.name if slot.link else None,
        "reason": decision.sentence(slot.section),
        "reason_code": decision.reason.code,
        "plan": decision.radio.plan if decision.radio and decision.radio.metered else None,
        "weights": dict(zip("vqz", map(rounded, weights), strict=True)) if weights else None,
        "options": [
            {"option": "wait", "score": rounded(decision.delay_score)},
            *(
                OptionScore(option=link, score=rounded(score), reason_code=reason.code)
                for link, score, reason in decision.options
            ),
        ],
    }


@dataclass
class Run:
    choice: Choice | None  # None once nothing may continue it
    entry_id: int
    details: dict[str, Any]
    lasted_s: float = 0.0


class DecisionRuns:
    def __init__(self, log: EventLog) -> None:
        self.run: Run | None = None
        self._log = log
        self._choice: Choice | None = None
        self._chosen_s = self._as_of_s = 0.0
        self._short_rests = 0

    def follow(self, choice: Choice, now_s: float) -> bool:
        """Record a slot's choice, and return whether it differs from the previous one."""
        self.pass_time(now_s)
        changed = choice != self._choice
        if changed and self._choice == IDLE:
            short = now_s - self._chosen_s < SHORT_REST_S
            self._short_rests = self._short_rests + 1 if short else 0
            if self.run and not short:
                self.run.choice = None
        if changed:
            self._choice, self._chosen_s = choice, now_s
        if self.run and self.run.choice == choice:
            self.run.details["slots"] += 1
        return changed

    def pass_time(self, now_s: float) -> None:
        if self.run and self.run.choice == self._choice:
            self.run.lasted_s += now_s - self._as_of_s
        self._as_of_s = now_s

    @property
    def needs_entry(self) -> bool:
        logged = self.run.choice if self.run else None
        was_sending = logged and logged[0]
        if was_sending and self._choice == IDLE and self._short_rests >= SHORT_RESTS_LOGGED:
            return False
        return logged != self._choice

    def spent(self, wire_bytes: float, energy_j: float) -> None:
        if self.run:
            totals = self.run.details
            totals["wire_bytes"] = totals.get("wire_bytes", 0) + round(wire_bytes)
            totals["energy_j"] = round(totals.get("energy_j", 0) + energy_j, 3)

    def save_totals(self) -> None:
        """Inside a transaction."""
        if self.run:
            self.run.details["lasted_s"] = round(self.run.lasted_s, 1)
            self._log.amend(self.run.entry_id, self.run.details)

    def begin(self, slot: Slot, record: Callable[[Event], int]) -> Run:
        """Inside a transaction: log a new run. The caller sets `run` to it after the commit."""
        assert self._choice
        details: dict[str, Any] = {**decision_status(slot), "slots": 1}
        link = details.pop("link")
        message = f"{f'send over {link}' if link else 'wait'}: {details['reason']}"
        event = Event(EventKind.DECISION, message, logging.INFO, None, link, details)
        return Run(self._choice, record(event), details)
