"""Long work that can be put down and taken up again, so that it holds nothing else up.

Such work is a generator. It yields wherever it can be interrupted, and returns its result.
"""

from collections.abc import Callable, Generator
from typing import TypeAlias, TypeVar

T = TypeVar("T")
Steps: TypeAlias = Generator[None, None, T]


def finish(steps: Steps[T]) -> T:
    """Do all of it now."""
    while True:
        try:
            next(steps)
        except StopIteration as end:
            result: T = end.value
            return result


def advance(steps: Steps[None], is_time_up: Callable[[], bool]) -> bool:
    """Do at least one step, and more while there is time. True if the work is done."""
    return not any(is_time_up() for _ in steps)
