"""The real engine, store and spool on virtual time, with a witness to what really happens."""

import io
import math
import random
from collections import Counter
from dataclasses import replace
from datetime import UTC, datetime

from opecd.config.model import Config, Destination
from opecd.engine.engine import Engine
from opecd.engine.interface import Supervisor
from opecd.engine.world import World
from opecd.model.device import NoRadios
from opecd.model.jobs import Job
from opecd.model.reasons import Reason
from opecd.service.status.problems import current_problems
from opecd.service.status.summary import status_of
from opecd.store.sources import Source, SourceKind
from opecd.store.store import Store
from opecd.store.tokens import new_token
from opecd.store.uploads import NewFile, Terms
from opecd.uploads.intake import Intake, Item
from opecd.uploads.lifecycle import Lifecycle
from opecd.uploads.local_files import LocalFiles
from opecd.uploads.recovery import open_checked, open_ledger
from sim_backend.world.device import SimulatedDevice
from tests.support.virtual import KillableExecutor, RecordingNetwork, UnreliableClock

HOUR, DAY = 3600.0, 86400.0
MID_JUNE = datetime(2026, 6, 15, tzinfo=UTC).timestamp()
DESTINATIONS = {
    name: Destination(name, name, f"http://127.0.0.1/{name}") for name in ("tus", "webdav", "sftp")
}


class WatchfulDevice(SimulatedDevice, NoRadios):
    """Fails an engine that decides over and over while no time passes, which would be a hang."""

    def __init__(self, clock):
        super().__init__()
        self._clock, self._looked_s, self._looks = clock, None, 0
        self.on_since_s = {}  # by switch, for those that are on
        self.times_switched_on = Counter()  # by link
        self.connect_s = 20.0
        self.on_connected = lambda in_s: None

    def steady_s(self):
        return math.inf

    def switch_on(self, link):
        self.on_since_s[link.switch] = self._clock.elapsed_s
        self.times_switched_on[link.name] += 1
        self.on_connected(self.connect_s + 1e-3)

    def switch_off(self, link):
        self.on_since_s.pop(link.switch, None)

    def has_switched_off(self, link):
        return link.switch not in self.on_since_s

    def _switched(self, link):
        if link.switch and link.switch not in self.on_since_s:
            return replace(link, held=Reason.STANDBY)
        if link.switch and (
            link.held or self._clock.elapsed_s < self.on_since_s[link.switch] + self.connect_s
        ):
            return replace(link, held=Reason.CONNECTING)
        return link

    def observe(self):
        self._looks = self._looks + 1 if self._clock.elapsed_s == self._looked_s else 0
        self._looked_s = self._clock.elapsed_s
        assert self._looks < 1000, f"the engine spins at {self._looked_s:.0f} s"
        seen = super().observe()
        return seen._replace(links=tuple(map(self._switched, seen.links)))


