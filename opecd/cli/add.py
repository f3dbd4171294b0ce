"""`opecd add`."""

import sys
from pathlib import Path

import click

from opecd.cli.common import DEADLINE, current_config, open_store
from opecd.config.load import PRIORITY_MAX
from opecd.errors import InputError, OpecdError
from opecd.store.intake import Intake, Item, checked_name, find_items
from opecd.store.uploads import Terms
from opecd.system import control


@click.command()
@click.argument(
    "paths", metavar="PATH...", nargs=-1, required=True, type=click.Path(readable=False)
)
@click.option("--to", metavar="NAME", help="The destination, if there are several.")
@click.option("--deadline", type=DEADLINE, help="When it should have arrived, such as 2h.")
@click.option("--wifi-only", is_flag=True, help="Never use a metered link, deadline or not.")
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
def add(
    paths: tuple[str, ...],
    to: str | None,
    deadline: float | None,
    wifi_only: bool,
    priority: int,
    name: str | None,
    move: bool,
    wait: bool,
) -> None:
    """Queue files, folders or standard input (-), and print their ids.

    It takes a snapshot, so the originals may change or go as soon as it returns.
    The daemon need not be running.

    \b
    Example:
      opecd add clip.mp4 --deadline 2h
      journalctl -b | opecd add - --name boot.log --wifi-only
    """
    config = current_config()
    deadline_s = config.deadline_s if deadline is None else deadline
    terms = Terms(config.destination_named(to).name, deadline_s, priority, wifi_only)
    if "" in paths:  # an unset shell variable must not add, or move, the current folder
        raise InputError("a PATH is empty")
    if "-" not in paths:
        items = find_items([Path(path) for path in dict.fromkeys(paths)], name)
    elif len(paths) == 1 and name:
        items = [Item(sys.stdin.buffer, checked_name(name))]
    else:
        raise InputError("standard input (-) is added on its own, and needs --name")

    ids: list[int] = []
    running = False
    with open_store(config) as store:
        for batch in Intake(store, config, terms, move).add(items):
            click.echo("\n".join(map(str, batch)))
            ids += batch
            running = control.nudge(config.state_dir)
        if wait:
            from opecd.cli.progress import wait_for

            try:
                wait_for(store, ids)
            except KeyboardInterrupt:
                raise OpecdError("no longer waiting; the files stay in the queue") from None
        elif not running and sys.stderr.isatty():
            click.echo("Queued. The daemon is not running: start it with `opecd run`.", err=True)
