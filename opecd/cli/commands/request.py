"""`opecd request`."""

from pathlib import Path

import click

from opecd.cli.render import say, warn
from opecd.client.requests import find_device, write_request
from opecd.text import printable
from opecd.units import format_duration


@click.command()
@click.argument("folder", type=click.Path(path_type=Path))
@click.argument("host")
@click.argument("patterns", metavar="PATTERN...", nargs=-1, required=True)
def request(folder: Path, host: str, patterns: tuple[str, ...]) -> None:
    """Ask a device to send some of its waiting files now, over cellular if need be.

    Run it on the server, with the folder that holds the device's heartbeat. It needs no
    configuration. `opecd fleet` later shows what matched.

    \b
    Example:
      opecd request /srv/clips cam7 fox-0412.mp4 '2026-01-15/*.mp4'
    """
    device = find_device(folder, host)
    path = write_request(device, patterns)
    if device["takes_requests"]:
        every = format_duration(device["every_s"])
        when = f"after its next upload or heartbeat (every {every})"
        say(printable(f"Wrote {path}. {device['host']} reads it {when}."))
    else:
        say(printable(f"Wrote {path}."))
        warn(f"{device['host']} will not read it until its [heartbeat] has requests = true")
