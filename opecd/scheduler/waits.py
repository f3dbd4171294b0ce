"""Why files wait, stored as rules per lane so that the size does not grow with the queue."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from opecd.model.lanes import Cargo, Group
from opecd.model.reasons import Reason, most_telling

NO_FILE = -1.0  # as the largest size allowed: not even an empty file


class Rule(NamedTuple):
    """Stops the files that are larger than `largest_bytes`, and not spared by their deadline."""

    reason: Reason
    largest_bytes: float = NO_FILE
    spares: Cargo | None = None
    # Only in rules that format 4 stored: a share of a file's window, and a time. They also spare a
    # file that had no more than that share left then.
    spares_share: tuple[float, float] | None = None

    def stops(self, file: Group) -> bool:
        return file.file_bytes > self.largest_bytes and not self._is_spared(file)

    def _is_spared(self, file: Group) -> bool:
        if self.spares_share and math.isfinite(file.due_s):
            share, as_of_s = self.spares_share
            if file.due_s - as_of_s <= share * file.window_s:
                return True
        return self.spares is not None and self.spares.takes(file.due_s)


# The rules that keep one lane off one link. The first that stops a file gives its reason.
Rules = Sequence[Rule]
# A lane's rules on each link.
Waits = Sequence[Rules]

WITH_A_DEADLINE = Cargo(no_deadline=False)


def obstacle(rules: Rules, file: Group) -> Reason | None:
    for rule in rules:
        if rule.stops(file):
            return rule.reason
    return None


def reason_for(waits: Waits, file: Group) -> Reason:
    """Why a file waits: the obstacle on the link that is closest to taking it."""
    return most_telling(obstacle(rules, file) or Reason.IN_LINE for rules in waits)


def size_bounds(waits: Waits) -> set[float]:
    """The sizes at which the reason may change."""
    return {rule.largest_bytes for rules in waits for rule in rules} - {NO_FILE}


def to_data(waits: Waits) -> list[list[list[Any]]]:
    return [
        [[rule.reason.name, rule.largest_bytes, rule.spares] for rule in rules] for rules in waits
    ]


def from_data(data: Iterable[Iterable[Sequence[Any]]]) -> Waits:
    return [[_stored_rule(*rule) for rule in rules] for rules in data]


def _stored_rule(
    name: str, size: float, cargo: Sequence[Any] | None, as_of_s: float | None = None
) -> Rule:
    if not cargo:
        return Rule(Reason[name], size)
    spares_share = None if as_of_s is None else (cargo[1], as_of_s)
    return Rule(Reason[name], size, Cargo(cargo[0], cargo[-1]), spares_share)
