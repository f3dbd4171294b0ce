"""Deciding when a changed file is ready: a pure function of its state, an event and the time.

The caller reports events, inspects the file again at `look_at_s`, and takes a version when the
action says so. A state whose `look_at_s` is infinite is no longer pending.
"""

import math
from enum import Enum, auto
from typing import NamedTuple

from opecd.config.model import Watch

# For a file that keeps changing, the first version waits FIRST_HOLD_SETTLES settle times. Later
# ones wait HOLD_GROWTH times as long as the file had already been changing.
FIRST_HOLD_SETTLES = 6
HOLD_GROWTH = 2
# A file is at rest once it has been quiet for this many of its usual pauses.
REST_PAUSES = 1.5
# A pause is a usual one if it is short, or not much longer than the one before.
SHORT_PAUSE_S = 30.0
PAUSE_GROWTH_MAX = 4
# The least and greatest share of a deadline to leave for sending. A large file gets more.
LEAD_SHARES = (0.25, 0.5)
LEAD_S = 5.0
SLOW_BYTES_A_SECOND = 250_000
# A deadline below the shortest is treated as the hurried one, and no deadline as one day.
SHORTEST_DEADLINE_S = 1.0
HURRIED_DEADLINE_S = 60.0
NO_DEADLINE_S = 86400.0
# The close event comes just before the kernel stops counting the writer.
SETTLE_S_MIN = 0.05
# When the device wakes to send, a closed picture or video needs only this long to settle.
WAKE_SETTLE_S = 1.0
# A writer that closes the file between its writes is given this long to do so again.
CLOSE_WAIT_S = 3.0
# Where the kernel will not say, a file counts as open from a write until its close or this silence.
UNCLOSED_S = 30.0
# An open file is read again at most this often, since a mapped one changes without any event.
OPEN_RECHECK_S_MIN = 3600.0
# The delay after a write spoiled a read. It doubles, since each try may copy the whole file.
RETRY_S = 0.1
RETRY_S_MAX = 600.0


class FileState(NamedTuple):
    began_s: float  # of this run of changes
    last_s: float
    pause_s: float = 0.0  # the last that was longer than the settle time
    repeating: bool = False
    since_s: float | None = None  # the oldest change that no version holds
    look_at_s: float = math.inf
    version_at_s: float = math.inf  # when a version is due, if the file does not come to rest
    witnessed: bool = False  # an event has come, and not only a scan
    written: bool = False  # written since the last version, not only touched
    unclosed: bool = False  # events have shown a write, and no close after it
    closed_s: float = -math.inf
    is_open: bool = False  # at the last look
    at_rest: bool = False  # at the last look
    hurry_by_s: float | None = None
    read_s: float = -math.inf  # when the last version was taken
    tries: int = 0  # reads in a row that a write has spoiled

    @property
    def pending(self) -> bool:
        return self.look_at_s < math.inf


class Sign(Enum):
    WRITTEN = auto()
    CLOSED = auto()
    TOUCHED = auto()


class Changed(NamedTuple):
    sign: Sign
    rushed: bool = False  # its folder's files are erased before they settle


class Found(NamedTuple):
    """A scan found the file, so nobody saw it being written."""

    quiet_s: float
    unseen_s: float = 0.0  # how long ago the last scan was, if scans are all that can find it


class Looked(NamedTuple):
    is_open: bool | None  # the kernel's answer, if it gives one
    size_bytes: int
    is_recording: bool = False
    reused: bool = False  # a new recording under an old name
    rushed: bool = False
    keeps_up: bool = False  # it is replaced as a whole, and each version can go for free
    stranded_s: float = math.inf  # since when a queued version that it overwrote has waited


class Hurried(NamedTuple):
    """The device is about to sleep, so take now what would be taken by this time."""

    by_s: float


class Read(Enum):
    WHOLE = auto()
    SPOILED = auto()


class Action(Enum):
    WAIT = auto()
    TAKE = auto()  # it is expected to hold still
    COPY = auto()  # take a version of a file that is still changing


FileEvent = Changed | Found | Looked | Hurried | Read


