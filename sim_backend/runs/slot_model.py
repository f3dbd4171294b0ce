"""Any policy in the paper's model: capacities are known beforehand, and slots are used whole.

The model has a stream of packets and no files, so it asks the rule without the scheduler.
"""

import math
from bisect import bisect_right

import numpy as np

from opecd.model.energy import Limits
from opecd.model.lanes import Cargo
from opecd.model.links import Radio
from opecd.policy.accounts import Accounts, Usage
from opecd.policy.decide import Policy, apply_rule, start_energy_j
from opecd.policy.decision import Backlog, Due
from opecd.policy.paper import PACKET_BYTES
from opecd.policy.wire import payload_that_fits
from sim_backend.runs.results import PROGRESS_SLOTS, OnProgress, Result, SlotRecord
from sim_backend.scenarios.scenario import BILLING_PERIOD_S, Draw, Scenario
from sim_backend.world.battery import SimulatedBattery

# As in the daemon, a long queue reaches the policy in about this many buckets.
BUCKETS_MAX = 100


class FileQueue:
    """A first-in, first-out queue. All files have the same deadline, so running totals describe it."""

    def __init__(self, draw: Draw, deadline_s: float) -> None:
        self.sent_bytes = 0.0
        self.late_files = 0
        self._deadline_s = deadline_s
        self._arrivals_s: list[float] = draw.arrivals_s.tolist()
        self._starts: list[float] = np.append(0, draw.sizes.cumsum()).tolist()
        self._head = self._arrived = 0

    @property
    def size_bytes(self) -> float:
        return self._starts[self._arrived] - self.sent_bytes

    def backlog(self, now_s: float) -> Backlog:
        self._arrived = arrived = bisect_right(self._arrivals_s, now_s + 1e-9, self._arrived)
        files = arrived - self._head
        if math.isinf(self._deadline_s) or not files:
            return Backlog(no_deadline_bytes=self.size_bytes)
        step = -(-files // BUCKETS_MAX)
        due = [
            Due(
                self._arrivals_s[n] + self._deadline_s,
                self._deadline_s,
                self._starts[min(n + step, arrived)] - max(self._starts[n], self.sent_bytes),
            )
            for n in range(self._head, arrived, step)
        ]
        return Backlog(due=due)

    def bytes_in(self, cargo: Cargo) -> float:
        def left_behind(n: int) -> bool:
            return not cargo.takes(self._arrivals_s[n] + self._deadline_s)

        end = bisect_right(range(self._arrived), False, self._head, key=left_behind)
        return max(self._starts[end] - self.sent_bytes, 0.0)

    def send(self, size_bytes: float, now_s: float, rate: float) -> None:
        before = self.sent_bytes
        self.sent_bytes += size_bytes
        while self._head < self._arrived and self._starts[self._head + 1] <= self.sent_bytes * (
            1 + 1e-12
        ):
            end = self._starts[self._head + 1]
            self.late_files += (
                now_s + (end - before) / rate > self._arrivals_s[self._head] + self._deadline_s
            )
            self.sent_bytes = max(self.sent_bytes, end)
            self._head += 1

    def overdue_files(self, now_s: float) -> int:
        return max(bisect_right(self._arrivals_s, now_s - self._deadline_s) - self._head, 0)


def beyond_paper_model(scenario: Scenario) -> str | None:
    """The first thing in the scenario that only the engine can run."""
    used = {
        "[[stream]]": scenario.streams,
        "protocol": scenario.protocol != Scenario.protocol,
        "free hours": bool(scenario.plan.free_hours),
        "cellular.burst": math.isfinite(scenario.plan.burst_bytes),
        "on_demand": any(link.on_demand for link in scenario.links),
        "idle_power": any(link.idle_power_w for link in scenario.links),
    }
    return next((name for name, is_used in used.items() if is_used), None)


def _has_energy(
    radio: Radio, backlog: Backlog, accounts: Accounts, limits: Limits, slot_s: float
) -> bool:
    start_j = start_energy_j(radio, backlog.size_bytes, accounts, limits, slot_s)
    return not accounts.battery_low and accounts.debt_j + start_j <= limits.burst_j


def run_slot_model(
    scenario: Scenario,
    draw: Draw,
    policy_name: str,
    policy: Policy,
    progress: OnProgress,
    records: list[SlotRecord] | None,
) -> Result:
    slot_s, limits = scenario.slot_s, scenario.limits
    # The radio's tail is one slot, so sending costs a wake-up unless the previous slot used the
    # link.
    up = [Radio(k.name, k.name, k.metered, k.power_w, k.wake_j, slot_s) for k in scenario.links]
    position = {radio.name: n for n, radio in enumerate(up)}
    queue, accounts = FileQueue(draw, scenario.deadline_s), Accounts()
    cap = accounts.cap_of(scenario.plan.name)
    battery = scenario.battery and SimulatedBattery(scenario.battery)
    queued = total_j = metered_bytes = peak_debt_j = 0.0
    metered_slots = period = 0

    for slot in range(draw.slots):
        now_s, rates = slot * slot_s, draw.rates[:, slot].tolist()
        if now_s // BILLING_PERIOD_S > period:
            period, cap.used_bytes = period + 1, 0
        reading = battery.reading(now_s) if battery else None
        accounts.rest(now_s, limits)
        accounts.note_battery(reading, limits)
        backlog = queue.backlog(now_s)
        radios = [up[n]._replace(known_rate=rate) for n, rate in enumerate(rates) if rate]
        radios = [r for r in radios if _has_energy(r, backlog, accounts, limits, slot_s)]
        if payload_that_fits(cap_left := scenario.plan.cap_bytes - cap.used_bytes) < 0:
            radios = [radio for radio in radios if not radio.metered]
        decision = (
            apply_rule(policy, backlog, radios, accounts, limits)
            if radios and queue.size_bytes > 0
            else None
        )
        queued += (backlog_bytes := queue.size_bytes)

        link, energy_j, size = None, 0.0, 0.0
        radio = decision.radio if decision else None
        if decision and radio:
            link = position[radio.name]
            active_s = min(slot_s, decision.review_in_s, accounts.affordable_s(radio, limits))
            size = min(backlog_bytes, rates[link] * active_s)
            if radio.metered:
                size = min(size, queue.bytes_in(decision.cargo), cap_left)
                metered_bytes += size
                metered_slots += 1
            queue.send(size, now_s, rates[link])
            energy_j = accounts.charge(Usage(radio, active_s, size, size), limits)
            total_j += energy_j
            peak_debt_j = max(peak_debt_j, accounts.debt_j)
            if battery:
                battery.spend(energy_j)
        if records is not None:
            percent = reading.percent if reading else None
            state = (link, backlog_bytes, accounts.debt_j, energy_j, percent)
            records.append(SlotRecord(*state, size if radio and radio.metered else 0.0))
        if slot % PROGRESS_SLOTS == PROGRESS_SLOTS - 1:
            progress(PROGRESS_SLOTS)
    progress(draw.slots % PROGRESS_SLOTS)
    return Result(
        policy=policy_name,
        v=policy.v,
        mean_queue=queued / draw.slots / PACKET_BYTES,
        mean_energy=total_j / draw.slots,
        mean_reward=1 - metered_slots / draw.slots,
        delivered_bytes=round(queue.sent_bytes),
        cellular_bytes=round(metered_bytes),
        charged_bytes=round(metered_bytes),
        cellular_slots=metered_slots,
        energy_j=total_j,
        late_files=queue.late_files + queue.overdue_files(draw.slots * slot_s),
        peak_energy_debt_j=round(peak_debt_j, 9),
        slots=draw.slots,
        offered_bytes=round(draw.sizes.sum()),
    )
