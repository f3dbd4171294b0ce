"""Generated devices whose coverage comes and goes: how punctual each policy is, and at what price."""

import argparse
import json
import random
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

# The policy's constants were chosen on the first half, and on seeds from 100.
HALVES = {"chosen-on": range(20), "held-out": range(20, 40)}
POLICIES = "opec,immediate,fallback"


class Totals(NamedTuple):
    files: int = 0
    late_files: int = 0
    cellular_bytes: float = 0
    energy_j: float = 0


def has_modem_on_demand(seed: int) -> bool:
    return seed % 5 in (1, 3)


def device(seed: int) -> str:
    """A scenario file: two weeks of alerts, pictures and clips."""
    pick = random.Random(seed).choice
    away_m = pick([2, 5, 10, 25, 45, 90])
    text = f"""
        duration = "14d"
        slot = "30s"
        protocol = "{pick(["tus", "s3", "sftp", "webdav"])}"
        cellular = {{ cap = "100GB" }}

        [[stream]]
        name = "alerts"
        workload = "{pick([2, 20, 100])}kB/{pick([53, 97, 181])}m"
        deadline = "{pick(["10m", "30m", "1h"])}"
        priority = 9

        [[stream]]
        name = "pictures"
        workload = "{pick([300, 1000, 3000])}kB/{pick([41, 67, 113])}m"
        deadline = "{pick(["2h", "4h", "6h"])}"
        priority = 3

        [[stream]]
        name = "clips"
        workload = "{pick([10, 20, 40])}MB/{pick([127, 191, 251])}m"
        deadline = "{pick(["12h", "24h"])}"

        [[link]]
        kind = "cellular"
        rate = "{pick([1, 3, 10])}Mbit/s"
        spread = {pick([0.3, 0.7])}
        stretch = "10m"
        on = "{away_m * pick([2, 4, 10, 30])}m"
        off = "{away_m}m"
        periods = "{pick(["exponential", "exponential", "heavy-tailed", "fixed"])}"
        """
    if has_modem_on_demand(seed):
        text += f"""on_demand = true
        connect_time = "{pick([15, 30])}s"
        """
    if wifi := pick(
        [None, ("10h", "14h", "fixed"), ("2h", "6h", "exponential"), ("20m", "8h", "heavy-tailed")]
    ):
        text += f"""
        [[link]]
        kind = "wifi"
        rate = "20Mbit/s"
        on = "{wifi[0]}"
        off = "{wifi[1]}"
        periods = "{wifi[2]}"
        """
    return text


def run(seed: int, policies: str, checkout: Path) -> dict[str, Totals]:
    with tempfile.NamedTemporaryFile("w", suffix=".toml") as file:
        file.write(device(seed))
        file.flush()
        options = ("--policy", policies, "--seed", str(seed), "--json")
        command = [sys.executable, "-m", "opecd", "simulate", file.name, *options]
        results = json.loads(subprocess.check_output(command, cwd=checkout))
    return {
        result["policy"]: Totals(
            sum(stream["files"] for stream in result["streams"]),
            *(result[field] for field in Totals._fields[1:]),
        )
        for result in results
    }


def rows(seeds: Sequence[int], runs: Sequence[dict[str, Totals]]) -> Iterator[str]:
    yield "| Devices | Policy | Files | Late | Cellular, MB | Energy, kJ |\n|---|---|---|---|---|---|"
    on_demand = [one for seed, one in zip(seeds, runs, strict=True) if has_modem_on_demand(seed)]
    for name, chosen in ((f"All {len(runs)}", runs), (f"{len(on_demand)} on demand", on_demand)):
        for policy in runs[0]:
            files, late, size, energy = map(sum, zip(*(one[policy] for one in chosen), strict=True))
            yield f"| {name} | {policy} | {files:,} | {late:,} | {size / 1e6:,.0f} | {energy / 1e3:.1f} |"


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.devices", description=__doc__)
    parser.add_argument("--half", choices=HALVES, default="held-out")
    parser.add_argument("--policy", default=POLICIES)
    parser.add_argument("--checkout", type=Path, default=Path(), help="run another version")
    parser.add_argument("--each", action="store_true", help="also print each device's totals")
    options = parser.parse_args()
    seeds = HALVES[options.half]
    with ThreadPoolExecutor(2) as pool:
        runs = list(pool.map(lambda seed: run(seed, options.policy, options.checkout), seeds))
    for seed, totals in zip(seeds, runs, strict=True) if options.each else ():
        print(seed, json.dumps(totals))
    print(*rows(seeds, runs), sep="\n")


if __name__ == "__main__":
    main()
