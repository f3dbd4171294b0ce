"""What is happening and why, in the shape that `status --json` prints."""

from collections.abc import Iterator
from typing import Any

from opecd.units import format_duration, format_size

Status = dict[str, Any]


def reserve_in_words(battery: Status) -> Iterator[str]:
    if sunless_s := battery.get("sunless_s"):
        yield f"with no sun and no uploads it would last about {format_duration(sunless_s)}"
    for hold in battery.get("held", ()):
        waiting = f"; {format_size(hold['bytes'])} is held back" if hold["bytes"] else ""
        yield f"priority {hold['priority']} waits below {hold['reserve_percent']}%{waiting}"
