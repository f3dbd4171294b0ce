"""`run --once`: for a device that wakes, sends what is worth sending, and sleeps again."""

import math
import threading
from collections import Counter
from dataclasses import dataclass, field

from opecd.config.model import Config
from opecd.engine.engine import JUST_BOOTED_S
from opecd.engine.interface import EngineControl
from opecd.model.links import LinkKind
from opecd.model.reasons import Reason
from opecd.scheduler.slot import Slot
from opecd.service.status.waking import wake_in_s
from opecd.store.events import Event, EventKind
from opecd.store.states import ACTIVE, State
from opecd.store.store import Store

# A device that has just booted may still be joining its network.
LINKS_WAIT_S = 20.0
# Retry for this long after the first failure. After that, leave it to the next wake.
RETRIES_S = 10.0
CHECK_EVERY_S = 1.0
FILES_EXPLAINED = 1000
_JOINING = (Reason.CONNECTING, Reason.NO_ADDRESS)


@dataclass
class WakeSummary:
    files_sent: int = 0
    bytes_sent: int = 0
    metered_bytes: float = 0
    elapsed_s: float = 0
    files_left: int = 0
    stuck: Counter[str] = field(default_factory=Counter)  # due before the next wake, by reason
    wake_in_s: float = math.inf


class Once:
    """Listens to an engine, and stops it when staying awake would gain nothing."""

    def __init__(self, next_wake_in_s: float | None, for_s: float | None) -> None:
        self.summary = WakeSummary()
        self.next_wake_in_s = next_wake_in_s
        self.for_s = math.inf if for_s is None else for_s

    def hear(self, event: Event) -> None:
        if event.kind is EventKind.DONE:
            if not self._config.is_heartbeat(event.details["name"]):
                self.summary.files_sent += 1
                self.summary.bytes_sent += event.details["size_bytes"]
            self._failing_since_s = math.inf
        elif event.kind is EventKind.FAILED:
            self._failing_since_s = min(self._failing_since_s, self._store.timeline.now_s())

    def begin(self, engine: EngineControl, config: Config, store: Store) -> None:
        self._engine, self._config, self._store = engine, config, store
        self._failing_since_s = math.inf
        self._began_uptime_s = store.timeline.clock.uptime_s()
        self._last_id = store.backlog.last_id()
        if math.isfinite(self.for_s):
            timer = threading.Timer(min(self.for_s, threading.TIMEOUT_MAX), engine.stop)
            timer.daemon = True
            timer.start()

    def check(self) -> float:
        """Stop the engine if the run is over. Returns the time until the next check."""
        state = self._engine.state()
        # A file that has just been queued is not in the engine's decision yet.
        seen_id, self._last_id = self._last_id, self._store.backlog.last_id()
        if seen_id != self._last_id:
            self._engine.wake()
        elif state.store_trouble or (
            state.slot and not state.is_stale and self._is_over(state.slot)
        ):
            self._engine.stop()
        return CHECK_EVERY_S

    def sum_up(self) -> None:
        """After the engine has stopped."""
        state, summary, store = self._engine.state(), self.summary, self._store
        now_s, links = store.timeline.now_s(), state.observation.links
        summary.elapsed_s, summary.metered_bytes = self._awake_s, state.metered_bytes
        summary.files_left = sum(tally.files for tally in store.backlog.tallies())
        summary.wake_in_s = wake_in_s(self._config, store, state.accounts, links, now_s)
        due_by_s = now_s + (self.next_wake_in_s or 0)
        for upload in store.find.due_by(due_by_s, FILES_EXPLAINED):
            why = Reason.FILE_MISSING.value if upload.state is State.MISSING else upload.note
            if upload.state in (*ACTIVE, State.HELD):
                code, why = self._engine.explain(upload)
                if code == Reason.IN_LINE.code:
                    why = "the run ended before it was through (--for)"
            summary.stuck[why or upload.state.shown] += 1
        with store.transaction():
            store.settings.set("last_wake_s", now_s)
            if self.next_wake_in_s is not None:
                store.timeline.expect_wake_at(due_by_s)

    @property
    def _awake_s(self) -> float:
        return self._store.timeline.clock.uptime_s() - self._began_uptime_s

    def _is_over(self, slot: Slot) -> bool:
        reason, snapshot = slot.decision.reason, slot.snapshot
        if slot.link or slot.to_switch_on:
            return False
        if reason in (Reason.EMPTY, Reason.PAUSED, Reason.BATTERY_LOW):
            return True
        if reason in (Reason.RAISING, Reason.WIFI_MAY_RETURN):
            return False
        links = [
            link for link in slot.snapshot.observation.links if link.kind is not LinkKind.IGNORED
        ]
        # A radio with no network may have none all day, so it is waited for only after a boot.
        booting = self._store.timeline.clock.uptime_s() < JUST_BOOTED_S
        awaited = (*_JOINING, Reason.NO_CARRIER) if booting else _JOINING
        coming = any(k.held in awaited and k.kind is not LinkKind.ETHERNET for k in links)
        if self._awake_s < LINKS_WAIT_S and (coming or all(k.held and not k.switch for k in links)):
            return False
        return snapshot.next_retry_s > min(self._failing_since_s, snapshot.now_s) + RETRIES_S
