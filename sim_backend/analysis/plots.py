"""Pictures of simulated runs. Importing this needs the `plot` extra."""

import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from opecd.text import printable
from sim_backend.runs.results import Result, SlotRecord
from sim_backend.scenarios.builtin import DAY, HOUR, MBIT, MINUTE
from sim_backend.scenarios.processes import Floats
from sim_backend.scenarios.scenario import BILLING_PERIOD_S, Draw, Scenario

WIFI_COLOUR, CELLULAR_COLOUR, LIMIT_COLOUR = "#1b7fb8", "#d9620d", "#555555"
RUN_COLOURS = ("#222222", "#8e44ad", "#2a9d5c", "#c0392b", "#b7950b", "#7f8c8d")
POINTS_MAX = 400

Runs = Sequence[tuple[Result, list[SlotRecord]]]


def plot_sweep(scenario: Scenario, results: Sequence[Result], path: Path) -> None:
    """Plot each result against V: cellular data, and then the paper's three figures."""
    panels: list[tuple[str, Callable[[Result], float]]] = [
        ("cellular data (MB)", lambda run: run.cellular_bytes / 1e6),
        ("mean energy (J a slot)", lambda run: run.mean_energy),
        ("mean queue (MB)", lambda run: run.mean_queue),
        ("mean reward", lambda run: run.mean_reward),
    ]
    if any(run.late_files for run in results):
        panels.append(("late files", lambda run: run.late_files))
    figure = Figure(figsize=(3.3 * len(panels), 3.6), layout="constrained")
    figure.suptitle(f"{_plain(scenario.name)}: {results[0].slots:,} slots (modelled energy)")
    all_axes = figure.subplots(1, len(panels))
    for axes, (label, measure) in zip(all_axes, panels, strict=True):
        for n, policy in enumerate(dict.fromkeys(result.policy for result in results)):
            runs = sorted((r for r in results if r.policy == policy), key=lambda r: r.v or 0)
            style = {"color": _run_colour(n), "label": policy}
            if runs[0].v is None:
                axes.axhline(measure(runs[0]), linestyle=":", **style)
            else:
                axes.plot([run.v for run in runs], list(map(measure, runs)), "o-", **style)
        axes.set(xlabel="V", ylabel=label)
        axes.grid(alpha=0.3)
    _limit(all_axes[1], scenario.limits.budget_w * scenario.slot_s, "budget")
    for axes in all_axes:
        axes.update_datalim([(0, 0)])  # from zero, so that a small change looks small
        axes.autoscale_view()
        axes.set_ylim(bottom=0)
    all_axes[1].legend()
    figure.savefig(path, dpi=120)


def plot_timeline(
    scenario: Scenario, draw: Draw, runs: Runs, path: Path, chosen: Sequence[str] = ()
) -> None:
    """Plot the links' rates over time, and below them what each run did; or the chosen panels."""
    timeline, streams = Panels(scenario, draw, runs), len(scenario.all_streams)
    known = {
        "links": (timeline.links, 1.0),
        "slots": (timeline.shares, max(0.35 * len(runs), 0.7)),
        "cellular": (timeline.cellular, 1.0),
        "arrivals": (timeline.deliveries, 0.2 + 0.17 * len(runs) * streams),
        "backlog": (timeline.backlog, 1.0),
        "energy": (timeline.energy, 1.0),
        "debt": (timeline.debt, 1.0),
        "battery": (timeline.battery, 1.0),
    }
    is_telling = {
        "arrivals": bool(scenario.streams),
        "debt": math.isfinite(scenario.limits.budget_w),
        "battery": bool(scenario.battery),
    }
    panels = [known[name] for name in chosen or [n for n in known if is_telling.get(n, True)]]
    heights = [height for _, height in panels]
    figure = Figure(figsize=(12, 1.6 * max(sum(heights), 2.5)), layout="constrained")
    all_axes = figure.subplots(len(panels), sharex=True, height_ratios=heights, squeeze=False)[:, 0]
    for axes, (panel, _) in zip(all_axes, panels, strict=True):
        panel(axes)
        if axes.get_legend_handles_labels()[0]:
            axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")
    all_axes[0].set_title(f"{_plain(scenario.name)} (modelled energy)")
    timeline.label_time(all_axes[-1])
    figure.savefig(path, dpi=120)


