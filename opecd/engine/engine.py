"""The slot loop: observe, schedule, act, account, record."""

import logging
import random
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress

from opecd.config.model import Config
from opecd.engine.bookkeeper import Bookkeeper
from opecd.engine.housekeeping import Housekeeper
from opecd.engine.interface import EngineState, Supervisor
from opecd.engine.outcomes import Outcomes
from opecd.engine.retry_triggers import RetryTriggers
from opecd.engine.sender import Sender
from opecd.engine.survey import Survey
from opecd.engine.switchboard import Switchboard
from opecd.engine.tariffs import as_billed
from opecd.engine.transfer import Transfer
from opecd.engine.troubles import destination_problems
from opecd.engine.world import World
from opecd.history.recorder import Recorder
from opecd.history.waiting import Why, last_reason, why_set_aside
from opecd.model.device import Observation
from opecd.model.links import Link
from opecd.model.problems import Problem
from opecd.model.reasons import AFTER_A_FAILURE, Reason
from opecd.net.meter import Meter
from opecd.scheduler.radios import STOPPING_S
from opecd.scheduler.retry.contacts import Contacts
from opecd.scheduler.retry.health import Health
from opecd.scheduler.schedule import schedule
from opecd.scheduler.slot import Slot
from opecd.store.backlog import as_file
from opecd.store.database import StoreUnwritable
from opecd.store.events import Event, EventKind
from opecd.store.ledger import Ledger
from opecd.store.states import SourceState, State
from opecd.store.store import Store
from opecd.store.uploads import UploadRow
from opecd.uploads.following import follow_watches
from opecd.uploads.lifecycle import Lifecycle
from opecd.uploads.markers import Markers

log = logging.getLogger(__name__)

