"""What each mechanism of the default policy earns: it is switched off, and the engine run again."""

import argparse
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from statistics import geometric_mean
from typing import NamedTuple
from unittest.mock import patch

from benchmarks.policy import (
    OTHER_STARTS,
    OTHER_WORKLOADS,
    read_traces,
    short_of_energy,
    started_at,
    with_workload,
)
from opecd.model.energy import Limits
from sim_backend.analysis.replay import simulate
from sim_backend.runs.results import Result
from sim_backend.scenarios.builtin import COMMUTE, DAILY, DAY, FIELD, HOUR, MBIT, MINUTE, SOLAR, VAN
from sim_backend.scenarios.processes import Periodic, Wandering
from sim_backend.scenarios.scenario import Draw, LinkModel, Scenario, Stream

# The constants were chosen on seeds below this one, and on other starting points and workloads.
FIRST_SEED = 100

Case = tuple[Scenario, Draw]


class Mechanism(NamedTuple):
    name: str
    target: str  # in opecd.policy
    off: object  # what takes its place
    groups: Sequence[str]  # the runs that it is there for


SOME_WIFI, NO_WIFI, ON_DEMAND = "some WiFi", "no WiFi", "on demand"
SCARCE, LARGE = "scarce energy", "large files"
SLOW_WIFI, LONG_GAPS, GAPS = "slow WiFi", "long gaps in WiFi", "gaps in coverage"
GAPS_ON_DEMAND = "gaps, on demand"


MECHANISMS = (
    Mechanism("Margin on the airtime", "urgency.AIRTIME_MARGIN", 1, [SOME_WIFI, LARGE]),
    Mechanism(
        "Time kept for an outage", "outages.Outages.margin_s", lambda *_: 0.0, [SOME_WIFI, GAPS]
    ),
    Mechanism("The wake-up in that time", "outages.RISK_A_SECOND", 0, [GAPS_ON_DEMAND]),
    Mechanism("Resting for half an outage", "switching.AWAY_S_MAX", 0, [GAPS_ON_DEMAND]),
    Mechanism("Time to connect", "urgency.CONNECT_TIMES", 0, [ON_DEMAND]),
    Mechanism("Pauses for energy", "opec._Outlook.time_to_send_s", lambda _, s: s, [LARGE]),
    Mechanism("Doubt", "habits.Habits.doubt", lambda *_: 0.0, [NO_WIFI]),
    Mechanism("WiFi's greater weight in it", "habits.WIFI_WEIGHT", 1, [SOME_WIFI, LONG_GAPS]),
    Mechanism("V falling with it", "opec.PATIENCE_WITHOUT_WIFI", 1, [NO_WIFI]),
    Mechanism("The recent rate", "rates.RECENT_FADE_S", 1e-9, [NO_WIFI, SCARCE]),
    Mechanism("The wake-up in b", "opec._Outlook.sending_share", lambda *_: 1, [NO_WIFI]),
    Mechanism(
        "Batches",
        "batch.WakeUp.loss_s",
        lambda *_: 1e99,
        [SOME_WIFI, NO_WIFI, ON_DEMAND],
    ),
    Mechanism("The price of energy", "opec.PRICE", 0, [SCARCE]),
    Mechanism("Tries of a stale rate", "opec.STALE_S", math.inf, [SCARCE]),
    Mechanism("Hope for stale WiFi", "opec._Outlook.rate_worth_trying", lambda *_: None, [SCARCE]),
    Mechanism("A try for a new modem", "opec.HOPE", 0, [SLOW_WIFI]),
    Mechanism("WiFi first if in time", "opec.meets_deadlines", lambda *_: False, [SLOW_WIFI]),
)


