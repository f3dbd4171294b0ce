"""Optional requests: probes, guards and checks that an upload can do without.

If one fails in any way that is the server's doing, its feature counts as absent for a while.
"""

import math
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import TypeVar

from opecd.config.model import Destination
from opecd.model.failures import (
    AccessRefused,
    AccountFull,
    PathFailure,
    PermanentFailure,
    TemporaryFailure,
    TransferError,
    Unreachable,
)
from opecd.model.jobs import Notes

T = TypeVar("T")

ABSENT_FOR_S = 86400.0
# Check the name again if a body is this large or takes this long to send, because another device
# could take the name meanwhile.
LOOK_AGAIN_BYTES = 1024 * 1024
LOOK_AGAIN_S = 1.0
LOOK_WAIT_S = 4.0
LAST_LOOK = "last_look"
PAIR = "pair"  # a HEAD that is pipelined behind another request


def attempt(request: Callable[[], T]) -> T | None:
    """Make an optional request, and return None if the server fails it.

    A refused login is still raised, because the next request would be refused too.
    """
    try:
        return request()
    except AccessRefused:
        raise
    except (TemporaryFailure, PermanentFailure):
        return None


def may_be_due_to_guard(failure: TransferError) -> bool:
    """Whether a write may have failed only because it had an If-None-Match header."""
    has_known_cause = isinstance(failure, AccessRefused | AccountFull)
    return isinstance(failure, TemporaryFailure | PermanentFailure) and not has_known_cause


def is_absent(notes: Notes, feature: str) -> bool:
    return bool(0 <= time.time() - notes.get(f"{feature}_failed_wall_s", -math.inf) < ABSENT_FOR_S)


def note_absent(notes: Notes, feature: str) -> None:
    notes[f"{feature}_failed_wall_s"] = time.time()


@contextmanager
def pipelining(notes: Notes) -> Iterator[None]:
    """If the server fails in here, it gets one request at a time for a while."""
    try:
        yield
    except (TemporaryFailure, PathFailure) as failure:
        if not isinstance(failure, Unreachable):
            note_absent(notes, PAIR)
        raise


def impatient(destination: Destination) -> Destination:
    """The destination with a short timeout, for a last look.

    Some servers block that request until the unfinished upload ends.
    """
    return replace(destination, timeout_s=min(destination.timeout_s, LOOK_WAIT_S))


def with_last_look(
    blocks: Iterable[bytes], size_bytes: int, look: Callable[[], None]
) -> Iterator[bytes]:
    """Hold back a long body's last byte until `look` has checked that the name is still free.

    This "last look" is for servers that ignore If-None-Match.
    """
    began_s, left_bytes = time.monotonic(), size_bytes
    for block in blocks:
        left_bytes -= len(block)
        if left_bytes or (
            size_bytes <= LOOK_AGAIN_BYTES and time.monotonic() < began_s + LOOK_AGAIN_S
        ):
            yield block
        else:
            yield block[:-1]
            look()
            yield block[-1:]
