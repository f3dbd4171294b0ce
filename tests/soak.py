"""`make soak`: seeded lives of the whole system, among added and among watched files, and a year."""

import argparse
import logging
import sys
import traceback
from multiprocessing import Pool

from tests.support.chaos import Broken, live_one_life
from tests.support.owners import live_among_owners
from tests.support.system import DAY, HOUR
from tests.support.writers import live_among_writers

YEAR_SEED = -1


def among_adds(seed):
    return live_one_life(seed, *((365 * DAY, 4 * HOUR) if seed == YEAR_SEED else ())).arrived


LIVES = {
    "adds": among_adds,
    "writers": lambda seed: live_among_writers(seed).network.files,
    "owners": lambda seed: live_among_owners(seed).network.files,
}


def attempt(job):
    """How many files arrived, and the failure if there was one."""
    seed, kind = job
    try:
        return len(LIVES[kind](seed)), None
    except (Exception, Broken):
        return 0, traceback.format_exc()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=1000)
    parser.add_argument("--seed", type=int, help=f"replay one; {YEAR_SEED} is the year")
    parser.add_argument("--among", choices=LIVES, help="only this kind of life")
    options = parser.parse_args()
    logging.disable(logging.CRITICAL)
    seeds = [(options.seed, options.among or "adds")]
    if options.seed is None:
        seeds = [(seed, "adds") for seed in (YEAR_SEED, *range(options.seeds))]
        seeds += [(seed, "writers") for seed in range(options.seeds // 10)]
        seeds += [(seed, "owners") for seed in range(options.seeds)]
        seeds = [job for job in seeds if options.among in (None, job[1])]
    files = failed = 0
    with Pool() as pool:
        for done, (arrived, failure) in enumerate(pool.imap_unordered(attempt, seeds), 1):
            files, failed = files + arrived, failed + bool(failure)
            if failure or done % 100 == 0:
                print(failure or f"{done} of {len(seeds)} lives, {files} files", flush=True)
    print(f"{len(seeds) - failed} passed, {failed} failed")
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
