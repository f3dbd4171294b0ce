"""`opecd log`."""

import json
import logging
import time
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from itertools import chain

import click

from opecd.cli.common import (
    Parsed,
    current_config,
    json_option,
    open_store,
)
from opecd.cli.events import event_line
from opecd.cli.render import local_time
from opecd.errors import InputError, OpecdError
from opecd.store.events import Entry, EventKind, Sample
from opecd.store.problem_log import earlier_beginnings
from opecd.store.store import Store
from opecd.system import control
from opecd.units import parse_duration

FOLLOW_EVERY_S = 0.5
FOLLOW_TAIL = 20


def parse_since(value: object) -> float:
    """A time ago, or a local date and time, as Unix time."""
    text = str(value).strip()
    with suppress(ValueError):
        return time.time() - parse_duration(text.removesuffix(" ago"))
    try:
        return datetime.fromisoformat(text).timestamp()
    except (ValueError, OverflowError):
        raise ValueError(
            f'expected a time ago such as "2h", or "2026-12-20 08:00", got "{text}"'
        ) from None


since_option = click.option(
    "--since",
    type=Parsed("time", parse_since),
    default=-1e18,
    help='Such as 2h or "2026-12-20 08:00".',
)


@click.command()
@click.option("-f", "--follow", is_flag=True, help="Keep printing new entries, until Ctrl-C.")
@since_option
@click.option(
    "--upload", metavar="ID|NAME", help="One file's story, with each reason why it waited."
)
@click.option(
    "--kind",
    "kinds",
    type=click.Choice([k.value for k in EventKind]),
    multiple=True,
    metavar="KIND",
    help=f"Only {', '.join(EventKind)}.",
)
@click.option("--link", metavar="NAME", help="Only what concerns this link.")
@click.option(
    "--problems", is_flag=True, help="Only problems, as they began and ended, and failures."
)
@click.option(
    "-n", "--lines", type=click.IntRange(0, 10**9), metavar="N", help="Only the last N entries."
)
@click.option("-v", "--verbose", is_flag=True, help="Add each decision's scores. The least wins.")
@json_option
@click.option("--trace", is_flag=True, help="Print the links as a CSV trace for `opecd simulate`.")
def log(
    follow: bool,
    since: float,
    upload: str | None,
    kinds: tuple[str, ...],
    link: str | None,
    problems: bool,
    lines: int | None,
    verbose: bool,
    as_json: bool,
    trace: bool,
) -> None:
    """Tell what happened: to the links, to each file, and why.

    \b
    Example:
      opecd log --upload clip.mp4
      opecd log --since 2d --problems
      opecd log --since 7d --trace > week.csv
    """
    if trace and (follow or upload or kinds or link or problems or lines or as_json):
        raise InputError("--trace goes only with --since")

    def wanted(entry: Entry) -> bool:
        event = entry.event
        serious = event.level >= logging.WARNING or event.kind is EventKind.PROBLEM
        return (
            (not kinds or event.kind in kinds)
            and link in (None, event.link)
            and (serious or not problems)
        )

    def show(entry: Entry) -> None:
        click.echo(
            _as_json(entry)
            if as_json
            else event_line(local_time(entry.wall_s), entry.event, scores=verbose)
        )

    with open_store(current_config()) as store, suppress(KeyboardInterrupt):
        if trace:
            click.echo("\n".join(trace_lines(samples_since(store, since))))
            return
        if problems:  # a sleeping daemon logs those that time alone has brought, once it is asked
            control.nudge(store.folder, "status")
        if upload is not None:
            batches = _stories(store, upload, since)
        else:
            batches = _news(store, since, earlier_beginnings(store, since) if problems else [])
            lines = FOLLOW_TAIL if lines is None and follow and since < 0 else lines
        for batch in batches:
            chosen = filter(wanted, batch)
            for entry in chosen if lines is None else deque(chosen, lines):
                show(entry)
            if not follow:
                return
            lines = None
            time.sleep(FOLLOW_EVERY_S)


def _news(store: Store, since_wall_s: float, first: list[Entry]) -> Iterator[Iterable[Entry]]:
    """Each time, the entries that have come since the last."""
    last_id = 0

    def fresh() -> Iterator[Entry]:
        nonlocal last_id
        for entry in store.log.entries(last_id, since_wall_s):
            last_id = entry.id
            yield entry

    yield chain(first, fresh())
    while True:
        yield fresh()


def _stories(store: Store, called: str, since_wall_s: float) -> Iterator[Iterable[Entry]]:
    """Each time, what has not been told yet. A name can stand for several uploads."""
    from opecd.client.story import story, uploads_called

    ids, running = uploads_called(store, called), control.nudge(store.folder)
    told: set[object] = set()
    while True:
        entries = {
            (upload_id, entry.id, entry.time_s, entry.event.message): entry
            for upload_id in ids
            for entry in story(store, upload_id, running)
            if entry.wall_s + entry.event.details.get("lasted_s", 0) >= since_wall_s
        }
        yield [entry for key, entry in entries.items() if key not in told]
        told, running = told | entries.keys(), True  # from here on the log itself says so


def samples_since(store: Store, since_wall_s: float) -> list[Sample]:
    return store.log.samples(since_wall_s, running=control.nudge(store.folder))


def _as_json(entry: Entry) -> str:
    event = entry.event
    return json.dumps(
        {
            "time": datetime.fromtimestamp(entry.wall_s, UTC).isoformat(timespec="milliseconds"),
            "kind": event.kind.value,
            "level": logging.getLevelName(event.level).lower(),
            "upload_id": event.upload_id,
            "link": event.link,
            "message": event.message,
            **event.details,
        }
    )


def trace_lines(samples: Sequence[Sample]) -> Iterator[str]:
    """A row for each change. A rate measured by sending is placed over the time it was sent."""
    if not samples:
        raise OpecdError("the log holds no link states yet: run the daemon first")
    rows: dict[float, tuple[float, float]] = {}
    for before, sample in zip([samples[0], *samples], samples, strict=False):
        if sample.sent_over and sample is not before:
            start_s = max(sample.time_s - sample.active_s, before.time_s)
            wifi = sample.sent_over == "wifi"
            during = (sample.wifi_rate if wifi else 0, 0 if wifi else sample.cellular_rate)
            rows[round(start_s - samples[0].time_s, 1)] = (
                during[0] or before.wifi_rate,
                during[1] or before.cellular_rate,
            )
        rows[round(sample.time_s - samples[0].time_s, 1)] = (sample.wifi_rate, sample.cellular_rate)
    rows.setdefault(max(rows) + 1, rows[max(rows)])
    yield "time_s,wifi_mbps,cellular_mbps"
    for time_s, (wifi_rate, cellular_rate) in sorted(rows.items()):
        yield f"{time_s:.1f},{wifi_rate * 8e-6:.4g},{cellular_rate * 8e-6:.4g}"
