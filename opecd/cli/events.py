"""Prints log events as sentences. The policy's scores are added only on request."""

import logging

import click

from opecd.cli.render import coloured, columns, say
from opecd.model.plans import DEFAULT_PLAN
from opecd.model.reasons import Reason
from opecd.store.events import Event, EventKind
from opecd.text import count, printable
from opecd.units import format_duration, format_energy, format_size

# If less than this is free beside the timestamp, a sentence wraps to below the timestamp.
SENTENCE_WIDTH_MIN = 50
_LEVEL_COLOURS = {logging.WARNING: "yellow", logging.ERROR: "red"}
_KIND_COLOURS = {EventKind.DONE: "green", EventKind.DECISION: "cyan"}
# Many messages start with a verb, as in "sent clip.mp4". A prefix makes a sentence of them. The
# message itself is not reworded, so that one search finds it here, in the JSON and in the journal.
_KINDS_WITH_A_VERB = (EventKind.ADDED, EventKind.DONE, EventKind.RETRIED, EventKind.DELETED)
_PREFIX_BY_ACTION = {
    "send": "opecd began ",
    "cancel": "opecd ",
    "stop": "opecd ",
    "reload": "opecd had its ",
    "refuse-reload": "opecd is ",
}


def show_event(when: str, event: Event, scores: bool = False) -> None:
    colour = _LEVEL_COLOURS.get(event.level) or _KIND_COLOURS.get(event.kind)
    upload = f"#{event.upload_id}" if event.upload_id else ""
    line = f"{click.style(when, dim=True)}  {upload:6}  {coloured(sentence(event), colour)}"
    if scores and event.kind is EventKind.DECISION and (figures := _figures(event)):
        line += click.style(f"  [{printable(figures)}]", dim=True)
    margin = len(when) + 10
    say(line, indent=margin if (columns() or 0) >= margin + SENTENCE_WIDTH_MIN else 4)


def sentence(event: Event) -> str:
    text = event.message
    if event.kind is EventKind.DECISION:
        text = _decision(event)
    elif event.kind is EventKind.LINK:
        text = _link(event)
    elif event.kind is EventKind.PROBLEM:
        text = f"Problem: {text}" if event.details["phase"] == "began" else f"This is {text}"
    elif event.kind in _KINDS_WITH_A_VERB:
        text = f"opecd {text}"
    else:
        text = _PREFIX_BY_ACTION.get(event.details.get("action", ""), "") + text
    return text if text.endswith((".", "?", "!")) else f"{text}."


def _decision(event: Event) -> str:
    details = event.details
    lasted_s = details.get("lasted_s", 0)
    lasted = f" for {format_duration(lasted_s)}" if lasted_s >= 1 else ""
    if event.link:
        amount = f"; {format_size(details['wire_bytes'])} went" if details.get("wire_bytes") else ""
        plan = details.get("plan")
        on_plan = f' on the plan "{plan}"' if plan not in (None, DEFAULT_PLAN) else ""
        return f"Sending over {event.link}{on_plan}{lasted}: {details['reason']}{amount}"
    if details["reason_code"] == Reason.EMPTY.code:
        return f"Idle{lasted}: {details['reason']}"
    if event.upload_id:
        return (
            f"{'Still held' if details['until'] is None else 'Held'}{lasted}: {details['reason']}"
        )
    return f"Holding the files{lasted}: {details['reason']}"


def _link(event: Event) -> str:
    match event.details:
        case {"state": "usable", "description": description}:
            return f"The link {event.link} can be used: it is {description}"
        case {"state": "unusable", "description": description}:
            return f"The link {event.link} cannot be used: {description}"
    return f"The link {event.link} has gone"


def _figures(event: Event) -> str:
    """A decision's scores (the lowest wins), the weights behind them, and its totals."""
    details = event.details
    scored = [
        f"{o['option']} {o['score']:zg}" for o in details["options"] if o["score"] is not None
    ]
    weights = [
        f"{name.upper()}={value:g}" for name, value in (details.get("weights") or {}).items()
    ]
    totals = []
    if details.get("slots", 0) > 1:
        totals.append(count(details["slots"], "slot"))
    if details.get("energy_j"):
        totals.append(format_energy(details["energy_j"]))
    return "; ".join(filter(None, (", ".join(scored), " ".join(weights), ", ".join(totals))))
