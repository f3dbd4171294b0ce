"""`opecd fleet`."""

import json
import time
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import click

from opecd.cli.common import json_option
from opecd.cli.render import ago, columns, say, table
from opecd.client.fleet import HARMLESS, STATES, FleetRow, read_fleet
from opecd.client.requests import unanswered
from opecd.errors import OpecdError
from opecd.model.reasons import Reason
from opecd.model.time import is_real_date
from opecd.text import count
from opecd.units import format_duration, format_size, local_time

HEADER = ("HOST", "STATE", "SEEN", "BATTERY", "DATA", "QUEUE", "NOTE")
_FAILING = ("overdue", "error", "unreadable")
_SILENCES = {
    Reason.PAUSED.code: "it was paused",
    Reason.BATTERY_LOW.code: "its battery is low",
    Reason.CAP_SPENT.code: "its data cap is spent",
    Reason.CAP_RESERVED.code: "the rest of its data cap is held for files of higher priority",
}
ANSWER_SHOWN_S = 7 * 86400.0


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
    problems = [problem for problem in device["problems"] if problem["code"] not in HARMLESS]
    notes = [*_silence(device), *_request(device), *(p["message"] for p in problems[:1])]
    if len(problems) > 1:
        notes.append(count(len(problems) - 1, "more problem"))
    if not notes and (arrival := device["last_arrival"]):
        return f"{arrival['name']} arrived {ago(arrival['at'])}"
    return "; ".join(notes)


def _silence(device: FleetRow) -> Iterator[str]:
    if quiet := device["quiet"]:
        until = quiet["until"] if is_real_date(quiet["until"] or 0) else None
        end = f" until {local_time(until, '%-d %b %H:%M')}" if until else ""
        yield f"quiet{end}: {_SILENCES.get(quiet['code'], quiet['code'])}"
    elif device["state"] == "overdue":
        yield f"it should report every {format_duration(device['every_s'])}"


def _request(device: FleetRow) -> Iterator[str]:
    answer = device["request"]
    if device["takes_requests"] and unanswered(device):
        yield "a request is not answered yet"
    elif answer and not answer["error"] and device["seen_at"] - answer["at"] < _told_for_s(device):
        names = ", ".join(answer["matched"] + ["..."] * (answer["files"] > len(answer["matched"])))
        yield f"the request matched {count(int(answer['files']), 'file')}{names and f' ({names})'}"
        if answer["unmatched"]:
            yield f"nothing waits as {', '.join(answer['unmatched'])}"


def _told_for_s(device: FleetRow) -> float:
    """How long an answer is news."""
    return float(max(ANSWER_SHOWN_S, 3 * device["every_s"]))
