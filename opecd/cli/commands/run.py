"""`opecd run`, for real or as a dry run."""

import gc
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import click

from opecd.cli.common import WORKLOAD, Parsed, current_config
from opecd.config.model import Config
from opecd.config.tables import above_zero
from opecd.errors import InputError
from opecd.text import count, printable
from opecd.units import format_duration, format_size, parse_duration

if TYPE_CHECKING:
    from opecd.service.once import Once, WakeSummary
    from sim_backend.scenarios.processes import Periodic

EXIT_STUCK = 3


def parse_speed(value: object) -> float:
    word = str(value).strip().casefold()
    try:
        speed = math.inf if word == "max" else float(word.removesuffix("x"))
    except ValueError:
        speed = 0
    if not speed > 0:
        raise ValueError(f'expected a number above zero or "max", got "{value}"')
    return speed


@click.command()
@click.option("-v", "--verbose", is_flag=True, help="Also log each attempt as it starts.")
@click.option("--once", is_flag=True, help="Send what is worth sending now, and exit.")
@click.option(
    "--next-wake",
    "next_wake_in_s",
    type=Parsed("time", above_zero(parse_duration)),
    help="With --once: also send all that cannot wait this long.",
)
@click.option("--dry-run", is_flag=True, help="Show what would happen. Sends and changes nothing.")
@click.option(
    "--scenario",
    metavar="NAME|FILE|live",
    help="The dry run's links. Default: away, which has WiFi only after the deadline.",
)
@click.option(
    "--speed",
    type=Parsed("n|max", parse_speed),
    help="Times real time. Default: max, or 1 if live.",
)
@click.option(
    "--for",
    "for_s",
    type=Parsed("time", above_zero(parse_duration)),
    help="End --once or the dry run after this long.",
)
@click.option(
    "--workload", type=WORKLOAD, help="Add imaginary files to the dry run, such as 10MB/5m."
)
@click.option("--seed", type=click.IntRange(0), help="For the dry run's scenario.")
def run(
    verbose: bool,
    once: bool,
    next_wake_in_s: float | None,
    dry_run: bool,
    scenario: str | None,
    speed: float | None,
    for_s: float | None,
    workload: "Periodic | None",
    seed: int | None,
) -> None:
    """Run the daemon in the foreground.

    SIGHUP reloads the configuration. SIGTERM or Ctrl-C stops it and keeps all progress.
    With --once it exits with 0 if all is done or can wait, and 3 if something due is stuck.

    \b
    Example:
      opecd run
      opecd run --once --next-wake 1h --for 5m
      opecd run --dry-run --scenario daily --workload 20MB/1h --for 2d
    """
    if once and dry_run:
        raise InputError("choose either --once or --dry-run")
    if next_wake_in_s is not None and not once:
        raise InputError("--next-wake goes with --once")
    if dry_run:
        from opecd.cli.dry_run import show_dry_run

        show_dry_run(current_config(), scenario or "away", speed, for_s, workload, seed or 0)
    elif any(option is not None for option in (scenario, speed, workload, seed)):
        raise InputError("--scenario, --speed, --workload and --seed go with --dry-run")
    elif once:
        from opecd.cli.render import say
        from opecd.service.once import Once

        wake = Once(next_wake_in_s, for_s)
        _run_daemon(current_config(), verbose, wake)
        say("\n".join(_summary_lines(wake.summary)), indent=2)
        click.get_current_context().exit(EXIT_STUCK if wake.summary.stuck else 0)
    elif for_s is not None:
        raise InputError("--for goes with --dry-run or --once")
    else:
        _run_daemon(current_config(), verbose)


def _summary_lines(summary: "WakeSummary") -> Iterator[str]:
    metered = f", {format_size(summary.metered_bytes)} on metered links" * bool(
        summary.metered_bytes
    )
    sent = f"{count(summary.files_sent, 'file')} ({format_size(summary.bytes_sent)})"
    yield f"Sent {sent} in {format_duration(summary.elapsed_s)}{metered}."
    for why, files in summary.stuck.most_common(5):
        yield f"Due and stuck: {count(files, 'file')}: {printable(why)}"
    if can_wait := summary.files_left - summary.stuck.total():
        yield f"{count(can_wait, 'file')} can wait."
    if math.isfinite(summary.wake_in_s):
        yield f"Wake again within {format_duration(summary.wake_in_s)}."


def _run_daemon(config: Config, verbose: bool, once: "Once | None" = None) -> None:
    gc.disable()  # start-up creates almost no garbage; `run_daemon` enables it again
    from opecd.cli.daemon import run_daemon

    run_daemon(config, verbose, once)
