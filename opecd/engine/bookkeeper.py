"""Keeps the accounts up to date, and books spending on disk first so that a crash loses none."""

import math
from collections.abc import Callable, Mapping, Sequence

from opecd.config.model import Config
from opecd.engine.metered_use import metered_destinations
from opecd.model.device import Observation
from opecd.model.links import Link
from opecd.model.plans import DEFAULT_PLAN, DataPlan
from opecd.net.meter import Meter
from opecd.policy.accounts import billed_as
from opecd.policy.demand import Demand
from opecd.policy.switching import SwitchState
from opecd.policy.wire import FILE_OVERHEAD_BYTES, WIRE_OVERHEAD
from opecd.store.database import StoreUnwritable
from opecd.store.ledger import BOOKING_HOLDS_S, Ledger
from opecd.store.store import Store

# Other programs' bytes are saved once they come to this share of a cap. A power cut loses no more.
UNSAVED_SHARE = 0.002
# A priority is forgotten when all its occasions together weigh less than this.
FORGOTTEN_EVIDENCE = 0.02
# After a start or a suspend, links get this long to connect before their absence is an outage.
JOINING_S = 15.0
# If a modem is connected and nothing answers for this long, the server is the likelier cause.
SILENCE_S_MAX = 3 * 3600.0
# An outage of this length is saved when it ends, so that a power cut does not lose it.
OUTAGE_WORTH_SAVING_S = 300.0


