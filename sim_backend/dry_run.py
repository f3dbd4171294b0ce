"""The real engine on a copy of the real queue, with nothing sent and nothing changed."""

import math
from contextlib import suppress
from dataclasses import replace

from opecd.config.model import Config
from opecd.model.device import Device
from opecd.model.reasons import Reason
from opecd.model.time import Clock
from opecd.service.status.problems import current_problems
from opecd.store.events import Event, Listener
from opecd.store.ledger import Ledger
from opecd.store.sources import Source, SourceKind
from opecd.store.store import LEDGER_FILE, Store
from opecd.store.tokens import new_token
from opecd.store.uploads import NewFile, Terms
from opecd.watch.dry_scan import scan_once
from opecd.watch.problems import file_problems
from sim_backend.runs.rig import Rig, Summary
from sim_backend.runs.surroundings import Drawn, LiveDevice
from sim_backend.scenarios.processes import Periodic
from sim_backend.scenarios.scenario import Scenario
from sim_backend.world.clock import VirtualClock
from sim_backend.world.radios import Surroundings

PROBLEMS_EVERY_S = 600.0


class DryRun:
    def __init__(self, config: Config, real: Clock, speed: float, listener: Listener) -> None:
        self.clock = VirtualClock(real.boot_id(), real.uptime_s(), real.wall_s(), speed)
        self._config = config
        self._listener = listener
        self._store = Store.scratch_copy(config.state_dir, self.clock)
        self._ledger = Ledger.scratch_copy(config.state_dir / LEDGER_FILE)
        found = scan_once(self._store, config)
        # `_check_problems` finds these again each time.
        rechecked = set(file_problems(config, self._store))
        self._folder_problems = [p for p in found if p not in rechecked]

    def over_scenario(
        self, scenario: Scenario, seed: int, workload: Periodic | None, for_s: float | None
    ) -> Summary:
        draw = replace(scenario, workload=None, streams=()).draw(seed)
        drawn = Drawn(scenario, draw, self.clock, self._config.links)
        return self._run(drawn, workload, for_s or scenario.duration_s)

    def over_live_links(
        self, real: Device, workload: Periodic | None, for_s: float | None
    ) -> Summary:
        rates = self._ledger.load(self._store.timeline.now_s()).rates
        learned = {network: estimate.mean for network, estimate in rates.items()}
        return self._run(LiveDevice(real, learned), workload, for_s or math.inf)

    def _run(self, surroundings: Surroundings, workload: Periodic | None, for_s: float) -> Summary:
        def stop_when_finished(event: Event) -> None:
            finished = event.details.get("reason_code") in (Reason.EMPTY.code, Reason.PAUSED.code)
            if finished and not workload:
                rig.stop()

        def tell(event: Event) -> None:
            # The first check reports as "ended" any problem that only the real device or server can
            # show. Hide those events, because the problem may still exist.
            if checked or event.details.get("phase") != "ended":
                self._listener(event)

        checked, listeners = False, (stop_when_finished, tell)
        rig = Rig(self._config, self._store, self._ledger, self.clock, surroundings, listeners)
        if workload:
            self._add_file(rig, workload, 0)
        self._check_problems(rig)
        checked = True
        with suppress(KeyboardInterrupt):  # Ctrl-C still gets its summary
            rig.run(for_s)
        return rig.summary()

    def _check_problems(self, rig: Rig) -> None:
        problems = current_problems(
            self._config, self._store, rig.engine.state(), rig.engine.explain
        )
        rig.engine.note_problems([*problems, *self._folder_problems])
        next_s = self.clock.elapsed_s + PROBLEMS_EVERY_S
        rig.executor.at(next_s, lambda: self._check_problems(rig))

    def _add_file(self, rig: Rig, workload: Periodic, number: int) -> None:
        config = self._config
        terms = Terms(
            config.default_destination or next(iter(config.destinations)), config.deadline_s
        )
        source = Source(new_token(), SourceKind.ADDED, "", "", int(workload.size_bytes))

        def enqueue() -> None:
            rig.engine.lifecycle.add([NewFile(source, f"file-{number + 1}", [terms])])
            self._add_file(rig, workload, number + 1)

        rig.change_queue(number * workload.every_s, enqueue)
