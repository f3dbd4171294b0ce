"""The daemon: an engine, joined to the watcher, hooks, heartbeats and systemd."""

import logging
import math
import os
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from typing import TYPE_CHECKING

from opecd import __version__
from opecd.config.load import load_config
from opecd.config.model import Config
from opecd.engine.engine import Engine
from opecd.engine.interface import EngineControl, Supervisor
from opecd.engine.world import World
from opecd.errors import InputError, OpecdError
from opecd.history.journal import log_events
from opecd.history.waiting import by_deadline, next_overdue_s, overdue
from opecd.model.problems import Problem
from opecd.model.status import Status
from opecd.model.time import Clock
from opecd.scheduler.slot import Slot
from opecd.service.announce import Hooks
from opecd.service.metrics import MetricsFile
from opecd.service.once import Once
from opecd.service.status.problems import current_problems, late_sentence
from opecd.service.status.summary import status_of
from opecd.service.systemd import Notifier
from opecd.store import good_config
from opecd.store.events import Event, Listener
from opecd.store.ledger import Ledger
from opecd.store.sources import Source
from opecd.store.store import Store, daemon_lock
from opecd.text import count
from opecd.transports.catalogue import load_protocols
from opecd.units import format_size
from opecd.uploads.markers import Marker
from opecd.uploads.recovery import keep_room, open_checked, open_ledger

if TYPE_CHECKING:
    from opecd.service.heartbeat import Heartbeats
    from opecd.watch.watcher import Watcher

log = logging.getLogger(__name__)

HOOKS_WAIT_S = 60.0
HOOKS_WAIT_S_AT_STOP = 2.0
WATCHER_WAIT_S_AT_STOP = 3.0
PUBLISH_EVERY_S = 5.0
# A timer set for the very moment of a deadline could fire just before it.
TIMER_MARGIN_S = 0.05
# Each serves one connection, which alone fails with it.
_SHORT_LIVED_THREADS = ("request", "proxy")


@contextmanager
def open_service(
    config: Config,
    clock: Clock,
    make_world: Callable[[Store], World],
    listeners: Sequence[Listener] = (),
    once: Once | None = None,
) -> Iterator["Service"]:
    """Take the state folder for this daemon alone, and repair it if it is damaged."""
    load_protocols(config)
    hooks = Hooks(lambda: service.config)
    with daemon_lock(config.state_dir), open_checked(config, clock) as store:
        ledger = open_ledger(config.state_dir, store.timeline.now_s())
        with closing(ledger.database):
            keep_room(store, ledger)
            world = make_world(store)
            service: Service = Service(config, store, ledger, world, (hooks, *listeners), once)
            yield service
    hooks.finish(HOOKS_WAIT_S if once else HOOKS_WAIT_S_AT_STOP)


