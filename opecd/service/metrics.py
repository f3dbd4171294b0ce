"""Prometheus metrics, as a file for node_exporter's textfile collector."""

from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

from opecd.errors import describe
from opecd.files import replace_file
from opecd.model.problems import Problem
from opecd.model.status import Status
from opecd.text import printable

METRICS_FILE = "opecd.prom"

Series = tuple[dict[str, str], float | None]


class MetricsFile:
    def __init__(self) -> None:
        self.problem: Problem | None = None
        self._written: tuple[Path, str] | None = None

    def write(self, folder: Path, status: Status) -> None:
        if (folder, text := render(status)) == self._written:
            return
        try:
            replace_file(folder / METRICS_FILE, text.encode(), 0o644, durable=False)
            self._written, self.problem = (folder, text), None
        except OSError as error:
            message = f"cannot write the metrics (opecd doctor): {describe(error)}"
            self.problem = Problem("metrics", "warning", message)


def render(status: Status) -> str:
    lines = []
    for name, meaning, samples in _gauges(status):
        present = [(labels, value) for labels, value in samples if value is not None]
        if present:
            lines += [f"# HELP opecd_{name} {meaning}", f"# TYPE opecd_{name} gauge"]
        for labels, value in present:
            pairs = ",".join(f'{key}="{_escaped(text)}"' for key, text in labels.items())
            lines.append(f"opecd_{name}{f'{{{pairs}}}' if pairs else ''} {float(value):.15g}")
    return "\n".join(lines) + "\n"


def _gauges(status: Status) -> Iterator[tuple[str, str, Sequence[Series]]]:
    """Each gauge's name, its meaning, and its values with their labels."""
    queue, cellular, energy = status["queue"], status["cellular"], status["energy"]
    battery, decision = status["battery"], status["decision"]
    for name, meaning, value in (
        ("running", "Whether the daemon is running.", status["running"]),
        ("queue_files", "Unfinished uploads.", queue["files"]),
        ("queue_bytes", "Bytes still to send.", queue["bytes"]),
        ("blocked_files", "Uploads that their destination refuses.", queue["blocked"]),
        ("cellular_used_bytes", "Metered bytes in this billing period.", cellular["used_bytes"]),
        ("cellular_cap_bytes", "The data cap.", cellular["cap_bytes"]),
        (
            "cellular_runs_out_timestamp_seconds",
            "When the data cap will be spent at this pace; absent if it will last.",
            _to_the_hour(cellular["runs_out_at"]),
        ),
        ("energy_debt_joules", "Modelled energy above the budget.", round(energy["debt_j"])),
        ("energy_burst_joules", "The most that the debt may be.", energy["burst_j"]),
        (
            "battery_percent",
            "The battery's charge.",
            round(battery["percent"]) if battery else None,
        ),
        (
            "battery_sunless_seconds",
            "How long the device would last with no sun and no uploads.",
            battery["sunless_s"] if battery else None,
        ),
    ):
        yield name, meaning, [({}, value)]

    plans = [({"plan": plan["name"]}, plan) for plan in status["plans"]]
    used = [(labels, plan["used_bytes"]) for labels, plan in plans]
    yield "plan_used_bytes", "Each plan's use in its billing period.", used
    yield "plan_cap_bytes", "Each plan's cap.", [(labels, p["cap_bytes"]) for labels, p in plans]
    yield (
        "plan_runs_out_timestamp_seconds",
        "When each plan will be spent at this pace; absent if it will last.",
        [(labels, _to_the_hour(plan["runs_out_at"])) for labels, plan in plans],
    )
    held = [
        (labels | {"priority": str(hold["priority"])}, float(f"{hold['bytes']:.2g}"))
        for labels, plan in plans
        for hold in plan["held"]
    ]
    yield "plan_held_bytes", "What is held back for files of a priority.", held

    holds = [({"priority": str(h["priority"])}, h) for h in (battery["held"] if battery else ())]
    levels = [(labels, hold["reserve_percent"]) for labels, hold in holds]
    yield "battery_reserve_percent", "The charge below which files of a priority wait.", levels
    waiting = [(labels, hold["bytes"]) for labels, hold in holds]
    yield "battery_held_bytes", "What waits for more charge.", waiting

    links = [({"link": link["name"], "kind": link["kind"]}, link) for link in status["links"]]
    usable = [(labels, link["usable"]) for labels, link in links]
    yield "link_usable", "Whether a link can be used.", usable
    metered = [(labels, link["metered"]) for labels, link in links]
    yield "link_metered", "Whether a link counts against the cap.", metered
    rates = [(labels, (bps := k["learned_rate_bps"]) and bps / 8) for labels, k in links]
    yield "link_rate_bytes_per_second", "The learned mean rate.", rates

    choice = {"link": decision["link"] or "", "reason": decision["reason_code"]}
    yield "decision", "The current decision; no link means waiting.", [(choice, 1)]
    codes = Counter(problem["code"] for problem in status["problems"])
    yield "problems", "Current problems.", [({"code": c}, n) for c, n in sorted(codes.items())]


def _to_the_hour(wall_s: float | None) -> float | None:
    """Forecasts drift, and each change is a write to the card."""
    return None if wall_s is None else wall_s - wall_s % 3600


def _escaped(text: str) -> str:
    return printable(text).replace("\\", "\\\\").replace('"', '\\"')
