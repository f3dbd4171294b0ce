"""All that the policy remembers between slots, and the one place where a slot is charged."""

import math
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple, Self

from opecd.model.energy import Battery, BypassedBattery, Limits
from opecd.model.links import Link, Radio
from opecd.model.plans import DEFAULT_PLAN, DataPlan
from opecd.policy.battery import BatteryQueue
from opecd.policy.cap import CapUsage
from opecd.policy.counters import Counters
from opecd.policy.demand import Demand
from opecd.policy.habits import Habits
from opecd.policy.outages import Outages
from opecd.policy.rates import RateEstimate
from opecd.policy.rule import next_debt
from opecd.policy.switching import SwitchState

# Sending sags the voltage, so without a margin the reading would flap around the floor.
BATTERY_MARGIN_PERCENT = 5.0
NETWORKS_REMEMBERED = 64


class Usage(NamedTuple):
    """How one slot used its link. Sending is assumed to start when the slot does."""

    radio: Radio
    active_s: float
    acked_bytes: float
    wire_bytes: float
    saturated: bool = True  # if not, the link could have carried more in that time


@dataclass(slots=True)
class Accounts:
    as_of_s: float = 0.0
    debt_j: float = 0.0  # energy spent beyond the budget, and not yet repaid
    budget_lifted: bool = False  # on external power, the budget does not apply
    battery_low: bool = False
    caps: dict[str, CapUsage] = field(default_factory=dict)  # by data plan
    outages: Outages = field(default_factory=Outages)
    habits: Habits = field(default_factory=Habits)
    rates: dict[str, RateEstimate] = field(default_factory=dict)
    idle_since_s: dict[str, float] = field(default_factory=dict)
    # The data plan for which the ledger has booked bytes in advance.
    booked_plan: str = DEFAULT_PLAN
    usage_lost: bool = False  # the ledger was damaged, so every plan is to count as spent
    assumed_s: float = 0.0  # the timeline's `assumed_s` and `unplaced_s`, when last read
    unplaced_s: float = 0.0
    overlap_s: float = 0.0  # time that we accounted for, but the timeline lost in a power cut
    demand: dict[int, Demand] = field(default_factory=dict)  # by priority
    demand_through_id: int = 0  # the id of the last upload counted in `demand`
    counters: Counters = field(default_factory=Counters)
    switches: dict[str, SwitchState] = field(default_factory=dict)
    battery: BatteryQueue = field(default_factory=BatteryQueue)
    battery_bypassed: bool = False
    plan_of_link: dict[str, str] = field(default_factory=dict)  # as last seen

    def cap_of(self, plan: str) -> CapUsage:
        return self.caps.get(plan) or self.caps.setdefault(plan, CapUsage())

    def budget_w(self, limits: Limits) -> float:
        return math.inf if self.budget_lifted else limits.budget_w

    def note_battery(self, battery: Battery | None, limits: Limits) -> None:
        self.budget_lifted = (
            battery is not None and battery.external_power and not limits.budget_on_external_power
        )
        self.battery_bypassed = isinstance(battery, BypassedBattery)
        if battery is None and self.battery.is_in_doubt(self.as_of_s):
            return  # the last reading stands
        floor = limits.battery_floor_percent
        if self.battery_low:
            floor = min(floor + BATTERY_MARGIN_PERCENT, 100.0) if floor else 0.0
        self.battery_low = (
            battery is not None and battery.percent < floor and not self.battery_bypassed
        )

    def idle_s(self, radio: Radio) -> float:
        return self.as_of_s - self.idle_since_s.get(radio.network, -math.inf)

    def wake_j(self, radio: Radio) -> float:
        """What it costs to start using this radio now."""
        return radio.wake_j if self.idle_s(radio) >= radio.tail_s else 0.0

    def waking_s(self, links: Iterable[Link]) -> float:
        """The sending that takes as much energy as waking the costliest of these modems."""

        def of(link: Link) -> float:
            switch = self.switches.get(link.switch or "")
            return link.wake_j / (link.power_w or math.inf) + (switch.connect_s if switch else 0.0)

        return max((of(link) for link in links if link.metered), default=0.0)

    def affordable_s(self, radio: Radio, limits: Limits) -> float:
        """How long the radio may send from now before the debt would pass the burst."""
        return sending_time_s(
            radio, limits.burst_j - self.debt_j - self.wake_j(radio), self.budget_w(limits)
        )

    def rate(self, radio: Radio) -> float | None:
        """The rate to expect now; None if there is nothing to go by."""
        if radio.known_rate is not None:
            return radio.known_rate
        estimate = self.rates.get(radio.network)
        return estimate.expected(self.as_of_s, radio.signal) if estimate else radio.rate_guess

    def highest_rate(self, radio: Radio) -> float | None:
        """The most that `rate` can become while nothing is sent."""
        if radio.known_rate is not None:
            return math.inf
        estimate = self.rates.get(radio.network)
        return estimate.highest(self.as_of_s, radio.signal) if estimate else radio.rate_guess

    def rest(self, until_s: float, limits: Limits) -> None:
        """Repay energy debt for the idle time. The debt stops at zero, so idling earns no credit."""
        if until_s > self.as_of_s:
            allowed_j = self.budget_w(limits) * (until_s - self.as_of_s)
            self.debt_j = next_debt(self.debt_j, 0.0, allowed_j)
            self.as_of_s = until_s

    def charge(self, usage: Usage, limits: Limits) -> float:
        """Account for sending that began at `as_of_s`; return the joules it took."""
        radio, active_s = usage.radio, usage.active_s
        if radio.metered:
            cap, link = self.cap_of(radio.plan), billed_as(radio)
            cap.spend(usage.wire_bytes, self.as_of_s)
            cap.by_link[link] = cap.by_link.get(link, 0.0) + usage.wire_bytes
        if active_s <= 0:
            return 0.0
        energy_j = self.wake_j(radio) + radio.power_w * active_s
        self.debt_j = next_debt(self.debt_j, energy_j, self.budget_w(limits) * active_s)
        self.battery.sent_since_j += energy_j
        self.as_of_s += active_s
        self.idle_since_s[radio.network] = self.as_of_s
        # Do not base a network's first rate on a slot that delivered nothing: the server may be at
        # fault.
        telling = usage.acked_bytes or radio.network in self.rates
        faster = usage.acked_bytes > active_s * (self.rate(radio) or 0)
        if faster or (telling and usage.saturated):
            estimate = self.rates.setdefault(radio.network, RateEstimate())
            estimate.learn(self.as_of_s, usage.acked_bytes, active_s, radio.signal)
        self.habits.learn(radio.metered, usage.acked_bytes, active_s, energy_j)
        self._forget_oldest_network()
        return energy_j

    def pay_ahead(self, radio: Radio, size_bytes: float, plan: DataPlan, limits: Limits) -> bool:
        """Charge for a brief use of a metered link outside any slot, if the limits allow it."""
        cap = self.cap_of(radio.plan)
        room_bytes = min(cap.left_bytes(plan), plan.burst_bytes - cap.ahead_bytes)
        if size_bytes > room_bytes or self.affordable_s(radio, limits) <= 0:
            return False
        cap.spend(size_bytes, self.as_of_s)
        self.debt_j += self.wake_j(radio)
        return True

    def _forget_oldest_network(self) -> None:
        if len(self.idle_since_s) > NETWORKS_REMEMBERED:
            oldest = min(self.idle_since_s, key=self.idle_since_s.__getitem__)
            del self.idle_since_s[oldest]
            self.rates.pop(oldest, None)

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> Self:
        nested: dict[str, Any] = {
            "caps": {name: CapUsage.from_dict(cap) for name, cap in saved["caps"].items()},
            "demand": {int(p): Demand.from_dict(d) for p, d in saved.get("demand", {}).items()},
            "battery": BatteryQueue.from_dict(saved.get("battery", {})),
            "counters": Counters(**saved.get("counters", {})),
            "switches": {name: SwitchState(**s) for name, s in saved.get("switches", {}).items()},
            "outages": Outages.from_dict(saved.get("outages", {})),
            "habits": Habits(**saved["habits"]),
            "rates": {name: RateEstimate(**rate) for name, rate in saved["rates"].items()},
        }
        return cls(**(saved | nested))


def billed_as(radio: Radio) -> str:
    """The name under which a data plan records a link: the hotspot's, or else the interface's."""
    return radio.network if radio.network.startswith("ssid ") else radio.name


def sending_time_s(radio: Radio, room_j: float, budget_w: float) -> float:
    """How long a radio can send on `room_j` of debt, while the budget keeps repaying it."""
    if math.isinf(budget_w):
        return math.inf
    if room_j < 0:
        return 0.0
    return room_j / (radio.power_w - budget_w) if radio.power_w > budget_w else math.inf
