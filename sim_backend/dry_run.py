"""The real engine on a copy of the real queue, with nothing sent and nothing changed."""

import math
import random
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field, replace

from opecd.config.model import Config
from opecd.daemon.engine import Engine
from opecd.daemon.files import NoSource, OpenSource
from opecd.daemon.recorder import Listener
from opecd.daemon.world import World
from opecd.device.classify import rule_for
from opecd.device.facts import Interface
from opecd.device.model import Clock, Device, Kind, Link, Observation
from opecd.policy.reasons import Reason
from opecd.store.events import Event, EventKind
from opecd.store.ledger import Ledger
from opecd.store.store import LEDGER_FILE, Store
from opecd.store.uploads import (
    ACTIVE,
    UNFINISHED,
    NewUpload,
    Origin,
    Terms,
    Upload,
    new_token,
)
from opecd.transports.base import Job, Particulars
from opecd.transports.line import Line
from opecd.watch.gatherer import Gatherer, Writer, walk
from sim_backend.battery import SimulatedBattery
from sim_backend.clock import VirtualClock
from sim_backend.crew import VirtualCrew
from sim_backend.device import RatedDevice, SimulatedDevice
from sim_backend.processes import Periodic
from sim_backend.scenario import LinkModel, Scenario
from sim_backend.transport import SimulatedNetwork

LIVE_LOOK_EVERY_S = 1.0


@dataclass
class Summary:
    elapsed_s: float = 0.0
    files_sent: int = 0
    bytes_sent: int = 0
    late_files: int = 0
    energy_j: float = 0.0
    wire_bytes: Counter[str] = field(default_factory=Counter)  # by link
    metered_bytes: int = 0
    left: Counter[str] = field(default_factory=Counter)  # files, by the reason why


class UntouchedFiles:
    def open(self, upload: Upload, config: Config) -> OpenSource:
        return NoSource()

    def particulars(self, upload: Upload, config: Config) -> Particulars:
        return Particulars()

    def release(self, upload: Upload, config: Config) -> bool:
        return True

    def sweep(self) -> None:
        pass


class LiveDevice:
    """The real links, each carrying what it has been seen to carry."""

    def __init__(self, real: Device, learned_rates: dict[str, float]) -> None:
        self._real = real
        self._learned_rates = learned_rates

    def observe(self) -> Observation:
        return self._real.observe()

    def rate(self, link: Link) -> float:
        return self._learned_rates.get(link.network) or link.rate_guess


