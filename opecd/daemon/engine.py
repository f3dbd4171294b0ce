"""The slot loop: observe, decide, send, account, record."""

import logging
import math
import random
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace

from opecd.config.model import Config
from opecd.daemon.housekeeping import Housekeeper
from opecd.daemon.planner import Plan, Planner
from opecd.daemon.recorder import Listener, Recorder
from opecd.daemon.retry import Health
from opecd.daemon.sender import Sender
from opecd.daemon.transfer import Transfer
from opecd.daemon.world import World
from opecd.device.model import Link, Observation
from opecd.policy.model import Decision
from opecd.policy.reasons import Reason
from opecd.store.database import StoreUnwritable
from opecd.store.events import Event, EventKind
from opecd.store.ledger import Ledger
from opecd.store.store import Store
from opecd.transports.meter import Meter

log = logging.getLogger(__name__)

# The calendar, a charger and a resume from suspend send no event that we hear.
SLEEP_S_MAX = 300.0
SLEEP_S_MAX_ON_BATTERY_HOLD = 60.0
# How often progress is saved while sending.
TICK_S = 1.0
# Sending ends this long before the energy would run out, since stopping takes a moment.
STOPPING_S = 0.25
STOP_WAIT_S = 2.0
# A slot too short for the clock to register would be decided again, for ever.
SHORTEST_SLOT_S = 0.001
# After boot or suspend a modem is often up first, just as deadlines have passed.
WIFI_GRACE_S = 15.0
JUST_BOOTED_S = 60.0
SUSPEND_S_MIN = 1.0
STORE_RETRY_S = 10.0
_HELD_BY_POWER = (Reason.BATTERY_LOW, Reason.ENERGY_SPENT, Reason.BURST_TOO_SMALL)


