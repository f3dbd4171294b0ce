"""Independent runs, side by side on the cores that there are."""

import multiprocessing
import os
import signal
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from typing import Any, TypeVar, cast

from opecd.errors import InputError, OpecdError
from sim_backend.results import Progress

T = TypeVar("T")


def side_by_side(runs: Sequence[Callable[[Progress], T]], progress: Progress) -> list[T]:
    """Each one's answer, in their order. A refusal in any is raised here."""
    cores = len(os.sched_getaffinity(0))
    if min(cores, len(runs)) < 2:
        return [run(progress) for run in runs]
    # Forked, so that the draw is shared and not copied.
    forking = multiprocessing.get_context("fork")
    waiting = deque(enumerate(runs))
    running: dict[Connection, tuple[int, BaseProcess]] = {}
    answers: dict[int, T] = {}
    try:
        while waiting or running:
            while waiting and len(running) < cores:
                (position, run), (ours, theirs) = waiting.popleft(), forking.Pipe(duplex=False)
                process = forking.Process(target=_work, args=(run, theirs, [ours, *running]))
                process.start()
                theirs.close()
                running[ours] = (position, process)
            for pipe in cast(list[Connection], wait(list(running))):
                finished, value = _receive(pipe)
                if finished:
                    position, worker = running.pop(pipe)
                    answers[position] = value
                    worker.join()
                    pipe.close()
                else:
                    progress(value)
    finally:
        for pipe, (_, worker) in running.items():
            worker.kill()
            worker.join()
            pipe.close()
    return [answers[position] for position in range(len(runs))]


def _receive(pipe: Connection) -> tuple[bool, Any]:
    try:
        finished, value = pipe.recv()
    except EOFError:
        raise OpecdError("a simulation's process died; it may have run out of memory") from None
    if isinstance(value, OpecdError):
        raise value
    return finished, value


def _work(run: Callable[[Progress], object], pipe: Connection, inherited: list[Connection]) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent hears Ctrl-C, and ends its workers
    for other in inherited:
        other.close()  # or a killed parent would not break the pipe
    with suppress(BrokenPipeError):
        try:
            answer = run(lambda slots: pipe.send((False, slots)))
        except OpecdError as error:
            # Not every kind of error can be rebuilt from its message.
            answer = (InputError if isinstance(error, InputError) else OpecdError)(*error.args)
        pipe.send((True, answer))
