"""A device's own recent past, lived through again with a few other settings."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from opecd.config.model import Config
from opecd.policy.catalogue import make_policy
from opecd.store.events import Sample
from opecd.store.store import Store
from opecd.store.uploads import Terms, Upload
from opecd.units import format_duration, format_energy, format_size
from sim_backend.engine_run import EngineRun, Start
from sim_backend.processes import Recorded
from sim_backend.results import Progress
from sim_backend.scenario import BILLING_PERIOD_S, Draw, LinkModel, Scenario, Stream, cellular
from sim_backend.workers import side_by_side

# The stretch that is replayed is the latest within all of these, which hold a run near a second.
FILES_MAX = 150
SAMPLES_MAX = 600
STRETCH_S_MAX = 7 * 86400.0
SLOTS_MAX = 100_000


class Outcome(NamedTuple):
    cellular_bytes: int
    energy_j: float
    late_files: int
    delivered_files: int


class Alternative(NamedTuple):
    setting: str
    value: str
    outcome: Outcome
    saved_bytes: int  # these three are against the replay with the settings as they are
    saved_j: float
    more_late_files: int


class WhatIf(NamedTuple):
    from_wall_s: float
    to_wall_s: float
    files: int
    as_set: Outcome
    others: tuple[Alternative, ...]


@dataclass(frozen=True)
class _Replay:
    scenario: Scenario
    draw: Draw
    start: Start
    v: float

    def outcome(self, progress: Progress) -> Outcome:
        policy = make_policy(self.scenario.policy, self.scenario.slot_s, self.v)
        result = EngineRun(self.scenario, self.draw, policy, self.start).run("", progress)
        return Outcome(
            result.cellular_bytes,
            result.energy_j + result.idle_energy_j,
            result.late_files,
            sum(stream.delivered_files for stream in result.streams),
        )


def what_if(
    config: Config, store: Store, since_wall_s: float = 0, running: bool = False
) -> WhatIf | None:
    """None if the log holds no stretch with both files and links in it."""
    samples = store.log.samples(since_wall_s, running)
    if not samples:
        return None
    longest_s = min(STRETCH_S_MAX, SLOTS_MAX * config.slot_s)
    earliest_wall_s = max(samples[-SAMPLES_MAX:][0].wall_s, samples[-1].wall_s - longest_s)
    uploads = store.queue.where(
        "state != 'cancelled' AND added_wall_s BETWEEN ? AND ? ORDER BY uploads.id DESC LIMIT ?",
        (earliest_wall_s - config.slot_s, samples[-1].wall_s, FILES_MAX),
    )[::-1]
    if not uploads:
        return None
    from_wall_s = min(upload.added_wall_s for upload in uploads)
    samples = store.log.samples(from_wall_s, running)[-SAMPLES_MAX:]
    duration_s = min(samples[-1].time_s - samples[0].time_s, longest_s)
    if duration_s < config.slot_s or not any(s.wifi_rate or s.cellular_rate for s in samples):
        return None

    replay = _replay(config, samples, uploads, duration_s)
    others = list(_others(replay))
    runs = [partial(each.outcome) for each in (replay, *(other for _, _, other in others))]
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
    return WhatIf(from_wall_s, samples[-1].wall_s, len(uploads), as_set, tuple(alternatives))


def _replay(
    config: Config, samples: Sequence[Sample], uploads: Sequence[Upload], duration_s: float
) -> _Replay:
    edges_s = np.array([sample.time_s for sample in samples]) - samples[0].time_s
    links = (
        cellular("wwan0", Recorded(edges_s, np.array([s.cellular_rate for s in samples[:-1]]))),
        LinkModel("wlan0", Recorded(edges_s, np.array([s.wifi_rate for s in samples[:-1]]))),
    )
    kinds = list(dict.fromkeys(upload.terms for upload in uploads))
    destination = config.destinations.get(uploads[-1].terms.destination)
    scenario = Scenario(
        "the log",
        links,
        duration_s,
        config.slot_s,
        limits=config.limits,
        policy=config.policy,
        protocol=destination.protocol if destination else Scenario.protocol,
        streams=tuple(map(_stream, kinds)),
    )
    # The calendar may have been set back meanwhile, but the order of arrival is sure.
    arrivals_s = np.array([upload.added_wall_s for upload in uploads]) - samples[0].wall_s
    draw = Draw(
        scenario.draw(0).rates,
        np.maximum.accumulate(arrivals_s.clip(0, duration_s)),
        np.array([upload.size_bytes for upload in uploads], float),
        np.array([kinds.index(upload.terms) for upload in uploads]),
    )
    start = Start(samples[0].wall_s, config.reset_day, samples[0].cellular_bytes, config.links)
    v: float = getattr(make_policy(config.policy, config.slot_s, config.v), "v")  # noqa: B009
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


def _others(replay: _Replay) -> Iterator[tuple[str, str, _Replay]]:
    """Each setting worth a try, its other value, and the replay with that."""
    scenario, limits = replay.scenario, replay.scenario.limits

    def limited(**changes: float) -> _Replay:
        other = replace(limits, **changes)  # type: ignore[arg-type]
        return replace(replay, scenario=replace(scenario, limits=other))

    deadlines_s = {stream.deadline_s for stream in scenario.streams} - {math.inf}
    for factor, words in ((0.5, "half as long"), (2, "twice as long")) if deadlines_s else ():
        streams = tuple(replace(s, deadline_s=s.deadline_s * factor) for s in scenario.streams)
        alone = f"{format_duration(min(deadlines_s) * factor)} ({words})"
        value = alone if len(deadlines_s) == 1 else f"each {words}"
        yield "deadline", value, replace(replay, scenario=replace(scenario, streams=streams))
    for v in (replay.v / 4, replay.v * 4) if replay.v else ():
        yield "policy.v", f"{v:g}", replace(replay, v=v)
    if math.isfinite(limits.cap_burst_bytes):
        burst_bytes = limits.cap_burst_bytes * 4
        yield "cellular.burst", format_size(burst_bytes), limited(cap_burst_bytes=burst_bytes)
    elif 0 < limits.cap_bytes < math.inf:
        burst_bytes = limits.cap_bytes * 3 * 86400 / BILLING_PERIOD_S  # three days' share
        yield "cellular.burst", format_size(burst_bytes), limited(cap_burst_bytes=burst_bytes)
    if math.isfinite(limits.budget_w):
        yield "energy.burst", format_energy(limits.burst_j * 4), limited(burst_j=limits.burst_j * 4)
