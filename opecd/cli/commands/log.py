"""`opecd log`."""

import json
import logging
import math
import time
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from itertools import chain

import click

from opecd.cli.common import json_option, last_good_config, open_store
from opecd.cli.events import show_event
from opecd.cli.times import parse_moment, since_option
from opecd.client.names import uploads_called
from opecd.errors import InputError, OpecdError
from opecd.history.problems import earlier_beginnings
from opecd.history.story import story
from opecd.service import control
from opecd.store.events import Entry, EventKind, Sample
from opecd.store.store import Store
from opecd.units import local_time

FOLLOW_EVERY_S = 0.5
FOLLOW_TAIL = 20


@click.command()
@click.argument("name", metavar="[ID|NAME]", required=False)
@click.option("-f", "--follow", is_flag=True, help="Keep printing new entries, until Ctrl-C.")
@since_option
@click.option("--until", metavar="TIME", help="Leave out what came later.")
@click.option("--upload", metavar="ID|NAME", help="The same as giving the id or name by itself.")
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
@click.option("-v", "--verbose", is_flag=True, help="Add each decision's scores, V, Q and Z.")
@json_option
@click.option("--trace", is_flag=True, help="Print the links as a CSV trace for `opecd simulate`.")
def log(
    name: str | None,
    follow: bool,
    since: float,
    until: str | None,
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

    With an id or a name, it tells that file's story, with each reason why it waited.

    \b
    Example:
      opecd log clip.mp4
      opecd log --since yesterday --problems
      opecd log --since 7d --trace > week.csv
    """
    if name is not None and upload is not None:
        raise InputError("give the file either by itself or with --upload")
    upload, until_s = upload if name is None else name, _parse_until(until, since)
    if trace and (follow or upload or kinds or link or problems or lines or as_json):
        raise InputError("--trace goes only with --since and --until")

    def wanted(entry: Entry) -> bool:
        event = entry.event
        serious = event.level >= logging.WARNING or event.kind is EventKind.PROBLEM
        return (
            (not kinds or event.kind in kinds)
            and link in (None, event.link)
            and (serious or not problems)
            and entry.wall_s <= until_s
        )

    def show(entry: Entry) -> None:
        if as_json:
            click.echo(_as_json(entry))
        else:
            show_event(local_time(entry.wall_s), entry.event, scores=verbose)

    with open_store(last_good_config()) as store, suppress(KeyboardInterrupt):
        if trace:
            samples = store.log.samples(since, running=control.nudge(store.folder))
            click.echo("\n".join(_trace_lines([s for s in samples if s.wall_s <= until_s])))
            return
        if problems:  # wake an idle daemon, so that it logs problems that arose while it slept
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
            if not follow or time.time() > until_s:
                return
            lines = None
            time.sleep(FOLLOW_EVERY_S)


def _parse_until(text: str | None, since_wall_s: float) -> float:
    """Parse --until. With --since, a time of day means the first one after that moment."""
    if text is None:
        return math.inf
    bounded = since_wall_s > 0
    try:
        until_s = parse_moment(text, since_wall_s if bounded else time.time(), forward=bounded)
    except ValueError as error:
        raise InputError(f"--until: {error}") from None
    if until_s < since_wall_s:
        raise InputError("--until is earlier than --since")
    return until_s


def _news(store: Store, since_wall_s: float, first: list[Entry]) -> Iterator[Iterable[Entry]]:
    """Yield batches for ever, each with the entries logged since the previous batch."""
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
    """Like `_news`, but for the stories of the uploads that an id or a name refers to."""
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
        told |= entries.keys()
        running = True  # if the daemon stops or starts from now on, the log will show it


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


def _trace_lines(samples: Sequence[Sample]) -> Iterator[str]:
    """Yield CSV with a row for each change. A measured rate covers the time of its transfer."""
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
