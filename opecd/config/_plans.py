"""`[cellular]` and each `[plan.NAME]`: the keys that follow an operator's tariff."""

import math
import re
from dataclasses import replace
from datetime import date, datetime

from opecd import units
from opecd.config.tables import Table, list_of, text
from opecd.policy.cap import DataPlan

DAY_S = 86400
_NAMED_PERIODS = {"monthly": None, "never": math.inf, "daily": DAY_S, "weekly": 7 * DAY_S}


def read_tariff(table: Table, plan: DataPlan) -> DataPlan:
    period_s, starts = table.get("renews", _period, None), table.get("starts", _start, None)
    if period_s is not None and "reset_day" in table:
        table.refuse("reset_day", 'applies only with renews = "monthly"; set starts')
    if period_s is not None and math.isfinite(period_s) and starts is None and DAY_S % period_s:
        table.refuse(
            "renews", 'needs the date on which a period began, such as starts = "2026-12-01"'
        )
    if period_s == math.inf and math.isfinite(plan.burst_bytes):
        table.refuse("burst", 'needs a period to spread the cap over, and renews is "never"')
    if period_s is None and starts and "reset_day" not in table:
        plan = replace(plan, reset_day=starts.day)
    starts_wall_s = (starts or datetime(2026, 1, 1)).timestamp() if period_s else 0.0
    return replace(
        plan, renews_s=period_s, starts_wall_s=starts_wall_s, free_hours=read_free_hours(table)
    )


def read_free_hours(table: Table) -> tuple[tuple[int, int], ...]:
    return tuple(table.get("free_hours", list_of(_hours), ()))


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
    try:
        start = datetime.fromisoformat(
            str(value) if isinstance(value, date) else text(value).strip()
        )
    except ValueError:
        raise ValueError(f'expected a date such as "2026-12-01", got "{value}"') from None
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
