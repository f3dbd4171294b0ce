"""`opecd simulate`."""

import re
from pathlib import Path
from typing import Any

import click

from opecd import units
from opecd.cli.common import WORKLOAD, Parsed, json_option
from opecd.config.load import parse_slot
from opecd.config.tables import above_zero

PANELS = ("links", "slots", "cellular", "arrivals", "backlog", "energy", "debt", "battery")


def parse_values_of_v(value: object) -> list[float]:
    words = [word.strip() for word in str(value).split(",")]
    if not all(
        re.fullmatch(r"[0-9]{1,12}(\.[0-9]*)?([eE][0-9])?|\.[0-9]+", word) for word in words
    ):
        raise ValueError(f'expected numbers such as "1,10,50", got "{value}"')
    return [float(word) for word in words]


@click.command()
@click.argument("scenario", metavar="SCENARIO|TRACE.csv")
@click.option(
    "--policy", metavar="A,B", help="opec, paper, immediate, wifi-only, fallback, greedy, or all."
)
@click.option(
    "--v", "values_of_v", type=Parsed("1,10", parse_values_of_v), help="One run for each V."
)
@click.option("--slots", type=click.IntRange(1, 10**12), metavar="N", help="How long to run.")
@click.option(
    "--seed",
    type=click.IntRange(0),
    default=0,
    metavar="N",
    help="The same seed gives the same run.",
)
@click.option("--slot", "slot_s", type=Parsed("time", parse_slot), help="A slot's length.")
@click.option("--workload", type=WORKLOAD, help="A steady stream of files, such as 10MB/60s.")
@click.option(
    "--backlog", "backlog_bytes", type=Parsed("size", units.parse_size), help="Queued at the start."
)
@click.option(
    "--deadline",
    "deadline_s",
    type=Parsed("time|never", units.parse_deadline),
    help="For every file.",
)
@click.option(
    "--energy-budget",
    "budget_w",
    type=Parsed("power", above_zero(units.parse_budget)),
    help="Such as 0.1W.",
)
@click.option(
    "--energy-burst",
    "burst_j",
    type=Parsed("energy", above_zero(units.parse_energy)),
    help="Such as 360J.",
)
@click.option(
    "--cap",
    "cap_bytes",
    type=Parsed("size", units.parse_size_limit),
    help="Metered bytes in a billing period.",
)
@click.option("--protocol", metavar="NAME", help="tus (the default), s3, sftp, webdav or put.")
@click.option("--hindsight", is_flag=True, help="Also solve for the best that foresight could do.")
@json_option
@click.option(
    "--plot",
    type=click.Path(dir_okay=False, path_type=Path),
    help="Draw a sweep of V, or a timeline.",
)
@click.option(
    "--panel",
    "panels",
    type=click.Choice(PANELS),
    metavar="NAME",
    multiple=True,
    help=f"Draw only these panels of the timeline: {', '.join(PANELS)}.",
)
def simulate(**options: Any) -> None:
    """Compare policies on a scenario or a trace. Needs no configuration.

    SCENARIO is paper, commute, daily, solar, winter, trip, lookout, field, van, or a .toml file of
    your own.

    \b
    Example:
      opecd simulate commute --policy opec,fallback --plot commute.png
      opecd simulate paper --policy paper --v 1,10,50,200 --slots 1000000
    """
    from opecd.cli.comparison import Request, compare  # numpy is slow to load

    compare(Request(**options))
