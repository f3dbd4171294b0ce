"""Why files wait, stored as rules per lane so that the size does not grow with the queue."""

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

    def stops(self, file: Group) -> bool:
        is_spared = self.spares is not None and self.spares.takes(file.due_s)
        return file.file_bytes > self.largest_bytes and not is_spared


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
    return [[[rule.reason.name, *rule[1:]] for rule in rules] for rules in waits]


def from_data(data: Iterable[Iterable[Sequence[Any]]]) -> Waits:
    """Rows of format 4 have one more figure in a rule, and in the middle of its cargo."""
    return [
        [
            Rule(Reason[name], size, cargo and Cargo(cargo[0], cargo[-1]))
            for name, size, cargo, *_ in rules
        ]
        for rules in data
    ]