def make_cases(traces: Sequence[Scenario]) -> dict[str, list[Case]]:
    groups: dict[str, list[Case]] = {}

    def add(group: str, scenario: Scenario, length_s: float | None = None) -> None:
        cases = groups.setdefault(group, [])
        start = OTHER_STARTS[len(cases) % len(OTHER_STARTS)]
        rates = started_at(start, scenario.draw(FIRST_SEED + len(cases))).rates
        stretch = replace(scenario, duration_s=min(length_s or math.inf, scenario.duration_s))
        draw = stretch.draw(0)
        cases.append((stretch, draw._replace(rates=rates[:, : draw.slots])))

    drive = replace(COMMUTE, duration_s=6 * HOUR)
    for number, route in enumerate((*traces, drive, replace(drive, links=drive.links[:1]))):
        has_wifi = route.draw(0).rates[1:].any()
        for workload in OTHER_WORKLOADS[number % 2 :: 2]:
            loaded = with_workload(route, *workload)
            add(SOME_WIFI if has_wifi else NO_WIFI, loaded, 2 * HOUR + 2 * loaded.deadline_s)
        add(SCARCE, short_of_energy(route))
    add(SOME_WIFI, replace(DAILY, duration_s=4 * DAY))
    add(SOME_WIFI, replace(SOLAR, duration_s=6 * DAY))

    for _ in range(3):
        add(LONG_GAPS, COMMUTE, 8 * HOUR)
        add(GAPS, replace(VAN, duration_s=7 * DAY))

    switched = (replace(VAN.links[0], on_demand=True), VAN.links[1])
    streams = (VAN.streams[0], Stream("pictures", Periodic(3e5, HOUR), 3 * HOUR))
    for _ in range(3):
        add(GAPS_ON_DEMAND, replace(VAN, links=switched, streams=streams, duration_s=14 * DAY))

    field = replace(FIELD, duration_s=4 * DAY)
    visited = replace(field, links=(*field.links, DAILY.links[1]))
    add(ON_DEMAND, field)
    add(ON_DEMAND, visited)
    add(ON_DEMAND, with_workload(replace(field, streams=()), 3e5, 2 * HOUR, 5 * MINUTE))

    camera = replace(SOLAR, links=SOLAR.links[:1], duration_s=3 * DAY, battery=None)
    for size_bytes, limits in ((1e8, Limits(0.05, 300)), (2e8, Limits(0.1, 600)), (2e8, Limits())):
        clips = Periodic(size_bytes, 15 * HOUR)
        add(LARGE, replace(camera, workload=clips, deadline_s=12 * HOUR, limits=limits))

    for mbits, workload in (
        (1, (4e6, 60, 900)),
        (1, (60e6, 900, 900)),
        (1, (20e6, 90, 1800)),
        (3, (4e8, 1800, 900)),
    ):
        links = (drive.links[0], LinkModel("wlan0", Wandering(mbits * MBIT, 0.3)))
        add(SLOW_WIFI, with_workload(replace(drive, links=links), *workload), 2 * HOUR)
    return groups


def rows(groups: dict[str, list[Case]], mechanisms: Sequence[Mechanism]) -> Iterator[str]:
    def run(group: str) -> list[Result]:
        return [simulate(scenario, draw, "opec") for scenario, draw in groups[group]]

    yield "| Switched off | Runs | Cellular bytes | Energy | Delivered | Late files |"
    yield "|---|---|---|---|---|---|"
    with_all = {group: run(group) for group in {g for one in mechanisms for g in one.groups}}
    for name, target, off, its_groups in mechanisms:
        for group in its_groups:
            with patch(f"opecd.policy.{target}", off):
                before, after = with_all[group], run(group)
            fields = ("cellular_bytes", "energy_j", "delivered_bytes")
            changes = " | ".join(_change(before, after, field) for field in fields)
            late = " → ".join(str(sum(r.late_files for r in runs)) for runs in (before, after))
            yield f"| {name} | {len(after)}, {group} | {changes} | {late} |"


def _change(before: Sequence[Result], after: Sequence[Result], field: str) -> str:
    """The geometric mean over the runs."""
    pairs = [(getattr(a, field), getattr(b, field)) for a, b in zip(before, after, strict=True)]
    if not any(old for old, _ in pairs):
        return "from none" if any(new for _, new in pairs) else "none"
    # A hundredth of the mean, added to both, keeps a run with none from counting without bound.
    floor = sum(old for old, _ in pairs) / len(pairs) / 100
    return f"{geometric_mean((new + floor) / (old + floor) for old, new in pairs) - 1:+.0%}"


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.ablation", description=__doc__)
    parser.add_argument("--traces", type=Path, help="a folder of traces, to use as well")
    parser.add_argument("--only", default="", help="only mechanisms with this in their names")
    options = parser.parse_args()
    traces = list(read_traces(options.traces).values()) if options.traces else []
    chosen = [one for one in MECHANISMS if options.only.casefold() in one.name.casefold()]
    for row in rows(make_cases(traces), chosen):
        print(row, flush=True)


if __name__ == "__main__":
    main()
