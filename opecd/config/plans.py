"""The data plans: `[cellular]` and each `[plan.NAME]`."""

import math
import re
from dataclasses import replace
from datetime import datetime

from opecd import units
from opecd.config.model import DEFAULT_DATA_PLAN
from opecd.config.tables import Table, flag, integer, list_of, one_of, text, within
from opecd.model.plans import DEFAULT_PLAN, PLAN_BURST_BYTES_MIN, DataPlan

DAY_S = 86400
_NAMED_PERIODS = {"monthly": None, "never": math.inf, "daily": DAY_S, "weekly": 7 * DAY_S}
_parse_burst = within(units.parse_size_limit, PLAN_BURST_BYTES_MIN, math.inf, 'at least "200kB"')


def read_plans(top: Table) -> dict[str, DataPlan]:
    plans, section = [_read_plan(top.table("cellular"), DEFAULT_PLAN)], top.table("plan")
    for name in section.names():
        if name.casefold() == DEFAULT_PLAN:
            section.refuse(name, "is the name of the default plan: write [cellular]")
        elif not re.fullmatch(r"[\w.-]{1,64}", name):
            section.refuse(name, "a plan's name is up to 64 letters, digits, dots and dashes")
        plans.append(_read_plan(section.table(name), name.casefold()))
    return {plan.name: plan for plan in plans}


def read_allowance(table: Table, default: DataPlan) -> DataPlan:
    """Read the keys that the configuration and a scenario's `[cellular]` have in common."""
    plan = replace(
        default,
        cap_bytes=table.get("cap", units.parse_size_limit, default.cap_bytes),
        burst_bytes=table.get("burst", _parse_burst, default.burst_bytes),
        free_hours=tuple(table.get("free_hours", list_of(_hours), ())),
    )
    if math.isinf(plan.cap_bytes) and math.isfinite(plan.burst_bytes):
        table.refuse("burst", "needs a cap, from which the even pace is worked out")
    return plan


def _read_plan(table: Table, name: str) -> DataPlan:
    plan = read_allowance(table, DEFAULT_DATA_PLAN)
    period_s, starts = table.get("renews", _period, None), table.get("starts", _start, None)
    if period_s is not None and "reset_day" in table:
        table.refuse("reset_day", 'applies only with renews = "monthly"; set starts')
    needs_start = period_s is not None and math.isfinite(period_s) and DAY_S % period_s
    if needs_start and "starts" not in table:
        table.refuse(
            "renews", 'needs the date on which a period began, such as starts = "2026-12-01"'
        )
    if period_s == math.inf and math.isfinite(plan.burst_bytes):
        table.refuse("burst", 'needs a period to spread the cap over, and renews is "never"')
    first_day = starts.day if starts and period_s is None else plan.reset_day
    return replace(
        plan,
        name=name,
        cap_is_set="cap" in table and math.isfinite(plan.cap_bytes),
        reset_day=table.get("reset_day", integer(1, 31), first_day),
        roaming=table.get("roaming", flag, plan.roaming),
        counts_device=table.get("count", one_of("opecd", "device"), "opecd") == "device",
        renews_s=period_s,
        starts_wall_s=(starts or datetime(2026, 1, 1)).timestamp() if period_s else 0.0,
    )


def _period(value: object) -> float | None:
    if isinstance(value, str) and value.strip().casefold() in _NAMED_PERIODS:
        return _NAMED_PERIODS[value.strip().casefold()]
    try:
        period_s = units.parse_duration(value)
    except ValueError:
        period_s = 0.0
    if not 3600 <= period_s <= 3660 * DAY_S:
        raise ValueError(
            f'expected "monthly", "never", or an hour or more such as "28d", got "{value}"'
        )
    return period_s


def _start(value: object) -> datetime:
    """Local midnight, unless a time or a zone is given."""
    start = units.parse_date(value)
    if not 2000 <= start.year < 2200:
        raise ValueError(f"expected a year from 2000 on, got {start.year}")
    return start


def _hours(value: object) -> tuple[int, int]:
    clock = r"\s*([01]?[0-9]|2[0-4])(?::([0-5][0-9]))?\s*"
    if found := re.fullmatch(f"{clock}[-\u2013]{clock}", text(value)):
        start, end = (int(found[n]) * 3600 + int(found[n + 1] or 0) * 60 for n in (1, 3))
        if start != end and start < DAY_S and end <= DAY_S:
            return start, end
    raise ValueError(f'expected two different times of day such as "01:00-06:00", got "{value}"')
