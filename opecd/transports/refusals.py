"""A refusal that may concern only a file's name, and trying safer names after one."""

from collections.abc import Callable, Iterable
from typing import TypeVar

from opecd.transports.failures import PermanentFailure, TemporaryFailure, TransferError

T = TypeVar("T")


class NameRefused(TransferError):
    """Servers do not say that it was the name, so each is also the failure that it seemed."""


class _RefusedForGood(NameRefused, PermanentFailure):
    pass


class _RefusedForNow(NameRefused, TemporaryFailure):
    pass


def maybe_the_name(failure: TransferError) -> TransferError:
    """Failures with a known cause, such as a full account, stay as they are."""
    if type(failure) is PermanentFailure:
        return _RefusedForGood(str(failure))
    if type(failure) is TemporaryFailure and not failure.retry_after_s:
        return _RefusedForNow(str(failure))
    return failure


def with_first_accepted(names: Iterable[str], use: Callable[[str], T]) -> T:
    """If all are refused, the first refusal is the one to show."""
    refusals = []
    for name in names:
        try:
            return use(name)
        except NameRefused as refusal:
            refusals.append(refusal)
    raise refusals[0]
