"""From the device and the queue to a decision that can be carried out."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from opecd.config.model import Config
from opecd.daemon.allowance import Allowance
from opecd.daemon.retry import Health
from opecd.device.model import Kind, Link, Observation
from opecd.policy.accounts import Accounts
from opecd.policy.cap import payload_that_fits
from opecd.policy.catalogue import make_policy
from opecd.policy.decide import Policy, decide, most_telling
from opecd.policy.model import Cargo, Decision, Situation
from opecd.policy.reasons import Reason
from opecd.store.backlog import Lane, Sieve, Tally
from opecd.store.store import Store
from opecd.store.uploads import State, Upload

LEFTOVERS_AT_ONCE = 8
# Candidates looked at before a link is given up on; the sieve is exact for all but huge S3 parts.
LOOK_AHEAD = 4
_ON_ITS_WAY_UP = (Reason.NO_CARRIER, Reason.NO_ADDRESS, Reason.NO_ROUTE, Reason.CONNECTING)


@dataclass(frozen=True, slots=True)
class Plan:
    observation: Observation
    tallies: Sequence[Tally]
    paused: bool
    decision: Decision
    link: Link | None  # the one to send over

    @property
    def files(self) -> int:
        return sum(tally.files for tally in self.tallies)

    @property
    def size_bytes(self) -> int:
        return sum(tally.size_bytes for tally in self.tallies)


class Planner:
    def __init__(
        self,
        config: Config,
        store: Store,
        accounts: Accounts,
        health: Health,
        policy: Policy | None,
    ) -> None:
        self.config = config
        self._store = store
        self._accounts = accounts
        self._health = health
        self._policy = policy or make_policy(config.policy, config.slot_s, config.v)

    def plan(self, observation: Observation, busy: Link | None, wifi_may_return: bool) -> Plan:
        """`busy` is the link with transfers in flight, which has work whatever else is queued."""
        links, now_s = observation.links, self._accounts.as_of_s
        tallies, paused = self._store.backlog.tallies(), self._store.settings.paused
        in_use = {link.name for link in links if busy and link.attachment == busy.attachment}
        lanes = {link.name: self.open_lanes(link, tallies, now_s) for link in links}
        held = {
            link.name: reason
            for link in links
            if (reason := link.held or self._no_work(link, tallies, Cargo(), link.name in in_use))
        }
        if wifi_may_return and any(k.kind is Kind.WIFI and k.held in _ON_ITS_WAY_UP for k in links):
            held = {link.name: Reason.WIFI_MAY_RETURN for link in links if link.metered} | held

        able = {link: lanes[link.name] for link in links if link.name not in held}
        files = sum(tally.files for tally in tallies if tally.state is not State.BLOCKED)
        files += any(self.leftovers(link, now_s) for link in able)

        def decide_on(some: set[Lane], held: Mapping[str, Reason]) -> Decision:
            limits = {lane: self._meterable_bytes(lane, able) for lane in some}
            backlog = self._store.backlog.summary(limits, now_s)._replace(files=files)
            situation = Situation(now_s, (), backlog, paused)
            return self._decide(situation, links, tallies, held, in_use)

        # WiFi that cannot take a due file must not keep it from the link that can.
        decision = None
        if stranded := self._stranded(able, now_s):
            aside = {link.name: Reason.BETTER_LINK for link in able if not link.metered}
            decision = decide_on(stranded, held | aside)
        if decision is None or decision.reason is not Reason.DEADLINE:
            decision = decide_on(set().union(*able.values()), held)
        chosen = next((k for k in links if decision.radio and k.name == decision.radio.name), None)
        return Plan(observation, tallies, paused, decision, chosen)

    def open_lanes(self, link: Link, tallies: Sequence[Tally], now_s: float) -> list[Lane]:
        return [
            tally.lane
            for tally in tallies
            if tally.state is State.QUEUED and not self._lane_closed(link, tally.lane, now_s)
        ]

    def candidates(
        self, lanes: Sequence[Lane], allowance: Allowance, now_s: float, limit: int
    ) -> list[Upload]:
        """The first of each lane that could go, best first."""
        found = [
            upload
            for lane in lanes
            for upload in self._store.backlog.next_in(
                lane, allowance.sieve(lane.destination), now_s, limit
            )
            if not allowance.obstacle(upload, now_s)
        ]
        return sorted(found, key=lambda upload: upload.rank)

    def leftovers(self, link: Link, now_s: float) -> list[Upload]:
        return [
            upload
            for upload in self._store.backlog.leftovers(LEFTOVERS_AT_ONCE)
            if not self._lane_closed(link, _lane_of(upload), now_s)
        ]

    def why_waiting(self, upload: Upload, plan: Plan, now_s: float) -> str:
        """For one queued upload: the obstacle on the link that is nearest to taking it."""
        for general in (Reason.PAUSED, Reason.BATTERY_LOW):
            if plan.decision.reason is general:
                return str(general.value)
        if upload.terms.destination not in self.config.destinations:
            return Reason.NO_DESTINATION.value
        # "Nothing to send" can only be from before this file was added.
        standings = {
            o.link: o.reason for o in plan.decision.options if o.reason is not Reason.EMPTY
        }
        reasons = [Reason.WIFI_ONLY] if upload.terms.wifi_only else []
        detail = ""
        for link in plan.observation.links:
            if closed := link.held or self._lane_closed(link, _lane_of(upload), now_s):
                reasons.append(closed)
                if rest := self._health.resting(link, upload.terms.destination, now_s):
                    detail = detail or f": {rest.failure}"
                continue
            chosen = link is plan.link
            cargo = plan.decision.cargo if chosen else Cargo()
            standing = Reason.IN_LINE if chosen else standings.get(link.name, Reason.IN_LINE)
            if standing in (Reason.BETTER_LINK, Reason.WAITING_FOR_WIFI, Reason.NO_DEADLINE):
                standing = (
                    Reason.NO_DEADLINE if math.isinf(upload.due_s) else Reason.WAITING_FOR_WIFI
                )
            allowance = Allowance.of(link, self.config, self._accounts, cargo)
            reasons.append(allowance.obstacle(upload, now_s) or standing)
        reason = most_telling(reasons)
        failing = reason in (Reason.RETRY_LATER, Reason.CAPTIVE, Reason.DEAD)
        return reason.value + (detail if failing else "")

    def _stranded(self, able: Mapping[Link, list[Lane]], now_s: float) -> set[Lane]:
        """With WiFi at hand: the lanes that only a metered link has, or has without trouble."""

        def lanes_of(metered: bool, trusted: bool) -> set[Lane]:
            return {
                lane
                for link, lanes in able.items()
                for lane in lanes
                if link.metered == metered
                and not (trusted and self._health.on_probation(link, lane.destination, now_s))
            }

        if all(link.metered for link in able):
            return set()
        without_wifi = lanes_of(True, trusted=False) - lanes_of(False, trusted=False)
        return without_wifi | (lanes_of(True, trusted=True) - lanes_of(False, trusted=True))

    def _meterable_bytes(self, lane: Lane, links: Iterable[Link]) -> float:
        """A larger file can only wait for WiFi, so its deadline must not wake the modem."""
        allowances = (
            Allowance.of(k, self.config, self._accounts, Cargo()) for k in links if k.metered
        )
        return max((a.largest_ever(lane.destination) for a in allowances), default=math.inf)

    def _decide(
        self,
        situation: Situation,
        links: Sequence[Link],
        tallies: Sequence[Tally],
        held: Mapping[str, Reason],
        in_use: set[str],
    ) -> Decision:
        """Ask the policy; if its link has nothing that it may carry, ask again without it."""
        radios = [link.radio()._replace(held=held.get(link.name)) for link in links]
        decision = decide(
            self._policy, situation._replace(radios=radios), self._accounts, self.config.limits
        )
        for link in links:
            chosen = decision.radio and decision.radio.name == link.name and link.metered
            if chosen and (
                reason := self._no_work(link, tallies, decision.cargo, link.name in in_use)
            ):
                without = self._decide(
                    situation, links, tallies, {**held, link.name: reason}, in_use
                )
                return _soon_again(without)
        return _soon_again(decision) if Reason.ENERGY_SPENT in held.values() else decision

    def _no_work(
        self, link: Link, tallies: Sequence[Tally], cargo: Cargo, busy: bool
    ) -> Reason | None:
        """Why no file can start on this link; None if one can."""
        now_s = self._accounts.as_of_s
        lanes = self.open_lanes(link, tallies, now_s)
        if (busy and lanes) or (not link.metered and self.leftovers(link, now_s)):
            return None
        allowance = Allowance.of(link, self.config, self._accounts, cargo)
        if payload_that_fits(allowance.cap_left_bytes) < 0 and lanes:
            return Reason.CAP_SPENT
        if self.candidates(lanes, allowance, now_s, LOOK_AHEAD):
            return None
        # What is in flight on another link could move to this one.
        in_flight = self._store.queue.first(State.SENDING, self.config.parallel)
        firsts = [u for u in in_flight if not self._lane_closed(link, _lane_of(u), now_s)]
        firsts += [
            u for lane in lanes for u in self._store.backlog.next_in(lane, Sieve(), now_s, 1)
        ]
        reasons = [allowance.obstacle(upload, now_s) for upload in firsts]
        if None in reasons:
            return None
        by_state = {State.DEFERRED: Reason.RETRY_LATER, State.MISSING: Reason.FILE_MISSING}
        for tally in tallies:
            if tally.state is not State.BLOCKED:
                reasons.append(
                    self._lane_closed(link, tally.lane, now_s) or by_state.get(tally.state)
                )
        if not reasons:
            return Reason.EMPTY
        return (
            Reason.NO_ROUTE
            if set(reasons) == {Reason.NO_ROUTE}
            else most_telling(filter(None, reasons))
        )

    def _lane_closed(self, link: Link, lane: Lane, now_s: float) -> Reason | None:
        if lane.destination not in self.config.destinations:
            return Reason.NO_DESTINATION
        if not link.reaches(lane.destination):
            return Reason.NO_ROUTE
        if link.metered and lane.wifi_only:
            return Reason.WIFI_ONLY
        if self._health.resting(link, lane.destination, now_s):
            return self._health.fault_of(link) or Reason.RETRY_LATER
        return None


def _soon_again(decision: Decision) -> Decision:
    """For a wait whose end the policy could not foresee."""
    return decision if decision.radio else decision._replace(review_in_s=0.0)


def _lane_of(upload: Upload) -> Lane:
    return Lane(0, upload.terms.destination, upload.terms.wifi_only)