class Bookkeeper:
    def __init__(self, store: Store, ledger: Ledger) -> None:
        self._ledger = ledger
        self.accounts = ledger.load(store.timeline.now_s())
        self.energy_j = self.metered_bytes = 0.0  # since the start
        self._store = store
        self._clock = store.timeline.clock
        self.first_in_boot = self.accounts.cap_of(DEFAULT_PLAN).boot != self._clock.boot_id()
        self._booked_j = 0.0  # what is left of the last booking
        self._booked_s = -math.inf
        # How much of the booked bytes the accounts include.
        self._counted_bytes = ledger.booked_bytes()
        self._unsaved_share = 0.0
        self._is_settled = False
        self._sees_coverage = self._may_be_joining = False  # at the last look
        self._silent_since_s = math.inf
        self._woke_s = store.timeline.now_s()
        self._suspended_s = self._clock.suspended_s()
        skipped_to_s = self.accounts.as_of_s + self._newly_unplaced_s()
        self.accounts.as_of_s = min(skipped_to_s, store.timeline.now_s())

    @property
    def settle_by_s(self) -> float:
        return self._booked_s + BOOKING_HOLDS_S if self._booked_j else math.inf

    def note_world(self, config: Config, observation: Observation) -> bool:
        """Update the accounts from an observation. True if a plan was reset or its count was set."""
        accounts, clock, plans = self.accounts, self._clock, config.plans
        self._note_battery(config, observation)
        now = (self._store.timeline.now_s(), clock.wall_s(), clock.synced())
        # A sensor may have woken the device early, so a planned sleep ends no billing period.
        assumed_s = max(self._store.timeline.assumed_s - accounts.assumed_s, 0.0)
        accounts.assumed_s = self._store.timeline.assumed_s
        renewed, counts = False, self._store.settings.get("used_bytes") or {}
        for plan in plans.values():
            cap = accounts.cap_of(plan.name)
            size_bytes, set_at_wall_s = counts.get(plan.name, (0, None))
            if accounts.usage_lost and math.isfinite(plan.cap_bytes):
                cap.used_bytes, cap.set_at_wall_s = plan.cap_bytes, set_at_wall_s
            if cap.resets_at_s is not None:
                cap.resets_at_s += assumed_s
            used_bytes = cap.used_bytes
            cap.follow_calendar(plan, *now, clock.boot_id())
            renewed |= cap.used_bytes < used_bytes
            if set_at_wall_s not in (None, cap.set_at_wall_s):
                cap.set_used(size_bytes, set_at_wall_s)
                renewed, self._unsaved_share = True, 1
        accounts.usage_lost = False
        self._follow_links_to_their_plans(plans, observation.links)
        self._read_counters(plans, observation.links)
        self._learn_demand(config, observation.links)
        for link in observation.links:
            if link.switch:
                self.switch_of(link).note_state(link.held is None, accounts.as_of_s)
        return renewed

    def note_coverage(self, links: Sequence[Link], fault_of: Callable[[Link], object]) -> None:
        """Learn how long the device is without a usable link."""
        outages, now_s = self.accounts.outages, self.accounts.as_of_s
        asleep_s, self._suspended_s = (
            self._clock.suspended_s() - self._suspended_s,
            self._clock.suspended_s(),
        )
        kept_looking = self._sees_coverage and asleep_s < 1
        if asleep_s >= 1:
            self._woke_s = now_s
        modems = [self.switch_of(link) for link in links if link.switch and link.metered]
        up = [link for link in links if not link.held]
        usable = [link for link in up if not fault_of(link)]
        is_silent = not usable and any(link.metered for link in up)
        is_away = not usable and all(modem.shows_no_coverage(now_s) for modem in modems)
        if is_silent:
            self._silent_since_s = min(self._silent_since_s, now_s)
        elif usable or is_away:
            self._silent_since_s = math.inf
        self._sees_coverage, self._may_be_joining = True, False
        if usable:
            if outages.began_s is not None and now_s - outages.began_s > OUTAGE_WORTH_SAVING_S:
                self._unsaved_share = 1
            outages.note_usable(now_s, not all(link.metered for link in usable), kept_looking)
        elif now_s - self._silent_since_s > SILENCE_S_MAX:
            outages.disregard(now_s)
        elif is_away and now_s - self._woke_s >= JOINING_S:
            outages.note_away(now_s, kept_looking)
        else:  # a modem that is off, or has only just woken, says nothing
            self._sees_coverage, self._may_be_joining = False, is_away

    def pass_time(self, config: Config, from_s: float, until_s: float) -> None:
        for plan in config.plans.values():
            self.accounts.cap_of(plan.name).pass_time(plan, from_s, until_s)

    def catch_up(self, config: Config) -> None:
        """Account for time that the device was off, once the clock reveals it.

        That time passed before this boot, so it repays only what was spent before this boot.
        """
        accounts, store = self.accounts, self._store
        try:
            with store.transaction(durable=False):
                booted_s, gained_s = store.timeline.catch_up()
                if gained_s:
                    store.backlog.postpone_added_since(booted_s, gained_s)
        except StoreUnwritable:
            store.timeline.reload()
            raise
        off_s, accounts.overlap_s = gained_s - self._newly_unplaced_s() - accounts.overlap_s, 0.0
        if off_s > 0 and self.first_in_boot:
            repaid_j = accounts.budget_w(config.limits) * off_s
            accounts.debt_j = max(accounts.debt_j - repaid_j, min(accounts.debt_j, self.energy_j))
            for plan in config.plans.values():
                cap = accounts.cap_of(plan.name)
                recent_bytes = min(cap.ahead_bytes, self.metered_bytes)
                cap.pass_time(plan, accounts.as_of_s, accounts.as_of_s + off_s)
                cap.ahead_bytes = max(cap.ahead_bytes, recent_bytes)
        accounts.as_of_s += gained_s
        accounts.outages.postpone(gained_s)
        self._woke_s += gained_s
        self._silent_since_s += gained_s
        for switch in accounts.switches.values():
            if switch.on_in_boot and switch.changed_s is not None:
                switch.changed_s += gained_s
        self._booked_s = -math.inf
        self.save()

    def switch_of(self, link: Link) -> SwitchState:
        assert link.switch
        return self.accounts.switches.setdefault(link.switch, SwitchState(link.metered))

    def book(self, energy_j: float, in_any_case: bool) -> None:
        """Book energy before it is spent. Unless `in_any_case`, an earlier booking may cover it."""
        now_s = self.accounts.as_of_s
        if not in_any_case and energy_j <= self._booked_j and now_s < self.settle_by_s:
            return
        self._booked_j, self._booked_s = energy_j * (1 if in_any_case else 2), now_s
        self.save()

    def begin_metering(self, link: Link) -> Meter:
        """The ledger books bytes for one link at a time, from zero."""
        self.accounts.booked_plan = link.plan
        if not self._is_settled:
            self.settle()
        self._is_settled = False
        return Meter(0, self._ledger.book_bytes)

    def pay_ahead(self, config: Config, link: Link, size_bytes: int) -> bool:
        """Charge for traffic that no sender will meter. False if the limits forbid it."""
        plan = config.plans[link.plan]
        paid = self.accounts.pay_ahead(link.radio(), size_bytes, plan, config.limits)
        self.save()
        return paid

    def note_spent(self, energy_j: float, metered_bytes: float) -> None:
        self.energy_j += energy_j
        self.metered_bytes += metered_bytes
        self._counted_bytes += metered_bytes
        if self._booked_j:
            self._booked_j = max(self._booked_j - energy_j, math.ulp(0))

    def save(self) -> None:
        self._ledger.save(self.accounts, self._booked_j, self._counted_bytes)

    def settle(self) -> None:
        """Replace the bookings with the real totals. No transfer may be in flight."""
        now_s = self.accounts.as_of_s
        if self._may_be_joining and now_s - self._woke_s >= JOINING_S:  # a wake waited in vain
            self.accounts.outages.note_away(now_s, kept_looking=False)
        self._ledger.settle(self.accounts)
        self._booked_j = self._counted_bytes = self._unsaved_share = 0.0
        self._is_settled = True

    def settle_if_due(self) -> None:
        if self.accounts.as_of_s >= self.settle_by_s or self._unsaved_share > UNSAVED_SHARE:
            self.settle()

    def _note_battery(self, config: Config, observation: Observation) -> None:
        battery, queue = observation.battery, self.accounts.battery
        queue.capacity_j = (
            config.limits.battery_capacity_j or observation.capacity_j or queue.capacity_j
        )
        percent, is_expected = battery.percent if battery else None, bool(config.battery_command)
        if queue.note_reading(percent, is_expected, self.accounts.as_of_s):
            self._unsaved_share = 1
        self.accounts.note_battery(battery, config.limits)

    def _follow_links_to_their_plans(
        self, plans: Mapping[str, DataPlan], links: Sequence[Link]
    ) -> None:
        """Renaming a plan, or giving a link another, must not start its count afresh."""
        accounts, plan_of_link = self.accounts, self.accounts.plan_of_link
        for link in links:
            if not link.metered or plan_of_link.get(key := billed_as(link.radio())) == link.plan:
                continue
            # Older ledgers do not record each link's plan. There, an unconfigured account means a
            # rename.
            unconfigured = (name for name in accounts.caps if name not in plans)
            before = plan_of_link.get(key) or next(unconfigured, None)
            plan_of_link[key], self._unsaved_share = link.plan, 1
            old = accounts.caps.get(before or "")
            if old and (old.resets_at_s or math.inf) > accounts.as_of_s:
                is_shared = before in plans and before in plan_of_link.values()
                size_bytes = old.by_link.get(key, 0.0) if is_shared else old.used_bytes
                old.hand_over(accounts.cap_of(link.plan), size_bytes, key)

    def _newly_unplaced_s(self) -> float:
        """Time that the timeline gained but cannot date. It may predate our debts, so repays none."""
        seen_s, self.accounts.unplaced_s = self.accounts.unplaced_s, self._store.timeline.unplaced_s
        return max(self.accounts.unplaced_s - seen_s, 0.0)

    def _read_counters(self, plans: Mapping[str, DataPlan], links: Sequence[Link]) -> None:
        accounts, counters = self.accounts, self.accounts.counters
        if not any(plan.counts_device for plan in plans.values()):
            counters.boot = None
            return
        if not links:
            return
        first_reading = counters.boot is None
        if counters.boot != self._clock.boot_id():
            # At the first reading, the counters may include what we already charged.
            for name in plans:
                cap = accounts.cap_of(name)
                cap.unseen_bytes = cap.used_bytes if first_reading else 0
        counters.begin_reading(self._clock.boot_id())
        for link in links:
            if link.tx_bytes is None or link.rx_bytes is None or link.carried_by:
                continue
            interface = str(link.index or link.name)
            new_bytes: float = counters.advance(interface, link.tx_bytes, link.rx_bytes)
            # A hotspot that we have just left is charged for the bytes up to this reading.
            before = counters.plans.pop(interface, None)
            if link.metered:
                counters.plans[interface] = link.plan
            plan = plans.get(link.plan if link.metered else before or "")
            if plan is None or not plan.counts_device:
                continue
            cap = accounts.cap_of(plan.name)
            if first_reading:  # the counters began at boot, and WiFi may have been on any network
                in_period_s = cap.period_s - cap.left_s(accounts.as_of_s)
                new_bytes *= min(in_period_s / max(self._clock.uptime_s(), 1), 1) * (not link.ssid)
            cap.note_counted(new_bytes, accounts.as_of_s)
            self._unsaved_share += new_bytes / max(plan.cap_bytes, 1) if not first_reading else 1

    def _learn_demand(self, config: Config, links: Sequence[Link]) -> None:
        """Learn from newly queued uploads. Reading them from the queue means a kill loses none."""
        accounts, backlog = self.accounts, self._store.backlog
        last_id = backlog.last_id()
        if last_id == accounts.demand_through_id:
            return
        largest_bytes = max(plan.cap_bytes for plan in config.plans.values())
        arrivals = backlog.arrivals(accounts.demand_through_id, last_id, largest_bytes)
        metered = metered_destinations(config, links)
        for at_s, _, priority, files, size in (a for a in arrivals if a.destination in metered):
            demand = accounts.demand.get(priority) or Demand.starting(at_s)
            demand.note_arrival(size * WIRE_OVERHEAD + files * FILE_OVERHEAD_BYTES, at_s)
            accounts.demand[priority] = demand
        accounts.demand_through_id = last_id
        accounts.demand = {
            priority: demand
            for priority, demand in accounts.demand.items()
            if demand.evidence(accounts.as_of_s) > FORGOTTEN_EVIDENCE
        }


def present_books(
    config: Config, store: Store, ledger: Ledger, observation: Observation
) -> Bookkeeper:
    """The accounts as a daemon starting now would find them. Nothing is written."""
    books = Bookkeeper(store, ledger)
    now_s = store.timeline.now_s()
    books.pass_time(config, books.accounts.as_of_s, now_s)
    books.accounts.rest(now_s, config.limits)
    books.note_world(config, observation)
    return books
