"""Running and printing what `opecd simulate` was asked for."""

import json
import math
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import click

from opecd.cli.render import say, show_progress, table
from opecd.config.model import DEFAULT_LIMITS
from opecd.config.tables import one_of
from opecd.errors import InputError
from opecd.installation import missing_extra
from opecd.policy.catalogue import POLICIES
from opecd.text import printable
from opecd.units import format_duration, format_energy, format_power, format_size
from sim_backend.analysis.baselines import POLICY_NAMES
from sim_backend.analysis.bounds import hindsight, long_run_bounds
from sim_backend.analysis.replay import simulate
from sim_backend.analysis.workers import side_by_side
from sim_backend.runs.engine_run import check_runnable
from sim_backend.runs.results import OnProgress, Result, SlotRecord
from sim_backend.runs.slot_model import beyond_paper_model
from sim_backend.scenarios.processes import Periodic
from sim_backend.scenarios.scenario import PROTOCOLS, Draw, Scenario
from sim_backend.scenarios.scenario_file import load_scenario

DEFAULT_WORKLOAD = Periodic(10e6, 60)
PROGRESS_EVERY_S, PROGRESS_EVERY_S_ON_TERMINAL = 5.0, 0.5
PLOT_FORMATS = (".png", ".svg", ".pdf")


@dataclass(frozen=True)
class Request:
    scenario: str
    policy: str | None
    values_of_v: list[float] | None
    slots: int | None
    seed: int
    slot_s: float | None
    workload: Periodic | None
    backlog_bytes: int | None
    deadline_s: float | None
    budget_w: float | None
    burst_j: float | None
    cap_bytes: float | None
    hindsight: bool
    as_json: bool
    plot: Path | None
    panels: tuple[str, ...]
    protocol: str | None


def compare(request: Request) -> None:
    scenario = _adjusted(load_scenario(request.scenario), request)
    runs = _runs(request, scenario)
    if request.plot and request.plot.suffix.lower() not in PLOT_FORMATS:
        raise InputError(f"--plot: the file's name must end in one of {', '.join(PLOT_FORMATS)}")
    if request.plot and not find_spec("matplotlib"):
        raise missing_extra("--plot", "plot")
    if request.plot and not request.plot.parent.is_dir():
        raise InputError(f"--plot: there is no folder {request.plot.parent}")
    draw = scenario.draw(request.seed)
    if not len(draw.sizes):
        deadline_s = min(stream.deadline_s for stream in scenario.all_streams)
        raise InputError(
            f"no file would arrive: files stop one deadline ({format_duration(deadline_s)}) before "
            f"the end ({format_duration(scenario.duration_s)}). Give a shorter --deadline, or --backlog."
        )
    if not scenario.paper_model:
        check_runnable(scenario, draw)
    # This can reject the request, so it comes before the slow runs.
    bounds, remarks = _bounds(scenario, draw, request.hindsight)
    sweep = len({v for _, v in runs} - {None}) > 1

    run = partial(_run, scenario, draw, bool(request.plot) and not sweep)
    with _progress(draw.slots * len(runs)) as progress:
        outcomes = side_by_side([partial(run, name, v) for name, v in runs], progress)

    results = [result for result, _ in outcomes]
    if request.as_json:
        click.echo(
            json.dumps([asdict(result) | {"bounds": bounds} for result in results], indent=1)
        )
        if not bounds["load_can_be_carried"]:
            say(remarks[0], err=True)
    else:
        say("\n".join([*_table(scenario, draw, results), *remarks]))
    if request.plot:
        from sim_backend.analysis.plots import plot_sweep, plot_timeline

        if sweep:
            plot_sweep(scenario, results, request.plot)
        else:
            plot_timeline(scenario, draw, outcomes, request.plot, request.panels)


def _run(
    scenario: Scenario, draw: Draw, recorded: bool, name: str, v: float | None, progress: OnProgress
) -> tuple[Result, list[SlotRecord]]:
    records: list[SlotRecord] = []
    return simulate(scenario, draw, name, v, progress, records if recorded else None), records