class System(Supervisor):
    def __init__(self, folder, true_start_s=MID_JUNE, **settings):
        self.config = Config(
            folder / "state", destinations=DESTINATIONS, keep_free_bytes=0, **settings
        )
        self.true_start_s = true_start_s
        self.clock = UnreliableClock("boot 0", 1000.0, true_start_s)
        self.executor = KillableExecutor(self.clock, reports_progress=True)
        self.device = WatchfulDevice(self.clock)
        self.device.on_connected = lambda in_s: self.after(in_s, self.wake)
        self.network = RecordingNetwork(self.clock, self.executor, self.device, self._witness)
        self.engine = self.ledger = None
        self.events = []
        self.metered_bytes = Counter()  # by true month
        self.wake_ups = 0
        self.debt_j = self.peak_debt_j = self._debt_as_of_s = 0.0
        self._last_used_s = {}

    @property
    def true_wall_s(self):
        return self.true_start_s + self.clock.elapsed_s

    def limit(self, **values):
        """Each is a field of the energy's limits or of the default data plan."""
        limits = {key: values.pop(key) for key in list(values) if hasattr(self.config.limits, key)}
        self.config = replace(self.config, limits=replace(self.config.limits, **limits))
        return self.with_plan(replace(self.config.plans["cellular"], **values))

    def with_plan(self, plan):
        self.config = replace(self.config, plans={**self.config.plans, plan.name: plan})
        return self

    def start(self, seed=0, listeners=()):
        self._listeners = [self.events.append, *listeners]
        store = open_checked(self.config, self.clock)
        self.ledger = open_ledger(store.folder, store.timeline.now_s())
        world = World(
            self.device, self.executor, LocalFiles(store), self.open_transport, radios=self.device
        )
        self.engine = Engine(
            self.config,
            store,
            self.ledger,
            world,
            self,
            random.Random(seed),
        )
        return self

    def open_transport(self, destination, line, notes):
        transport = self.network.open_transport(destination, line, notes)
        job = Job("probe", "probe", 0, None, {})

        def probe():
            self.network.request(line, job)
            self.network.before_reply(line, job)

        transport.probe = probe
        return transport

    def change_link(self, name, **changes):
        links = self.device.links
        self.device.links = tuple(replace(k, **changes) if k.name == name else k for k in links)
        self.wake()
        return self

    def state_of(self, upload_id):
        return self.engine.store.queue.get(upload_id).state

    def problems(self):
        return {problem["code"]: problem["message"] for problem in self.status()["problems"]}

    def status(self):
        engine = self.engine
        known = engine.config, engine.store, engine.state(), engine.explain
        return status_of(*known, current_problems(*known))

    def hear_events(self, events):
        for event in events:
            for listener in self._listeners:
                listener(event)

    def before_each_wait(self, action):
        """`action` may return the longest time until its next call."""
        self.before_wait = lambda slot: action() or math.inf

    def halt(self):
        """As a kill does: with no goodbye."""
        self.executor.abandon()
        if self.engine:
            self.engine.store.database.close()
            self.ledger.database.close()
        self.engine = None

    def wake(self):
        if self.engine:
            self.engine.wake()

    def after(self, seconds, happening):
        self.executor.at(self.clock.elapsed_s + seconds, happening)

    def run_for(self, seconds):
        end_s = self.clock.elapsed_s + seconds
        self.after(seconds, self.wake)
        self.after(seconds + 1e-3, self.wake)
        self.wake()
        while self.clock.elapsed_s < end_s:
            self.engine.run_slot()

    def set_rates(self, **rates):
        self.device.rates |= rates
        self.wake()

    def add(self, name, data, deadline_s=HOUR, destination="tus", **terms):
        with Store.open(self.config.state_dir, self.clock) as store:
            intake = Intake(store, self.config, [Terms(destination, deadline_s, **terms)])
            ((upload_id,),) = intake.add([Item(io.BytesIO(data), name)])
        self.wake()
        return upload_id

    def why_waiting(self, upload_id):
        return self.engine.explain(self.engine.store.queue.get(upload_id))[1]

    def _witness(self, line, job, wire_bytes, time_s):
        """The energy model and the bill, worked out again from the bytes as they cross."""
        link, now_s = line.link, self.clock.elapsed_s
        woken = now_s - time_s - self._last_used_s.get(link.name, -DAY) > 11.6
        self._last_used_s[link.name] = now_s
        budget_w = self.config.limits.budget_w
        self.debt_j = max(self.debt_j - budget_w * max(now_s - time_s - self._debt_as_of_s, 0), 0)
        self.debt_j = max(self.debt_j + woken * link.wake_j + (link.power_w - budget_w) * time_s, 0)
        self._debt_as_of_s, self.peak_debt_j = now_s, max(self.peak_debt_j, self.debt_j)
        if link.metered:
            self.wake_ups += woken
            self.metered_bytes[
                datetime.fromtimestamp(self.true_wall_s - time_s, UTC).strftime("%Y-%m")
            ] += wire_bytes


def enqueue(store, *files):
    """Rows only, for a name, a size and terms each. Inside a transaction if the store is shared."""
    sources = (
        Source(new_token(), SourceKind.ADDED, "batch", name, size) for name, size, _ in files
    )
    new = [NewFile(s, name, [terms]) for s, (name, _, terms) in zip(sources, files, strict=True)]
    return Lifecycle(store).add(new)
