"""`opecd demo`."""

import logging
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import click

from opecd.cli.commands.status import status_lines
from opecd.cli.events import show_event
from opecd.cli.render import coloured, say
from opecd.errors import OpecdError
from opecd.model.status import Status
from opecd.store.events import Event, EventKind
from opecd.units import format_size


class Terminal:
    def __init__(self) -> None:
        self._start_s = time.monotonic()

    def narrate(self, text: str) -> None:
        say("\n" + click.style(text, bold=True))

    def event(self, event: Event) -> None:
        if event.kind is not EventKind.DAEMON:
            show_event(f"{time.monotonic() - self._start_s:5.1f}s", event)

    def status(self, status: Status) -> None:
        say("\n".join(("", "$ opecd status", *status_lines(status), "")), indent=2)

    def waiting(self, name: str, reason: str) -> None:
        say(" " * 16 + coloured(f"{name} is held: {reason}.", "yellow"), indent=16)


@click.command()
def demo() -> None:
    """Watch the real daemon send real files over simulated links.

    It takes half a minute, and needs no configuration, no root and no network.

    \b
    Example:
      opecd demo
    """
    from sim_backend.demo import Demo

    logging.disable(logging.WARNING)  # the demo shows events itself
    terminal = Terminal()
    with TemporaryDirectory(prefix="opecd-demo-") as folder:
        arrivals = Demo(Path(folder), terminal).play()
    terminal.narrate("What the server holds, against what the camera recorded:")
    for name, size_bytes, sha256, intact in arrivals:
        verdict = (
            click.style("identical", fg="green") if intact else click.style("DIFFERENT", fg="red")
        )
        say(f"  {name:14}{format_size(size_bytes):>8}  sha256 {sha256[:16]}  {verdict}")
    if not all(arrival.intact for arrival in arrivals):
        raise OpecdError("a file did not arrive intact")
    say("\nAll hashes match. To use your own server: opecd init URL")
