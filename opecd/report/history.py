"""The report's second half: the log as plots, and where the time went."""

import math
from bisect import bisect_right
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import accumulate, pairwise

from opecd.config.model import Config
from opecd.model.plans import DEFAULT_PLAN
from opecd.model.reasons import Reason
from opecd.model.time import is_real_date
from opecd.report.charts import Charts, Level
from opecd.report.markup import element, table
from opecd.store.events import Entry, Sample
from opecd.units import format_duration, format_energy, format_size


class Calendar:
    """Converts times on the queue's timeline, which omits unmeasured downtime, to Unix time.

    Where the clock was unset or had jumped back, the date is worked out from later samples.
    """

    def __init__(self, samples: Sequence[Sample]) -> None:
        self._times = [sample.time_s for sample in samples]
        believed, latest_s = [], -math.inf
        for sample in samples:
            good = is_real_date(sample.wall_s) and latest_s <= sample.wall_s <= samples[-1].wall_s
            latest_s = sample.wall_s if good else latest_s
            believed.append(good)
        self._offsets = [samples[-1].wall_s - samples[-1].time_s] * len(samples)
        for n in reversed(range(len(samples) - 1)):
            own = samples[n].wall_s - samples[n].time_s if believed[n] else math.inf
            self._offsets[n] = min(own, self._offsets[n + 1])

    def __call__(self, time_s: float) -> float:
        return time_s + self._offsets[max(bisect_right(self._times, time_s) - 1, 0)]


def named_plans_use(config: Config, decisions: Iterable[Entry]) -> dict[str, Counter[float]]:
    """The bytes sent on each named data plan, by time. Samples cover only `[cellular]`."""
    use: dict[str, Counter[float]] = {name: Counter() for name in config.plans}
    for entry in decisions:
        details = entry.event.details
        if plan := details.get("plan"):
            use.setdefault(plan, Counter())[entry.time_s] += details.get("wire_bytes", 0)
    del use[DEFAULT_PLAN]
    return use


def history(config: Config, samples: Sequence[Sample], decisions: Sequence[Entry]) -> Iterator[str]:
    date, limits = Calendar(samples), config.limits
    runs = list(_runs(decisions, samples[0].time_s, samples[-1].time_s))
    dated = [sample._replace(time_s=date(sample.time_s)) for sample in samples]
    charts = Charts(dated[0].time_s, dated[-1].time_s)

    def levels(value: Callable[[Sample], float]) -> list[Level]:
        return [Level(a.time_s, b.time_s, value(a)) for a, b in pairwise(dated) if value(a)]

    def sending(kind: str) -> list[Level]:
        return [Level(s.time_s - s.active_s, s.time_s) for s in dated if s.sent_over == kind]

    holding = [
        Level(date(start_s), date(start_s) + lasted_s)
        for entry, start_s, lasted_s in runs
        if not entry.event.link and entry.event.details["reason_code"] != Reason.EMPTY.code
    ]
    yield element("h2", "History")
    yield element("p", f"Each bar is the mean over {format_duration(charts.bar_s)}.", "note")
    yield charts.amounts(
        "Cellular data in the billing period",
        "cellular",
        levels(lambda sample: sample.cellular_bytes),
        format_size,
        ("cap", config.plans[DEFAULT_PLAN].cap_bytes),
    )
    for name, use in named_plans_use(config, decisions).items():
        spans = pairwise([*(max(date(at_s), dated[0].time_s) for at_s in use), dated[-1].time_s])
        totals = zip(spans, accumulate(use.values()), strict=True)
        yield charts.amounts(
            f"Data on the plan {name}, added up over this report",
            "cellular",
            [Level(start_s, end_s, total) for (start_s, end_s), total in totals if end_s > start_s],
            format_size,
        )
    yield charts.amounts("Backlog", "backlog", levels(lambda s: s.backlog_bytes), format_size)
    yield charts.shares(
        "Link availability",
        [
            ("WiFi", "wifi", levels(lambda sample: bool(sample.wifi_rate))),
            ("cellular", "cellular", levels(lambda sample: bool(sample.cellular_rate))),
        ],
    )
    yield charts.shares(
        "Decisions",
        [
            ("sending over WiFi", "wifi", sending("wifi")),
            ("sending over cellular", "cellular", sending("cellular")),
            ("holding files", "backlog", holding),
        ],
    )
    yield charts.amounts(
        "Energy spent beyond the budget",
        "debt",
        _debt(dated, limits.budget_w, charts.bar_s),
        format_energy,
        ("burst", limits.burst_j),
    )
    spent_s: Counter[str] = Counter()
    for entry, _, lasted_s in runs:
        spent_s[entry.event.message] += round(lasted_s)
    if rows := [(format_duration(s), what) for what, s in spent_s.most_common() if s]:
        yield element("h2", "Where the time went")
        if (known_s := runs[0][1]) > samples[0].time_s + charts.bar_s:
            since = format_duration(samples[-1].time_s - known_s)
            yield element("p", f"The log holds the decisions of the last {since}.", "note")
        yield table(("Time", "Decision"), rows)


def _runs(
    decisions: Sequence[Entry], start_s: float, end_s: float
) -> Iterator[tuple[Entry, float, float]]:
    """Yield each decision with its start and length. Gaps are times when the daemon was off."""
    for entry in decisions:
        began_s = max(entry.time_s, start_s)
        ended_s = entry.time_s + entry.event.details.get("lasted_s", 0)
        if entry is decisions[-1] and not entry.event.link:  # a wait's length is written at its end
            ended_s = end_s
        if ended_s > began_s:
            yield entry, began_s, ended_s - began_s


def _debt(samples: Sequence[Sample], budget_w: float, bar_s: float) -> Iterator[Level]:
    """Interpolate the energy debt: it falls at the budget's rate, then rises during a transfer."""
    for sample, following in pairwise(samples):
        resting_until_s = max(following.time_s - following.active_s, sample.time_s)
        time_s, debt_j = sample.time_s, sample.debt_j
        while debt_j > 1e-6 and time_s < resting_until_s:
            step_s = min(bar_s / 8, debt_j / budget_w, resting_until_s - time_s)
            left_j = debt_j - budget_w * step_s if step_s else 0
            yield Level(time_s, time_s + step_s, (debt_j + left_j) / 2)
            time_s, debt_j = time_s + step_s, left_j
        yield Level(resting_until_s, following.time_s, (debt_j + following.debt_j) / 2)
