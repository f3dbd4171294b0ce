"""`opecd demo`."""

import time
from pathlib import Path
from typing import Any

import click

from opecd.cli.events import event_line
from opecd.cli.status import status_lines
from opecd.errors import OpecdError
from opecd.store.events import Event, EventKind
from opecd.units import format_size


class Terminal:
    def __init__(self) -> None:
        self._start_s = time.monotonic()

    def narrate(self, text: str) -> None:
        click.secho(f"\n{text}", bold=True)

    def event(self, event: Event) -> None:
        if event.kind is not EventKind.DAEMON:
            click.echo(event_line(f"{time.monotonic() - self._start_s:5.1f}s", event))

    def status(self, status: dict[str, Any]) -> None:
        lines = ("$ opecd status", *status_lines(status))
        click.echo("".join(f"\n    │ {line}".rstrip() for line in lines) + "\n")

    def waiting(self, name: str, reason: str) -> None:
        click.secho(f"{'':16}{name} is held: {reason}.", fg="yellow")


@click.command()
def demo() -> None:
    """Watch the real daemon send real files over simulated links.

    It takes half a minute, and needs no configuration, no root and no network.

    \b
    Example:
      opecd demo
    """
    import logging
    from tempfile import TemporaryDirectory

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
        click.echo(f"  {name:14}{format_size(size_bytes):>8}  sha256 {sha256[:16]}  {verdict}")
    if not all(arrival.intact for arrival in arrivals):
        raise OpecdError("a file did not arrive intact")
    click.echo("\nAll hashes match. To use your own server: opecd init URL")