def step(
    state: FileState | None, event: FileEvent, now_s: float, watch: Watch
) -> tuple[FileState, Action]:
    state = state or FileState(now_s, now_s)
    match event:
        case Changed():
            return _changed(state, event, now_s, watch), Action.WAIT
        case Found():
            return _found(state, event, now_s, watch), Action.WAIT
        case Hurried(by_s):
            return state._replace(hurry_by_s=by_s, look_at_s=now_s), Action.WAIT
        case Looked() if watch.in_parts:
            return _looked_at_log(state, event, now_s, watch)
        case Looked():
            return _looked(state, event, now_s, watch)
        case Read.WHOLE:
            return _taken(state, now_s, watch), Action.WAIT
        case Read.SPOILED:
            wait_s = min(RETRY_S * 2 ** min(state.tries, 20), RETRY_S_MAX)
            return state._replace(look_at_s=now_s + wait_s, tries=state.tries + 1), Action.WAIT


def settle_s(watch: Watch) -> float:
    return max(watch.settle_s, SETTLE_S_MIN)


def longest_hold_s(watch: Watch, size_bytes: int = 0) -> float:
    """How long a change may stay out of the queue, and still arrive by the deadline."""
    deadline_s = NO_DEADLINE_S if math.isinf(watch.deadline_s) else watch.deadline_s
    if deadline_s < SHORTEST_DEADLINE_S:
        deadline_s = HURRIED_DEADLINE_S
    least_s, most_s = (share * deadline_s for share in LEAD_SHARES)
    lead_s = min(max(LEAD_S + size_bytes / SLOW_BYTES_A_SECOND, least_s), most_s)
    return max(deadline_s - lead_s, settle_s(watch))


def bundle_hold_s(watch: Watch) -> float:
    return min(watch.bundle_s, longest_hold_s(watch)) if watch.bundle_s else 0.0


def is_left_open(state: FileState, now_s: float, watch: Watch) -> bool:
    """Whether a writer holds unsent changes open, and is quiet for longer than it usually is."""
    return state.is_open and state.since_s is not None and _rests_at_s(state, watch) < now_s


def _changed(state: FileState, event: Changed, now_s: float, watch: Watch) -> FileState:
    if (pause_s := now_s - state.last_s) > settle_s(watch):
        usual_s = max(SHORT_PAUSE_S, PAUSE_GROWTH_MAX * state.pause_s)
        repeating = pause_s <= min(usual_s, longest_hold_s(watch))
        began_s = state.began_s if repeating else now_s
        state = state._replace(began_s=began_s, pause_s=pause_s, repeating=repeating)
    if event.sign is Sign.CLOSED:
        state = state._replace(written=True, unclosed=False, closed_s=now_s)
    elif event.sign is Sign.WRITTEN:
        state = state._replace(written=True, unclosed=True)
    # A log's new bytes are copied out at once, since a truncation gives no warning.
    wait_s = 0 if watch.in_parts else SETTLE_S_MIN if _is_rushed(event, watch) else settle_s(watch)
    return state._replace(
        last_s=now_s,
        since_s=now_s if state.since_s is None else state.since_s,
        look_at_s=state.look_at_s if state.tries else min(state.look_at_s, now_s + wait_s),
        witnessed=True,
    )


def _found(state: FileState, event: Found, now_s: float, watch: Watch) -> FileState:
    if state.pending:  # we may have missed its close event
        return state if state.tries else state._replace(look_at_s=min(state.look_at_s, now_s))
    last_s = now_s - event.quiet_s
    # A card that arrives with last month's files must not make them all overdue.
    since_s = now_s - min(event.quiet_s, max(bundle_hold_s(watch), event.unseen_s))
    look_at_s = now_s if watch.in_parts else last_s + settle_s(watch)
    return FileState(last_s, last_s, since_s=since_s, look_at_s=look_at_s)


