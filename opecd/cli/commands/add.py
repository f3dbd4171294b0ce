"""`opecd add`."""

import sys
from contextlib import suppress
from typing import Any

import click

from opecd import units
from opecd.cli.common import Parsed, current_client, meta_option, open_store
from opecd.cli.render import say, warn
from opecd.cli.times import TIME_LEFT
from opecd.client.client import Client
from opecd.errors import InputError, OpecdError
from opecd.model.lanes import PRIORITY_MAX
from opecd.policy.wire import payload_that_fits
from opecd.service import control
from opecd.text import count


@click.command()
@click.argument(
    "paths", metavar="PATH...", nargs=-1, required=True, type=click.Path(readable=False)
)
@click.option(
    "--to", metavar="NAME", multiple=True, help="The destination. Repeat it to send to several."
)
@click.option(
    "--deadline", type=TIME_LEFT, help="When it should have arrived, such as 2h or 18:00."
)
@click.option("--wifi-only", is_flag=True, help="Never use a metered link, deadline or not.")
@click.option(
    "--cellular-max-size",
    type=Parsed("size", units.parse_size_limit),
    help="Files larger than this, such as 1MB, wait for WiFi.",
)
@click.option(
    "--priority",
    type=click.IntRange(-PRIORITY_MAX, PRIORITY_MAX),
    default=0,
    metavar="N",
    help="Higher goes first.",
)
@click.option(
    "--name",
    help="The name on the destination; with a / at the end, or several paths, their folder.",
)
@meta_option
@click.option("--move", is_flag=True, help="Remove the originals once they are safely queued.")
@click.option("--wait", is_flag=True, help="Show progress until they have arrived.")
def add(paths: tuple[str, ...], wait: bool, **options: Any) -> None:
    """Queue files, folders or standard input (-), and print their ids.

    It takes a copy, so the originals may change or go as soon as it returns.
    The daemon need not be running.

    \b
    Example:
      opecd add clip.mp4 --deadline 2h
      journalctl -b | opecd add - --name boot.log --wifi-only
    """
    client, options["to"] = current_client(), options["to"] or None
    if "-" not in paths:
        ids = client.add_all(paths, on_queued=_print, **options)
    elif not sys.stdin:
        raise InputError("standard input (-) is closed")
    elif len(paths) == 1 and options["name"]:
        upload = client.add(sys.stdin.buffer, **options)
        ids = [upload.id, *upload.siblings]
        _print(ids)
    else:
        raise InputError("standard input (-) is added on its own, and needs --name")

    _warn_of_the_cap(client, ids)
    if wait:
        from opecd.cli.commands.wait import follow

        follow(client, ids, patient=False)
    elif sys.stderr.isatty() and not control.nudge(client.config.state_dir):
        say("Queued. The daemon is not running: start it with `opecd run`.", err=True)


def _warn_of_the_cap(client: Client, ids: list[int]) -> None:
    """Warn of files larger than the whole data cap: they wait for WiFi, even past a deadline."""
    plans = client.config.plans
    fitting_bytes = payload_that_fits(min(plan.cap_bytes for plan in plans.values()))
    with open_store(client.config) as store:
        large = store.find.larger_than(max(fitting_bytes, 0), ids)
    if not large:
        return
    in_use: set[str] = set()
    if len(plans) > 1:
        with suppress(OpecdError):
            in_use = {link["plan"] or "" for link in client.status()["links"]} & plans.keys()
    cap_bytes = max(plans[name].cap_bytes for name in in_use or plans)
    if large := [upload for upload in large if upload.size_bytes > payload_that_fits(cap_bytes)]:
        first, others = large[0], len(large) - 1
        warn(
            f"{first.name} ({units.format_size(first.size_bytes)}) needs more than the whole data "
            f"cap of {units.format_size(cap_bytes)}, so it waits for WiFi, even past its deadline"
            + f". So {'does' if others == 1 else 'do'} {count(others, 'more file')}"
            * bool(others)
        )


def _print(ids: list[int]) -> None:
    click.echo("\n".join(map(str, ids)))
