"""`opecd status`."""

import json
import time
from collections.abc import Iterator
from contextlib import suppress

import click

from opecd.cli.common import json_option, last_good_config
from opecd.cli.render import ago, arrival, bar, coloured, labelled, moment, say, table
from opecd.client.status import read_status
from opecd.model.status import (
    ArrivalStatus,
    BatteryStatus,
    DecisionStatus,
    EnergyStatus,
    LinkStatus,
    PlanStatus,
    Status,
    WaitingStatus,
    renewal_day,
    reserve_in_words,
)
from opecd.text import count, printable
from opecd.units import (
    format_duration,
    format_energy,
    format_power,
    format_rate,
    format_size,
    local_time,
)

WATCH_EVERY_S = 1.0
TRANSFERS_SHOWN = 3


@click.command()
@json_option
@click.option("--watch", is_flag=True, help="Refresh every second, until Ctrl-C.")
def status(as_json: bool, watch: bool) -> None:
    """Show whether anything is wrong, what arrived last, and what waits and why.

    \b
    Example:
      opecd status --watch
    """
    config = last_good_config()
    with suppress(KeyboardInterrupt):
        while True:
            current = read_status(config)
            if as_json:
                click.echo(json.dumps(current))
            else:
                if watch:
                    click.clear()
                say("\n".join(status_lines(current)), indent=2)
            if not watch:
                return
            time.sleep(WATCH_EVERY_S)


def status_lines(status: Status) -> Iterator[str]:
    """The status as text: problems, the last arrival, the queue, the links, and the limits."""
    yield from _trouble(status)
    yield ""
    yield from labelled("Arrived", [_last_arrival(status["last_arrival"])])
    yield from labelled("Queue", _queue(status))
    yield ""
    if status["links"]:
        yield from table(
            ("LINK", "KIND", "RATE", "STATE"),
            [_link_cells(link, status["decision"]) for link in status["links"]],
        )
    else:
        yield "No network link was found."
    yield ""
    if costs := list(_costs(status["links"])):
        yield from labelled("Cost", costs)
    for number, plan in enumerate(status["plans"]):
        name = printable(plan["name"]) if number else "Cellular"
        yield from labelled(name, [_plan_use(plan), *_forecast(plan)])
    radios = (link for link in status["links"] if link["kind"] in ("wifi", "cellular"))
    draws = ", ".join(map(_draw, radios))
    yield from labelled("Energy", filter(None, [_energy(status["energy"]), draws]))
    yield from labelled("Battery", _battery(status["battery"]))


def _trouble(status: Status) -> Iterator[str]:
    until = f" until {moment(at, preposition=False)}" if (at := status["resumes_at"]) else ""
    if not status["running"]:
        paused = f"; it is also paused{until} (opecd resume)" if status["paused"] else ""
        yield coloured(f"Stopped: {status['decision']['reason']}{paused}", "red", bold=True)
    elif status["paused"]:
        yield coloured(f"Paused{until}: nothing is sent (opecd resume)", "yellow", bold=True)
    elif not status["problems"]:
        yield coloured("Nothing is wrong.", "green", bold=True)
    for problem in sorted(
        status["problems"], key=lambda p: (p["code"] != "late", p["severity"] != "error")
    ):
        colour = "red" if problem["severity"] == "error" else "yellow"
        yield from labelled(coloured("!", colour), [coloured(problem["message"], colour)], 1)


def _last_arrival(last: ArrivalStatus | None) -> str:
    if last is None:
        return "nothing yet"
    how = arrival(last["at"], last["link"], last["late_s"])
    return f"{printable(last['name'])}, {ago(last['at'])}, {how}"


