"""The page that `opecd report` writes. It holds no script and loads nothing."""

import logging
import math
import socket
from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import pairwise

from opecd.client.client import Client
from opecd.client.listing import with_last_reasons
from opecd.errors import OpecdError
from opecd.history.problems import episodes
from opecd.model.plans import DEFAULT_PLAN
from opecd.model.status import LinkStatus
from opecd.report import answers, charts
from opecd.report.answers import day_and_time
from opecd.report.history import Calendar, history, named_plans_use
from opecd.report.markup import element, table
from opecd.store.events import EventKind, Sample
from opecd.store.states import State
from opecd.store.store import Store
from opecd.text import count
from opecd.units import (
    format_duration,
    format_energy,
    format_power,
    format_size,
    local_time,
    mean_power,
)
from sim_backend.analysis.what_if import what_if

PROBLEMS_SHOWN = 30
FAILURES_SHOWN = 10
LOAD_NOTHING = "default-src 'none'; style-src 'unsafe-inline'"
STYLE = """
:root { color-scheme: light dark; font: 15px/1.4 system-ui, sans-serif }
body { max-width: 860px; margin: 1.5em auto; padding: 0 1em; overflow-wrap: anywhere }
h1 { font-size: 1.5em; margin: 0 } h2 { font-size: 1.1em; margin: 1.8em 0 .3em }
p, ul { margin: .4em 0 } .note, th { opacity: .7 }
.answer { font-size: 1.25em } .answer, .problem { border-left: 4px solid #7d8794; padding-left: .6rem }
.good { border-color: #2a9d5c } .bad { border-color: #d0453a } .problem { border-color: #d9a40d }
.totals { display: grid; grid-template-columns: repeat(auto-fit, minmax(6.5em, 1fr)); gap: .8em }
.totals b { display: block; font-size: 1.3em }
table { border-collapse: collapse; width: 100%; margin: .6em 0 } tr { border-bottom: 1px solid #8884 }
td, th { text-align: left; vertical-align: top; padding: .25em 1.2em .25em 0; white-space: nowrap }
td:last-child { white-space: normal; width: 100%; padding-right: 0 }
@media (max-width: 560px) {
  tr { display: flex; flex-wrap: wrap; gap: 0 .6em; padding: .3em 0 } td, th { flex: 1; padding: 0 }
  td:not(:last-child) { font-weight: 600 } td:last-child { flex-basis: 100% } th:last-child { display: none }
}
"""


def report_page(client: Client, store: Store, since_wall_s: float) -> str:
    config, status = client.config, client.status()
    samples = store.log.samples(since_wall_s, status["running"])
    if not samples:
        raise OpecdError("the log holds nothing to draw for that time: run the daemon first")
    # The queue can reach further back than the samples do.
    start_s = samples[0].time_s if since_wall_s > 0 else -math.inf
    finished = (
        row
        for row in store.queue.each(State.DONE, State.CANCELLED)
        if row.changed_s >= start_s
        and row.source.bundle is None  # a bundle counts as one file
        and not config.is_heartbeat(row.name)
    )
    unfinished = (upload for upload in client.uploads() if not config.is_heartbeat(upload.name))
    fates = answers.UploadTotals.of(finished, with_last_reasons(store, unfinished))
    energy_j, idle_j = sum(s.energy_j for s in samples[1:]), _idle_j(status["links"], samples)
    date = Calendar(samples)
    period = " to ".join(
        local_time(date(s.time_s), "%-d %b %Y %H:%M") for s in (samples[0], samples[-1])
    )
    decisions = list(store.log.decisions(samples[0].time_s))
    used_bytes = {
        DEFAULT_PLAN: sum(_metered_bytes(a, b) for a, b in pairwise(samples)),
        **{name: sum(use.values()) for name, use in named_plans_use(config, decisions).items()},
    }
    body = (
        element("h1", f"Uploads from {socket.gethostname()}"),
        element("p", period, "note"),
        *answers.arrivals(fates),
        *answers.waiting(fates, status),
        *answers.plans(status),
        *answers.battery(status),
        *answers.advice(
            what_if(config, store, max(since_wall_s, 0), status["running"]),
            answers.has_faults(status),
        ),
        *answers.idle_links(idle_j, energy_j),
        *_totals(
            fates, samples, used_bytes, energy_j, sum(idle_j.values()), config.limits.budget_w
        ),
        *history(config, samples, decisions),
        *_problems(store, since_wall_s, status["running"]),
        *_failures(store, since_wall_s),
    )
    return (
        '<!doctype html><html lang="en"><meta charset="utf-8"><title>opecd report</title>'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{LOAD_NOTHING}">'
        f"<style>{STYLE}{charts.STYLE}</style><body>{chr(10).join(body)}</body></html>\n"
    )


