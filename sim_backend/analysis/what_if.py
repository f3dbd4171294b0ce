"""Replays a device's recent log with other settings, to show what each would have changed."""

import math
from bisect import bisect_right
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from itertools import takewhile
from typing import Any, NamedTuple

import numpy as np

from opecd.config.model import Config
from opecd.model.plans import DEFAULT_PLAN, DataPlan
from opecd.policy.catalogue import make_policy
from opecd.store.events import Sample
from opecd.store.ledger import Ledger
from opecd.store.store import LEDGER_FILE, Store
from opecd.store.uploads import Terms, UploadRow
from opecd.units import format_duration, format_energy, format_size
from sim_backend.analysis.workers import side_by_side
from sim_backend.runs.engine_run import EngineRun, Start
from sim_backend.runs.results import OnProgress
from sim_backend.scenarios.scenario import BILLING_PERIOD_S, Draw, Scenario, Stream, recorded_links

# Limits on the part of the log that is replayed. They keep each run to about a second.
FILES_MAX = 200
LINK_CHANGES_MAX = 300
STRETCH_S_MAX = 31 * 86400.0
SLOTS_MAX = 300_000
# No setting matters once the data plan is used up, so replay few files from after its last use.
FILES_AFTER_CELLULAR_MAX = FILES_MAX // 3


class Totals(NamedTuple):
    cellular_bytes: int
    energy_j: float
    late_files: int
    delivered_files: int


class Alternative(NamedTuple):
    setting: str
    value: str
    outcome: Totals
    saved_bytes: int  # this and the next two compare with the current settings
    saved_j: float
    more_late_files: int


class WhatIf(NamedTuple):
    from_wall_s: float
    to_wall_s: float
    files: int
    as_set: Totals
    others: tuple[Alternative, ...]


@dataclass(frozen=True)
class _Replay:
    scenario: Scenario
    draw: Draw
    start: Start
    v: float

    def outcome(self, progress: OnProgress) -> Totals:
        policy = make_policy(self.scenario.policy, self.scenario.slot_s, self.v)
        result = EngineRun(self.scenario, self.draw, policy, self.start).run("", progress)
        return Totals(
            result.cellular_bytes,
            result.energy_j + result.idle_energy_j,
            result.late_files,
            sum(stream.delivered_files for stream in result.streams),
        )


def what_if(
    config: Config, store: Store, since_wall_s: float = 0, running: bool = False
) -> WhatIf | None:
    """None if the log holds no stretch with both files and links in it."""
    samples, uploads = _stretch(store, store.log.samples(since_wall_s, running), config.slot_s)
    duration_s = samples[-1].time_s - samples[0].time_s if uploads else 0
    if duration_s < config.slot_s or not any(s.wifi_rate or s.cellular_rate for s in samples):
        return None
    plan, used_bytes = _busiest_plan(config, store, samples)
    replay = _replay(config, samples, uploads, duration_s, plan, used_bytes)
    others = list(_others(replay, plan.section))
    runs = [each.outcome for each in (replay, *(other for _, _, other in others))]
    as_set, *outcomes = side_by_side(runs, lambda slots: None)
    alternatives = (
        Alternative(
            setting,
            value,
            outcome,
            as_set.cellular_bytes - outcome.cellular_bytes,
            as_set.energy_j - outcome.energy_j,
            outcome.late_files - as_set.late_files,
        )
        for (setting, value, _), outcome in zip(others, outcomes, strict=True)
    )
    return WhatIf(samples[0].wall_s, samples[-1].wall_s, len(uploads), as_set, tuple(alternatives))


def _stretch(
    store: Store, samples: list[Sample], slot_s: float
) -> tuple[list[Sample], list[UploadRow]]:
    """The latest part of the log that is short enough to replay, and the files added in it."""
    if last_use := next((s for s in reversed(samples) if s.sent_over == "cellular"), None):
        later = store.find.added(
            last_use.wall_s, samples[-1].wall_s, FILES_AFTER_CELLULAR_MAX, False
        )
        if len(later) == FILES_AFTER_CELLULAR_MAX:
            samples = _until(samples, later[-1].added_wall_s)
    if not samples:
        return [], []
    ups = [(bool(sample.wifi_rate), bool(sample.cellular_rate)) for sample in samples]
    changes = [n for n, up in enumerate(ups) if not n or up != ups[n - 1]]
    longest_s = min(STRETCH_S_MAX, SLOTS_MAX * slot_s)
    samples = _from(samples[changes[-LINK_CHANGES_MAX:][0] :], samples[-1].time_s - longest_s)
    uploads = store.find.added(samples[0].wall_s - slot_s, samples[-1].wall_s, FILES_MAX, True)
    uploads.reverse()
    if uploads:
        samples = _from(samples, samples[-1].time_s - samples[-1].wall_s + uploads[0].added_wall_s)
    return samples, uploads


def _until(samples: list[Sample], wall_s: float) -> list[Sample]:
    kept = list(takewhile(lambda sample: sample.wall_s <= wall_s, samples))
    return kept and [*kept, kept[-1].later(wall_s - kept[-1].wall_s)]


