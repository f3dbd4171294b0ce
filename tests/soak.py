"""`make soak`: a thousand seeded lives of the whole system, a hundred among files that change, and a year."""

import argparse
import logging
import sys
import traceback
from multiprocessing import Pool

from tests.support.chaos import live_one_life
from tests.support.system import DAY, HOUR
from tests.support.writers import live_among_writers

YEAR_SEED = -1


def attempt(job):
    """How many files arrived, and the failure if there was one."""
    seed, with_writers = job
    try:
        if with_writers:
            life = live_among_writers(seed)
        else:
            life = live_one_life(seed, *((365 * DAY, 4 * HOUR) if seed == YEAR_SEED else ()))
    except Exception:
        return 0, traceback.format_exc()
    return len(life.network.files if with_writers else life.arrived), None


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=1000)
    parser.add_argument("--seed", type=int, help=f"replay one; {YEAR_SEED} is the year")
    parser.add_argument("--writers", action="store_true", help="replay among files that change")
    options = parser.parse_args()
    logging.disable(logging.CRITICAL)
    seeds = [(options.seed, options.writers)]
    if options.seed is None:
        seeds = [(seed, False) for seed in (YEAR_SEED, *range(options.seeds))]
        seeds += [(seed, True) for seed in range(options.seeds // 10)]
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
