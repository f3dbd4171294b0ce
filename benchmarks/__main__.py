"""Prints a Markdown table. All but `simulator` and `--traces` need root, for the lab."""

import argparse
import compileall
from itertools import chain
from pathlib import Path

from benchmarks import (
    endurance,
    overhead,
    policy,
    programs,
    protocols,
    round_trips,
    scaling,
    small_files,
    start_up,
    transfers,
)

# What each protocol costs, and what must not grow with the backlog.
COSTS = {
    "sftp": protocols.sftp,
    "webdav": protocols.webdav,
    "s3": protocols.s3,
    "add": scaling.one_add,
    "deleting": small_files.on_the_card_with_deleting,
}
BENCHMARKS = {
    **COSTS,
    "changes": scaling.one_change,
    "large": transfers.one_large_file,
    "small": small_files.unshaped,
    "far": small_files.far_away,
    "wire": small_files.on_the_wire,
    "card": small_files.on_the_card,
    "shaped": transfers.a_shaped_link,
    "flapping": transfers.wifi_that_comes_and_goes,
    "contact": transfers.a_short_contact,
    "program": programs.through_the_proxy,
    "idle": overhead.idling,
    "commands": overhead.quick_commands,
    "wake": overhead.a_wake,
    "trips": round_trips.one_small_file,
    "start": start_up.on_this_machine,
    "decision": overhead.a_decision,
    "queues": overhead.long_queues,
    "simulator": policy.simulator_speed,
}
# These take minutes and an emulator, so they run only when they are named.
ON_REQUEST = {"start-arm": start_up.on_emulated_arm}

parser = argparse.ArgumentParser("make bench ARGS=", description=__doc__)
parser.add_argument(
    "names",
    nargs="*",
    metavar="NAME",
    help=f"{', '.join(BENCHMARKS | ON_REQUEST)}; or costs, for the first {len(COSTS)}",
)
parser.add_argument("--rounds", type=int, default=5, help="runs to take each median from")
parser.add_argument("--hour", action="store_true", help="also follow the memory for an hour")
parser.add_argument("--traces", type=Path, help="compare policies on this folder of traces instead")
options = parser.parse_args()
names = [each for name in options.names for each in (COSTS if name == "costs" else [name])]
if unknown := set(names) - set(BENCHMARKS | ON_REQUEST):
    parser.error(f"no benchmark is named {', '.join(unknown)}")

# As an installed copy is, or with PYTHONDONTWRITEBYTECODE every start would compile it again.
compileall.compile_dir(Path(__file__).parents[1] / "opecd", quiet=1)
chosen = [(BENCHMARKS | ON_REQUEST)[name](options.rounds) for name in names or BENCHMARKS]
if options.hour or set(COSTS) <= set(names or BENCHMARKS):
    chosen.append(endurance.an_hour() if options.hour else endurance.left_out())
print("| Work | Measured | Target | Met |\n|---|---|---|---|")
for figure in policy.on_traces(options.traces) if options.traces else chain.from_iterable(chosen):
    print(figure.row(), flush=True)
