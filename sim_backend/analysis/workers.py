"""Runs independent simulations in parallel, one process for each core."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from typing import TypeVar

from opecd.errors import OpecdError
from sim_backend.runs.results import OnProgress

T = TypeVar("T")


def side_by_side(runs: Sequence[Callable[[OnProgress], T]], progress: OnProgress) -> list[T]:
    """Return the results in order. Runs, results and errors must be picklable."""
    workers = min(len(os.sched_getaffinity(0)), len(runs))
    if workers < 2:
        return [run(progress) for run in runs]
    reports, reporter = multiprocessing.Pipe(duplex=False)
    try:
        with ProcessPoolExecutor(workers, initializer=_end_with_the_parent) as pool:
            answers = [pool.submit(run, reporter.send) for run in runs]
            while not all(answer.done() for answer in answers) or reports.poll():
                if reports.poll(0.05):
                    progress(reports.recv())
            return [answer.result() for answer in answers]
    except BrokenExecutor:
        raise OpecdError("a simulation's process died; it may have run out of memory") from None


def _end_with_the_parent() -> None:
    """Make a worker exit quietly at Ctrl-C, and exit when its parent is killed."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)

    def follow(parent: multiprocessing.process.BaseProcess) -> None:
        parent.join()
        os._exit(1)

    threading.Thread(target=follow, args=[multiprocessing.parent_process()], daemon=True).start()