def _from(samples: list[Sample], time_s: float) -> list[Sample]:
    first = max(bisect_right(samples, time_s, key=lambda sample: sample.time_s) - 1, 0)
    return [samples[first].later(max(time_s - samples[first].time_s, 0)), *samples[first + 1 :]]


def _busiest_plan(
    config: Config, store: Store, samples: Sequence[Sample]
) -> tuple[DataPlan, float]:
    """Choose the data plan for the replay's one metered link. Also return its use at the start."""
    carried: Counter[str] = Counter()
    for entry in store.log.decisions(samples[0].time_s):
        if (name := entry.event.details.get("plan", "")) in config.plans:
            carried[name] += entry.event.details.get("wire_bytes", 0)
    linked = (rule.plan for rule in config.links if rule.plan)
    name = max(carried, key=carried.__getitem__, default=next(linked, DEFAULT_PLAN))
    if name == DEFAULT_PLAN:  # the samples record only the default plan's use
        return config.plans[name], samples[0].cellular_bytes
    with closing(Ledger.scratch_copy(store.folder / LEDGER_FILE).database) as ledger:
        used_bytes = Ledger(ledger).load(store.timeline.now_s()).cap_of(name).used_bytes
    return config.plans[name], max(used_bytes - carried[name], 0)


def _replay(
    config: Config,
    samples: Sequence[Sample],
    uploads: Sequence[UploadRow],
    duration_s: float,
    plan: DataPlan,
    used_bytes: float,
) -> _Replay:
    edges_s = np.array([sample.time_s for sample in samples]) - samples[0].time_s
    modem = np.array([sample.cellular_rate for sample in samples[:-1]])
    wifi = np.array([sample.wifi_rate for sample in samples[:-1]])
    links = recorded_links(edges_s, modem, wifi)
    kinds = list(dict.fromkeys(upload.terms for upload in uploads))
    destination = config.destinations.get(uploads[-1].terms.destination)
    scenario = Scenario(
        "the log",
        links,
        duration_s,
        config.slot_s,
        limits=config.limits,
        plan=DataPlan(DEFAULT_PLAN, plan.cap_bytes, plan.burst_bytes, plan.reset_day),
        policy=config.policy,
        protocol=(destination and destination.protocol) or Scenario.protocol,
        streams=tuple(map(_stream, kinds)),
    )
    # The clock may have been set back, so keep the arrival times in the order of the queue.
    arrivals_s = np.array([upload.added_wall_s for upload in uploads]) - samples[0].wall_s
    draw = Draw(
        scenario.draw(0).rates,
        np.maximum.accumulate(arrivals_s.clip(0, duration_s)),
        np.array([upload.size_bytes for upload in uploads], float),
        np.array([kinds.index(upload.terms) for upload in uploads]),
    )
    # The log merges all links into one metered and one free link, so the rules must not change
    # which is metered.
    rules = tuple(replace(rule, plan=None, metered=None) for rule in config.links)
    start = Start(samples[0].wall_s, used_bytes, rules)
    v = make_policy(config.policy, config.slot_s, config.v).v
    return _Replay(scenario, draw, start, v)


def _stream(terms: Terms) -> Stream:
    return Stream(
        terms.destination,
        None,
        terms.deadline_s,
        terms.priority,
        terms.wifi_only or terms.backfill,
        terms.newest_first,
        terms.cellular_max_bytes,
    )


def _others(replay: _Replay, section: str) -> Iterator[tuple[str, str, _Replay]]:
    """Yield each setting to try, its new value, and the replay that uses it."""
    scenario, limits, plan = replay.scenario, replay.scenario.limits, replay.scenario.plan

    def changed(**changes: Any) -> _Replay:
        return replace(replay, scenario=replace(scenario, **changes))

    deadlines_s = {stream.deadline_s for stream in scenario.streams} - {math.inf}
    for factor, words in ((0.5, "half as long"), (2, "twice as long")) if deadlines_s else ():
        streams = tuple(replace(s, deadline_s=s.deadline_s * factor) for s in scenario.streams)
        alone = f"{format_duration(min(deadlines_s) * factor)} ({words})"
        value = alone if len(deadlines_s) == 1 else f"each {words}"
        yield "deadline", value, changed(streams=streams)
    for v in (replay.v / 4, replay.v * 4) if replay.v else ():
        yield "policy.v", f"{v:g}", replace(replay, v=v)
    if 0 < plan.cap_bytes < math.inf:
        cap_bytes = plan.cap_bytes * 2
        yield (
            f"{section}.cap",
            format_size(cap_bytes),
            changed(plan=replace(plan, cap_bytes=cap_bytes)),
        )
        three_days_bytes = plan.cap_bytes * 3 * 86400 / BILLING_PERIOD_S
        burst = three_days_bytes if math.isinf(plan.burst_bytes) else plan.burst_bytes * 4
        yield f"{section}.burst", format_size(burst), changed(plan=replace(plan, burst_bytes=burst))
    if math.isfinite(limits.budget_w):
        roomy = replace(limits, burst_j=limits.burst_j * 4)
        yield "energy.burst", format_energy(roomy.burst_j), changed(limits=roomy)
