"""Plays a trace on the two-link lab with the real daemon, and holds the simulator against it.

As root: python -m benchmarks.reality [TRACE.csv]
"""

import argparse
import multiprocessing
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.report import Figure
from opecd.config.model import DEFAULT_LIMITS
from opecd.units import format_size, parse_duration
from sim_backend.analysis.baselines import policy_named
from sim_backend.runs.engine_run import EngineRun
from sim_backend.scenarios.processes import Floats, Recorded, parse_workload
from sim_backend.scenarios.scenario import PROTOCOLS, Scenario
from sim_backend.scenarios.scenario_file import load_scenario
from tests.support.lab import RULES, Lab
from tests.support.opecd import Opecd
from tests.support.servers import ONE_OF_EACH, SERVERS

# A stretch tests something only if files have to choose between the links.
WIFI_SHARES = (0.15, 0.5)
TOLERANCE = 0.1
WITH_TLS = ("tus", "webdav", "put")


def stretches_of(trace: Scenario, seconds: int) -> Iterator[Scenario]:
    """One after another, those that have WiFi for a fair share of their time. A rate a second."""
    rates = replace(trace, slot_s=1, workload=None, streams=()).draw(0).rates
    wifi_up = rates[[not link.metered for link in trace.links]].sum(axis=0) > 0
    least, most = WIFI_SHARES
    for start_s in range(0, len(wifi_up) - seconds + 1, seconds):
        part = slice(start_s, start_s + seconds)
        if least <= wifi_up[part].mean() <= most or not wifi_up.any():
            links = tuple(
                replace(link, rates=Recorded(np.arange(seconds + 1.0), row[part]))
                for link, row in zip(trace.links, rates, strict=True)
            )
            yield Scenario(f"{trace.name} from {start_s} s", links, seconds, limits=DEFAULT_LIMITS)


def in_the_lab(scenario: Scenario) -> Counter[str]:
    """Bytes on each link, both ways, by the kernel's counters."""
    draw = replace(scenario, slot_s=1).draw(0)
    names = [link.name for link in scenario.links]
    kind = next(kind for kind in ONE_OF_EACH if kind.startswith(scenario.protocol))
    with (
        tempfile.TemporaryDirectory(prefix="opecd-bench-") as folder,
        tempfile.TemporaryDirectory(dir="/dev/shm") as remote,
        Lab() as lab,
        SERVERS[kind](remote, lab.address, lab.in_server, kind in WITH_TLS) as server,
    ):
        opecd = Opecd(Path(folder))
        opecd.prefix, opecd.settings = lab.in_device, {}
        opecd.configure(server.settings(), link=RULES)
        _set_links(lab, names, np.full(len(names), np.nan), draw.rates[:, 0])
        try:
            opecd.start()
            before = Counter({name: lab.wire_bytes(name) for name in names})
            start_s = time.monotonic()
            for second in range(draw.slots):
                _set_links(lab, names, draw.rates[:, max(second - 1, 0)], draw.rates[:, second])
                for n in np.flatnonzero(draw.arrivals_s.astype(int) == second):
                    deadline = f"{scenario.deadline_s:g}s"
                    opecd.add(f"file{n}", int(draw.sizes[n]), "--move", "--deadline", deadline)
                time.sleep(max(start_s + second + 1 - time.monotonic(), 0))
            states = Counter(upload["state"] for upload in opecd.queue())
            assert states["done"], f"nothing arrived: {opecd.output[-2000:]}"
            return Counter({name: lab.wire_bytes(name) for name in names}) - before
        finally:
            opecd.kill()


def _set_links(lab: Any, names: list[str], before: Floats, rates: Floats) -> None:
    for name, old, rate in zip(names, before, rates, strict=True):
        if rate and rate != old:
            lab.shape(name, f"{max(round(rate * 8), 1000)}bit")
        if bool(rate) != bool(old):
            lab.carrier(name, bool(rate))


def simulated(scenario: Scenario) -> Counter[str]:
    run = EngineRun(scenario, scenario.draw(0), policy_named("opec", scenario.slot_s, None))
    run.run("opec", lambda slots: None)
    return run.summary.wire_bytes


def against_reality(stretches: list[Scenario]) -> Iterator[Figure]:
    """All at once, each in a lab of its own."""
    with multiprocessing.get_context("fork").Pool(len(stretches)) as pool:
        counted = pool.map(in_the_lab, stretches, chunksize=1)
    expected = list(map(simulated, stretches))
    rows = [*zip((stretch.name for stretch in stretches), expected, counted, strict=True)]
    if len(rows) > 1:
        rows.append(("all together", sum(expected, Counter()), sum(counted, Counter())))
    for name, ours, kernels in rows:
        for link in (link.name for link in stretches[0].links):
            error = ours[link] / max(kernels[link], 1) - 1
            sizes = f"{format_size(ours[link])} simulated, {format_size(kernels[link])} counted"
            yield Figure(
                f"{name}: {link}",
                f"{sizes}: {error:+.1%}",
                f"within {TOLERANCE:.0%}",
                abs(error) <= TOLERANCE,
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("trace", nargs="?", default="commute")
    parser.add_argument("--minutes", type=int, default=10)
    parser.add_argument("--stretches", type=int, default=3, help="of the trace, played at once")
    parser.add_argument("--protocol", choices=PROTOCOLS, default="tus")
    parser.add_argument("--workload", type=parse_workload, default="2MB/10s")
    parser.add_argument("--deadline", type=parse_duration, default="2m")
    options = parser.parse_args()
    found = stretches_of(load_scenario(options.trace), options.minutes * 60)
    stretches = [
        replace(
            s, protocol=options.protocol, workload=options.workload, deadline_s=options.deadline
        )
        for s in islice(found, options.stretches)
    ]
    if not stretches:
        parser.error("no stretch of this trace has both links in it")
    for figure in against_reality(stretches):
        print(figure.row(), flush=True)


if __name__ == "__main__":
    main()