class DryRun:
    def __init__(self, config: Config, real_clock: Clock, speed: float, listener: Listener) -> None:
        self.clock = VirtualClock.continuing(real_clock, speed)
        self._config = config
        self._listener = listener
        self._crew = VirtualCrew(self.clock)
        self._store = Store.scratch_copy(config.state_dir, self.clock)
        self._ledger = Ledger.scratch_copy(config.state_dir / LEDGER_FILE)
        self._summary = Summary()
        self._more_files_until_s = -1.0
        self._gather_watched_files()

    def over_scenario(
        self, scenario: Scenario, seed: int, workload: Periodic | None, for_s: float | None
    ) -> Summary:
        draw = replace(scenario, workload=None).draw(seed)
        device = SimulatedDevice(self._link(model) for model in scenario.links)
        battery = scenario.battery and SimulatedBattery(scenario.battery)
        spent_j = 0.0

        def begin_slot(slot: int) -> None:
            nonlocal spent_j
            were_up = [bool(rate) for rate in device.rates.values()]
            device.rates = dict(
                zip(device.rates, draw.rates[:, slot % draw.slots].tolist(), strict=True)
            )
            if battery:
                battery.spend(self._engine.recorder.energy_j - spent_j)
                spent_j = self._engine.recorder.energy_j
                device.battery = battery.reading(self.clock.elapsed_s)
            if were_up != [bool(rate) for rate in device.rates.values()]:
                self._engine.wake()
            self._crew.at((slot + 1) * scenario.slot_s, lambda: begin_slot(slot + 1))

        self._start(device)
        begin_slot(0)
        return self._run(workload, for_s or scenario.duration_s)

    def over_live_links(
        self, real: Device, workload: Periodic | None, for_s: float | None
    ) -> Summary:
        rates = self._ledger.load(self._store.timeline.now_s()).rates
        device = LiveDevice(real, {network: estimate.mean for network, estimate in rates.items()})

        def look(last: object) -> None:
            state = [(link.attachment, link.held) for link in device.observe().links]
            if state != last:
                self._engine.wake()
            self._crew.at(self.clock.elapsed_s + LIVE_LOOK_EVERY_S, lambda: look(state))

        self._start(device)
        look(None)
        return self._run(workload, for_s or math.inf)

    def _start(self, device: RatedDevice) -> None:
        network = SimulatedNetwork(self.clock, self._crew, device, keep_content=False)
        network.on_carry = self._count_bytes
        world = World(device, self._crew, UntouchedFiles(), network.open_transport)
        listeners = (self._count_event, self._listener)
        self._engine = Engine(
            self._config, self._store, self._ledger, world, listeners, random.Random(0)
        )

    def _run(self, workload: Periodic | None, for_s: float) -> Summary:
        engine, summary = self._engine, self._summary
        if workload:
            self._more_files_until_s = for_s
            self._add_file(workload, 0)
        self._crew.at(for_s, engine.stop)
        with suppress(KeyboardInterrupt):  # Ctrl-C still gets its summary
            engine.run()
        summary.elapsed_s, summary.energy_j = self.clock.elapsed_s, engine.recorder.energy_j
        now_s = self._store.timeline.now_s()
        for upload in self._store.queue.each(*UNFINISHED):
            why = upload.note or upload.state.shown
            if engine.plan and upload.state in ACTIVE:
                why = engine.planner.why_waiting(upload, engine.plan, now_s)
            summary.left[why] += 1
            summary.late_files += upload.due_s < now_s
        return summary

    def _add_file(self, workload: Periodic, number: int) -> None:
        config = self._config
        terms = Terms(
            config.default_destination or next(iter(config.destinations)), config.deadline_s
        )
        upload = NewUpload(
            new_token(), f"file-{number + 1}", int(workload.size_bytes), terms, Origin(True, "", "")
        )

        def enqueue() -> None:
            with self._store.transaction():
                self._store.enqueue([upload])

        self._engine.wake(enqueue)
        self._crew.at((number + 1) * workload.every_s, lambda: self._add_file(workload, number + 1))

    def _count_event(self, event: Event) -> None:
        if event.kind is EventKind.DONE:
            self._summary.files_sent += 1
            self._summary.bytes_sent += event.details["size_bytes"]
            self._summary.late_files += event.details["late"]
        finished = event.details.get("reason_code") in (Reason.EMPTY.code, Reason.PAUSED.code)
        if finished and self.clock.elapsed_s > self._more_files_until_s:
            self._engine.stop()

    def _count_bytes(self, line: Line, job: Job, wire_bytes: float, time_s: float) -> None:
        self._summary.wire_bytes[line.link.name] += round(wire_bytes)
        self._summary.metered_bytes += round(wire_bytes) * line.link.metered

    def _gather_watched_files(self) -> None:
        gatherer = Gatherer(self._store, lambda: None)
        for watch in self._config.watches:
            for path, facts in walk(watch, "", lambda _: None, lambda _: None):
                with suppress(OSError, ValueError):
                    if not gatherer.is_known(watch, path, facts):
                        gatherer.take(watch, path, Writer.UNSEEN)
        gatherer.commit()

    def _link(self, model: LinkModel) -> Link:
        """The scenario's link, with the power figures of the user's rule for that name."""
        kind = Kind.CELLULAR if model.metered else Kind.WIFI
        link = Link(
            model.name, kind, f"simulated {model.name}", model.metered, model.power_w, model.wake_j
        )
        if rule := rule_for(Interface(model.name), self._config.links):
            stated = {
                key: getattr(rule, key) for key in ("metered", "power_w", "wake_j", "rate_guess")
            }
            link = replace(
                link, **{key: value for key, value in stated.items() if value is not None}
            )
        return link
