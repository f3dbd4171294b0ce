"""The default policy against the usual rules, on a folder of traces, and the simulator's speed."""

import math
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from statistics import mean

import numpy as np

from benchmarks.report import Figure
from opecd.model.energy import Limits
from sim_backend.analysis.bounds import hindsight
from sim_backend.analysis.replay import simulate
from sim_backend.runs.results import Result
from sim_backend.scenarios.builtin import PAPER
from sim_backend.scenarios.processes import Periodic
from sim_backend.scenarios.scenario import Draw, Scenario
from sim_backend.scenarios.traces import read_trace

PROTOCOLS = ("tus", "s3", "webdav")
# Sizes, intervals and deadlines unlike the main one, to show how far its result carries.
OTHER_WORKLOADS = (
    (5e6, 45, 1200),
    (60e6, 400, 2700),
    (20e6, 90, 5400),
    (2e4, 90, 900),
    (3e6, 240, 7200),
)
# As shares of a trace's length.
OTHER_STARTS = (0.1, 0.4, 0.7, 0.9)


def simulator_speed(rounds: int) -> Iterator[Figure]:
    for policy in ("paper", "opec"):
        start_s = time.monotonic()
        scenario = replace(PAPER, duration_s=1e6)
        simulate(scenario, scenario.draw(0), policy)
        taken_s = time.monotonic() - start_s
        target = ("< 5 s", taken_s < 5) if policy == "paper" else ()
        yield Figure(f"10⁶ slots of the paper's scenario, {policy}", f"{taken_s:.1f} s", *target)


def on_traces(folder: Path) -> Iterator[Figure]:
    traces = read_traces(folder)
    for name, trace in traces.items():
        for protocol in PROTOCOLS:
            yield _steady_load(name, steady(name, trace, protocol))
    for name, trace in traces.items():
        yield _scarce_energy(name, short_of_energy(trace))
    yield _other_runs(list(traces.values()))


def read_traces(folder: Path) -> dict[str, Scenario]:
    return {path.stem: read_trace(path) for path in sorted(folder.glob("*.csv"))}


def steady(name: str, trace: Scenario, protocol: str) -> Scenario:
    # Where WiFi is never an hour away, an hour's deadline would test nothing.
    deadline_s = 900 if name == "city" else 3600
    return replace(trace, workload=Periodic(10e6, 60), deadline_s=deadline_s, protocol=protocol)


def with_workload(trace: Scenario, size_bytes: float, every_s: float, due_s: float) -> Scenario:
    return replace(trace, workload=Periodic(size_bytes, every_s), deadline_s=due_s)


def short_of_energy(trace: Scenario) -> Scenario:
    limits = Limits(budget_w=0.1, burst_j=360)
    return replace(trace, workload=None, backlog_bytes=50e9, deadline_s=math.inf, limits=limits)


def started_at(share: float, draw: Draw) -> Draw:
    """The same links, met from this far along. What went before comes last."""
    return draw._replace(rates=np.roll(draw.rates, -round(draw.slots * share), axis=1))


def _steady_load(name: str, scenario: Scenario) -> Figure:
    ours, fallback = (simulate(scenario, scenario.draw(0), p) for p in ("opec", "fallback"))
    energy_share = 0.55 if (name, scenario.protocol) == ("no-wifi", "tus") else 1.02

    def summary(run: Result) -> str:
        cost = f"{run.cellular_bytes / 1e6:.0f} MB, {run.energy_j / 1e3:.2f} kJ"
        return f"{run.policy} {cost}, {run.late_files} late"

    return Figure(
        f"{name}, steady, {scenario.protocol}",
        f"{summary(ours)}; {summary(fallback)}",
        f"none late, no more MB, ≤ {energy_share} × kJ",
        not ours.late_files
        and ours.cellular_bytes <= fallback.cellular_bytes
        and ours.energy_j <= energy_share * fallback.energy_j,
    )


def _scarce_energy(name: str, scenario: Scenario) -> Figure:
    draw = scenario.draw(0)
    pairs = [
        [simulate(scenario, started_at(share, draw), policy) for policy in ("opec", "greedy")]
        for share in (0, *OTHER_STARTS)
    ]
    gain, *others = (ours.delivered_bytes / greedy.delivered_bytes for ours, greedy in pairs)
    ours_mb, greedy_mb = (run.delivered_bytes / 1e6 for run in pairs[0])
    best_mb = hindsight(scenario, draw).most_bytes / 1e6
    measured = (
        f"{ours_mb:.0f} MB, greedy {greedy_mb:.0f}, hindsight {best_mb:.0f}: {gain:.2f} ×; "
        f"from {len(others)} other starts {min(others):.2f} to {max(others):.2f}"
    )
    within_bound = all(ours.peak_energy_debt_j <= scenario.limits.burst_j for ours, _ in pairs)
    return Figure(f"{name}, scarce energy", measured, "≥ 1.7 ×", gain >= 1.7 and within_bound)


def _other_runs(traces: list[Scenario]) -> Figure:
    pairs: list[tuple[Result, Result]] = []
    for trace in traces:
        for workload in OTHER_WORKLOADS:
            protocol = PROTOCOLS[len(pairs) % len(PROTOCOLS)]
            scenario = replace(with_workload(trace, *workload), protocol=protocol)
            draw = started_at(OTHER_STARTS[len(pairs) % len(OTHER_STARTS)], scenario.draw(0))
            pairs.append((simulate(scenario, draw, "opec"), simulate(scenario, draw, "fallback")))

    def spread(field: str) -> str:
        ratios = [getattr(a, field) / getattr(b, field) for a, b in pairs if getattr(b, field)]
        return f"{mean(ratios):.2f} (worst {max(ratios):.2f})"

    late = [sum(run.late_files for run in runs) for runs in zip(*pairs, strict=True)]
    measured = (
        f"bytes {spread('cellular_bytes')}, energy {spread('energy_j')}; "
        f"late files {late[0]} against {late[1]}"
    )
    return Figure(f"{len(pairs)} other runs, as a share of fallback's", measured)