class Panels:
    """Panels that share a time axis. A point is the mean of the slots that it stands for."""

    def __init__(self, scenario: Scenario, draw: Draw, runs: Runs) -> None:
        self._scenario, self._draw, self._runs = scenario, draw, runs
        duration_s = draw.slots * scenario.slot_s
        self._unit, unit_s = next(
            (name, unit_s)
            for name, unit_s in (("days", DAY), ("hours", HOUR), ("minutes", MINUTE))
            if duration_s >= 3 * unit_s or unit_s == MINUTE
        )
        self._slot = scenario.slot_s / unit_s
        self._edges = np.append(np.arange(0, draw.slots, -(-draw.slots // POINTS_MAX)), draw.slots)
        self._times = self._edges * self._slot
        self._colours = [CELLULAR_COLOUR if k.metered else WIFI_COLOUR for k in scenario.links]

    def means(self, values: Any) -> Floats:
        means: Floats = np.add.reduceat(np.asarray(values, float), self._edges[:-1])
        return means / np.diff(self._edges)

    def label_time(self, axes: Any) -> None:
        axes.set(xlabel=self._unit, xlim=(0, self._times[-1]))
        axes.xaxis.set_major_locator(MaxNLocator(steps=[1, 2, 5, 10]))

    def links(self, axes: Any) -> None:
        for link, rates, colour in zip(
            self._scenario.links, self._draw.rates, self._colours, strict=True
        ):
            means = self.means(rates) / MBIT
            axes.stairs(means, self._times, baseline=None, color=colour, label=_plain(link.name))
        axes.set(ylabel="links (Mbit/s)", ylim=(0, 1.1 * axes.dataLim.y1 or 1))

    def shares(self, axes: Any) -> None:
        """A band for each run, filled by the share of slots that it sent in over each link."""
        bands = []
        for _, records in self._runs:
            used = np.array([-1 if record.link is None else record.link for record in records])
            bands.append([self.means(used == position) for position in range(len(self._colours))])
        full = math.ceil(np.sum(bands, axis=1).max() * 20 - 1e-9) / 20 or 1
        for row, band in enumerate(bands):
            floor = np.full(len(self._times) - 1, row + 0.45)
            axes.axhspan(row - 0.45, row + 0.45, color="#f0f0f0", zorder=0)
            for shares, colour in zip(band, self._colours, strict=True):
                top = floor - 0.9 * shares / full
                axes.stairs(top, self._times, baseline=floor, fill=True, color=colour)
                floor = top
        _name_rows(axes, [result.policy for result, _ in self._runs])
        axes.set_ylabel(f"slots sent in\n(0 to {full:.0%})")

    def cellular(self, axes: Any) -> None:
        self._totals(axes, lambda record: record.metered_bytes / 1e6)
        if self._draw.slots * self._scenario.slot_s <= BILLING_PERIOD_S:
            _limit(axes, self._scenario.plan.cap_bytes / 1e6, "cap")
        axes.set_ylabel("cellular data (MB)")

    def deliveries(self, axes: Any) -> None:
        """A row for each stream of each run, with a mark wherever a file arrived."""
        names: list[str] = []
        for n, (result, records) in enumerate(self._runs):
            for position, stream in enumerate(result.streams):
                slots = [slot for slot, r in enumerate(records) if position in r.deliveries]
                row = len(names)
                times = np.array(slots) * self._slot
                axes.vlines(
                    times, row - 0.35, row + 0.35, colors=_run_colour(n), linewidth=0.6, snap=False
                )
                names.append(f"{result.policy}: {_plain(stream.name)}")
        _name_rows(axes, names)
        axes.set_ylabel("arrivals")

    def backlog(self, axes: Any) -> None:
        self._levels(axes, lambda record: record.backlog_bytes / 1e6)
        axes.set_ylabel("backlog (MB)")

    def energy(self, axes: Any) -> None:
        self._totals(axes, lambda record: record.energy_j / 1e3)
        axes.set_ylabel("energy (kJ)")

    def debt(self, axes: Any) -> None:
        self._levels(axes, lambda record: record.debt_j)
        _limit(axes, self._scenario.limits.burst_j, "burst")
        axes.set_ylabel("debt (J)")

    def battery(self, axes: Any) -> None:
        self._levels(axes, lambda record: record.battery_percent or 0)
        _limit(axes, self._scenario.limits.battery_floor_percent, "floor")
        axes.set(ylabel="battery (%)", ylim=(0, 105))

    def _levels(self, axes: Any, value: Callable[[SlotRecord], float]) -> None:
        middles = (self._times[:-1] + self._times[1:]) / 2
        for n, (result, records) in enumerate(self._runs):
            means = self.means(list(map(value, records)))
            axes.plot(middles, means, color=_run_colour(n), linewidth=1, label=result.policy)

    def _totals(self, axes: Any, value: Callable[[SlotRecord], float]) -> None:
        for n, (result, records) in enumerate(self._runs):
            so_far = np.append(0, np.cumsum(list(map(value, records))))[self._edges]
            width = max(2.8 - 0.8 * n, 0.9)  # so that identical lines all stay visible
            axes.plot(
                self._times, so_far, color=_run_colour(n), linewidth=width, label=result.policy
            )


def _run_colour(position: int) -> str:
    return RUN_COLOURS[position % len(RUN_COLOURS)]


def _plain(name: str) -> str:
    """Escape dollar signs, which Matplotlib would read as the start of a formula."""
    return printable(name).replace("$", r"\$")


def _name_rows(axes: Any, names: Sequence[str]) -> None:
    axes.set(yticks=range(len(names)), yticklabels=names, ylim=(len(names) - 0.5, -0.5))


def _limit(axes: Any, value: float, label: str) -> None:
    if 0 < value < math.inf:
        axes.axhline(value, color=LIMIT_COLOUR, linestyle="--", linewidth=1, label=label)