def _idle_j(links: Iterable[LinkStatus], samples: Sequence[Sample]) -> dict[str, float]:
    """The idle energy of each always-on link. The samples already include on-demand links."""

    def up_s(metered: bool) -> float:
        return sum(
            b.time_s - a.time_s
            for a, b in pairwise(samples)
            if (a.cellular_rate if metered else a.wifi_rate)
        )

    return {
        link["name"]: link["idle_power_w"] * up_s(link["metered"])
        for link in links
        if link["idle_power_w"] and not link["on_demand"]
    }


def _totals(
    fates: answers.UploadTotals,
    samples: Sequence[Sample],
    used_bytes: Mapping[str, int],
    energy_j: float,
    idle_j: float,
    budget_w: float,
) -> Iterator[str]:
    power_w = energy_j / max(samples[-1].time_s - samples[0].time_s, 1)
    totals = {
        "files sent": f"{fates.arrived:,}",
        "delivered": format_size(fates.arrived_bytes),
        "late": f"{fates.arrived_late + fates.overdue:,}",
        "on cellular": format_size(sum(used_bytes.values())),
        **{
            f"on the plan {n}": format_size(b) for n, b in used_bytes.items() if len(used_bytes) > 1
        },
        "modelled energy": format_energy(energy_j),
        f"mean power; budget {format_power(budget_w)}": mean_power(power_w),
    }
    if idle_j:
        totals["idle links, outside the budget"] = format_energy(idle_j)
    yield element("h2", "Totals")
    cells = (
        f"<div>{element('b', value)}{element('span', label)}</div>"
        for label, value in totals.items()
    )
    yield f'<div class="totals">{"".join(cells)}</div>'


def _metered_bytes(before: Sample, after: Sample) -> int:
    """The metered bytes between two samples. The counter resets with each billing period."""
    renewed = after.cellular_bytes < before.cellular_bytes / 2
    return after.cellular_bytes - (0 if renewed else before.cellular_bytes)


def _problems(store: Store, since_wall_s: float, running: bool) -> Iterator[str]:
    found = episodes(store, since_wall_s)
    found.sort(key=lambda episode: (episode.lasted_s is None, episode.began), reverse=True)
    yield element("h2", "Problems")
    yield table(
        ("Began", "Ended", "What"),
        [
            (day_and_time(began.wall_s), "not yet" if running else "unknown", problem.message)
            if lasted_s is None
            else (
                day_and_time(began.wall_s),
                day_and_time(began.wall_s + lasted_s),
                f"{problem.message} (for {format_duration(lasted_s)})",
            )
            for problem, began, lasted_s in found[:PROBLEMS_SHOWN]
        ],
    )
    if not found:
        yield element("p", "The daemon logged none.")
    elif (more := len(found) - PROBLEMS_SHOWN) > 0:
        yield element("p", f"opecd log --problems has {count(more, 'earlier one')}.", "note")


def _failures(store: Store, since_wall_s: float) -> Iterator[str]:
    failures = (
        (day_and_time(entry.wall_s), entry.event.message)
        for entry in store.log.entries(since_wall_s=since_wall_s)
        if entry.event.level >= logging.WARNING and entry.event.kind is not EventKind.PROBLEM
    )
    if latest := deque(failures, FAILURES_SHOWN):
        yield element("h2", "Latest failures")
        yield table(("When", "What"), list(reversed(latest)))
