"""The daemon: an engine, joined to the control socket, the watcher, signals and systemd."""

import logging
import math
import os
import signal
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from contextlib import closing
from functools import partial
from typing import TYPE_CHECKING, TypeVar

from opecd import __version__
from opecd.config.load import load_config
from opecd.config.model import Config
from opecd.engine.engine import Engine
from opecd.engine.world import World
from opecd.errors import InputError, OpecdError, describe
from opecd.files import replace_file
from opecd.history.journal import log_events
from opecd.history.recorder import Listener
from opecd.history.waiting import by_deadline, next_overdue_s, overdue
from opecd.model.links import Link
from opecd.model.problems import Problem
from opecd.model.time import Clock
from opecd.service import control, metrics
from opecd.service.announce import Hooks
from opecd.service.once import Once
from opecd.service.status.live import explain_uploads, live_problems, live_status, why_waiting
from opecd.service.status.summary import Status, late_sentence
from opecd.service.systemd import Notifier
from opecd.store import good_config
from opecd.store.database import StoreUnwritable
from opecd.store.store import Store, daemon_lock
from opecd.text import count
from opecd.transports.catalogue import transport_class
from opecd.units import format_size
from opecd.uploads.recovery import open_checked, open_ledger

if TYPE_CHECKING:
    from opecd.service.heartbeat import Heartbeats
    from opecd.setup.checks import Finding
    from opecd.watch.watcher import Watcher

log = logging.getLogger(__name__)

T = TypeVar("T")

ANSWER_WAIT_S = 8.0
EXPLAINED_MAX = 1000
HOOKS_WAIT_S = 60.0
HOOKS_WAIT_S_AT_STOP = 2.0
WATCHER_WAIT_S_AT_STOP = 3.0
PUBLISH_EVERY_S = 5.0
# A timer set for the very moment of a deadline could fire just before it.
TIMER_MARGIN_S = 0.05


def load_protocols(config: Config) -> None:
    """So that a missing extra is reported at the start, and not at the first upload."""
    for destination in config.destinations.values():
        transport_class(destination.protocol)


def serve(
    config: Config,
    clock: Clock,
    make_world: Callable[[Store], World],
    started: Callable[["Service"], None],
    listeners: Sequence[Listener] = (),
    once: Once | None = None,
) -> None:
    """Run until stopped. `started` is called first, to connect whatever should wake or stop it."""
    load_protocols(config)
    with daemon_lock(config.state_dir), open_checked(config.state_dir, clock) as store:
        ledger = open_ledger(config.state_dir, store.timeline.now_s())
        hooks = Hooks(lambda: engine.config)
        engine: Engine = Engine(
            config,
            store,
            ledger,
            make_world(store),
            (hooks, *listeners, *([once] if once else ())),
        )
        engine.recorder.journal = log_events
        service = Service(engine)
        with closing(ledger.database), control.serving(config.state_dir, service.answer):
            started(service)
            service.run(once)
    hooks.finish(HOOKS_WAIT_S if once else HOOKS_WAIT_S_AT_STOP)


