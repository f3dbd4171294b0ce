"""`opecd add`."""

import sys
from typing import Any

import click

from opecd import units
from opecd.cli.common import DEADLINE, Parsed, current_client
from opecd.config.load import PRIORITY_MAX
from opecd.errors import InputError
from opecd.system import control


@click.command()
@click.argument(
    "paths", metavar="PATH...", nargs=-1, required=True, type=click.Path(readable=False)
)
@click.option(
    "--to", metavar="NAME", multiple=True, help="The destination. Repeat it to send to several."
)
@click.option("--deadline", type=DEADLINE, help="When it should have arrived, such as 2h.")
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
@click.option("--move", is_flag=True, help="Remove the originals once they are safely queued.")
@click.option("--wait", is_flag=True, help="Show progress until they have arrived.")
def add(paths: tuple[str, ...], wait: bool, **options: Any) -> None:
    """Queue files, folders or standard input (-), and print their ids.

    It takes a snapshot, so the originals may change or go as soon as it returns.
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

    if wait:
        from opecd.cli.progress import follow

        follow(client, ids, patient=False)
    elif sys.stderr.isatty() and not control.nudge(client.config.state_dir):
        click.echo("Queued. The daemon is not running: start it with `opecd run`.", err=True)


def _print(ids: list[int]) -> None:
    click.echo("\n".join(map(str, ids)))