# While held by the battery, or counting other programs' traffic.
SLEEP_S_MAX_WATCHFUL = 60.0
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
    """The service uses it only through `EngineControl`."""

    def __init__(
        self,
        config: Config,
        store: Store,
        ledger: Ledger,
        world: World,
        supervisor: Supervisor,
        jitter: random.Random | None = None,
    ) -> None:
        self.store = store
        self.books = Bookkeeper(store, ledger)
        self.accounts = self.books.accounts
        self.health = Health(jitter or random.Random())
        self._contacts = Contacts()
        self.recorder = Recorder(store, self.accounts, supervisor.hear_events, world.logs_slots)
        self.lifecycle = lifecycle = Lifecycle(store, self.recorder.record)
        self.retry_triggers = RetryTriggers(
            store, lifecycle, self.accounts, self.health, self._contacts, config
        )
        self.housekeeper = Housekeeper(store, world.files, self.recorder, lifecycle)
        self._markers = Markers(store, lifecycle, supervisor.unsettled_before)
        self.observation = Observation((), None)
        self.slot: Slot | None = None
        self.sender: Sender | None = None
        self.store_trouble: str | None = None
        self._supervisor = supervisor
        self._survey = Survey(config, store, self.accounts, self.health, world.policy)
        self._world = world
        self._clock = store.timeline.clock
        self._now_s = store.timeline.now_s
        self._switchboard = Switchboard(world.radios, self.books, self._clock, self.note)
        self._suspended_s = self._clock.suspended_s()
        self._grace_until_s = self._now_s() + min(
            JUST_BOOTED_S - self._clock.uptime_s(), WIFI_GRACE_S
        )
        self._sending = False  # whether the time since the last accounting was spent sending
        self._woken = self._stopping = False
        self._needs_repair = True
        self._questions: list[Callable[[], None]] = []

    @property
    def config(self) -> Config:
        return self._survey.config

    def has_free_link(self) -> bool:
        return any(not (link.metered or link.held) for link in self.observation.links)

    def wake(self, first: Callable[[], None] = lambda: None) -> None:
        """Start a new slot now, after calling `first` on the engine's thread."""

        def woken() -> None:
            first()
            self._woken = True

        self._world.executor.post(woken)

    def ask(self, question: Callable[[], None]) -> None:
        """Call `question` on the engine's thread, once the decision is up to date."""

        def asked() -> None:
            self._questions.append(question)
            self._woken |= not self._sending

        self._world.executor.post(asked)

    def stop(self) -> None:
        self._stopping = True
        self.wake()

    def reconfigure(self, config: Config) -> None:
        """Raises OpecdError, and keeps the old configuration, if the device cannot take it."""
        if config.links != self.config.links:  # afterwards, nothing may know how to switch them
            self._switch_off_links()
        self._world.reconfigure(config)
        if config != self.config:
            self._needs_repair = True
            # New limits must apply even on a full disk. The next slot requeues what was stopped.
            with suppress(StoreUnwritable):
                self._stop_sending()
            self._survey = Survey(
                config, self.store, self.accounts, self.health, self._world.policy
            )
        self.retry_triggers.reconfigure(config)
        self.health.forgive()

    def state(self) -> EngineState:
        links, sender, health = self.observation.links, self.sender, self.health
        active = sender.active.values() if sender else ()
        unsettled = (
            {sender.link.plan: sender.unsettled_bytes} if sender and sender.link.metered else {}
        )
        return EngineState(
            self.accounts,
            self.observation,
            self.slot,
            self.recorder.decided_wall_s,
            self._woken,
            self.store_trouble,
            list(self._problems()),
            {link.name: health.fault_of(link) for link in links},
            frozenset(filter(health.refuses_us, self.config.destinations)),
            [transfer.status() for transfer in active if not transfer.is_upkeep],
            sum(transfer.sent_bytes - transfer.saved.confirmed_bytes for transfer in active),
            unsettled,
            self.books.metered_bytes,
        )

    def explain(self, upload: UploadRow) -> Why:
        """Why an unfinished upload waits, or is being sent."""
        slot, sender = self.slot, self.sender
        if self.store_trouble:
            return "store-unwritable", self.store_trouble
        if slot is None:
            return "starting", "starting" + last_reason(self.store, upload)
        if sender and upload.id in sender.active:
            decision = slot.decision
            return decision.reason.code, f"sending over {sender.link.name}: {decision.sentence()}"
        if upload.state is State.HELD and (place := self._markers.awaited_by(upload, self.config)):
            return Reason.REST_OF_FOLDER.code, f"{Reason.REST_OF_FOLDER.value}: {place}"
        if why := why_set_aside(upload.state, upload.reason, upload.note, running=True):
            return why
        reason = slot.reason_for(upload.lane, as_file(upload))
        destination = upload.terms.destination
        for link in slot.snapshot.observation.links if reason in AFTER_A_FAILURE else ():
            if backoff := self.health.backoff_of(link, destination, self.accounts.as_of_s):
                return reason.code, f"{reason.value}: {backoff.failure}"
        return reason.code, slot.sentence_for(reason, destination)

    def forgive(self) -> None:
        """End every back-off, as `opecd retry` asks."""
        self.retry_triggers.forgive()

    def withdraw(self, upload: UploadRow, note: str) -> None:
        """Cancel one of the daemon's own uploads, and remove its copy."""
        with suppress(StoreUnwritable, OSError):
            with self.recorder.transaction():
                self.lifecycle.cancel(upload, note)
                source = self.store.sources.get(upload.source.id)
                if source and source.state is SourceState.CANCELLED:
                    self.lifecycle.release([source], watch_deletes=False)
            self._world.files.remove_copies([upload.source])

    def note_problems(self, problems: Iterable[Problem]) -> None:
        """Given all that is wrong now, log what has begun or ended."""
        self.recorder.note_problems(problems)

    def pay_outside_slot(self, link: Link, size_bytes: int) -> bool:
        """On the engine's thread: charge ahead for traffic that no sender will meter."""
        if self.sender and self.sender.link.metered:
            return False  # its meter has been promised all that is left of the cap
        return self.books.pay_ahead(self.config, link, size_bytes)

    def run(self) -> None:
        while not self._stopping:
            try:
                self.run_slot()
                self.store_trouble = None
            except StoreUnwritable as error:
                self._ride_out(error)
        self._switch_off_links()
        if not self._switchboard.finish(self.observation.links):
            self.observation = self._world.device.observe()  # for the problem that says why
        self.books.settle()
        self.housekeeper.release_confirmed(self.config)
        self._hand_over_to_watcher()
        self.recorder.stopping()

    def run_slot(self) -> None:
        self._woken = False
        self._keep_house()
        self.observation = observation = self._observe()
        sender, link = self.sender, self._still_there(observation)
        if sender and (link is None or link.held):
            # At the edge of free hours the link is still there, and only its cost changes.
            repriced = any(
                k.name == sender.link.name and k.metered != sender.link.metered
                for k in observation.links
            )
            self._stop_sending(link_lost=not repriced)
        wake_in_s = self._supervisor.next_wake_in_s
        self.slot = slot = schedule(
            self._survey.snapshot(
                observation,
                link.name if link and self._sending else None,
                self.sender.review_flights() if self.sender else (),
                self._now_s() < self._grace_until_s,
                None if wake_in_s is None else self._now_s() + wake_in_s,
            )
        )
        if self.sender and slot.link is not link:
            self._woken |= self._sending and not slot.link  # the stopped files need a new reason
            self._stop_sending()
        self.recorder.slot_planned(slot)
        self._woken |= self._switchboard.carry_out(slot)
        if slot.link:
            self._send(slot, slot.link)
        else:
            self._sleep(slot)
        self._account()

    def _problems(self) -> Iterator[Problem]:
        if self.store_trouble:
            yield Problem("store-unwritable", "error", f"nothing is sent: {self.store_trouble}")
        if cause := next(iter(self.housekeeper.undeletable.values()), None):
            message = f"a sent file cannot be deleted (opecd doctor): {cause}"
            yield Problem("cannot-delete", "warning", message)
        yield from destination_problems(self.health, self.observation.links, self._now_s())

    def _switch_off_links(self) -> None:
        self._stop_sending()
        self._switchboard.switch_off_all(self.observation.links)

    def _keep_house(self) -> None:
        if self._needs_repair:
            with self.recorder.transaction():
                self.lifecycle.requeue_interrupted()
                follow_watches(self.store, self.lifecycle, self.config)
            self._needs_repair = False
        self.housekeeper.release_confirmed(self.config, in_slot=True)
        self.housekeeper.tidy(self.config, idle=not (self.slot and self.slot.link))
        self._markers.let_go(self.config)
        self._hand_over_to_watcher()

    def _hand_over_to_watcher(self) -> None:
        if sources := self.lifecycle.for_watcher:
            self.lifecycle.for_watcher = []
            self._supervisor.hear_of_files(sources)

    def _observe(self) -> Observation:
        if not self._sending:
            self._account()
        observation = self._world.device.observe()
        observation = as_billed(observation, self.config.plans, self._clock, self._now_s())
        if self.books.note_world(self.config, observation):
            self._stop_sending()  # so that no booking straddles two billing periods
        if not self._sending and self.store.timeline.is_behind:
            self.books.catch_up(self.config)
            self.books.note_world(self.config, observation)
        self.books.note_coverage(observation.links, self.health.fault_of)
        self.retry_triggers.check(observation.links)
        return observation

    def _still_there(self, observation: Observation) -> Link | None:
        attachment = self.sender and self.sender.link.attachment
        return next((link for link in observation.links if link.attachment == attachment), None)

    def _send(self, slot: Slot, link: Link) -> None:
        sender = self.sender = self.sender or self._new_sender(link)
        sender.follow(slot)
        length_s = max(slot.for_s, SHORTEST_SLOT_S)
        end_s = self.accounts.as_of_s + length_s
        self.books.book(
            self.accounts.wake_j(link.radio()) + link.power_w * (length_s + STOPPING_S),
            in_any_case=link.metered,
        )
        retry_s = self.store.queue.next_retry_s()  # a new failure ends the slot, so it holds
        while True:
            going_on = not self._woken and self._now_s() < end_s
            needs_new_slot = sender.step(going_on)
            self._sending |= bool(sender.active)
            if needs_new_slot or not going_on or not sender.active:
                break
            self._wait(min(self._world.tick_s, min(end_s, retry_s) - self._now_s()))
            self._woken |= retry_s < self._now_s() or self.housekeeper.is_behind
        if not self._sending and not self._woken:  # the files turned out to be missing: do not spin
            self._wait(self._world.tick_s / 10)

    def _new_sender(self, link: Link) -> Sender:
        meter = self.books.begin_metering(link) if link.metered else Meter()
        self._world.radios.note_sending(link)
        store, recorder = self.store, self.recorder
        outcomes = Outcomes(
            store, recorder, self.lifecycle, self.health, self._contacts, self.accounts, self.config
        )
        return Sender(
            link,
            meter,
            self._world,
            self._survey,
            store,
            self._contacts,
            recorder,
            outcomes,
            self._markers,
        )

    def _stop_sending(self, record: bool = True, link_lost: bool = False) -> None:
        sender = self.sender
        if sender is None:
            return
        sender.stop_all()
        give_up_s = self._now_s() + STOP_WAIT_S
        postponed = []
        while any(t.outcome is None for t in sender.active.values()) and self._now_s() < give_up_s:
            messages = self._world.executor.wait(give_up_s - self._now_s())
            postponed += [message for message in messages if not isinstance(message, Transfer)]
        for message in postponed:
            self._world.executor.post(message)
        try:
            sender.close(record, link_lost)
        finally:
            self._account()
            self.sender = None
            self._world.radios.note_sending(None)
        if sender.link.metered:
            self.books.settle()

    def _sleep(self, slot: Slot) -> None:
        if not self._switchboard.load_w:
            self.books.settle_if_due()
        now_s = self._now_s()
        watchful = slot.decision.reason in _HELD_BY_POWER or self.accounts.counters.boot
        end_s = min(
            now_s + max(slot.for_s, SHORTEST_SLOT_S),
            now_s + (SLEEP_S_MAX_WATCHFUL if watchful else self._world.sleep_s_max),
            self.housekeeper.next_release_s,
            self.retry_triggers.next_check_s,
            *(s for s in (self._grace_until_s, self.books.settle_by_s) if s > now_s),
        )
        while not self._woken:
            self._wait(max(end_s - self._now_s(), 0))
            self._woken |= self._now_s() >= end_s

    def _wait(self, timeout_s: float) -> None:
        while self._questions:
            self._questions.pop(0)()
        messages = self._world.executor.wait(
            min(timeout_s, self._supervisor.before_wait(self.slot))
        )
        for message in messages:
            if not isinstance(message, Transfer):
                message()
        self._woken |= self._clock.suspended_s() - self._suspended_s > SUSPEND_S_MIN

    def _account(self) -> None:
        """Bring the accounts up to now."""
        accounts, now_s, limits = self.accounts, self._now_s(), self.config.limits
        asleep_s = self._clock.suspended_s() - self._suspended_s
        self._suspended_s += asleep_s
        if asleep_s > SUSPEND_S_MIN:
            self._grace_until_s = now_s + WIFI_GRACE_S
        awake_s = max(now_s - accounts.as_of_s - max(asleep_s, 0), 0)
        # Credit the pace before charging the bytes, or its allowance would be spent twice.
        self.books.pass_time(self.config, accounts.as_of_s, now_s)
        energy_j = self._switchboard.load_w * awake_s
        accounts.debt_j += energy_j
        self.recorder.energy_j += energy_j
        self.books.note_spent(energy_j, 0)
        if self.sender:
            usage = self.sender.take_usage(awake_s if self._sending else 0)
            sending_j = accounts.charge(usage, limits)
            self.recorder.slot_used(usage, sending_j)
            self.books.note_spent(sending_j, usage.wire_bytes * usage.radio.metered)
        self._sending = bool(self.sender and self.sender.active)
        accounts.rest(now_s, limits)

    def _ride_out(self, error: StoreUnwritable) -> None:
        """Stop sending until the store is writable again. The queue recovers as after a kill."""
        with suppress(StoreUnwritable):
            self._stop_sending(record=False)
        with suppress(StoreUnwritable):
            self._switch_off_links()
        self._needs_repair = True
        self.store.database.checkpoint()
        first = self.store_trouble is None
        self.store_trouble = str(error)
        if first:
            log.error("%s", error)
            return
        self._woken = False
        end_s = self._now_s() + STORE_RETRY_S
        while not self._woken and self._now_s() < end_s:
            self._wait(end_s - self._now_s())

    def note(self, message: str, level: int = logging.INFO, **details: str) -> None:
        """Put something about the daemon itself in the log."""
        with suppress(StoreUnwritable), self.recorder.transaction():
            self.recorder.record(Event(EventKind.DAEMON, message, level, details=details))