def _queue(status: Status) -> Iterator[str]:
    queue, decision = status["queue"], status["decision"]
    total = f"{count(queue['files'], 'file')}, {format_size(queue['bytes'])} to send"
    yield total if queue["files"] else "empty"
    lasted_s = time.time() - decision.get("since", time.time())
    lasted = f" for {format_duration(lasted_s)}" if lasted_s >= 60 else ""
    if decision["link"]:
        yield coloured(f"Sending over {decision['link']}{lasted}: {decision['reason']}", "green")
    for transfer in status["transfers"][:TRANSFERS_SHOWN]:
        sent, size = transfer["sent_bytes"], transfer["size_bytes"]
        amount = f"{format_size(sent)} of {format_size(size)}"
        yield f"{bar(sent, size)} {amount}, {printable(transfer['name'])}"
    sending = {transfer["id"] for transfer in status["transfers"]}
    urgent = [*status["late"], *filter(None, [status["next_due"]])]
    yield from (_waiting(upload) for upload in urgent if upload["id"] not in sending)
    if queue["files"] and not (urgent or decision["link"]):
        yield printable(decision["reason"])
    if unproven := status["unproven_files"]:
        yield f"{count(unproven, 'sent file')} kept until read back over an idle free link"
    yield from map(printable, status["gathering"])


def _waiting(upload: WaitingStatus) -> str:
    due_at, when = upload["due_at"], "has no deadline"
    if due_at is not None and due_at < time.time():
        when = f"was due {ago(due_at)}"
    elif due_at is not None:
        when = f"is due in {format_duration(due_at - time.time())}, {moment(due_at)}"
    return printable(f"{upload['name']} {when}: {upload['reason']}")


def _link_cells(link: LinkStatus, decision: DecisionStatus) -> tuple[str, ...]:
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
    if link["usable"] and link["reason_code"] == decision["reason_code"]:  # the Queue lines give it
        state = "sending" if link["name"] == decision["link"] else "ready"
    return link["name"], kind, rate, state


def _costs(links: list[LinkStatus]) -> Iterator[str]:
    for link in links:
        if link["cost"] and (link["usable"] or link["kind"] == "cellular"):
            yield printable(f"{link['name']} is {link['cost']}")


def _plan_use(plan: PlanStatus) -> str:
    used, cap = plan["used_bytes"], plan["cap_bytes"]
    resets = f", resets {renewal_day(plan['resets_at'])}" if plan["resets_at"] else ""
    if cap is None:
        return f"{format_size(used)} used, no cap{resets}"
    return f"{bar(used, cap)} {format_size(used)} of {format_size(cap)}{resets}"


def _forecast(plan: PlanStatus) -> Iterator[str]:
    if plan["count"] == "device":
        yield "counting all of the device's traffic"
    if plan["burst_bytes"]:
        ahead, burst = format_size(plan["ahead_bytes"] or 0), format_size(plan["burst_bytes"])
        yield f"{ahead} ahead of an even pace, of the {burst} allowed"
    if (runs_out_at := plan["runs_out_at"]) and runs_out_at > time.time():
        yield f"at this pace it runs out on {local_time(runs_out_at, '%-d %b')}"
    if held := [f"{format_size(h['bytes'])} for priority {h['priority']}" for h in plan["held"]]:
        yield f"held back: {', '.join(held)}"


def _draw(link: LinkStatus) -> str:
    return f"{printable(link['name'])} {format_power(link['power_w'])} ({link['power_source']})"


def _energy(energy: EnergyStatus) -> str:
    if energy["budget_w"] is None or energy["lifted"]:
        return "no budget" + (" while on external power" if energy["budget_w"] else "")
    debt, burst = energy["debt_j"], energy["burst_j"]
    amount = f"{format_energy(debt)} of {format_energy(burst)} burst"
    return f"{bar(debt, burst)} {amount}, repaid at {format_power(energy['budget_w'])}"


def _battery(battery: BatteryStatus | None) -> Iterator[str]:
    if battery is None:
        yield "none visible"
        return
    source = ", on external power" if battery["external_power"] else ""
    percent = battery["percent"]
    yield f"{bar(percent, 100)} {percent:.0f}%{source}, floor {battery['floor_percent']:g}%"
    yield from reserve_in_words(battery)
