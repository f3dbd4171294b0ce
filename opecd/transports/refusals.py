"""A refusal that may concern only a file's name, and trying safer names after one."""

from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

from opecd.model.failures import PermanentFailure, TemporaryFailure, TransferError

T = TypeVar("T")


class NameRefused(TransferError):
    """A failure that the file's name may have caused.

    Servers do not say so, and therefore each instance is also a permanent or a temporary failure.
    """


class _RefusedForGood(NameRefused, PermanentFailure):
    pass


class _RefusedForNow(NameRefused, TemporaryFailure):
    pass


def maybe_the_name(failure: TransferError) -> TransferError:
    """Mark a failure as NameRefused, unless it has a known cause such as a full account."""
    if type(failure) is PermanentFailure:
        return _RefusedForGood(str(failure))
    if type(failure) is TemporaryFailure and not failure.retry_after_s:
        return _RefusedForNow(str(failure))
    return failure


class Offers:
    """The spellings of a name, in the order in which to offer them."""

    def __init__(self, names: Sequence[str]) -> None:
        self.refusals: list[NameRefused] = []  # for the caller to add to
        self._names = names

    def __iter__(self) -> Iterator[str]:
        for name in self._names:
            yield name
            # One stray server error must not cost a file its name.
            if name != self._names[-1] and isinstance(self.refusals[-1], TemporaryFailure):
                yield name


def with_first_accepted(names: Sequence[str], use: Callable[[str], T]) -> T:
    """Call `use` with each name until one is accepted. If none is, raise the first refusal."""
    offers = Offers(names)
    for name in offers:
        try:
            return use(name)
        except NameRefused as refusal:
            offers.refusals.append(refusal)
    raise offers.refusals[0]
