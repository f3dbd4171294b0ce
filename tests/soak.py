"""`make soak`: a thousand seeded lives of the whole system, and one simulated year."""

import argparse
import logging
import sys
import traceback
from multiprocessing import Pool

from tests.support.chaos import live_one_life
from tests.support.system import DAY, HOUR

YEAR_SEED = -1


def attempt(seed):
    """How many files arrived, and the failure if there was one."""
    try:
        life = (
            live_one_life(seed, 365 * DAY, 4 * HOUR) if seed == YEAR_SEED else live_one_life(seed)
        )
    except Exception:
        return 0, traceback.format_exc()
    return len(life.arrived), None


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=1000)
    parser.add_argument("--seed", type=int, help=f"replay one; {YEAR_SEED} is the year")
    options = parser.parse_args()
    logging.disable(logging.CRITICAL)
    seeds = [YEAR_SEED, *range(options.seeds)] if options.seed is None else [options.seed]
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
