"""`opecd wait`, and the progress that it shares with `opecd add --wait`."""

import sys
from collections.abc import Sequence

import click

from opecd.cli.common import current_client, open_store
from opecd.cli.render import bar, say, show_progress
from opecd.cli.times import TIME_LEFT
from opecd.client.client import Client
from opecd.client.names import is_unfinished, uploads_meant
from opecd.client.waiting import Progress
from opecd.errors import OpecdError
from opecd.text import count, printable
from opecd.units import format_size


@click.command()
@click.argument("names", metavar="ID|NAME...", nargs=-1, required=True)
@click.option("--timeout", type=TIME_LEFT, help="Give up after this long. They stay in the queue.")
def wait(names: tuple[str, ...], timeout: float | None) -> None:
    """Show progress until these uploads have arrived.

    It exits with 1 if one ends blocked or cancelled, or if the time runs out.

    \b
    Example:
      opecd wait 12 clip.mp4 --timeout 10m
    """
    client = current_client()
    with open_store(client.config) as store:
        ids = uploads_meant(store, names, is_unfinished)
    follow(client, ids, timeout)


def follow(
    client: Client, ids: Sequence[int], timeout_s: float | None = None, patient: bool = True
) -> None:
    """Wait for uploads, showing a bar on a terminal, or elsewhere a line for each new reason.

    If `patient` is false, give up as soon as a destination refuses uploads.
    """
    shown = None

    def show(progress: Progress) -> None:
        nonlocal shown
        sent, total, leading = progress
        reason = printable(leading.reason) if leading else ""
        line = f"{bar(sent, total)} {format_size(sent)} of {format_size(total)}  {reason}"
        if sys.stderr.isatty():
            show_progress(line)
        elif reason and reason != shown:
            say(line, err=True)
        shown = reason
        if leading and leading.refused and not patient:
            raise OpecdError(
                f"{leading.name} is blocked for now, and stays queued: {leading.reason}"
            )

    try:
        sent = client.wait_all(ids, timeout_s, on_progress=show)
    except KeyboardInterrupt:
        raise OpecdError("no longer waiting; the files stay in the queue") from None
    finally:
        if shown is not None and sys.stderr.isatty():
            say(err=True)
    total = format_size(sum(upload.size_bytes for upload in sent))
    say(f"Sent {count(len(sent), 'file')}, {total}.", err=True)
