"""`opecd status`."""

import json
import time
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import click

from opecd.cli.common import current_config, json_option
from opecd.cli.render import bar, coloured, local_time, table
from opecd.client.status import read_status
from opecd.text import count, printable
from opecd.units import format_duration, format_energy, format_power, format_rate, format_size

Status = dict[str, Any]

WATCH_EVERY_S = 1.0
TRANSFERS_SHOWN = 3


@click.command()
@json_option
@click.option("--watch", is_flag=True, help="Refresh every second, until Ctrl-C.")
def status(as_json: bool, watch: bool) -> None:
    """Show what is happening and why: links, queue, budgets and problems.

    \b
    Example:
      opecd status --watch
    """
    config = current_config()
    with suppress(KeyboardInterrupt):
        while True:
            current = read_status(config)
            if watch and not as_json:
                click.clear()
            click.echo(json.dumps(current) if as_json else "\n".join(status_lines(current)))
            if not watch:
                return
            time.sleep(WATCH_EVERY_S)


def status_lines(status: Status) -> Iterator[str]:
    yield _headline(status)
    yield ""
    if status["links"]:
        yield from table(
            ("LINK", "KIND", "RATE", "STATE"),
            [_link_cells(link, status["decision"]) for link in status["links"]],
        )
    else:
        yield "No network link was found."
    yield ""
    queue = status["queue"]
    yield "Queue     " + (
        f"{count(queue['files'], 'file')}, {format_size(queue['bytes'])} to send"
        if queue["files"]
        else "empty"
    )
    for transfer in status["transfers"][:TRANSFERS_SHOWN]:
        sent, size = transfer["sent_bytes"], transfer["size_bytes"]
        amount = f"{format_size(sent)} of {format_size(size)}"
        yield f"          {bar(sent, size)} {amount}, {printable(transfer['name'])}"
    for sentence in status.get("gathering", ()):
        yield f"          {printable(sentence)}"
    for number, plan in enumerate(status.get("plans") or [status["cellular"]]):
        yield f"{printable(plan['name']) if number else 'Cellular':9} {_cellular(plan)}"
        yield from (f"          {line}" for line in _forecast(plan))
    yield f"Energy    {_energy(status['energy'])}"
    if draws := [_draw(link) for link in status["links"] if _is_radio(link)]:
        yield f"          {', '.join(draws)}"
    yield f"Battery   {_battery(status['battery'])}"
    if status["problems"]:
        yield ""
    for problem in status["problems"]:
        yield coloured(
            f"! {problem['message']}", "red" if problem["severity"] == "error" else "yellow"
        )


def _headline(status: Status) -> str:
    decision = status["decision"]
    if not status["running"]:
        paused = "; it is also paused (opecd resume)" if status["paused"] else ""
        return coloured(f"Stopped: {decision['reason']}{paused}", "red", bold=True)
    lasted_s = time.time() - decision.get("since", time.time())
    lasted = f" for {format_duration(lasted_s)}" if lasted_s >= 60 else ""
    if decision["link"]:
        return coloured(
            f"Sending over {decision['link']}{lasted}: {decision['reason']}", "green", bold=True
        )
    if decision["reason_code"] == "empty" and status.get("gathering"):
        return coloured("Gathering: files are not ready to be sent yet", None, bold=True)
    if decision["reason_code"] == "empty":
        return coloured(f"Idle{lasted}: {decision['reason']}", None, bold=True)
    return coloured(f"Holding{lasted}: {decision['reason']}", "yellow", bold=True)


def _link_cells(link: Status, decision: Status) -> tuple[str, ...]:
    kind = link["kind"]
    if link["metered"] != (kind == "cellular"):
        kind += ", metered" if link["metered"] else ", unmetered"
    if link["ssid"]:
        kind += f' "{link["ssid"]}"'
    if link["signal_dbm"] is not None:
        kind += f" {link['signal_dbm']} dBm"
    elif link["signal"] is not None:
        kind += f" {link['signal']:.0%}"
    rate = "-" if link["learned_rate_bps"] is None else format_rate(link["learned_rate_bps"] / 8)
    state = link["reason"]
    if link["usable"] and link["reason_code"] == decision["reason_code"]:  # the headline says it
        state = "sending" if link["name"] == decision["link"] else "ready"
    return link["name"], kind, rate, state


def _cellular(cellular: Status) -> str:
    used, cap = cellular["used_bytes"], cellular["cap_bytes"]
    # The period turns at midnight UTC; noon names the same day in nearly every time zone.
    resets = (
        f", resets {local_time(cellular['resets_at'] + 43200, '%-d %b')}"
        if cellular["resets_at"]
        else ""
    )
    if cap is None:
        return f"{format_size(used)} used, no cap{resets}"
    return f"{bar(used, cap)} {format_size(used)} of {format_size(cap)}{resets}"


def _forecast(plan: Status) -> Iterator[str]:
    if plan.get("count") == "device":
        yield "counting all of the device's traffic"
    if plan.get("burst_bytes"):
        ahead, burst = format_size(plan["ahead_bytes"]), format_size(plan["burst_bytes"])
        yield f"{ahead} ahead of an even pace, of the {burst} allowed"
    if (runs_out_at := plan.get("runs_out_at")) and runs_out_at > time.time():
        yield f"at this pace it runs out on {local_time(runs_out_at, '%-d %b')}"
    if held := [
        f"{format_size(h['bytes'])} for priority {h['priority']}" for h in plan.get("held", ())
    ]:
        yield f"held back: {', '.join(held)}"


def _is_radio(link: Status) -> bool:
    return link["kind"] in ("wifi", "cellular") and "power_source" in link


def _draw(link: Status) -> str:
    return f"{printable(link['name'])} {format_power(link['power_w'])} ({link['power_source']})"


def _energy(energy: Status) -> str:
    if energy["budget_w"] is None or energy["lifted"]:
        return "no budget" + (" while on external power" if energy["budget_w"] else "")
    debt, burst = energy["debt_j"], energy["burst_j"]
    amount = f"{format_energy(debt)} of {format_energy(burst)} burst"
    return f"{bar(debt, burst)} {amount}, repaid at {format_power(energy['budget_w'])}"


def _battery(battery: Status | None) -> str:
    if battery is None:
        return "none visible"
    source = ", on external power" if battery["external_power"] else ""
    percent = battery["percent"]
    return f"{bar(percent, 100)} {percent:.0f}%{source}, floor {battery['floor_percent']:g}%"
