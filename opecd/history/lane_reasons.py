"""Deciding when a lane's rules need to be logged again.

Their thresholds drift with every slot. New rules are logged only if they give some file in the lane
a different reason to wait than the logged rules do.
"""

import math
from collections.abc import Iterator, Mapping

from opecd.model.lanes import one_file
from opecd.scheduler.waits import NO_FILE, Waits, reason_for, size_bounds
from opecd.store.wait_log import WaitLog


def changed_lanes(
    log: WaitLog, logged: Mapping[int, Waits], current: Mapping[int, Waits]
) -> dict[int, Waits]:
    return {
        lane: waits
        for lane, waits in current.items()
        if lane not in logged or (waits != logged[lane] and _differ(log, lane, logged[lane], waits))
    }


def _differ(log: WaitLog, lane: int, old: Waits, new: Waits) -> bool:
    """Compare the reasons for one sample file of each size and deadline that the rules separate."""
    sizes = list(_sizes(log, lane, size_bounds(old) | size_bounds(new)))
    if not sizes:
        return False
    cargoes = {rule.spares for rules in (*old, *new) for rule in rules if rule.spares}
    deadlines = {
        tuple(cargo.takes(due_s) for cargo in cargoes): (due_s, window_s)
        for due_s, window_s in log.deadlines(lane)
    }
    files = (one_file(size, *deadline) for size in sizes for deadline in deadlines.values())
    return any(reason_for(old, file) is not reason_for(new, file) for file in files)


def _sizes(log: WaitLog, lane: int, bounds: set[float]) -> Iterator[int]:
    above = NO_FILE
    while above < math.inf and (size := log.smallest_above(lane, above)) is not None:
        yield size
        above = min((bound for bound in bounds if bound >= size), default=math.inf)
