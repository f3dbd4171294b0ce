"""Runs the real engine through one draw of a scenario, with a store in memory."""

from collections import defaultdict
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

import numpy as np

from opecd.config.model import Config, Destination, LinkRule
from opecd.model.jobs import Job
from opecd.net.line import Line
from opecd.policy.decide import Policy
from opecd.policy.paper import PACKET_BYTES
from opecd.store import schema
from opecd.store.database import Database
from opecd.store.ledger import Ledger
from opecd.store.store import Store
from opecd.transports.catalogue import transport_class
from sim_backend.runs.results import OnProgress, Result, SlotRecord
from sim_backend.runs.rig import DAEMON_SLEEP_S_MAX, Rig
from sim_backend.runs.streams import DESTINATION, Streams
from sim_backend.runs.surroundings import Drawn
from sim_backend.scenarios.processes import Floats, check_count
from sim_backend.scenarios.scenario import Draw, Scenario
from sim_backend.world.clock import VirtualClock

# June has 30 days, so this starts a billing period of that length.
START_WALL_S = datetime(2026, 6, 1, tzinfo=UTC).timestamp()
# Long enough ago that the engine is not still waiting for WiFi after the boot.
START_UPTIME_S = 1000.0
PROGRESS_STEPS = 200
# Without a battery, every change wakes the engine, so it need not poll.
SLEEP_S_MAX = 86400.0


class Start(NamedTuple):
    """The device's state at the start of a run."""

    wall_s: float = START_WALL_S
    used_bytes: float = 0
    rules: tuple[LinkRule, ...] = ()


@dataclass(slots=True)
class _Traffic:
    """What was sent in one of the scenario's slots."""

    link: str = ""
    metered_bytes: int = 0


def check_runnable(scenario: Scenario, draw: Draw) -> None:
    check_count(len(draw.sizes))
    transport_class(scenario.protocol)  # its extra may be missing


