"""`opecd run`, for real or as a dry run."""

import math
from typing import TYPE_CHECKING

import click

from opecd.cli.common import WORKLOAD, Parsed, current_config
from opecd.config.model import Config
from opecd.config.tables import above_zero
from opecd.errors import InputError
from opecd.units import parse_duration

if TYPE_CHECKING:
    from opecd.system.service import Service
    from sim_backend.processes import Periodic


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
@click.option("--dry-run", is_flag=True, help="Show what would happen. Sends and changes nothing.")
@click.option("--scenario", metavar="NAME|FILE|live", help="The dry run's links. Default: commute.")
@click.option(
    "--speed",
    type=Parsed("n|max", parse_speed),
    help="Times real time. Default: max, or 1 if live.",
)
@click.option(
    "--for",
    "for_s",
    type=Parsed("time", above_zero(parse_duration)),
    help="End the dry run after this long.",
)
@click.option(
    "--workload", type=WORKLOAD, help="Add imaginary files to the dry run, such as 10MB/5m."
)
@click.option("--seed", type=click.IntRange(0), help="For the dry run's scenario.")
def run(
    verbose: bool,
    dry_run: bool,
    scenario: str | None,
    speed: float | None,
    for_s: float | None,
    workload: "Periodic | None",
    seed: int | None,
) -> None:
    """Run the daemon in the foreground.

    SIGHUP reloads the configuration. SIGTERM or Ctrl-C stops it and keeps all progress.

    \b
    Example:
      opecd run
      opecd run --dry-run --scenario daily --workload 20MB/1h --for 2d
    """
    if dry_run:
        from opecd.cli.dry_run import show_dry_run

        show_dry_run(current_config(), scenario or "commute", speed, for_s, workload, seed or 0)
    elif any(option is not None for option in (scenario, speed, for_s, workload, seed)):
        raise InputError("--scenario, --speed, --for, --workload and --seed go with --dry-run")
    else:
        _run_daemon(current_config(), verbose)


def _run_daemon(config: Config, verbose: bool) -> None:
    from opecd.daemon.crew import ThreadCrew
    from opecd.daemon.world import World
    from opecd.device.clock import SystemClock
    from opecd.device.linux import LinuxDevice
    from opecd.system.announce import start_logging
    from opecd.system.service import serve
    from opecd.transports.catalogue import open_transport
    from opecd.watch.local_files import LocalFiles

    start_logging(verbose)
    device = LinuxDevice(config)

    def connect(service: "Service") -> None:
        service.obey_signals()
        service.on_reconfigure = device.reconfigure
        device.follow(service.engine.wake)

    serve(
        config,
        SystemClock(),
        lambda store: World(device, ThreadCrew(), LocalFiles(store), open_transport),
        connect,
    )
