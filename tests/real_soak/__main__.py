"""`make soak-real`: the real daemon on a card that fills, among real writers and faults."""

import argparse
import shutil
import sys
import tempfile
import traceback
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import pytest

from tests.real_soak.run import soak
from tests.support.basics import REPOSITORY


def passes(seed, options):
    """Do one run and print its result. The folder of a failed run is kept."""
    folder = Path(tempfile.mkdtemp(prefix=f"opecd-soak-{seed}-"))
    try:
        findings, summary = soak(folder, seed, options.seconds, options.source)
    except (Exception, pytest.skip.Exception):
        findings, summary = [traceback.format_exc()], "the soak itself could not go on"
    lines = [f"Seed {seed} {'FAILED' if findings else 'passed'}: {summary}"]
    if findings:
        lines += [*findings, f"daemon.log, journal.log, the card and the servers are in {folder}"]
    else:
        shutil.rmtree(folder)
    print("\n  ".join(lines), flush=True)
    return not findings


def failures_among(seeds, options):
    return [seed for seed in seeds if not passes(seed, options)]


def positive(text):
    if (number := int(text)) < 1:
        raise argparse.ArgumentTypeError("must be at least 1")
    return number


def checkout(text):
    folder = Path(text).resolve()
    if not (folder / "opecd/__main__.py").is_file():
        raise argparse.ArgumentTypeError(f"{folder} is not a checkout of opecd")
    return folder


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.real_soak", description=__doc__)
    parser.add_argument("--seed", type=int, default=0, help="of the first run; the rest count up")
    parser.add_argument("--runs", type=positive, default=1)
    parser.add_argument("--jobs", type=positive, default=1, help="runs side by side")
    parser.add_argument("--seconds", type=positive, default=300, help="of writing, in each run")
    parser.add_argument(
        "--source", type=checkout, default=REPOSITORY, help="the checkout whose daemon runs"
    )
    options = parser.parse_args()
    seeds = range(options.seed, options.seed + options.runs)
    shares = [seeds[job :: options.jobs] for job in range(options.jobs)]
    with ProcessPoolExecutor(options.jobs) as pool:
        results = pool.map(partial(failures_among, options=options), shares)
        failed = sorted(seed for share in results for seed in share)
    print(f"{len(seeds) - len(failed)} passed, {len(failed)} failed", *failed, sep="\n  --seed ")
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
