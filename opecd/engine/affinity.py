"""Threads share one core while they work on batches of small files.

Python offers its interpreter lock to other threads at every system call. Only one of them can run
at a time anyway, and passing the lock between cores so often adds almost half to the CPU time.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress


@contextmanager
def on_one_core(wanted: bool) -> Iterator[None]:
    """For the calling thread. A thread or a program that it starts meanwhile stays on that core."""
    if not wanted:
        yield
        return
    allowed = os.sched_getaffinity(0)
    _run_on({max(allowed)})
    try:
        yield
    finally:
        _run_on(allowed)


def _run_on(cores: set[int]) -> None:
    with suppress(OSError):  # a sandbox may forbid it, which only costs time
        os.sched_setaffinity(0, cores)
