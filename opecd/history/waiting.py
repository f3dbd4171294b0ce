"""Which uploads are the most urgent, and why each of them waits."""

import math
from collections.abc import Callable, Sequence

from opecd.config.model import Config
from opecd.model.lanes import one_file
from opecd.model.reasons import Reason
from opecd.scheduler.waits import from_data, reason_for
from opecd.store.states import State
from opecd.store.store import Store
from opecd.store.uploads import UploadRow
from opecd.store.wait_log import WaitLog

# A reason's code, and its sentence.
Why = tuple[str, str]
Explain = Callable[[UploadRow], Why]

NOT_RUNNING: Why = Reason.NOT_RUNNING.code, Reason.NOT_RUNNING.value
# The queue is never read whole: only this many uploads of each lane, and of each other state.
SAMPLED = 4


def by_deadline(config: Config, store: Store) -> list[UploadRow]:
    """A sample of unfinished uploads, without heartbeats, that has each lane's soonest deadline."""
    tallies = store.backlog.tallies()
    found: list[UploadRow] = []
    for lane in {tally.lane.id for tally in tallies if tally.state is State.QUEUED}:
        found += store.find.due_first(lane, SAMPLED)
    for state in {State.SENDING, *(tally.state for tally in tallies)} - {State.QUEUED}:
        found += store.queue.first(state, SAMPLED)
    owners = (upload for upload in found if not config.is_heartbeat(upload.name))
    return sorted(owners, key=lambda upload: (upload.due_s, upload.id))


def overdue(uploads: Sequence[UploadRow], now_s: float) -> list[UploadRow]:
    """The highest priority first, and otherwise in the order given."""
    late = (upload for upload in uploads if upload.due_s < now_s)
    return sorted(late, key=lambda upload: -upload.terms.priority)


def next_overdue_s(config: Config, store: Store) -> float:
    """When the next upload will become late."""
    now_s = store.timeline.now_s()
    return next((u.due_s for u in by_deadline(config, store) if u.due_s >= now_s), math.inf)


def is_wanted_at_once(upload: UploadRow) -> bool:
    """Whether its deadline only says that the owner has asked for it. Nothing could meet that."""
    return upload.is_requested and not upload.terms.deadline_s


def lateness_s(arrived: UploadRow) -> float:
    """By how much it missed its deadline. Less than a second counts as on time."""
    late_s = arrived.changed_s - arrived.due_s
    return round(late_s, 1) if late_s >= 1 and not is_wanted_at_once(arrived) else 0.0


def why_set_aside(
    state: State, reason: Reason | None, note: str | None, running: bool
) -> Why | None:
    """The reason why a blocked, held, missing or deferred upload waits. None for any other."""
    match state:
        case State.BLOCKED:
            return "blocked", f"{note} (opecd retry)"
        case State.HELD:
            return Reason.REST_OF_FOLDER.code, Reason.REST_OF_FOLDER.value
        case State.MISSING:
            reason = reason if reason is Reason.FILE_CHANGED else Reason.FILE_MISSING
            return reason.code, reason.value
        case State.DEFERRED if running and reason is Reason.OUTLASTS_LINK:
            return reason.code, reason.value
        case State.DEFERRED if running:
            reason = reason or Reason.RETRY_LATER
            return reason.code, f"{reason.value}: {note}"
    return None


def why_while_stopped(store: Store, upload: UploadRow) -> Why:
    """Also gives the daemon's last reason, since a device that wakes to send is mostly stopped."""
    if why := why_set_aside(upload.state, upload.reason, upload.note, running=False):
        return why
    return NOT_RUNNING[0], "the daemon is not running" + last_reason(store, upload)


def last_reason(store: Store, upload: UploadRow) -> str:
    """The daemon's last reason for a queued upload, as the end of a sentence. May be empty."""
    ruling = WaitLog(store).last_ruling(upload.lane)
    if not (upload.state is State.QUEUED and ruling and ruling.rules):
        return ""
    file = one_file(upload.unsent_bytes, upload.bucket_s, upload.bucket_window_s)
    reason = reason_for(from_data(ruling.rules), file)
    return f"; by its last decision: {reason.for_plan(ruling.section)}"
