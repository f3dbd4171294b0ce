"""What `opecd run --dry-run` prints."""

import math
from collections.abc import Iterator
from dataclasses import replace
from datetime import UTC, datetime

import click

from opecd.cli.events import show_event
from opecd.cli.render import labelled, say
from opecd.config.model import Config
from opecd.device.clock import SystemClock
from opecd.model.plans import DEFAULT_PLAN
from opecd.store.events import Event, EventKind
from opecd.text import count, printable
from opecd.units import (
    format_duration,
    format_energy,
    format_power,
    format_rate,
    format_size,
    mean_power,
)
from sim_backend.dry_run import DryRun
from sim_backend.runs.rig import Summary
from sim_backend.scenarios.away import away
from sim_backend.scenarios.processes import Periodic, check_count
from sim_backend.scenarios.scenario import Scenario
from sim_backend.scenarios.scenario_file import load_scenario


def show_dry_run(
    config: Config,
    scenario: str,
    speed: float | None,
    for_s: float | None,
    workload: Periodic | None,
    seed: int,
) -> None:
    own = {"live": None, "away": away(config.deadline_s)}
    chosen = own[scenario.casefold()] if scenario.casefold() in own else load_scenario(scenario)
    if workload and (length_s := for_s or (chosen and chosen.duration_s)):
        check_count(length_s / workload.every_s)

    def show(event: Event) -> None:
        if event.kind not in (EventKind.STARTED, EventKind.DAEMON):
            minutes, seconds = divmod(round(dry_run.clock.elapsed_s), 60)
            show_event(f"{minutes // 60:3}:{minutes % 60:02}:{seconds:02}", event)

    dry_run = DryRun(config, SystemClock(), speed or (math.inf if chosen else 1.0), show)
    links = f"simulated links ({printable(chosen.name)})" if chosen else "the real links"
    say(f"Dry run over {links}. Nothing is sent or changed. Ctrl-C ends it.")
    if chosen:
        say("\n".join(_described(chosen, seed)), indent=4)
        summary = dry_run.over_scenario(chosen, seed, workload, for_s)
    else:
        from opecd.device.linux import LinuxDevice

        device = LinuxDevice(config)
        device.follow(lambda: None, remember=False)
        summary = dry_run.over_live_links(device, workload, for_s)
    _show_summary(summary, config)


def _described(scenario: Scenario, seed: int) -> Iterator[str]:
    """Describe each simulated link, so that nobody mistakes them for the device's own."""
    all_rates = replace(scenario, workload=None, streams=()).draw(seed).rates
    for link, rates in zip(scenario.links, all_rates, strict=True):
        up = rates > 0
        name = f"  {printable(link.name)} is {'cellular' if link.metered else 'WiFi'}"
        if not up.any():
            yield f"{name}, and is never up."
            continue
        when = "all the time" if up.all() else f"{up.mean():.0%} of the time"
        if not up[0]:
            when += f", first after {format_duration(int(up.argmax()) * scenario.slot_s)}"
        yield f"{name} at about {format_rate(float(rates[up].mean()))}. It is up {when}."


def _show_summary(summary: Summary, config: Config) -> None:
    say("\n" + click.style(f"Summary after {format_duration(summary.elapsed_s)}", bold=True))
    if not summary.files_sent and not summary.left:
        say("The queue is empty. Add files first, or imagine some: --workload 10MB/5m")
        return
    by_link = ", ".join(
        f"{printable(name)} {format_size(size)}" for name, size in summary.wire_bytes.items()
    )
    mean_w = summary.energy_j / summary.elapsed_s if summary.elapsed_s else 0
    burst = ""
    if math.isfinite(config.limits.budget_w):
        burst = (
            f", plus a burst of {format_energy(config.limits.burst_j)} that may be spent at once"
        )
    lines = [
        ("Sent", f"{count(summary.files_sent, 'file')}, {format_size(summary.bytes_sent)}"),
        ("Late", count(summary.late_files, "file")),
        ("Traffic", by_link or "none"),
        *(("Cellular", bill) for bill in _bills(summary, config)),
        (
            "Energy",
            f"{format_energy(summary.energy_j)} modelled, {mean_power(mean_w)} on average "
            f"(budget: {format_power(config.limits.budget_w)}{burst})",
        ),
        *[("Idle", f"{format_energy(summary.idle_energy_j)} more, for links that were up")]
        * bool(summary.idle_energy_j),
        *[("Deleted", f"{count(summary.deleted_files, 'file')} would be, once confirmed")]
        * bool(summary.deleted_files),
        *(
            ("Left", f"{count(files, 'file')}: {printable(why)}")
            for why, files in summary.left.most_common(5)
        ),
    ]
    for label, text in lines:
        say("\n".join(labelled(label, [text], 8)))


def _bills(summary: Summary, config: Config) -> Iterator[str]:
    """What the run would add to each billing period of each plan."""
    if not summary.billed_bytes:
        yield f"{format_size(0)} (cap: {format_size(config.plans[DEFAULT_PLAN].cap_bytes)})"
    for (name, resets_at), size_bytes in sorted(summary.billed_bytes.items()):
        plan = f" of {printable(name)}" if len(config.plans) > 1 else ""
        yield (
            f"{format_size(size_bytes)} (cap: {format_size(config.plans[name].cap_bytes)}) "
            f"in the period{plan} that ends on {datetime.fromtimestamp(resets_at, UTC):%Y-%m-%d}"
        )
