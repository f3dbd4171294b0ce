"""The states of a source and of its uploads, and the only moves between them.

A source is one version of a local file. It has one upload for each destination. Only
`uploads/lifecycle.py` makes these moves, and docs/internals/architecture.md draws them.
"""

from collections.abc import Iterable
from enum import Enum, StrEnum, auto


class SourceState(StrEnum):
    QUEUED = "queued"
    PACKED = "packed"  # inside a bundle, which goes in its place
    AWAY = "away"  # not where it was found, as when its card is out
    ORPHANED = "orphaned"  # erased, but it can finish from the open file or from our copy
    OUTDATED = "outdated"  # the same, but replaced by a newer version
    CANCELLED = "cancelled"  # by the user, who may still retry it
    SENT = "sent"  # every destination has confirmed it
    UNPROVEN = "unproven"  # the same, but it is the only copy, and an upload is yet to be read back
    RETAINED = "retained"  # sent, and waiting to be deleted
    RETAINED_AWAY = "retained-away"
    KEPT = "kept"  # it stays where it is, and is not queued again
    SKIPPED = "skipped"  # it was there before its watch
    DELETED = "deleted"
    DROPPED = "dropped"  # no longer needed, which is no loss
    LOST = "lost"


class SourceMove(Enum):
    MISS = auto()  # the file is not there, or holds other content
    FIND = auto()
    ERASE = auto()
    SUPERSEDE = auto()
    CANCEL = auto()
    RETRY = auto()
    CONFIRM = auto()
    DOUBT = auto()
    REOPEN = auto()  # a destination's copy has turned out to be wrong
    RETAIN = auto()
    KEEP = auto()
    SKIP = auto()
    DELETE = auto()
    DROP = auto()


_S, _M = SourceState, SourceMove
SOURCE_MOVES: dict[SourceState, dict[SourceMove, SourceState]] = {
    _S.QUEUED: {
        _M.MISS: _S.AWAY,
        _M.ERASE: _S.ORPHANED,
        _M.SUPERSEDE: _S.OUTDATED,
        _M.CANCEL: _S.CANCELLED,
        _M.CONFIRM: _S.SENT,
        _M.SKIP: _S.SKIPPED,
    },
    _S.PACKED: {_M.ERASE: _S.LOST, _M.CONFIRM: _S.SENT, _M.KEEP: _S.KEPT, _M.DROP: _S.DROPPED},
    _S.AWAY: {
        _M.FIND: _S.QUEUED,
        _M.ERASE: _S.ORPHANED,
        _M.SUPERSEDE: _S.OUTDATED,
        _M.CANCEL: _S.CANCELLED,
        _M.CONFIRM: _S.SENT,
    },
    _S.ORPHANED: {
        _M.MISS: _S.LOST,
        _M.FIND: _S.QUEUED,
        _M.CANCEL: _S.CANCELLED,
        _M.CONFIRM: _S.SENT,
    },
    _S.OUTDATED: {
        _M.MISS: _S.DROPPED,
        _M.FIND: _S.QUEUED,
        _M.CANCEL: _S.DROPPED,
        _M.CONFIRM: _S.SENT,
    },
    _S.CANCELLED: {
        _M.RETRY: _S.QUEUED,
        _M.REOPEN: _S.QUEUED,
        _M.CONFIRM: _S.SENT,
        _M.KEEP: _S.KEPT,
        _M.DELETE: _S.DELETED,
    },
    _S.UNPROVEN: {_M.CONFIRM: _S.SENT, _M.REOPEN: _S.QUEUED, _M.DROP: _S.DROPPED},
    _S.SENT: {
        _M.DOUBT: _S.UNPROVEN,
        _M.RETAIN: _S.RETAINED,
        _M.KEEP: _S.KEPT,
        _M.DELETE: _S.DELETED,
        _M.DROP: _S.DROPPED,
    },
    _S.RETAINED: {
        _M.MISS: _S.RETAINED_AWAY,
        _M.KEEP: _S.KEPT,
        _M.DELETE: _S.DELETED,
        _M.DROP: _S.DROPPED,
    },
    _S.RETAINED_AWAY: {_M.FIND: _S.RETAINED, _M.DROP: _S.DROPPED},
    _S.KEPT: {_M.DROP: _S.DROPPED},
    _S.SKIPPED: {_M.DROP: _S.DROPPED},
    _S.DELETED: {},
    _S.DROPPED: {},
    _S.LOST: {},
}
# The file should be at its path, and a destination still lacks it.
WAITING = (_S.QUEUED, _S.AWAY)
OWED = (*WAITING, _S.ORPHANED, _S.OUTDATED)
ENDED = (_S.DELETED, _S.DROPPED, _S.LOST)
# Our own copy, if there is one, must stay.
NEEDS_COPY = (*OWED, _S.CANCELLED, _S.SENT, _S.UNPROVEN)


class State(StrEnum):
    """The state of an upload."""

    QUEUED = "queued"
    SENDING = "sending"
    DEFERRED = "deferred"  # failed, and has a time for the next try
    MISSING = "missing"  # its source is away
    HELD = "held"  # a marker, until the rest of its folder has arrived
    BLOCKED = "blocked"
    DONE = "done"
    CANCELLED = "cancelled"

    @property
    def shown(self) -> str:
        """To users, every kind of waiting is "queued", with a reason."""
        waits = self in (State.DEFERRED, State.MISSING, State.HELD)
        return State.QUEUED.value if waits else self.value

    @property
    def finished(self) -> bool:
        return self in (State.DONE, State.CANCELLED)


class Move(Enum):
    START = auto()
    INTERRUPT = auto()
    DEFER = auto()
    MISS = auto()
    FIND = auto()
    HOLD = auto()
    LET_GO = auto()
    BLOCK = auto()
    CONFIRM = auto()
    CANCEL = auto()
    RETRY = auto()
    REOPEN = auto()


ACTIVE = (State.QUEUED, State.SENDING)
UNFINISHED = tuple(state for state in State if not state.finished)

# Each move: the states that it may start from, and the one that it leads to.
MOVES: dict[Move, tuple[tuple[State, ...], State]] = {
    Move.START: ((State.QUEUED, State.BLOCKED), State.SENDING),
    Move.INTERRUPT: ((State.SENDING,), State.QUEUED),
    Move.DEFER: ((*ACTIVE, State.BLOCKED), State.DEFERRED),
    Move.MISS: (UNFINISHED, State.MISSING),
    Move.FIND: ((State.MISSING,), State.QUEUED),
    Move.HOLD: ((State.QUEUED, State.BLOCKED), State.HELD),
    Move.LET_GO: ((State.HELD,), State.QUEUED),
    Move.BLOCK: ((*ACTIVE, State.BLOCKED), State.BLOCKED),
    # A cancel can cross with the confirmation, and then the file did arrive.
    Move.CONFIRM: ((*UNFINISHED, State.CANCELLED), State.DONE),
    Move.CANCEL: (UNFINISHED, State.CANCELLED),
    Move.RETRY: ((State.DEFERRED, State.MISSING, State.BLOCKED, State.CANCELLED), State.QUEUED),
    Move.REOPEN: ((State.DONE,), State.DEFERRED),
}


def sql_list(states: Iterable[StrEnum]) -> str:
    return f"({', '.join(repr(state.value) for state in states)})"


def sql_any(column: str, states: Iterable[StrEnum]) -> str:
    """The same test as IN, but cheaper: for IN, SQLite builds a temporary table each time."""
    return f"({' OR '.join(f'+{column} = {state.value!r}' for state in states)})"
