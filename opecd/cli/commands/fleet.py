"""`opecd fleet`."""

import json
import time
from collections import Counter
from pathlib import Path

import click

from opecd.cli.common import json_option
from opecd.cli.render import ago, columns, say, table
from opecd.client.fleet import STATES, FleetRow, read_fleet
from opecd.errors import OpecdError
from opecd.text import count
from opecd.units import format_duration, format_size

HEADER = ("HOST", "STATE", "SEEN", "BATTERY", "DATA", "QUEUE", "NOTE")
_FAILING = ("overdue", "error", "unreadable")


@click.command()
@click.argument(
    "folders", metavar="FOLDER...", nargs=-1, required=True, type=click.Path(path_type=Path)
)
@json_option
@click.pass_context
def fleet(ctx: click.Context, folders: tuple[Path, ...], as_json: bool) -> None:
    """List the devices whose heartbeats are in these folders, worst first.

    Run it on the server. It needs no configuration. It exits with 1 if a device is overdue or
    has an error, or if a heartbeat cannot be read.

    \b
    Example:
      opecd fleet /srv/clips
    """
    devices = read_fleet(folders, time.time())
    if as_json:
        click.echo("[" + ",\n ".join(map(json.dumps, devices)) + "]")
    elif devices:
        hosts = Counter(device["host"] for device in devices)
        rows = [_cells(device, shares_host=hosts[device["host"]] > 1) for device in devices]
        say("\n".join(table(HEADER, rows, right=(2, 3, 4, 5))))
    if not devices:
        raise OpecdError(
            f"there is no heartbeat in {', '.join(map(str, folders))}. "
            "A device sends them once its configuration has a [heartbeat] section."
        )
    states = Counter(device["state"] for device in devices)
    if not as_json and columns():
        totals = ", ".join(f"{states[state]:,} {state}" for state in STATES if states[state])
        say(f"\n{count(len(devices), 'device')}: {totals}.")
    ctx.exit(1 if any(states[state] for state in _FAILING) else 0)


def _cells(device: FleetRow, shares_host: bool) -> tuple[str, ...]:
    host, percent = device["host"], device["battery_percent"]
    if device["state"] == "unreadable":
        note = f"{device['problems'][0]['message']}: {device['file']}"
        return host, device["state"], "-", "-", "-", "-", note
    shares = [p["used_bytes"] / max(p["cap_bytes"], 1) for p in device["plans"] if p["cap_bytes"]]
    used_bytes = sum(plan["used_bytes"] for plan in device["plans"])
    return (
        f"{host}-{device['id']}" if shares_host else host,
        device["state"],
        ago(device["seen_at"]),
        "-" if percent is None else f"{percent:.0f}%",
        f"{max(shares):.0%}" if shares else format_size(used_bytes),
        f"{device['queue']['files']:,.0f}",
        _note(device),
    )


def _note(device: FleetRow) -> str:
    notes = [problem["message"] for problem in device["problems"][:1]]
    if (more := len(device["problems"]) - 1) > 0:
        notes.append(count(more, "more problem"))
    if device["state"] == "overdue":
        notes.insert(0, f"it should report every {format_duration(device['every_s'])}")
    if not notes and (arrival := device["last_arrival"]):
        return f"{arrival['name']} arrived {ago(arrival['at'])}"
    return "; ".join(notes)