class EngineRun:
    def __init__(
        self, scenario: Scenario, draw: Draw, policy: Policy, start: Start | None = None
    ) -> None:
        check_runnable(scenario, draw)
        by_the_day = scenario.plan.free_hours or (scenario.battery and scenario.battery.sun)
        start = start or Start(datetime(2026, 6, 1).timestamp() if by_the_day else START_WALL_S)
        self._scenario, self._draw, self._policy = scenario, draw, policy
        self._clock = clock = VirtualClock("simulated", START_UPTIME_S, start.wall_s)
        self._streams = streams = Streams(scenario, draw)
        destination = Destination(DESTINATION, scenario.protocol, "https://simulated.invalid/")
        config = Config(
            Path("/simulated/state"),
            slot_s=scenario.slot_s,
            deadline_s=scenario.deadline_s,
            limits=scenario.limits,
            plans={scenario.plan.name: scenario.plan},
            destinations={DESTINATION: destination},
            default_destination=DESTINATION,
            watches=tuple(fates.watch for fates in streams.fates),
        )
        self._drawn = Drawn(scenario, draw, clock, start.rules)
        self.rig = Rig(
            config,
            Store(config.state_dir, Database.in_memory(schema.QUEUE), clock),
            Ledger(Database.in_memory(schema.LEDGER)),
            clock,
            self._drawn,
            [lambda event: streams.note(event, clock.elapsed_s)],
            policy,
            DAEMON_SLEEP_S_MAX if scenario.battery else SLEEP_S_MAX,
            self._note_traffic,
        )
        self.rig.engine.accounts.cap_of(scenario.plan.name).used_bytes = start.used_bytes
        self._traffic: defaultdict[int, _Traffic] = defaultdict(_Traffic)
        # One row for each of the engine's own slots, which vary in length: its end time, the
        # backlog and the battery at its start, and the debt and the energy used by its end.
        self._states: list[tuple[float, float, float, float, float]] = [(0, 0, 0, 0, 0)]

    def run(self, policy_name: str, progress: OnProgress) -> Result:
        rig, slots, slot_s = self.rig, self._draw.slots, self._scenario.slot_s
        reported = 0

        def after_slot() -> None:
            nonlocal reported
            self._note_state()
            done = min(int(self._clock.elapsed_s / slot_s), slots)
            if done - reported >= slots / PROGRESS_STEPS:
                progress(done - reported)
                reported = done

        self._streams.feed(rig)
        rig.run(slots * slot_s, after_slot)
        progress(slots - reported)
        self.summary = summary = rig.summary(with_reasons=False)
        rig.radios.observe()  # brings the battery up to the end
        rig.store.database.close()
        cell = self._drawn.cell
        metered_slots = sum(traffic.metered_bytes > 0 for traffic in self._traffic.values())
        return Result(
            policy=policy_name,
            v=self._policy.v,
            mean_queue=float(self._at_slot_starts(1).mean()) / PACKET_BYTES,
            mean_energy=summary.energy_j / slots,
            mean_reward=1 - metered_slots / slots,
            delivered_bytes=summary.bytes_sent + summary.partial_bytes,
            cellular_bytes=summary.metered_bytes + summary.free_bytes,
            cellular_slots=metered_slots,
            energy_j=summary.energy_j,
            late_files=summary.late_files,
            peak_energy_debt_j=round(max(state[3] for state in self._states), 9),
            slots=slots,
            offered_bytes=round(self._draw.sizes.sum()),
            idle_energy_j=round(summary.idle_energy_j, 6),
            streams=tuple(fates.result(slots * slot_s) for fates in self._streams.fates),
            flat_s=round(cell.flat_s, 3) if cell else 0.0,
            least_battery_percent=round(cell.least_percent, 2) if cell else None,
            charged_bytes=summary.metered_bytes,
        )

    def records(self) -> list[SlotRecord]:
        """One record for each of the scenario's slots. Call this after `run`."""
        scenario, slots = self._scenario, self._draw.slots
        ends_s, _, _, debts_j, energies_j = np.array(self._states).T
        edges_s = np.arange(slots + 1) * scenario.slot_s
        # During a long idle period the debt falls at the budget's rate, so interpolation alone
        # would overstate it.
        during = np.searchsorted(ends_s, edges_s[1:]).clip(1, len(ends_s) - 1)
        repaid_j = scenario.limits.budget_w * (edges_s[1:] - ends_s[during - 1])
        debt_by_slot_j = np.minimum(
            np.interp(edges_s[1:], ends_s, debts_j),
            np.maximum(debts_j[during - 1] - repaid_j, debts_j[during]),
        )
        positions = {link.name: n for n, link in enumerate(scenario.links)}
        deliveries = defaultdict[int, tuple[int, ...]](tuple)
        for position, fates in enumerate(self._streams.fates):
            for time_s in fates.delivered_at_s:
                deliveries[self._slot_at(time_s)] += (position,)
        columns = zip(
            self._at_slot_starts(1).tolist(),
            debt_by_slot_j.tolist(),
            np.diff(np.interp(edges_s, ends_s, energies_j)).tolist(),
            self._at_slot_starts(2).tolist() if scenario.battery else [None] * slots,
            strict=True,
        )
        quiet = _Traffic()
        return [
            SlotRecord(
                positions.get((traffic := self._traffic.get(slot, quiet)).link),
                backlog_bytes,
                debt_j,
                energy_j,
                percent,
                traffic.metered_bytes,
                deliveries.get(slot, ()),
            )
            for slot, (backlog_bytes, debt_j, energy_j, percent) in enumerate(columns)
        ]

    def _note_state(self) -> None:
        engine, radios = self.rig.engine, self.rig.radios
        assert engine.slot
        radios.count_energy()
        battery = engine.slot.snapshot.observation.battery
        self._states.append(
            (
                self._clock.elapsed_s,
                engine.slot.snapshot.size_bytes,
                battery.percent if battery else 0,
                engine.accounts.debt_j,
                radios.active_j,
            )
        )

    def _note_traffic(self, line: Line, job: Job, wire_bytes: int, time_s: float) -> None:
        traffic = self._traffic[self._slot_at(self._clock.elapsed_s - time_s / 2)]
        traffic.link = line.link.name
        if self.rig.radios.is_billed(line.link):
            traffic.metered_bytes += wire_bytes
            self._streams.of_file(job.name).cellular_bytes += wire_bytes

    def _slot_at(self, time_s: float) -> int:
        return min(int(time_s / self._scenario.slot_s), self._draw.slots - 1)

    def _at_slot_starts(self, column: int) -> Floats:
        """What the engine saw just after each slot began, with that moment's files queued."""
        states = np.array(self._states)
        starts_s = (np.arange(self._draw.slots) + 1e-3) * self._scenario.slot_s
        rows = np.searchsorted(states[:, 0], starts_s).clip(max=len(states) - 1)
        values: Floats = states[rows, column]
        return values
