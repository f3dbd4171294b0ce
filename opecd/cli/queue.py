"""`opecd queue`."""

import json
import time
from collections.abc import Iterator
from dataclasses import fields
from itertools import islice

import click

from opecd.cli.common import UPLOAD_ID, current_client, json_option
from opecd.cli.render import table
from opecd.client.listing import PAGE_ROWS
from opecd.client.model import Upload
from opecd.client.story import with_last_reasons
from opecd.device.clock import SystemClock
from opecd.store.store import Store
from opecd.units import format_duration, format_size

HEADER = ("ID", "STATE", "SIZE", "SENT", "DUE IN", "TO", "NAME", "REASON")
KEYS = [field.name for field in fields(Upload)]


@click.command()
@click.argument("ids", metavar="[ID...]", nargs=-1, type=UPLOAD_ID)
@click.option("--all", "everything", is_flag=True, help="Include what is done or cancelled.")
@json_option
def queue(ids: tuple[int, ...], everything: bool, as_json: bool) -> None:
    """List the uploads, each with the reason why it waits.

    \b
    Example:
      opecd queue --all
      opecd queue 12 --json
    """
    client = current_client()
    with Store.open(client.config.state_dir, SystemClock()) as store:
        uploads = client.uploads(ids or None, finished=everything)
        _show(_pages(uploads if as_json else with_last_reasons(store, uploads)), as_json)


def _show(pages: Iterator[list[Upload]], as_json: bool) -> None:
    empty = True
    for page in pages:
        if as_json:
            objects = (json.dumps({key: getattr(upload, key) for key in KEYS}) for upload in page)
            click.echo(("[" if empty else ",\n ") + ",\n ".join(objects), nl=False)
        else:
            click.echo("\n".join(table(HEADER, [*map(_cells, page)], right=(0, 2, 3))))
        empty = False
    if as_json:
        click.echo("[]" if empty else "]")
    elif empty:
        click.echo("The queue is empty.")


def _pages(uploads: Iterator[Upload]) -> Iterator[list[Upload]]:
    while page := list(islice(uploads, PAGE_ROWS)):
        yield page


def _cells(upload: Upload) -> tuple[object, ...]:
    due = "never"
    if upload.state in ("done", "cancelled"):
        due = "-"
    elif upload.due_at is not None:
        left_s = upload.due_at - time.time()
        due = format_duration(left_s) if left_s >= 0 else "late"
    share = upload.sent_bytes / upload.size_bytes if upload.size_bytes else upload.state == "done"
    return (
        upload.id,
        upload.state,
        format_size(upload.size_bytes),
        f"{int(100 * share)}%",
        due,
        upload.destination,
        upload.name,
        upload.reason,
    )