@contextmanager
def _progress(slots: int) -> Iterator[OnProgress]:
    """Show the progress of long runs: on one line of a terminal, or else every few seconds."""
    on_terminal = sys.stderr.isatty()
    every_s = PROGRESS_EVERY_S_ON_TERMINAL if on_terminal else PROGRESS_EVERY_S
    done, shown_s = 0, time.monotonic()

    def advance(more_slots: int) -> None:
        nonlocal done, shown_s
        done += more_slots
        if time.monotonic() - shown_s >= every_s:
            shown_s = time.monotonic()
            line = f"Simulating: {done / slots:.0%}"
            if on_terminal:
                show_progress(line)
            else:
                say(line, err=True)

    try:
        yield advance
    finally:
        if on_terminal:
            show_progress("")


def _adjusted(scenario: Scenario, request: Request) -> Scenario:
    def given(*names: str) -> dict[str, Any]:
        return {name: value for name in names if (value := getattr(request, name)) is not None}

    limits = replace(scenario.limits, **given("budget_w", "burst_j"))
    scenario = replace(scenario, plan=replace(scenario.plan, **given("cap_bytes")))
    scenario = replace(scenario, limits=limits, **given("slot_s", "deadline_s", "backlog_bytes"))
    if request.slots:
        scenario = replace(scenario, duration_s=request.slots * scenario.slot_s)
    if request.protocol:
        scenario = replace(scenario, protocol=_choice("--protocol", request.protocol, PROTOCOLS))
    if lacking := scenario.paper_model and beyond_paper_model(scenario):
        raise InputError(f"{scenario.name} is in the paper's model, which has no {lacking}")
    if request.workload or request.backlog_bytes:
        return replace(scenario, workload=request.workload, streams=())
    if scenario.streams:
        streams = (replace(stream, **given("deadline_s")) for stream in scenario.streams)
        return replace(scenario, streams=tuple(streams))
    if scenario.workload or scenario.backlog_bytes:
        return scenario
    return replace(scenario, workload=DEFAULT_WORKLOAD)


def _choice(option: str, word: str, choices: Sequence[str]) -> str:
    try:
        return one_of(*choices)(word)
    except ValueError as error:
        raise InputError(f"{option}: {error}") from None


def _runs(request: Request, scenario: Scenario) -> list[tuple[str, float | None]]:
    words = (request.policy or scenario.policy).split(",")
    names = [_choice("--policy", word, (*POLICY_NAMES, "all")) for word in words]
    values: Sequence[float | None] = request.values_of_v or [None]
    return [
        (name, v)
        for name in (POLICY_NAMES if "all" in names else names)
        for v in (values if name in POLICIES else [None])
    ]


def _bounds(
    scenario: Scenario, draw: Draw, with_hindsight: bool
) -> tuple[dict[str, Any], list[str]]:
    """Return the bounds for JSON, and as sentences. The first says if the load can be carried."""
    least_j, reward = long_run_bounds(scenario, draw)
    limits, slot_s = scenario.limits, scenario.slot_s
    burst_j = (
        (0 if scenario.paper_model else DEFAULT_LIMITS.burst_j)
        if math.isinf(limits.burst_j)
        else limits.burst_j
    )
    carried = math.isfinite(least_j) and least_j <= limits.budget_w * slot_s + burst_j / draw.slots
    figures: dict[str, Any] = {
        "load_can_be_carried": carried,
        "least_mean_energy": round(least_j, 6) if math.isfinite(least_j) else None,
        "best_mean_reward": reward and round(reward, 6),
    }
    if math.isinf(least_j):
        remark = "The links cannot carry this load in the time given, whatever the policy."
    elif not carried:
        needed, budget = format_power(least_j / slot_s), format_power(limits.budget_w)
        remark = f"The budget cannot carry this load: it needs at least {needed}, and has {budget}."
    else:
        best = "" if reward is None else f"the best mean reward is {reward:.3f}, and "
        remark = (
            f"For any policy that delivers all {format_size(draw.sizes.sum())}, {best}the least "
            f"mean energy is {least_j:.3f} J a slot. One that delivers less can use less."
        )
    remarks = [remark]
    if with_hindsight:
        limits = replace(limits, burst_j=burst_j or math.inf)
        most, cellular, energy_j = optimum = hindsight(replace(scenario, limits=limits), draw)
        figures["hindsight"] = optimum._asdict()
        if cellular is None or energy_j is None:
            arrives = f"at most {format_size(most)} arrives"
            remarks.append(f"In hindsight not every file can be on time; {arrives}.")
        else:
            least = f"{format_size(cellular)} on cellular, or with {format_energy(energy_j)}"
            remarks.append(f"In hindsight every file is on time with as little as {least}.")
    return figures, remarks


