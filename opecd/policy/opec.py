"""The default policy: choose the option with the least V·f − Q·b + Z·y.

V rewards not using a metered link. Q is the more pressing of two queues: files with a deadline, and
files without one. Z is the price of energy, and b is a link's rate relative to the usual rate. Q
grows without bound near a deadline, so all terms are divided by Q before the rule gets them.
docs/internals/policy.md has the formulae.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

from opecd.model.energy import Limits
from opecd.model.lanes import Cargo
from opecd.model.links import Radio
from opecd.model.reasons import Reason
from opecd.policy.accounts import Accounts
from opecd.policy.batch import WakeUp, batch_due_by_s
from opecd.policy.decide import WORTH_WAKING_S, Weights
from opecd.policy.decision import Backlog
from opecd.policy.urgency import Urgency, meets_deadlines, urgency

# The share of V that remains when no WiFi is expected: it still pays to wait for a fast moment.
PATIENCE_WITHOUT_WIFI = 0.08
# Files with no deadline add 1 to Q for each this much time that they need to send.
BACKLOG_UNIT_S = 120.0
# When energy is scarce, a link must send at least this share of the usual bytes per joule.
PRICE = 0.9
# When energy is scarce, a rate older than this is measured again before it is trusted.
STALE_S = 30.0
# A link that needs measuring is assumed to be this many times faster, so that it gets chosen.
HOPE = 2.0
# A link that last carried nothing keeps this capacity, so that it is tried again.
LEAST_CAPACITY = 0.01
# After a pause this short, the radio still counts as sending.
BETWEEN_SLOTS_S = 1.0


@dataclass(frozen=True, slots=True)
class OpecPolicy:
    keeps_reserve: ClassVar[bool] = True

    slot_s: float
    v: float = 20.0

    def weigh(
        self, backlog: Backlog, radios: Sequence[Radio], accounts: Accounts, limits: Limits
    ) -> Weights:
        outlook = _Outlook(backlog, radios, accounts, limits)
        pressing = outlook.urgency(self.slot_s)
        backlog_patience = outlook.backlog_patience()
        full_v = self.v * PATIENCE_WITHOUT_WIFI**outlook.doubt
        v = full_v * min(pressing.slack_share, backlog_patience)

        # Deadlines outrank saving energy, so the price falls to zero as the slack runs out.
        scarcity = outlook.scarcity() * min(full_v * pressing.slack_share, 1.0)
        price = scarcity * PRICE * accounts.habits.bytes_per_joule if accounts.debt_j else 0.0
        stale = {radio.name for radio in radios if scarcity and outlook.is_stale(radio)}
        capacities = [outlook.capacity(radio, radio.name in stale) for radio in radios]

        batch_s = outlook.batch_due_by_s(pressing, full_v)
        due_by_s = max(batch_s, pressing.tightest.safe_s) if pressing.tightest else batch_s
        if wifi_rate := outlook.wifi_rate():
            if meets_deadlines(backlog.due, accounts.as_of_s, wifi_rate):
                v = max(full_v, *capacities)  # WiFi is fast enough, so no metered link may win
            else:
                capacities = outlook.hoping_for_untried_modems(capacities)
        elif outlook.is_connected_on_demand() and batch_s > -math.inf:
            v, due_by_s = 0.0, batch_s  # the batch goes on, though none of it is urgent yet

        # The price of energy can only delay a modem. Other links may become worth measuring at any
        # time.
        may_try = scarcity > 0 and not all(radio.metered and radio.wake_j for radio in radios)
        for_backlog = backlog_patience < pressing.slack_share
        return Weights(
            v=v,
            q=1.0,
            z=price / outlook.usual_rate if outlook.usual_rate else 0.0,
            p_av=limits.budget_w if price else 0.0,
            links=[(not r.metered, b, r.power_w) for r, b in zip(radios, capacities, strict=True)],
            cargo=Cargo(due_by_s, no_deadline=full_v * backlog_patience < 1),
            pressing=pressing.tightest,
            why_metered=Reason.BACKLOG if for_backlog else Reason.DEADLINE,
            review_in_s=_review_in_s(v, full_v, outlook.best_capacity(), pressing, may_try),
            only_trying=stale,
        )


def _review_in_s(
    v: float, full_v: float, best_capacity: float, pressing: Urgency, may_try: bool
) -> float:
    """How long waiting is sure to stay the best choice. Slack shrinks no faster than time passes."""
    if may_try or v <= best_capacity:
        return 0.0
    tipping_share = best_capacity / full_v
    if pressing.slack_share <= tipping_share:
        return 0.0
    return pressing.least_slack_s * (1 - tipping_share / pressing.slack_share)


class _Outlook:
    """Measures the backlog against the primary link, which is the one that deadlines rely on."""

    def __init__(
        self, backlog: Backlog, radios: Sequence[Radio], accounts: Accounts, limits: Limits
    ) -> None:
        self._now_s, self._backlog = accounts.as_of_s, backlog
        self._due = sorted(backlog.due, key=lambda due: due.safe_s)
        self._radios, self._accounts, self._limits = radios, accounts, limits
        self._primary = radios[0]  # metered, if any is
        self._has_wifi = not all(radio.metered for radio in radios)
        meterable_bytes = self._backlog.meterable_bytes
        self.usual_rate = _usual_rate(radios, accounts)
        self.doubt = accounts.habits.doubt(meterable_bytes)
        sendable_bytes = meterable_bytes + self._has_wifi * self._backlog.wifi_only_bytes
        self._airtime_s = sendable_bytes / self.usual_rate if self.usual_rate else WORTH_WAKING_S

    def urgency(self, slot_s: float) -> Urgency:
        connect_s = max(radio.connect_s for radio in self._radios)
        due, rate = self._due, self.usual_rate
        return urgency(due, self._now_s, rate, slot_s, connect_s, self.time_to_send_s)

    def time_to_send_s(self, airtime_s: float) -> float:
        """The airtime, plus any pauses needed to stay within the energy budget."""
        radio, burst_j = self._primary, self._limits.burst_j
        short_j = radio.power_w * airtime_s - (burst_j - self._accounts.debt_j)
        if short_j <= 0:
            return airtime_s
        if 0 < (connect_j := radio.power_w * radio.connect_s) < burst_j:
            # An on-demand link must reconnect after each pause, which costs energy too.
            short_j *= 1 + connect_j / min(2 * connect_j, (burst_j - connect_j) / 2)
        return max(airtime_s, short_j / self._accounts.budget_w(self._limits))

    def backlog_patience(self) -> float:
        """1/Q for the files that have no deadline."""
        if not (size_bytes := self._backlog.no_deadline_bytes):
            return 1.0
        # A rate learned from tiny files is mostly round trips, and would make any backlog look huge.
        rate = max(self.usual_rate or 0, self._primary.rate_guess or 0)
        return min(BACKLOG_UNIT_S * rate / size_bytes, 1.0)

    def scarcity(self) -> float:
        """0 if the burst covers the backlog; else the share of time that the radio must be off."""
        power_w = min(radio.power_w for radio in self._radios)
        net_w = power_w - self._accounts.budget_w(self._limits)
        if net_w <= 0 or self._accounts.debt_j + net_w * self._airtime_s <= self._limits.burst_j:
            return 0.0
        return net_w / power_w

    def is_stale(self, radio: Radio) -> bool:
        return radio.known_rate is None and self._accounts.idle_s(radio) >= STALE_S

    def capacity(self, radio: Radio, stale: bool) -> float:
        rate = self.rate_worth_trying(radio) if stale else None
        return self._relative(rate or self._accounts.rate(radio)) * self.sending_share(radio)

    def rate_worth_trying(self, radio: Radio) -> float | None:
        """An optimistic rate for a radio that needs no waking, since measuring it is nearly free."""
        estimate = self._accounts.rates.get(radio.network)
        return HOPE * estimate.mean if estimate and not radio.wake_j else None

    def best_capacity(self) -> float:
        """The highest capacity that any metered link can reach while we wait."""
        rate = self._accounts.highest_rate
        metered = (radio for radio in self._radios if radio.metered)
        return max((self._relative(rate(r)) * self.sending_share(r) for r in metered), default=0)

    def sending_share(self, radio: Radio) -> float:
        """The share of the energy that would go on sending, and not on waking the radio."""
        return self._sending_share(self._accounts.wake_j(radio) / (radio.power_w or math.inf))

    def wifi_rate(self) -> float:
        """WiFi is taken to be fast enough until it has been measured: finding out costs one slot."""

        def rate(radio: Radio) -> float:
            if not self._is_measured(radio):
                return math.inf
            return max(self._accounts.rates[radio.network].mean, self._accounts.rate(radio) or 0)

        return max((rate(radio) for radio in self._radios if not radio.metered), default=0)

    def hoping_for_untried_modems(self, capacities: Sequence[float]) -> list[float]:
        """Favour unmeasured modems. Otherwise they would never be tried while slow WiFi is up."""
        hoped = HOPE * max(capacities)
        pairs = zip(self._radios, capacities, strict=True)
        return [hoped if r.metered and not self._is_measured(r) else b for r, b in pairs]

    def batch_due_by_s(self, pressing: Urgency, full_v: float) -> float:
        radio = self._primary
        if not self.usual_rate:
            return -math.inf
        # Once a link on demand is up, its `wake_j` no longer includes connecting.
        waking_s = max(radio.wake_j / (radio.power_w or math.inf), radio.connect_s)
        # Left alone, the rule would wake the radio with this share of a window to spare.
        spare_share = self._sending_share(waking_s) / full_v if full_v else math.inf
        waits_s = [
            max(slack_s - spare_share * due.window_s, 0.0) if due.window_s else 0.0
            for due, slack_s in zip(self._due, pressing.slacks_s, strict=True)
        ]
        relative_rate = self._relative(self._accounts.rate(radio))
        wake_up = WakeUp(waking_s, self.usual_rate, relative_rate, self.doubt)
        return batch_due_by_s(self._due, waits_s, wake_up)

    def is_connected_on_demand(self) -> bool:
        """Whether a link on demand is sending. Once it stops, it is soon switched off."""
        radio = self._primary
        return bool(radio.connect_s) and self._accounts.idle_s(radio) < BETWEEN_SLOTS_S

    def _sending_share(self, waking_s: float) -> float:
        sending_s = min(self._airtime_s, WORTH_WAKING_S)
        return sending_s / (sending_s + waking_s) if sending_s else 1.0

    def _relative(self, rate: float | None) -> float:
        if rate is None or not self.usual_rate:
            return 1.0
        return max(rate / self.usual_rate, LEAST_CAPACITY)

    def _is_measured(self, radio: Radio) -> bool:
        estimate = self._accounts.rates.get(radio.network)
        return estimate is not None and estimate.is_measured(self._accounts.as_of_s)


def _usual_rate(radios: Sequence[Radio], accounts: Accounts) -> float | None:
    """The mean rate of the primary link: the metered one, if there is one."""
    for radio in radios:
        if estimate := accounts.rates.get(radio.network):
            return estimate.mean or None
        if radio.rate_guess:
            return radio.rate_guess
    return max((estimate.mean for estimate in accounts.rates.values()), default=0) or None
