"""What a device reports and does. The real one and the simulated one both fit these."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from opecd.model.energy import Battery
from opecd.model.links import Link
from opecd.model.problems import Problem


class Observation(NamedTuple):
    links: tuple[Link, ...]
    battery: Battery | None
    problems: Sequence[Problem] = ()
    capacity_j: float | None = None  # of the battery, if its gauge says
    forgets_at_boot: bool = False  # the state folder is in memory


class Device(Protocol):
    def observe(self) -> Observation:
        """The state now. It must return promptly: the engine calls it every slot."""


class Radios(Protocol):
    """Switching links on demand. Nothing here waits: later observations show the outcome."""

    def switch_on(self, link: Link) -> None: ...

    def switch_off(self, link: Link) -> None: ...

    def has_switched_off(self, link: Link) -> bool | None:
        """Whether this process has seen it go off. None while a switch is under way."""

    def finish_switching(self) -> None:
        """Wait for switching that is under way. No link is switched on afterwards."""

    def note_sending(self, link: Link | None) -> None:
        """Sending has begun on this link, or has ended."""


class NoRadios:
    """For a device whose links are never switched or measured."""

    def switch_on(self, link: Link) -> None:
        pass

    def switch_off(self, link: Link) -> None:
        pass

    def has_switched_off(self, link: Link) -> bool | None:
        return True

    def finish_switching(self) -> None:
        pass

    def note_sending(self, link: Link | None) -> None:
        pass
