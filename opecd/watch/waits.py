"""Why files that have changed are not in the queue yet, in words."""

import math
from collections.abc import Iterable, Iterator, Mapping

from opecd.config.model import Watch
from opecd.problems import Problem
from opecd.text import count
from opecd.units import format_duration
from opecd.watch.bundles import Bundle
from opecd.watch.pending import File, Pending

RESTLESS_TRIES = 6


def stuck_files(
    pending: Mapping[File, Pending], watches: Mapping[str, Watch], now_s: float
) -> Iterator[Problem]:
    # A file that is being written to is no news; one held open in silence is a wait.
    idle = [
        f"{folder}/{path}"
        for (folder, path), file in pending.items()
        if file.is_open and file.since_s is not None and folder in watches
        if file.rhythm.settled_at_s(watches[folder]) < now_s
    ]
    if idle:
        message = f"{count(len(idle), 'file')} not taken while open for writing: {idle[0]}"
        yield Problem("still-open", "warning", message)
    if restless := ["/".join(key) for key, file in pending.items() if file.tries >= RESTLESS_TRIES]:
        message = f"{restless[0]} is rewritten faster than it can be read, so no version is whole"
        yield Problem("never-still", "warning", message)


def on_their_way(
    pending: Mapping[File, Pending], bundles: Iterable[Bundle], now_s: float
) -> list[tuple[float, str]]:
    def queued_by(at_s: float, what: str) -> tuple[float, str]:
        return at_s, f"{what} is queued within {format_duration(max(at_s - now_s, 1))}"

    waits = [
        queued_by(b.due_s, f"a bundle of {count(len(b.members), 'file')} in {b.watch.path}")
        for b in bundles
        if b.members
    ]
    changing = [
        (file.version_at_s, "/".join(key))
        for key, file in pending.items()
        if math.isfinite(file.version_at_s)
    ]
    if changing:
        at_s, path = min(changing)
        more = f" (and {len(changing) - 1} more)" * (len(changing) > 1)
        waits.append(queued_by(at_s, f"{path}{more} is still changing; a version"))
    return sorted(waits)
