"""The one heartbeat that passes a pause, the battery floor or a spent cap, to say so."""

from typing import NamedTuple

from opecd.config.heartbeat import HEARTBEAT_BYTES
from opecd.model.links import LinkKind
from opecd.model.plans import DataPlan
from opecd.model.reasons import AFTER_A_FAILURE, Reason
from opecd.policy.wire import wire_bytes
from opecd.scheduler.snapshot import Snapshot
from opecd.store.store import Store

# After its first failure it is tried for only this long, since the battery may be nearly flat.
RETRIES_S = 120.0
_FAILURES = {"blocked", Reason.NO_COVERAGE.code, *(reason.code for reason in AFTER_A_FAILURE)}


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

    @property
    def silence(self) -> str | None:
        return self._word.silence

    def silence_in(self, snapshot: Snapshot) -> Reason | None:
        """What keeps ordinary heartbeats back, or will as soon as there is no WiFi."""
        if snapshot.paused:
            return Reason.PAUSED
        if snapshot.accounts.battery_low:
            return Reason.BATTERY_LOW

        def is_spent(plan: DataPlan) -> bool:
            left_bytes = snapshot.accounts.cap_of(plan.name).left_bytes(plan)
            return left_bytes < wire_bytes(HEARTBEAT_BYTES)

        links = (link for link in snapshot.observation.links if link.kind is not LinkKind.IGNORED)
        if plans := [snapshot.plan_of(link) for link in links if link.metered]:
            return Reason.CAP_SPENT if all(map(is_spent, plans)) else None
        # A modem that is away for a while does not end the silence.
        goes_on = self._word.silence == Reason.CAP_SPENT.code
        return Reason.CAP_SPENT if goes_on and any(map(is_spent, snapshot.plans.values())) else None

    def follow(self, silence: Reason | None) -> bool:
        """True if a silence has begun, changed or ended, and a heartbeat should say so."""
        code, before = silence.code if silence else None, self._word.silence
        if code == before:
            return False
        self._save(_Word(code, is_owed=code is not None))
        return (before, code) != (Reason.CAP_RESERVED.code, None)  # a heartbeat has ended that one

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
