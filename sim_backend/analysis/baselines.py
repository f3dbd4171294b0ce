"""Simple policies in common use, for comparison. The cap and the budget apply to them too."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

from opecd.model.energy import Limits
from opecd.model.links import Radio
from opecd.policy.accounts import Accounts
from opecd.policy.catalogue import POLICIES, make_policy
from opecd.policy.decide import Policy, Weights
from opecd.policy.decision import Backlog

BASELINES = ("immediate", "wifi-only", "fallback", "greedy")
POLICY_NAMES = (*POLICIES, *BASELINES)
FALLBACK_AFTER_SHARE = 0.8


@dataclass(frozen=True)
class Baseline:
    """Takes WiFi before cellular, among the links that its rule allows."""

    keeps_reserve: ClassVar[bool] = False
    v: ClassVar[None] = None

    slot_s: float
    name: str

    def weigh(
        self, backlog: Backlog, radios: Sequence[Radio], accounts: Accounts, limits: Limits
    ) -> Weights:
        wait_s = self._until_cellular_s(backlog, accounts.as_of_s)

        def preference(radio: Radio) -> float:
            if self.name == "greedy" and accounts.affordable_s(radio, limits) < self.slot_s:
                return 0
            return (wait_s <= 1e-9) if radio.metered else 2

        links = [(not radio.metered, preference(radio), 0) for radio in radios]
        sends = any(preferred for _, preferred, _ in links)
        return Weights(0, 1, 0, 0, links, review_in_s=self.slot_s if sends else wait_s)

    def _until_cellular_s(self, backlog: Backlog, now_s: float) -> float:
        if self.name == "fallback":
            spare = 1 - FALLBACK_AFTER_SHARE
            starts_s = (due.at_s - spare * due.window_s for due in backlog.due)
            return min(starts_s, default=math.inf) - now_s
        return math.inf if self.name == "wifi-only" else 0.0


def policy_named(name: str, slot_s: float, v: float | None) -> Policy:
    return Baseline(slot_s, name) if name in BASELINES else make_policy(name, slot_s, v)
