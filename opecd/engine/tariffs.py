"""Free hours: while they last a plan's links are unmetered, and files wait for them."""

import math
from collections.abc import Mapping
from dataclasses import replace

from opecd.model.device import Observation
from opecd.model.plans import DataPlan
from opecd.model.time import Clock, is_real_date
from opecd.policy.free_hours import next_window
from opecd.scheduler.snapshot import Window


def free_windows(
    plans: Mapping[str, DataPlan], clock: Clock, now_s: float, after_s: float = 0.0
) -> dict[str, Window]:
    """Each plan's current or next free hours, as seen `after_s` from now.

    Only a clock that a time server has set is trusted.
    """
    free = [plan for plan in plans.values() if plan.free_hours]
    if not (free and is_real_date(wall_s := clock.wall_s()) and clock.synced()):
        return {}
    windows = ((plan.name, next_window(plan.free_hours, wall_s + after_s)) for plan in free)
    return {
        name: Window(*(at_s - wall_s + now_s for at_s in ends)) for name, ends in windows if ends
    }


def as_billed(
    observation: Observation, plans: Mapping[str, DataPlan], clock: Clock, now_s: float
) -> Observation:
    """With the links that are in their free hours unmetered."""
    windows = free_windows(plans, clock, now_s)
    if not (free := {name for name, window in windows.items() if window.start_s <= now_s}):
        return observation
    links = (
        replace(k, metered=False) if k.metered and k.plan in free else k for k in observation.links
    )
    return observation._replace(links=tuple(links))


def next_untried_s(
    plans: Mapping[str, DataPlan], clock: Clock, now_s: float, tried_s: float
) -> float:
    """When the first window opens that was not open yet at the last try."""
    starts_s = []
    for name, window in free_windows(plans, clock, now_s).items():
        if window.start_s <= tried_s:
            window = free_windows(plans, clock, now_s, window.end_s + 1 - now_s)[name]
        starts_s.append(max(window.start_s, now_s) if window.start_s > tried_s else math.inf)
    return min(starts_s, default=math.inf)