def _looked(state: FileState, look: Looked, now_s: float, watch: Watch) -> tuple[FileState, Action]:
    if look.reused:
        state = state._replace(began_s=state.last_s, pause_s=0.0, repeating=False)
    unclosed_until_s = state.last_s + UNCLOSED_S if state.unclosed else -math.inf
    is_open = now_s < unclosed_until_s if look.is_open is None else look.is_open
    rests_at_s = _rests_at_s(state, watch)
    found_by_a_wake = state.hurry_by_s is not None and not state.witnessed
    if found_by_a_wake and look.is_recording and look.is_open is False and not watch.settle_is_set:
        rests_at_s = min(rests_at_s, state.last_s + WAKE_SETTLE_S)
    state = state._replace(is_open=is_open, at_rest=not is_open and now_s >= rests_at_s)
    if state.at_rest:
        return state._replace(version_at_s=math.inf), Action.TAKE
    if state.since_s is not None and not is_open and _is_rushed(look, watch):
        return state, Action.TAKE
    state = state._replace(version_at_s=_version_at_s(state, look, now_s, watch))
    recheck_at_s = state.read_s + _recheck_s(watch) if state.since_s is None else math.inf
    if now_s >= state.version_at_s or (is_open and now_s >= recheck_at_s):
        return state, Action.COPY
    # An open file's close brings an event, unless it is closed on another machine.
    times = (
        (state.last_s + settle_s(watch), unclosed_until_s, recheck_at_s)
        if is_open
        else (rests_at_s,)
    )
    next_s = min((at_s for at_s in times if at_s > now_s), default=now_s + _recheck_s(watch))
    return state._replace(look_at_s=min(state.version_at_s, next_s)), Action.WAIT


def _version_at_s(state: FileState, look: Looked, now_s: float, watch: Watch) -> float:
    """When to take a version of a file that is still changing."""
    since_s, longest_s = state.since_s, longest_hold_s(watch, look.size_bytes)
    if since_s is None or (state.is_open and not look.size_bytes):
        return math.inf
    # Most files that stay open are recordings, of which only the end result is wanted.
    stays_open = state.is_open and state.closed_s < since_s
    at_s = since_s + (longest_s if stays_open else _hold_s(state, look, watch))
    soonest_s = since_s + settle_s(watch)
    if not look.reused:
        at_s = min(at_s, max(look.stranded_s + longest_s, soonest_s))
    hurry_by_s = -math.inf if state.hurry_by_s is None else state.hurry_by_s
    hurried = at_s <= hurry_by_s and not (stays_open and math.isinf(hurry_by_s))
    if hurried or (look.keeps_up and not state.is_open):
        at_s = min(at_s, soonest_s)
    if state.is_open and not stays_open and at_s <= now_s < at_s + CLOSE_WAIT_S:
        return now_s + RETRY_S
    return at_s


def _looked_at_log(
    state: FileState, look: Looked, now_s: float, watch: Watch
) -> tuple[FileState, Action]:
    """For a log, `look.size_bytes` counts the bytes that are copied out but not yet in a part."""
    since_s = now_s if state.since_s is None else state.since_s
    version_at_s = since_s + _hold_s(state, look, watch)
    at_s = min(version_at_s, _rests_at_s(state, watch))
    if not look.size_bytes or at_s <= max(now_s, state.hurry_by_s or now_s):
        return state._replace(at_rest=True), Action.TAKE
    return state._replace(look_at_s=at_s, version_at_s=version_at_s, tries=0), Action.WAIT


def _taken(state: FileState, now_s: float, watch: Watch) -> FileState:
    state = state._replace(since_s=None, version_at_s=math.inf, hurry_by_s=None, tries=0)
    state = state._replace(written=False, read_s=now_s)
    if state.at_rest:
        return state._replace(look_at_s=math.inf, unclosed=False)
    return state._replace(look_at_s=max(_rests_at_s(state, watch), now_s + settle_s(watch)))


def _rests_at_s(state: FileState, watch: Watch) -> float:
    return state.last_s + max(settle_s(watch), REST_PAUSES * state.pause_s * state.repeating)


def _hold_s(state: FileState, look: Looked, watch: Watch) -> float:
    changing_s = 0.0 if state.since_s is None else state.since_s - state.began_s
    hold_s = max(FIRST_HOLD_SETTLES * settle_s(watch), HOLD_GROWTH * changing_s)
    return min(hold_s, longest_hold_s(watch, look.size_bytes))


def _recheck_s(watch: Watch) -> float:
    return max(longest_hold_s(watch), OPEN_RECHECK_S_MIN)


def _is_rushed(event: Changed | Looked, watch: Watch) -> bool:
    """Where files are deleted, a `settle` that the owner has set always holds."""
    return event.rushed and not (watch.settle_is_set and watch.delete_after)
