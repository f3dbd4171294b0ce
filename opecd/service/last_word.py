"""The one heartbeat that passes a pause, the battery floor or a spent cap, to say so."""

from typing import NamedTuple

from opecd.config.heartbeat import HEARTBEAT_BYTES
from opecd.model.links import LinkKind
from opecd.model.reasons import AFTER_A_FAILURE, Reason
from opecd.policy.wire import wire_bytes
from opecd.scheduler.snapshot import Snapshot
from opecd.store.store import Store

# After its first failure it is tried for only this long, since the battery may be nearly flat.
RETRIES_S = 120.0
_FAILURES = {"blocked", Reason.NO_COVERAGE.code, *(reason.code for reason in AFTER_A_FAILURE)}


def silence_in(snapshot: Snapshot) -> Reason | None:
    """What keeps ordinary heartbeats back, or will as soon as there is no WiFi."""
    if snapshot.paused:
        return Reason.PAUSED
    if snapshot.accounts.battery_low:
        return Reason.BATTERY_LOW
    links = (link for link in snapshot.observation.links if link.kind is not LinkKind.IGNORED)
    plans = [snapshot.plan_of(link) for link in links if link.metered]
    left_bytes = (snapshot.accounts.cap_of(plan.name).left_bytes(plan) for plan in plans)
    is_spent = plans and max(left_bytes) < wire_bytes(HEARTBEAT_BYTES)
    return Reason.CAP_SPENT if is_spent else None


class _Word(NamedTuple):
    silence: str | None = None  # a reason's code
    is_owed: bool = False
    failing_since_s: float | None = None


class LastWord:
    """Whether one is owed. That is stored, so that restarts and wakes do not repeat it."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._word = _Word(*store.settings.get("last_word") or ())

    @property
    def is_owed(self) -> bool:
        return self._word.is_owed

    def follow(self, silence: Reason | None) -> bool:
        """True if a silence has begun, changed or ended."""
        code = silence.code if silence else None
        if is_news := code != self._word.silence:
            self._save(_Word(code, is_owed=code is not None))
        return is_news

    def has_arrived(self) -> None:
        self._save(self._word._replace(is_owed=False))

    def waits(self, reason_code: str) -> None:
        """Give it up if it has been failing for a while."""
        now_s, since_s = self._store.timeline.now_s(), self._word.failing_since_s
        if since_s is None and reason_code in _FAILURES:
            self._save(self._word._replace(failing_since_s=now_s))
        elif since_s is not None and now_s >= since_s + RETRIES_S:
            self._save(self._word._replace(is_owed=False))

    def _save(self, word: _Word) -> None:
        with self._store.transaction(durable=False):
            self._store.settings.set("last_word", word)
        self._word = word
