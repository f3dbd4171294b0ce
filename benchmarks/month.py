"""Draws the README's picture: a month of `trip` and of `lookout`, beside the usual rules.

python -m benchmarks.month docs/month.png
"""

import sys
from functools import partial

from matplotlib.figure import Figure

from sim_backend.builtin import LOOKOUT, TRIP
from sim_backend.plots import Timeline
from sim_backend.replay import simulate
from sim_backend.results import Progress, Result, SlotRecord
from sim_backend.scenario import Draw, Scenario
from sim_backend.workers import side_by_side

POLICIES = ("opec", "fallback", "immediate")
MONTHS = (
    (TRIP, "trip: 18 GB on a 1 GB plan"),
    (LOOKOUT, "lookout: 4.3 GB on a paced 1 GB plan"),
)


def recorded(
    scenario: Scenario, draw: Draw, policy: str, progress: Progress
) -> tuple[Result, list[SlotRecord]]:
    records: list[SlotRecord] = []
    return simulate(scenario, draw, policy, None, progress, records), records


def main(path: str) -> None:
    figure = Figure(figsize=(11, 4.6), layout="constrained")
    columns = figure.subplots(2, len(MONTHS), sharex=True).T
    for (scenario, title), (above, below) in zip(MONTHS, columns, strict=True):
        draw = scenario.draw(0)
        runs = side_by_side(
            [partial(recorded, scenario, draw, p) for p in POLICIES], lambda _: None
        )
        timeline = Timeline(scenario, draw, runs)
        timeline.cellular(above)
        timeline.deliveries(below)
        timeline.label_time(below)
        above.set_title(title)
        above.legend(loc="lower right", frameon=False)
        for result, _ in runs:
            print(scenario.name, result.policy, *result.streams, sep="\n  ")
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    main(sys.argv[1])
