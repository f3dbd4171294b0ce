"""The real engine and store on virtual time. `simulate` and the dry run both run on this."""

import random
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field

from opecd.config.model import Config
from opecd.engine.engine import Engine
from opecd.engine.interface import Supervisor
from opecd.engine.world import World
from opecd.model.jobs import Job, Particulars
from opecd.net.line import Line
from opecd.policy.decide import Policy
from opecd.policy.free_hours import next_window
from opecd.store.events import Event, EventKind, Listener
from opecd.store.ledger import Ledger
from opecd.store.sources import Source
from opecd.store.states import ACTIVE, UNFINISHED, SourceState
from opecd.store.store import Store
from opecd.store.uploads import UploadRow
from opecd.uploads.reading import NoReader, Reader
from opecd.uploads.selection import watch_of
from sim_backend.world.clock import VirtualClock
from sim_backend.world.executor import VirtualExecutor
from sim_backend.world.radios import SimulatedRadios, Surroundings
from sim_backend.world.transport import SimulatedNetwork

# The daemon wakes at least this often, because a battery's charge changes without any event.
DAEMON_SLEEP_S_MAX = 300.0


@dataclass
class Summary:
    elapsed_s: float = 0.0
    files_sent: int = 0
    bytes_sent: int = 0
    late_files: int = 0
    energy_j: float = 0.0  # connecting, waking and sending
    wire_bytes: Counter[str] = field(default_factory=Counter)  # by link
    metered_bytes: int = 0
    left: Counter[str] = field(default_factory=Counter)  # files, by the reason why
    idle_energy_j: float = 0.0
    partial_bytes: int = 0  # the confirmed part of unfinished files
    # Metered bytes, by plan and by the end of its billing period.
    billed_bytes: Counter[tuple[str, float]] = field(default_factory=Counter)
    deleted_files: int = 0
    free_bytes: int = 0  # on metered links, in free hours


class UntouchedFiles:
    def open(self, upload: UploadRow, config: Config) -> Reader:
        return NoReader()

    def opening_many(self) -> AbstractContextManager[None]:
        return nullcontext()

    def particulars(self, upload: UploadRow, config: Config) -> Particulars:
        return Particulars()

    def remove_copies(self, sources: Sequence[Source]) -> None:
        pass

    def sweep(self) -> None:
        pass


class Rig(Supervisor):
    def __init__(
        self,
        config: Config,
        store: Store,
        ledger: Ledger,
        clock: VirtualClock,
        surroundings: Surroundings,
        listeners: Sequence[Listener] = (),
        policy: Policy | None = None,
        sleep_s_max: float = DAEMON_SLEEP_S_MAX,
        on_carry: Callable[[Line, Job, int, float], None] = lambda line, job, size, time_s: None,
    ) -> None:
        self.store = store
        self.clock = clock
        self.executor = executor = VirtualExecutor(clock, reports_progress=False)
        self.radios = radios = SimulatedRadios(
            surroundings, clock, executor, lambda: self.engine.wake()
        )
        network = SimulatedNetwork(clock, executor, surroundings, self._count_bytes)
        world = World(
            radios,
            executor,
            UntouchedFiles(),
            network.open_transport,
            radios=radios,
            policy=policy,
            logs_slots=policy is None,
            tick_s=config.slot_s,
            sleep_s_max=sleep_s_max,
        )
        self._listeners = (self._count_event, *listeners)
        self.engine: Engine = Engine(config, store, ledger, world, self, random.Random(0))
        self._on_carry = on_carry
        self._plans = config.plans
        self._summary = Summary()
        self._stopped = False

    def change_queue(self, at_s: float, change: Callable[[], None]) -> None:
        """Change the queue at the given time and wake the engine, as a command or the watcher would."""

        def changed() -> None:
            with self.store.transaction():
                change()

        self.executor.at(at_s, lambda: self.engine.wake(changed))

    def run(self, for_s: float, after_slot: Callable[[], None] = lambda: None) -> None:
        self.executor.at(for_s, self.stop)
        while not self._stopped:
            self.engine.run_slot()
            after_slot()
        self.engine.run()  # after `stop`, this only shuts the engine down

    def stop(self) -> None:
        self._stopped = True
        self.engine.stop()

    def summary(self, with_reasons: bool = True) -> Summary:
        """Complete and return the totals. Call this only once, at the end of the run."""
        summary, now_s = self._summary, self.store.timeline.now_s()
        self.radios.count_energy()
        summary.elapsed_s = self.clock.elapsed_s
        summary.energy_j, summary.idle_energy_j = self.radios.active_j, self.radios.idle_j
        for upload in self.store.queue.each(*UNFINISHED):
            summary.left[self._why_left(upload) if with_reasons else ""] += 1
            summary.late_files += upload.due_s < now_s
            summary.partial_bytes += upload.sent_bytes
        return summary

    def hear_events(self, events: Sequence[Event]) -> None:
        for event in events:
            for listener in self._listeners:
                listener(event)

    def hear_of_files(self, sources: list[Source]) -> None:
        """Record as deleted the files that a watcher would delete. No real file is touched."""
        engine = self.engine
        with engine.recorder.transaction():
            for source in sources:
                watch = watch_of(engine.config, source)
                if source.state is SourceState.RETAINED and watch and not watch.keep_for_s:
                    engine.lifecycle.deleted(source)

    def _why_left(self, upload: UploadRow) -> str:
        engine = self.engine
        if engine.slot and upload.state in ACTIVE:
            return engine.explain(upload)[1]
        return upload.note or upload.state.shown

    def _count_event(self, event: Event) -> None:
        if event.kind is EventKind.DONE:
            self._summary.files_sent += 1
            self._summary.bytes_sent += event.details["size_bytes"]
            self._summary.late_files += event.details["late"]
        self._summary.deleted_files += event.kind is EventKind.DELETED

    def _count_bytes(self, line: Line, job: Job, wire_bytes: float, time_s: float) -> None:
        size_bytes = int(wire_bytes)
        self.radios.carried(line.link, time_s)
        self._summary.wire_bytes[line.link.name] += size_bytes
        if self.radios.is_billed(line.link):
            # Bill as the operator would, by the true time, whatever the engine assumed.
            plan, end_s = self._plans[line.link.plan], self.clock.wall_s()
            free = next_window(plan.free_hours, end_s - time_s, 0) if plan.free_hours else None
            if free and free[0] <= end_s - time_s and end_s <= free[1]:
                self._summary.free_bytes += size_bytes
            else:
                self._summary.metered_bytes += size_bytes
                renews_s = plan.next_renewal(end_s - time_s)
                self._summary.billed_bytes[plan.name, renews_s] += size_bytes
        self._on_carry(line, job, size_bytes, time_s)
