"""Numbering a log's parts after those that a destination has from before our records began."""

from collections.abc import Callable
from functools import cache

# A part may never have arrived, so this many numbers in a row must be missing to mark the end.
MISSING_IN_A_ROW = 3
# This ends the search on a server that claims to have every name.
NUMBER_MAX = 2**24


def number_in(name: str) -> int | None:
    """The number that a part's name ends in."""
    number = name.rpartition(".")[2]
    return int(number) if number.isdecimal() else None


def renumbered(name: str, earlier_parts: int) -> str:
    """The name of a part, with its number raised by that many."""
    if not earlier_parts or (number := number_in(name)) is None:
        return name
    return f"{name.rpartition('.')[0]}.{number + earlier_parts:06}"


def highest_part(name: str, has_file: Callable[[str], bool]) -> int:
    """The highest number among the stored parts of this part's log; 0 if there are none.

    It doubles its step and then halves it, so a thousand parts take about 25 requests.
    """
    log = name.rpartition(".")[0]

    @cache
    def has(number: int) -> bool:
        return has_file(f"{log}.{number:06}")

    highest = 0
    while later := next(filter(has, range(highest + 1, highest + 1 + MISSING_IN_A_ROW)), None):
        highest, step = later, 1
        while has(highest + step):
            highest, step = highest + step, step * 2
            if highest > NUMBER_MAX:
                return 0
        while step := step // 2:
            highest += step if has(highest + step) else 0
    return highest