class Service(Supervisor):
    def __init__(
        self,
        config: Config,
        store: Store,
        ledger: Ledger,
        world: World,
        listeners: Sequence[Listener] = (),
        once: Once | None = None,
    ) -> None:
        self.config = config
        self.store = store
        self.engine: EngineControl = Engine(config, store, ledger, world, self)
        self.next_wake_in_s = (once.next_wake_in_s or 0.0) if once else None
        self._once = once
        self._listeners = listeners
        self._notifier = Notifier()
        self._metrics = MetricsFile()
        self._watcher: Watcher | None = None
        self._heartbeats: Heartbeats | None = None
        self._reload_problem: Problem | None = None
        self._config_version = _version(config)
        self._published: tuple[Slot | None, float] = (None, -math.inf)
        self._failure: OpecdError | None = None
        self._late_ids: list[int] = []  # of the uploads that the log has named as late
        self._wake_at_s = math.inf  # when a pause ends, or the next upload becomes late

    def obey_signals(self) -> None:
        """Signals come through a pipe, since no handler runs while the main thread waits on a lock."""
        arrivals, notices = os.pipe()
        os.set_blocking(notices, False)
        signal.set_wakeup_fd(notices)
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
            signal.signal(number, lambda *_: None)

        def obey() -> None:
            while os.read(arrivals, 1)[0] == signal.SIGHUP:
                self.engine.wake(self.reload)
            self.engine.stop()

        threading.Thread(target=obey, name="signals", daemon=True).start()

    def stop_with_any_thread(self) -> None:
        """A daemon that has lost a thread would seem well and do half its work, for months."""

        def died(death: threading.ExceptHookArgs) -> None:
            name, error = death.thread.name if death.thread else "", death.exc_value
            log.error("the thread %s has failed", name, exc_info=error)
            if name not in _SHORT_LIVED_THREADS:
                self._failure = OpecdError(f"stopped, because its thread {name} failed: {error}")
                self.engine.stop()

        threading.excepthook = died

    def run(self) -> None:
        """Until the engine is stopped. Raises OpecdError if a thread's failure stopped it."""
        once = self._once
        good_config.save(self.config)
        self._ensure_watcher(self.config)
        if self._watcher:
            self._watcher.await_scan()
        if once:
            once.begin(self.engine, self.config, self.store)
            if self._watcher:  # it gets half the time, so that what is queued can still go
                self._watcher.flush(once.next_wake_in_s or math.inf, once.for_s / 2)
        self.engine.note(f"opecd {__version__} started")
        self._ensure_heartbeats()
        self._notifier.send("READY=1")
        self.engine.run()
        self._notifier.send("STOPPING=1")
        if self._heartbeats:
            self._heartbeats.withdraw()
        if self._watcher:
            self._watcher.stop(HOOKS_WAIT_S if once else WATCHER_WAIT_S_AT_STOP)
        if once:
            once.sum_up()
            self.log_problems()
        if self.config.metrics_folder:
            self._metrics.write(self.config.metrics_folder, {**self.status(), "running": False})
        if self._failure:
            raise self._failure

    def status(self) -> Status:
        engine = self.engine
        status = status_of(
            self.config, self.store, engine.state(), engine.explain, self._problems()
        )
        gathering = self._watcher.gathering() if self._watcher else []
        return {**status, "running": True, "pid": os.getpid(), "gathering": gathering}

    def log_problems(self) -> None:
        # Before the watcher's first scan, its problems from the last run would seem to have ended.
        if not self._watcher or self._watcher.has_looked:
            self.engine.note_problems(self._problems())
            self._log_late_uploads()

    def reload(self) -> None:
        self._notifier.reloading()
        old = self.config
        self._config_version = _version(old)
        try:
            config = load_config(old.path) if old.path else old
            if config.state_dir != old.state_dir:
                raise InputError("changing state_dir needs a restart")
            load_protocols(config)
            self._ensure_watcher(config)
            self.engine.reconfigure(config)
        except OpecdError as error:
            message = f"keeping the old configuration: {error}"
            self._reload_problem = Problem("bad-configuration", "error", message)
            self.engine.note(message, logging.ERROR, action="refuse-reload")
        else:
            self.config, self._reload_problem = config, None
            if self._watcher:
                self._watcher.reconfigure(config)
                self._watcher.await_scan()
            self._ensure_heartbeats()
            good_config.save(config)
            self.engine.note("configuration reloaded", action="reload")
        finally:
            self._notifier.send("READY=1")

    def hear_events(self, events: Sequence[Event]) -> None:
        log_events(events)
        for event in events:
            for listener in self._listeners:
                listener(event)
            if self._once:
                self._once.hear(event)

    def hear_of_files(self, sources: list[Source]) -> None:
        if self._watcher:
            self._watcher.hear_of(sources)

    def unsettled_before(self, marker: Marker) -> str | None:
        return self._watcher.unsettled_before(marker) if self._watcher else None

    def before_wait(self, slot: Slot | None) -> float:
        self._notifier.feed_watchdog()
        if slot:
            self._publish(slot)
        wake_in_s = self._wake_at_s - self.store.timeline.now_s()
        if wake_in_s <= 0:
            self._wake_at_s = wake_in_s = math.inf
            self.engine.wake()
        return min(
            self._notifier.watchdog_s,
            wake_in_s,
            self._heartbeats.tick(self.config) if self._heartbeats else math.inf,
            self._once.check() if self._once else math.inf,
        )

    def _problems(self) -> list[Problem]:
        engine, heartbeats = self.engine, self._heartbeats
        problems = list(current_problems(self.config, self.store, engine.state(), engine.explain))
        problems += filter(None, (self._reload_problem, self._metrics.problem))
        problems += self._watcher.problems() if self._watcher else ()
        problems += [heartbeats.problem] if heartbeats and heartbeats.problem else ()
        if _version(self.config) != self._config_version:
            message = "the configuration has changed since it was loaded (opecd reload)"
            problems.append(Problem("configuration-changed", "warning", message))
        return problems

    def _log_late_uploads(self) -> None:
        """Log each upload that becomes late, except the first, which the problem `late` names."""
        if (slot := self.engine.state().slot) and slot.link:
            return  # each is about to be logged as sent, and by how much it was late
        late = overdue(by_deadline(self.config, self.store), self.store.timeline.now_s())
        for upload in late if self._late_ids else late[1:]:
            if upload.id not in self._late_ids:
                message = late_sentence(upload.name, self.engine.explain(upload)[1])
                self.engine.note(message, logging.WARNING)
        self._late_ids = [upload.id for upload in late]

    def _ensure_watcher(self, wanted: Config) -> None:
        """Start the watcher on the current configuration, since `wanted` may still be rejected."""
        if self._watcher is None and wanted.watches:
            from opecd.watch.watcher import Watcher  # many modules that not every daemon needs

            engine = self.engine
            self._watcher = Watcher(self.config, self.store, engine.wake, engine.has_free_link)
            self._watcher.start()

    def _ensure_heartbeats(self) -> None:
        if self._heartbeats is None and self.config.heartbeat:
            from opecd.service.heartbeat import Heartbeats

            self._heartbeats = Heartbeats(
                self.engine, self.config, self.store, self.status, self.next_wake_in_s
            )

    def _publish(self, slot: Slot) -> None:
        """Tell the log, systemd and the metrics. While files stream, only now and then."""
        store, now_s = self.store, self.store.timeline.now_s()
        last_slot, last_s = self._published
        if slot is last_slot or (slot.link and now_s - last_s < PUBLISH_EVERY_S):
            return
        self._published = (slot, now_s)
        self._wake_at_s = TIMER_MARGIN_S + min(
            next_overdue_s(self.config, store)
            if slot.snapshot.files and not slot.link
            else math.inf,
            now_s + store.settings.pause_left_s if slot.snapshot.paused else math.inf,
        )
        self.log_problems()
        action = f"Sending over {slot.link.name}" if slot.link else "Waiting"
        queued = (
            f"; {count(slot.snapshot.files, 'file')}, {format_size(slot.snapshot.size_bytes)}"
            * bool(slot.snapshot.files)
        )
        self._notifier.show(f"{action}: {slot.decision.sentence()}{queued}")
        if self.config.metrics_folder:
            self._metrics.write(self.config.metrics_folder, self.status())


def _version(config: Config) -> int | None:
    """Changes whenever the configuration's file does."""
    try:
        return config.path.stat().st_mtime_ns if config.path else None
    except OSError:
        return None
