"""What a failure means: who is to blame, what becomes of the upload, and when it is tried again.

An upload is blamed for good only when a probe has shown that its path takes other files.
"""

from enum import Enum, auto
from typing import NamedTuple

from opecd.model.failures import (
    AccessRefused,
    CapReached,
    Interrupted,
    PathFailure,
    PermanentFailure,
    SourceChanged,
    SourceMissing,
    SourceUnreadable,
    TemporaryFailure,
    TransferError,
)
from opecd.model.reasons import Reason
from opecd.scheduler.retry import delays


class History(NamedTuple):
    """What is known about the upload, and about the attempt that has just failed."""

    failures: int = 0  # in a row, before this one
    refusals: int = 0
    advanced: bool = False  # the destination keeps more than it did, though not all
    wasted_bytes: float = 0
    in_chunks: bool = False  # a cut loses the chunk that was under way
    in_probe: bool = False  # it failed before any of the file was sent
    passed_probe: bool = False
    metered: bool = False
    link_lost: bool = False
    flaky: bool = False  # the destination worked moments ago
    watched: bool = False  # the file is read where it lies
    tidying: bool = False  # it only tried to remove what a cancelled upload left
    reading_back: bool = False  # it only tried to read a finished upload back

    @property
    def is_upkeep(self) -> bool:
        return self.tidying or self.reading_back


class Fate(Enum):
    PUT_BACK = auto()  # it may take another path at once
    DEFER = auto()
    BLOCK = auto()
    MISS = auto()  # the watcher finds it again, or queues what the file holds now
    GIVE_UP = auto()  # only for upkeep


class Blame(Enum):
    """Who backs off besides the upload."""

    NOBODY = auto()
    PATH = auto()  # this destination over this network, so other links keep their chance
    DESTINATION = auto()


class Verdict(NamedTuple):
    fate: Fate
    blame: Blame
    failures: int
    refusals: int
    wait_s: float = 0.0  # before any jitter
    reason: Reason | None = None  # for a wait that has a name of its own


def judge(failure: TransferError, past: History) -> Verdict:
    if past.advanced:
        past = past._replace(failures=0, refusals=0)
    fate, refusals, reason = (_fate_of_upkeep if past.is_upkeep else _fate)(failure, past)
    # Only a second stop at the cap shows that the server keeps no such parts.
    counts = fate is Fate.DEFER or (isinstance(failure, CapReached) and not past.in_chunks)
    failures = past.failures + counts
    wait_s = delays.BLOCKED_TRY_EVERY_S if fate is Fate.BLOCK else 0.0
    if fate is Fate.DEFER and past.is_upkeep:
        wait_s = delays.AFTER_FAILED_TIDYING.after(refusals)
    elif fate is Fate.DEFER:
        wait_s = delays.delays_for(failure, past.flaky).after(failures)
        if not isinstance(failure, PermanentFailure):  # those get few attempts anyway
            wait_s = max(wait_s, delays.wait_for_waste_s(past.wasted_bytes, failures))
    return Verdict(fate, _blame(failure, past), failures, refusals, wait_s, reason)


def _fate(failure: TransferError, past: History) -> tuple[Fate, int, Reason | None]:
    refusals = past.refusals
    costly = (
        past.in_chunks and not past.advanced and past.wasted_bytes >= delays.WASTED_BYTES_A_SECOND
    )
    match failure:
        case SourceMissing() | SourceChanged() if past.watched:
            changed = isinstance(failure, SourceChanged)
            return Fate.MISS, refusals, Reason.FILE_CHANGED if changed else Reason.FILE_MISSING
        case SourceChanged():
            return Fate.BLOCK, delays.REFUSALS_MAX, None
        case SourceUnreadable():
            return Fate.DEFER, refusals, Reason.FILE_UNREADABLE
        case _ if past.in_probe:
            return Fate.PUT_BACK, refusals, None
        case CapReached() if not (past.in_chunks or past.failures):
            return Fate.PUT_BACK, refusals, None
        case Interrupted() | PathFailure():
            if costly and (past.link_lost or isinstance(failure, PathFailure)):
                return Fate.DEFER, refusals, Reason.OUTLASTS_LINK
            return Fate.DEFER if costly and past.metered else Fate.PUT_BACK, refusals, None
        case PermanentFailure() if past.passed_probe:
            return (
                Fate.BLOCK if refusals + 1 >= delays.REFUSALS_MAX else Fate.DEFER,
                min(refusals + 1, delays.REFUSALS_MAX),
                None,
            )
        case AccessRefused():
            return Fate.PUT_BACK, refusals, None
        case PermanentFailure():
            return Fate.DEFER, min(refusals + 1, delays.REFUSALS_MAX - 1), None
    return Fate.DEFER, refusals, None


def _fate_of_upkeep(failure: TransferError, past: History) -> tuple[Fate, int, Reason | None]:
    """For cleaning up a cancelled upload, or reading one back. The attempts are counted in `refusals`."""
    if isinstance(failure, Interrupted | PathFailure):
        return Fate.PUT_BACK, past.refusals, None
    if past.reading_back:  # a server that fails is no reason to trust its copy
        is_gone = isinstance(failure, SourceMissing | SourceChanged)
        return Fate.GIVE_UP if is_gone else Fate.DEFER, past.refusals + 1, None
    most = (
        delays.REFUSALS_MAX if isinstance(failure, PermanentFailure) else delays.TIDYING_TRIES_MAX
    )
    return Fate.GIVE_UP if past.refusals + 1 >= most else Fate.DEFER, past.refusals + 1, None


def _blame(failure: TransferError, past: History) -> Blame:
    match failure:
        case PathFailure():
            return Blame.PATH
        case TemporaryFailure() if past.is_upkeep and not failure.retry_after_s:
            return Blame.NOBODY  # a locked leftover must not hold up files that matter
        case PermanentFailure() if past.passed_probe:
            return Blame.NOBODY  # it is this file that is refused
        case PermanentFailure() if past.in_probe or isinstance(failure, AccessRefused):
            return Blame.PATH  # a filter on this network may be what refuses us
        case TemporaryFailure() | PermanentFailure():
            return Blame.DESTINATION
    return Blame.NOBODY
