"""The rule with none of our additions: Q and b in packets, Z and p in joules."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

from opecd.model.energy import Limits
from opecd.model.links import Radio
from opecd.policy.accounts import Accounts
from opecd.policy.decide import Weights
from opecd.policy.decision import Backlog

# The paper leaves a packet's size open. At this one, Q and b are near the paper's own.
PACKET_BYTES = 1_000_000


@dataclass(frozen=True, slots=True)
class PaperPolicy:
    keeps_reserve: ClassVar[bool] = True

    slot_s: float
    v: float = 50.0

    def weigh(
        self, backlog: Backlog, radios: Sequence[Radio], accounts: Accounts, limits: Limits
    ) -> Weights:
        budget_w = accounts.budget_w(limits)
        q = backlog.size_bytes / PACKET_BYTES or 1 / PACKET_BYTES
        return Weights(
            v=self.v,
            q=q,
            z=accounts.debt_j,
            p_av=0.0 if math.isinf(budget_w) else budget_w * self.slot_s,
            links=[
                (not radio.metered, self._packets(accounts.rate(radio)), self._energy_j(radio))
                for radio in radios
            ],
            review_in_s=min(self._wins_in_s(radio, q, accounts, budget_w) for radio in radios),
        )

    def _packets(self, rate: float | None) -> float:
        return 1.0 if rate is None else rate * self.slot_s / PACKET_BYTES

    def _energy_j(self, radio: Radio) -> float:
        return radio.power_w * self.slot_s

    def _wins_in_s(self, radio: Radio, q: float, accounts: Accounts, budget_w: float) -> float:
        """The soonest that this link could beat waiting, as the debt is repaid."""
        gain = q * self._packets(accounts.highest_rate(radio)) - self.v * radio.metered
        if gain <= 0:
            return math.inf
        excess = accounts.debt_j * self._energy_j(radio) - gain
        return excess / self._energy_j(radio) / budget_w if excess > 0 else 0.0