def _table(scenario: Scenario, draw: Draw, results: Sequence[Result]) -> Iterator[str]:
    limits, cap_bytes = scenario.limits, scenario.plan.cap_bytes
    facts = [
        f"{draw.slots:,} slots of {format_duration(scenario.slot_s)}",
        f"{format_size(draw.sizes.sum())} to send"
        + f" by {scenario.protocol}" * (not scenario.paper_model),
        *[f"deadline {format_duration(scenario.deadline_s)}"] * (not scenario.streams),
        *[f"cap {format_size(cap_bytes)}"] * math.isfinite(cap_bytes),
        f"budget {format_power(limits.budget_w)}",
    ]
    yield f"{printable(scenario.name)}: {', '.join(facts)}. Energy is modelled.\n"
    columns: dict[str, Callable[[Result], object]] = {
        "POLICY": lambda r: r.policy,
        "V": _v,
        "DELIVERED": lambda r: format_size(r.delivered_bytes),
        "LATE": lambda r: r.late_files,
        "CELLULAR": lambda r: format_size(r.cellular_bytes),
        "CHARGED": lambda r: format_size(r.charged_bytes),
        "CELLULAR SLOTS": lambda r: r.cellular_slots,
        "ENERGY": lambda r: format_energy(r.energy_j),
        "IDLE": lambda r: format_energy(r.idle_energy_j),
        "LEAST CHARGE": lambda r: f"{r.least_battery_percent or 0:.0f}%",
        "FLAT FOR": lambda r: format_duration(r.flat_s) if r.flat_s else "-",
        "PEAK DEBT": lambda r: format_energy(r.peak_energy_debt_j),
        "J/SLOT": lambda r: f"{r.mean_energy:.3f}",
        "QUEUE MB": lambda r: f"{r.mean_queue:.2f}",
        "REWARD": lambda r: f"{r.mean_reward:.3f}",
    }
    if not any(link.idle_power_w for link in scenario.links):
        del columns["IDLE"]
    if not scenario.plan.free_hours:
        del columns["CHARGED"]
    if all(result.least_battery_percent is None for result in results):
        del columns["LEAST CHARGE"], columns["FLAT FOR"]
    rows = [[cell(result) for cell in columns.values()] for result in results]
    yield from table(tuple(columns), rows, right=range(1, len(columns)))
    yield ""
    if scenario.streams:
        yield from _streams_table(results)
        yield ""


def _streams_table(results: Sequence[Result]) -> Iterator[str]:
    header = (
        "STREAM",
        "POLICY",
        "V",
        "FILES",
        "ARRIVED",
        "ON TIME",
        "LOST",
        "CELLULAR",
        "LONGEST GAP",
    )
    rows = [
        (
            printable(stream.name),
            result.policy,
            _v(result),
            stream.files,
            stream.delivered_files,
            stream.on_time_files,
            stream.lost_files,
            format_size(stream.cellular_bytes),
            format_duration(stream.longest_gap_s),
        )
        for streams in zip(*(result.streams for result in results), strict=True)
        for result, stream in zip(results, streams, strict=True)
    ]
    yield from table(header, rows, right=range(2, len(header)))


def _v(result: Result) -> str:
    return "-" if result.v is None else f"{result.v:g}"
