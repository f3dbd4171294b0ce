"""An upload, and the only moves that it can make."""

import json
import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, StrEnum, auto
from functools import lru_cache
from typing import Any, NamedTuple, Self


class State(StrEnum):
    QUEUED = "queued"
    SENDING = "sending"
    DEFERRED = "deferred"  # failed, and has a time for the next try
    MISSING = "missing"  # its watched file is away, as on a removed card
    BLOCKED = "blocked"
    DONE = "done"
    CANCELLED = "cancelled"

    @property
    def shown(self) -> str:
        """To users, every kind of waiting is "queued", with a reason."""
        return State.QUEUED.value if self in (State.DEFERRED, State.MISSING) else self.value

    @property
    def finished(self) -> bool:
        return self in (State.DONE, State.CANCELLED)


class Move(Enum):
    START = auto()
    INTERRUPT = auto()
    DEFER = auto()
    LOSE = auto()
    FIND = auto()
    BLOCK = auto()
    CONFIRM = auto()
    CANCEL = auto()
    RETRY = auto()


ACTIVE = (State.QUEUED, State.SENDING)
UNFINISHED = tuple(state for state in State if not state.finished)

# Each move: the states that it may start from, and the one that it leads to.
MOVES: dict[Move, tuple[tuple[State, ...], State]] = {
    Move.START: ((State.QUEUED,), State.SENDING),
    Move.INTERRUPT: ((State.SENDING,), State.QUEUED),
    Move.DEFER: (ACTIVE, State.DEFERRED),
    Move.LOSE: (ACTIVE, State.MISSING),
    Move.FIND: ((State.MISSING,), State.QUEUED),
    Move.BLOCK: (ACTIVE, State.BLOCKED),
    # A cancel can cross with the confirmation, and then the file did arrive.
    Move.CONFIRM: ((*UNFINISHED, State.CANCELLED), State.DONE),
    Move.CANCEL: (UNFINISHED, State.CANCELLED),
    Move.RETRY: ((State.DEFERRED, State.MISSING, State.BLOCKED, State.CANCELLED), State.QUEUED),
}


class Terms(NamedTuple):
    """What the user asked for."""

    destination: str
    deadline_s: float
    priority: int = 0
    wifi_only: bool = False
    newest_first: bool = False
    cellular_max_bytes: float = math.inf  # a larger file waits for WiFi
    backfill: bool = False  # it was there before its watch, and waits for WiFi


class Form(StrEnum):
    """What an upload is of the file that it comes from."""

    FILE = "file"
    INTERIM = "interim"  # a version of a file that had not come to rest, and so must stay
    PART = "part"  # new bytes of a log
    BUNDLE = "bundle"
    MEMBER = "member"  # it has arrived inside a bundle


class Origin(NamedTuple):
    """Where the bytes lie: in a batch of the spool, or under a watched folder."""

    spooled: bool
    folder: str
    path: str
    fingerprint: str | None = None
    only_copy: bool = False  # moved in or piped in, so the user has no other
    surely_closed: bool = True  # False if a writer that we cannot see may still hold it
    form: Form = Form.FILE
    modified_wall_s: float | None = None
    extends: int | None = None  # an earlier upload, with all of whose bytes this one begins
    may_be_there: bool = False  # it is older than our records


class NewUpload(NamedTuple):
    token: str
    name: str
    size_bytes: int
    terms: Terms
    origin: Origin
    waited_s: float = 0.0  # how much of its deadline has passed already


@dataclass(slots=True)
class Upload:
    id: int
    token: str
    name: str
    state: State
    terms: Terms
    origin: Origin
    resume: dict[str, Any]
    holds_source: bool
    due_s: float
    bucket_s: float
    size_bytes: int
    sent_bytes: int
    failures: int
    refusals: int
    note: str | None  # the last failure or, once done, where the file is
    added_wall_s: float
    changed_s: float
    lane: int
    bucket_window_s: float

    @property
    def unsent_bytes(self) -> int:
        return self.size_bytes - self.sent_bytes

    @property
    def begun(self) -> bool:
        return self.state is State.SENDING or self.sent_bytes > 0

    @property
    def rank(self) -> tuple[int, float, int]:
        """Lower goes first."""
        return -self.terms.priority, self.due_s, self.id

    @classmethod
    def from_row(cls, row: Sequence[Any]) -> Self:
        """From COLUMNS, by position: by name it would take several times as long."""
        upload_id, token, name, state, resume, holds_source = row[:6]
        return cls(
            upload_id,
            token,
            name,
            _STATES[state],
            _terms(row[6:13]),
            _origin(*row[13:23]),
            json.loads(resume) if resume else {},
            bool(holds_source),
            *row[23:],
        )


COLUMNS = """uploads.id, token, name, state, resume, holds_source,
    destination, window_s, priority, wifi_only, newest_first, cellular_max_bytes, backfill,
    spooled, folder, path, fingerprint, only_copy, surely_closed, form, modified_wall_s, extends,
    may_be_there,
    due_s, bucket_s, size_bytes, sent_bytes, failures, refusals, note, added_wall_s, changed_s,
    lane, bucket_window_s"""
_STATES = {state.value: state for state in State}
_FORMS = {form.value: form for form in Form}


@lru_cache(maxsize=32)
def _terms(columns: Sequence[Any]) -> Terms:
    destination, deadline_s, priority, wifi_only, newest, largest_bytes, backfill = columns
    return Terms(
        destination,
        deadline_s,
        priority,
        bool(wifi_only),
        bool(newest),
        largest_bytes,
        bool(backfill),
    )


def _origin(*columns: Any) -> Origin:
    spooled, folder, path, version, only_copy, closed, form, modified_s, extends, old = columns
    return Origin(
        bool(spooled),
        os.fsdecode(folder),
        os.fsdecode(path),
        version,
        bool(only_copy),
        bool(closed),
        _FORMS[form],
        modified_s,
        extends,
        bool(old),
    )


def new_token() -> str:
    return os.urandom(10).hex()
