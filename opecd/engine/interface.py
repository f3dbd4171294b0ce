"""All that passes between the engine and whoever runs it."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple, Protocol

from opecd.config.model import Config
from opecd.history.waiting import Why
from opecd.model.device import Observation
from opecd.model.links import Link
from opecd.model.problems import Problem
from opecd.model.reasons import Reason
from opecd.model.status import TransferStatus
from opecd.policy.accounts import Accounts
from opecd.scheduler.slot import Slot
from opecd.store.events import Event
from opecd.store.sources import Source
from opecd.store.uploads import UploadRow
from opecd.uploads.markers import Marker


class EngineState(NamedTuple):
    """What the engine knows at one moment. With no daemon running, only the first two are known."""

    accounts: Accounts
    observation: Observation
    slot: Slot | None = None
    decided_wall_s: float = 0.0  # when the decision last changed
    is_stale: bool = False  # something has happened since, and a new slot is about to begin
    store_trouble: str | None = None
    problems: Sequence[Problem] = ()
    link_faults: Mapping[str, Reason | None] = {}
    refusing: frozenset[str] = frozenset()  # destinations that keep turning uploads away
    transfers: Sequence[TransferStatus] = ()
    unsaved_bytes: int = 0  # sent by those transfers, and not yet recorded in the queue
    unsettled_bytes: Mapping[str, float] = {}  # the same for the accounts, by data plan
    metered_bytes: float = 0.0  # since the start


class EngineControl(Protocol):
    """The first four methods are safe on any thread. The rest belong on the engine's own."""

    def wake(self, first: Callable[[], None] = ...) -> None: ...

    def ask(self, question: Callable[[], None]) -> None: ...

    def stop(self) -> None: ...

    def has_free_link(self) -> bool: ...

    def run(self) -> None: ...

    def state(self) -> EngineState: ...

    def explain(self, upload: UploadRow) -> Why: ...

    def reconfigure(self, config: Config) -> None: ...

    def forgive(self) -> None: ...

    def withdraw(self, upload: UploadRow, note: str) -> None: ...

    def pay_outside_slot(self, link: Link, size_bytes: int) -> bool: ...

    def note(self, message: str, level: int = ..., **details: str) -> None: ...

    def note_problems(self, problems: Iterable[Problem]) -> None: ...


class Supervisor:
    """Whoever runs the engine. The engine calls these on its own thread."""

    next_wake_in_s: float | None = None  # for a device that sleeps when this run ends

    def before_wait(self, slot: Slot | None) -> float:
        """Returns the longest that the engine may wait before it calls this again."""
        return math.inf

    def hear_events(self, events: Sequence[Event]) -> None:
        """These have just been committed to the log."""

    def hear_of_files(self, sources: list[Source]) -> None:
        """These watched files were found missing, or may now be deleted."""

    def unsettled_before(self, marker: Marker) -> str | None:
        """A path that the marker must wait for, and that is not in the queue yet."""
        return None
