"""`opecd queue`."""

import json
import time
from collections.abc import Iterator
from dataclasses import asdict
from itertools import islice

import click

from opecd.cli.common import current_client, json_option, open_store
from opecd.cli.render import arrival, columns, say, table
from opecd.client.listing import PAGE_ROWS, with_last_reasons
from opecd.client.model import Upload
from opecd.client.names import uploads_called
from opecd.units import format_duration, format_size

HEADER = ("ID", "STATE", "SIZE", "SENT", "DUE IN", "TO", "NAME", "REASON")


@click.command()
@click.argument("names", metavar="[ID|NAME...]", nargs=-1)
@click.option("--all", "everything", is_flag=True, help="Include what is done or cancelled.")
@json_option
def queue(names: tuple[str, ...], everything: bool, as_json: bool) -> None:
    """List the uploads, each with the reason why it waits.

    \b
    Example:
      opecd queue --all
      opecd queue clip.mp4 --json
    """
    client = current_client()
    with open_store(client.config) as store:
        ids = [n for name in names for n in uploads_called(store, name)]
        uploads = client.uploads(ids or None, finished=everything)
        _show(_pages(uploads if as_json else with_last_reasons(store, uploads)), as_json)


def _show(pages: Iterator[list[Upload]], as_json: bool) -> None:
    empty = True
    for page in pages:
        if as_json:
            objects = (json.dumps(asdict(upload)) for upload in page)
            click.echo(("[" if empty else ",\n ") + ",\n ".join(objects), nl=False)
        else:
            say("\n".join(_table(page)))
        empty = False
    if as_json:
        click.echo("[]" if empty else "]")
    elif empty:
        say("The queue is empty.")


def _pages(uploads: Iterator[Upload]) -> Iterator[list[Upload]]:
    while page := list(islice(uploads, PAGE_ROWS)):
        yield page


def _table(page: list[Upload]) -> Iterator[str]:
    rows: list[tuple[str, ...]] = [HEADER, *map(_cells, page)]
    if columns() and len({upload.destination for upload in page}) == 1:  # the names need the room
        to = HEADER.index("TO")
        rows = [row[:to] + row[to + 1 :] for row in rows]
    return table(rows[0], rows[1:], right=(0, 2, 3))


def _cells(upload: Upload) -> tuple[str, ...]:
    due = "never"
    if upload.state in ("done", "cancelled"):
        due = "-"
    elif upload.due_at is not None:
        left_s = upload.due_at - time.time()
        due = format_duration(left_s) if left_s >= 0 else "late"
    share = upload.sent_bytes / upload.size_bytes if upload.size_bytes else upload.state == "done"
    arrived = ""
    if upload.done_at:
        arrived = f"; arrived {arrival(upload.done_at, upload.link, upload.late_s)}"
    return (
        str(upload.id),
        upload.state,
        format_size(upload.size_bytes),
        f"{int(100 * share)}%",
        due,
        upload.destination,
        upload.name,
        upload.reason + arrived,
    )
