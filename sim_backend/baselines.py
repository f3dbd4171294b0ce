"""The rules that people use today, to compare against. The cap and the budget bind them too."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar

from opecd.policy.accounts import Accounts
from opecd.policy.catalogue import POLICIES, make_policy
from opecd.policy.decide import Policy, Weights
from opecd.policy.model import Limits, Radio, Situation

FALLBACK_AFTER_SHARE = 0.8

Allows = Callable[[Radio, Situation, bool], bool]


def _until_fallback_s(situation: Situation) -> float:
    spare = 1 - FALLBACK_AFTER_SHARE
    starts_s = (due.at_s - spare * due.window_s for due in situation.backlog.due)
    return min(starts_s, default=math.inf) - situation.now_s


def _fallback(radio: Radio, situation: Situation, whole_slot_affordable: bool) -> bool:
    return not radio.metered or _until_fallback_s(situation) <= 1e-9


BASELINES: dict[str, Allows] = {
    "immediate": lambda radio, situation, affordable: True,
    "wifi-only": lambda radio, situation, affordable: not radio.metered,
    "fallback": _fallback,
    "greedy": lambda radio, situation, affordable: affordable,
}
_WAITS: dict[str, Callable[[Situation], float]] = {
    "wifi-only": lambda situation: math.inf,
    "fallback": _until_fallback_s,
}
POLICY_NAMES = (*POLICIES, *BASELINES)


@dataclass(frozen=True)
class Baseline:
    """Takes WiFi before cellular, among the links that its rule allows."""

    keeps_reserve: ClassVar[bool] = False

    slot_s: float
    allows: Allows
    # While it allows no link: how long until the passing of time alone could change that.
    wait_s: Callable[[Situation], float] = lambda situation: 0.0

    def weigh(
        self, situation: Situation, radios: Sequence[Radio], accounts: Accounts, limits: Limits
    ) -> Weights:
        def preference(radio: Radio) -> float:
            affordable = accounts.affordable_s(radio, limits) >= self.slot_s
            return (1 if radio.metered else 2) * self.allows(radio, situation, affordable)

        links = [(not radio.metered, preference(radio), 0) for radio in radios]
        if any(allowed for _, allowed, _ in links):
            return Weights(0, 1, 0, 0, links, review_in_s=self.slot_s)
        return Weights(0, 1, 0, 0, links, review_in_s=self.wait_s(situation))


def policy_named(name: str, slot_s: float, v: float | None) -> Policy:
    if name not in BASELINES:
        return make_policy(name, slot_s, v)
    return Baseline(slot_s, BASELINES[name], _WAITS.get(name, Baseline.wait_s))