class Service:
    def __init__(self, engine: Engine) -> None:
        self.engine = engine
        self.on_reconfigure: Callable[[Config], None] = lambda config: None
        self._notifier = Notifier()
        self._watcher: Watcher | None = None
        self._problems: dict[str, Problem] = {}
        self._published: tuple[object, float] = (None, -math.inf)
        self._config_version = _version(engine.config)
        self._status_text = self._metrics_text = ""
        self._heartbeats: Heartbeats | None = None
        self._late_ids: list[int] = []  # of the uploads that the log has named as late
        self._replan_s = math.inf  # when a pause ends, or the next upload becomes late
        engine.heartbeat = self._tick

    def obey_signals(self) -> None:
        """By way of a pipe: a Python handler may not run while the main thread sleeps on a lock."""
        arrivals, notices = os.pipe()
        os.set_blocking(notices, False)
        signal.set_wakeup_fd(notices)
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
            signal.signal(number, lambda *_: None)

        def obey() -> None:
            while os.read(arrivals, 1)[0] == signal.SIGHUP:
                self.engine.wake(self._reload)
            self.engine.stop()

        threading.Thread(target=obey, name="signals", daemon=True).start()

    def run(self, once: Once | None = None) -> None:
        good_config.save(self.engine.config)
        self._ensure_watcher(self.engine.config)
        if self._watcher:
            self._watcher.await_scan()
        if once:
            once.attach(self.engine)
            if self._watcher:  # what is queued already must get its turn too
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
            self._log_problems()
        self._write_metrics(self._status() | {"running": False})

    def answer(self, request: control.Message) -> control.Message:
        """On a control thread."""
        match request:
            case {"command": "wake"}:
                self.engine.wake()
            case {"command": "retry"}:
                self.engine.wake(self.engine.retry_triggers.forgive)
            case {"command": "reload"}:
                self.engine.wake(self._reload)
                return self._ask(self._status)
            case {"command": "status"}:
                return self._ask(self._logged_status)
            case {"command": "explain", "ids": list(ids)} if len(ids) <= EXPLAINED_MAX and all(
                isinstance(n, int) and 0 <= n < 2**63 for n in ids
            ):
                return self._ask(partial(explain_uploads, self.engine, ids))
            case {"command": "check", "metered": bool(metered)}:
                return {"findings": self._check(metered)}
            case {"command": "check-folders"}:
                from opecd.setup.checks import check_folders

                return {"findings": list(check_folders(self.engine.config))}
            case _:
                raise ValueError("unknown request")
        return {}

    def _check(self, metered: bool) -> list["Finding"]:
        """Here, because only the daemon has its user, its sandbox and its credentials."""
        from opecd.setup.checks import check_folders
        from opecd.setup.destination_checks import CHECK_BYTES, check_destinations
        from opecd.setup.device_checks import check_switching

        engine = self.engine
        links = self._ask(lambda: engine.observation.links)

        def pay(link: Link) -> bool:
            return self._ask(lambda: engine.pay_outside_slot(link, CHECK_BYTES))

        return [
            *check_folders(engine.config),
            *check_switching(engine.config),
            *check_destinations(engine.config, links, pay if metered else None),
        ]

    def _ask(self, question: Callable[[], T]) -> T:
        answer: Future[T] = Future()

        def put() -> None:
            try:
                answer.set_result(question())
            except (StoreUnwritable, OSError) as error:
                answer.set_exception(ValueError(describe(error)))

        self.engine.ask(put)
        try:
            return answer.result(ANSWER_WAIT_S)
        except TimeoutError:
            raise ValueError("it is busy, or stuck on its disk") from None

    def _status(self) -> Status:
        status = live_status(self.engine, self._own_problems())
        if self._watcher:
            status["gathering"] = self._watcher.gathering()
        return status

    def _logged_status(self) -> Status:
        """No problem is shown that the log does not have."""
        self._log_problems()
        return self._status()

    def _log_problems(self) -> None:
        if not self._watcher or self._watcher.has_looked:  # or its problems would seem to end
            self.engine.recorder.note_problems([*live_problems(self.engine), *self._own_problems()])
            self._log_late_uploads()

    def _log_late_uploads(self) -> None:
        """The problem `late` names the first late upload. This names those that join it."""
        engine = self.engine
        if engine.slot and engine.slot.link:
            return  # each is about to be logged as sent, and by how much it was late
        late = overdue(by_deadline(engine.config, engine.store), engine.store.timeline.now_s())
        for upload in late if self._late_ids else late[1:]:
            if upload.id not in self._late_ids:
                message = late_sentence(upload.name, why_waiting(engine, upload)[1])
                engine.note(message, logging.WARNING)
        self._late_ids = [upload.id for upload in late]

    def _own_problems(self) -> list[Problem]:
        problems = [*self._problems.values(), *(self._watcher.problems() if self._watcher else ())]
        if self._heartbeats and self._heartbeats.problem:
            problems.append(self._heartbeats.problem)
        if _version(self.engine.config) != self._config_version:
            message = "the configuration has changed since it was loaded (opecd reload)"
            problems.append(Problem("configuration-changed", "warning", message))
        return problems

    def _ensure_watcher(self, config: Config, next_config: Config | None = None) -> None:
        if self._watcher is None and (next_config or config).watches:
            from opecd.watch.watcher import Watcher  # many modules that not every daemon needs

            engine, clock = self.engine, self.engine.store.timeline.clock
            self._watcher = Watcher(config, clock, engine.wake, engine.has_free_link)
            engine.tell_watcher = self._watcher.hear_of
            self._watcher.start()

    def _ensure_heartbeats(self) -> None:
        if self._heartbeats is None and self.engine.config.heartbeat:
            from opecd.service.heartbeat import Heartbeats

            self._heartbeats = Heartbeats(self.engine, self._status)

    def _reload(self) -> None:
        self._notifier.reloading()
        old = self.engine.config
        self._config_version = _version(old)
        try:
            config = load_config(old.path) if old.path else old
            if config.state_dir != old.state_dir:
                raise InputError("changing state_dir needs a restart")
            load_protocols(config)
            self._ensure_watcher(old, config)
            if config.links != old.links:  # afterwards, nothing may know how they are switched
                self.engine.switch_off_links()
            self.on_reconfigure(config)
        except OpecdError as error:
            message = f"keeping the old configuration: {error}"
            self._problems["reload"] = Problem("bad-configuration", "error", message)
            self.engine.note(message, logging.ERROR)
        else:
            self._problems.pop("reload", None)
            if self._watcher:
                self._watcher.reconfigure(config)
            self.engine.reconfigure(config)
            if self._watcher:
                self._watcher.await_scan()
            self._ensure_heartbeats()
            good_config.save(config)
            self.engine.note("configuration reloaded")
        finally:
            self._notifier.send("READY=1")

    def _tick(self) -> None:
        """Runs before each of the engine's waits, and sets how long that wait may last."""
        engine = self.engine
        self._notifier.feed_watchdog()
        self._publish()
        replan_in_s = self._replan_s - engine.store.timeline.now_s()
        if replan_in_s <= 0:
            self._replan_s = replan_in_s = math.inf
            engine.wake()
        heartbeat_in_s = self._heartbeats.tick() if self._heartbeats else math.inf
        engine.heartbeat_s = min(self._notifier.watchdog_s, replan_in_s, heartbeat_in_s)

    def _publish(self) -> None:
        slot, (last_slot, last_s) = self.engine.slot, self._published
        # While files stream, slots can follow each other fast; the last word before a sleep counts.
        if (
            slot is None
            or slot is last_slot
            or (slot.link and time.monotonic() - last_s < PUBLISH_EVERY_S)
        ):
            return
        self._published = (slot, time.monotonic())
        store = self.engine.store
        self._replan_s = TIMER_MARGIN_S + min(
            next_overdue_s(self.engine.config, store) if slot.files and not slot.link else math.inf,
            store.timeline.now_s() + store.settings.pause_left_s
            if slot.snapshot.paused
            else math.inf,
        )
        self._log_problems()
        action = f"Sending over {slot.link.name}" if slot.link else "Waiting"
        queued = (
            f"; {count(slot.files, 'file')}, {format_size(slot.size_bytes)}" if slot.files else ""
        )
        if (text := f"{action}: {slot.decision.reason.value}{queued}") != self._status_text:
            self._status_text = text
            self._notifier.send(f"STATUS={text}")
        if self.engine.config.metrics_folder:
            self._write_metrics(self._status())

    def _write_metrics(self, status: Status) -> None:
        folder = self.engine.config.metrics_folder
        if folder is None or (text := metrics.render(status)) == self._metrics_text:
            return
        try:
            replace_file(folder / metrics.METRICS_FILE, text.encode(), 0o644, durable=False)
            self._metrics_text = text
            self._problems.pop("metrics", None)
        except OSError as error:
            message = f"cannot write the metrics (opecd doctor): {describe(error)}"
            if "metrics" not in self._problems:
                log.warning("%s", message)
            self._problems["metrics"] = Problem("metrics", "warning", message)


def _version(config: Config) -> int | None:
    """Of the file as it is now."""
    try:
        return config.path.stat().st_mtime_ns if config.path else None
    except OSError:
        return None