class Engine:
    """Everything here runs on one thread. Other threads use `wake`, `ask` and `stop`."""

    def __init__(
        self,
        config: Config,
        store: Store,
        ledger: Ledger,
        world: World,
        listeners: Sequence[Listener] = (),
        jitter: random.Random | None = None,
    ) -> None:
        self.store = store
        self.accounts = ledger.load(store.timeline.now_s())
        self.health = Health(jitter or random.Random())
        self.planner = Planner(config, store, self.accounts, self.health, world.policy)
        self.recorder = Recorder(store, self.accounts, listeners)
        self.housekeeper = Housekeeper(store, world.files, self.recorder)
        self.plan: Plan | None = None
        self.sender: Sender | None = None
        self.store_trouble: str | None = None
        # Called before each wait, and so at least every `heartbeat_s` while the loop is alive.
        self.heartbeat: Callable[[], None] = lambda: None
        self.heartbeat_s = math.inf
        self._ledger = ledger
        self._world = world
        self._clock = store.timeline.clock
        self._now_s = store.timeline.now_s
        self._suspended_s = self._clock.suspended_s()
        self._grace_until_s = self._now_s() + min(
            JUST_BOOTED_S - self._clock.uptime_s(), WIFI_GRACE_S
        )
        self._sending = False  # whether the time since the last accounting was spent sending
        self._woken = self._stopping = False
        self._booked_j = 0.0
        self._needs_repair = True
        self._questions: list[Callable[[], None]] = []

    @property
    def config(self) -> Config:
        return self.planner.config

    def wake(self, first: Callable[[], None] = lambda: None) -> None:
        """Start a new slot now, after calling `first` on the engine's thread."""

        def woken() -> None:
            first()
            self._woken = True

        self._world.crew.post(woken)

    def ask(self, question: Callable[[], None]) -> None:
        """Call `question` on the engine's thread, once the decision is up to date."""

        def asked() -> None:
            self._questions.append(question)
            self._woken |= not self._sending

        self._world.crew.post(asked)

    def stop(self) -> None:
        self._stopping = True
        self.wake()

    def reconfigure(self, config: Config) -> None:
        """On the engine's thread."""
        if config != self.config:
            self._stop_sending()
            self.planner = Planner(
                config, self.store, self.accounts, self.health, self._world.policy
            )
        self.health.forgive()  # a secret in a file may have been mended

    def pay_outside_slot(self, link: Link, size_bytes: int) -> bool:
        """On the engine's thread: charge ahead for traffic that no sender will meter."""
        if self.sender and self.sender.link.metered:
            return False  # its meter has been promised all that is left of the cap
        paid = self.accounts.pay_ahead(link.radio(), size_bytes, self.config.limits)
        self._ledger.save(self.accounts, self._booked_j, 0)
        return paid

    def run(self) -> None:
        while not self._stopping:
            try:
                self.run_slot()
                self.store_trouble = None
            except StoreUnwritable as error:
                self._ride_out(error)
        self._stop_sending()
        self.housekeeper.release_confirmed(self.config)
        self.recorder.stopping()

    def run_slot(self) -> None:
        self._woken = False
        self._keep_house()
        self.plan = plan = self._decide(self._observe())
        if self.sender and not (plan.link and plan.link.attachment == self.sender.link.attachment):
            self._stop_sending()
        self.recorder.slot_planned(plan)
        if plan.link:
            self._send(plan, plan.link)
        else:
            self._sleep(plan)
        self._account()

    def _keep_house(self) -> None:
        if self._needs_repair:
            with self.recorder.transaction():
                self.store.queue.requeue_interrupted()
            self._needs_repair = False
        self.housekeeper.release_confirmed(self.config)
        self.housekeeper.tidy(self.config, idle=not (self.plan and self.plan.link))

    def _observe(self) -> Observation:
        if not self._sending:
            self._account()
        now_s, config = self._now_s(), self.config
        observation = self._world.device.observe()
        # A short WiFi contact must not pass while files sit out their backoff.
        retry_by_s = math.inf if self.health.note_links(observation.links) else now_s
        if self.store.queue.next_retry_s() < retry_by_s:
            with self.recorder.transaction():
                self.store.queue.requeue_deferred(retry_by_s)
        self.accounts.note_battery(observation.battery, config.limits)
        used_bytes = self.accounts.cap.used_bytes
        self.accounts.cap.follow_calendar(
            now_s, self._clock.wall_s(), self._clock.synced(), config.reset_day
        )
        if self.accounts.cap.used_bytes < used_bytes:
            self._stop_sending()  # its meter was given what was left of the old period
        return observation

    def _decide(self, observation: Observation) -> Plan:
        busy = self.sender.link if self.sender and self._sending else None
        plan = self.planner.plan(observation, busy, self._now_s() < self._grace_until_s)
        link = next(
            (k for k in observation.links if busy and k.attachment == busy.attachment), None
        )
        if link and link is not plan.link and self._may_finish_piece(link, plan):
            scores = plan.decision.delay_score, plan.decision.options
            decision = Decision(link.radio(), Reason.FINISHING_PIECE, *scores)
            return replace(plan, decision=decision, link=link)
        return plan

    def _may_finish_piece(self, link: Link, plan: Plan) -> bool:
        """Only a hard limit cuts a piece that cannot be resumed."""
        assert self.sender
        limited = link.held or plan.paused or self.accounts.battery_low
        return not limited and self._affordable_s(link) > 0 and self.sender.holds_a_piece()

    def _affordable_s(self, link: Link) -> float:
        margin_s = min(STOPPING_S, self.config.slot_s / 4)
        return self.accounts.affordable_s(link.radio(), self.config.limits) - margin_s

    def _send(self, plan: Plan, link: Link) -> None:
        sender = self.sender = self.sender or self._new_sender(link)
        sender.link = link
        sender.stop_unwanted(plan)
        length_s = min(self.config.slot_s, plan.decision.review_in_s, self._affordable_s(link))
        end_s = self.accounts.as_of_s + max(length_s, SHORTEST_SLOT_S)
        if self.accounts.as_of_s < (resets_at_s := self.accounts.cap.resets_at_s or 0):
            end_s = min(end_s, resets_at_s)  # so that no slot straddles two billing periods
        self._booked_j = self.accounts.wake_j(link.radio()) + link.power_w * (length_s + STOPPING_S)
        self._ledger.save(self.accounts, self._booked_j, sender.counted_wire_bytes * link.metered)

        start_more = plan.decision.reason is not Reason.FINISHING_PIECE
        retry_s = self.store.queue.next_retry_s()  # a new failure ends the slot, so it holds
        news: list[Transfer] = []
        while True:
            going_on = not self._woken and self._now_s() < end_s
            failed = sender.step(news, plan, self.planner, start_more and going_on)
            self._sending |= bool(sender.active)
            if failed or not going_on or not sender.active:
                break
            news = self._wait(min(TICK_S, min(end_s, retry_s) - self._now_s()))
            self._woken |= retry_s < self._now_s()
        if not self._sending and not self._woken:  # the files turned out to be missing: do not spin
            self._wait(TICK_S / 10)

    def _new_sender(self, link: Link) -> Sender:
        meter = Meter()
        if link.metered:
            meter = Meter(self.accounts.cap_left_bytes(self.config.limits), self._ledger.book_bytes)
        return Sender(
            link, meter, self._world, self.store, self.accounts, self.health, self.recorder
        )

    def _stop_sending(self, record: bool = True) -> None:
        sender = self.sender
        if sender is None:
            return
        sender.stop_all()
        give_up_s = self._now_s() + STOP_WAIT_S
        postponed = []
        while any(t.outcome is None for t in sender.active.values()) and self._now_s() < give_up_s:
            messages = self._world.crew.wait(give_up_s - self._now_s())
            postponed += [message for message in messages if not isinstance(message, Transfer)]
        for message in postponed:
            self._world.crew.post(message)
        try:
            sender.close(record)
        finally:
            self._account()
            self.sender = None
        self._booked_j = 0.0
        self._ledger.settle(self.accounts)

    def _sleep(self, plan: Plan) -> None:
        now_s, decision = self._now_s(), plan.decision
        longest_s = (
            SLEEP_S_MAX_ON_BATTERY_HOLD if decision.reason in _HELD_BY_POWER else SLEEP_S_MAX
        )
        end_s = now_s + min(max(decision.review_in_s, self.config.slot_s), longest_s)
        end_s = min(
            end_s, self.store.queue.next_retry_s(), self.health.next_end_s(self.accounts.as_of_s)
        )
        end_s = min(end_s, self.housekeeper.next_release_s)
        if self._grace_until_s > now_s:
            end_s = min(end_s, self._grace_until_s)
        while not self._woken:
            self._wait(end_s - self._now_s())
            self._woken |= self._now_s() >= end_s

    def _wait(self, timeout_s: float) -> list[Transfer]:
        while self._questions:
            self._questions.pop(0)()
        self.heartbeat()
        messages = self._world.crew.wait(min(timeout_s, self.heartbeat_s))
        for message in messages:
            if not isinstance(message, Transfer):
                message()
        self._woken |= self._clock.suspended_s() - self._suspended_s > SUSPEND_S_MIN
        return [message for message in messages if isinstance(message, Transfer)]

    def _account(self) -> None:
        """Bring the accounts up to now."""
        now_s, limits = self._now_s(), self.config.limits
        asleep_s = self._clock.suspended_s() - self._suspended_s
        self._suspended_s += asleep_s
        if asleep_s > SUSPEND_S_MIN:
            self._grace_until_s = now_s + WIFI_GRACE_S
        if self.sender:
            active_s = (
                max(now_s - self.accounts.as_of_s - max(asleep_s, 0), 0) if self._sending else 0
            )
            usage = self.sender.take_usage(active_s)
            self.recorder.slot_used(usage, self.accounts.charge(usage, limits))
        self._sending = bool(self.sender and self.sender.active)
        self.accounts.rest(now_s, limits)

    def _ride_out(self, error: StoreUnwritable) -> None:
        """Nothing is sent that cannot be recorded. To the queue, this is the same as a kill."""
        with suppress(StoreUnwritable):
            self._stop_sending(record=False)
        self._needs_repair = True
        self.store.make_room()
        first = self.store_trouble is None
        self.store_trouble = str(error)
        if first:
            log.error("%s", error)
            return
        self._woken = False
        end_s = self._now_s() + STORE_RETRY_S
        while not self._woken and self._now_s() < end_s:
            self._wait(end_s - self._now_s())

    def note(self, message: str, level: int = logging.INFO) -> None:
        """Put something about the daemon itself in the log."""
        with suppress(StoreUnwritable), self.recorder.transaction():
            self.recorder.record(Event(EventKind.DAEMON, message, level))
