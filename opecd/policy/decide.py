"""One decision: hard limits rule links out, then the OPEC rule picks among the rest."""

import math
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple, Protocol

from opecd.policy.accounts import Accounts
from opecd.policy.cap import payload_that_fits
from opecd.policy.model import Cargo, Decision, Limits, Option, Radio, Situation
from opecd.policy.rates import FULL_SAMPLE_S
from opecd.policy.reasons import Reason
from opecd.policy.rule import DELAY, Terms, choose

# A link is not started for less than this much sending, or a slot if that is shorter.
WORTHWHILE_S = 1.0
# A radio is not woken until this much sending can be paid for, if there is that much to send.
WORTH_WAKING_S = 10.0


class Weights(NamedTuple):
    """The rule's inputs for one slot, and how to read its answer."""

    v: float
    q: float
    z: float
    p_av: float
    links: Sequence[Terms]
    cargo: Cargo = Cargo()
    why_metered: Reason = Reason.BACKLOG
    review_in_s: float = 0.0
    only_trying: Collection[str] = ()  # links that get just long enough to measure their rate


class Policy(Protocol):
    """Turns a situation into the rule's inputs. Policies differ in nothing else."""

    @property
    def slot_s(self) -> float: ...

    def weigh(
        self, situation: Situation, radios: Sequence[Radio], accounts: Accounts, limits: Limits
    ) -> Weights: ...


def decide(policy: Policy, situation: Situation, accounts: Accounts, limits: Limits) -> Decision:
    """`accounts` must be up to date: rested until now, and told about the battery."""
    holds = {r.name: _hold(r, situation, accounts, limits, policy.slot_s) for r in situation.radios}
    ruled_out = [Option(name, None, hold) for name, hold in holds.items() if hold]
    recovery_s = min(
        (energy_recovery_s(r, situation.backlog.size_bytes, accounts, limits, policy.slot_s)
         for r in situation.radios if holds[r.name] is Reason.ENERGY_SPENT),
        default=math.inf,
    )  # fmt: skip
    radios = [radio for radio in situation.radios if not holds[radio.name]]
    if not radios:
        reason = general_hold(situation, accounts) or most_telling(o.reason for o in ruled_out)
        return Decision(None, reason, options=ruled_out, review_in_s=recovery_s)
    decision = apply_rule(policy, situation._replace(radios=radios), accounts, limits)
    review_in_s = decision.review_in_s if decision.radio else min(decision.review_in_s, recovery_s)
    return decision._replace(options=[*decision.options, *ruled_out], review_in_s=review_in_s)


def apply_rule(
    policy: Policy, situation: Situation, accounts: Accounts, limits: Limits
) -> Decision:
    """Pick among waiting and the situation's radios, all of which the limits allow."""
    # Cellular comes first, for the rule's order of ties.
    radios = sorted(situation.radios, key=lambda radio: not radio.metered)
    weights = policy.weigh(situation, radios, accounts, limits)
    best, scores = choose(weights.v, weights.q, weights.z, weights.p_av, weights.links)
    options = [
        Option(radio.name, scores[n], _standing(n, best, radio, situation, weights))
        for n, radio in enumerate(radios, 1)
    ]
    vqz = weights.v, weights.q, weights.z
    if best != DELAY:
        radio, reason = radios[best - 1], options[best - 1].reason
        for_s = FULL_SAMPLE_S if radio.name in weights.only_trying else math.inf
        return Decision(radio, reason, scores[DELAY], options, weights.cargo, for_s, vqz)
    return Decision(
        None,
        options[-1].reason,
        scores[DELAY],
        options,
        review_in_s=weights.review_in_s,
        weights=vqz,
    )


def general_hold(situation: Situation, accounts: Accounts) -> Reason | None:
    if situation.paused:
        return Reason.PAUSED
    if not situation.backlog.files:
        return Reason.EMPTY
    return Reason.BATTERY_LOW if accounts.battery_low else None


def _hold(
    radio: Radio, situation: Situation, accounts: Accounts, limits: Limits, slot_s: float
) -> Reason | None:
    if hold := radio.held or general_hold(situation, accounts):
        return hold
    if radio.metered:
        if not situation.backlog.due and not situation.backlog.no_deadline_bytes:
            return Reason.WIFI_ONLY
        if payload_that_fits(accounts.cap_left_bytes(limits)) < 0:
            return Reason.CAP_SPENT
    start_j = start_energy_j(radio, situation.backlog.size_bytes, accounts, limits, slot_s)
    if accounts.debt_j + start_j > limits.burst_j:
        return Reason.BURST_TOO_SMALL if start_j > limits.burst_j else Reason.ENERGY_SPENT
    return None


def start_energy_j(
    radio: Radio,
    backlog_bytes: float,
    accounts: Accounts,
    limits: Limits,
    slot_s: float,
    worth_waking_s: float = WORTH_WAKING_S,
) -> float:
    """The debt that the shortest worthwhile use of a radio adds; with no budget, never too much."""
    if math.isinf(accounts.budget_w(limits)):
        return -math.inf
    net_w, wake_j = max(radio.power_w - limits.budget_w, 0.0), accounts.wake_j(radio)
    sending_j = net_w * min(slot_s, WORTHWHILE_S)
    if wake_j and (rate := accounts.rate(radio)):
        # Or a tight budget would be spent on waking up for one second at a time.
        useful_s = min(backlog_bytes / rate, max(worth_waking_s, 2 * radio.connect_s))
        sending_j = max(sending_j, min(net_w * useful_s, (limits.burst_j - wake_j) / 2))
    return wake_j + sending_j


def energy_recovery_s(
    radio: Radio, backlog_bytes: float, accounts: Accounts, limits: Limits, slot_s: float
) -> float:
    start_j = start_energy_j(radio, backlog_bytes, accounts, limits, slot_s)
    return (accounts.debt_j + start_j - limits.burst_j) / limits.budget_w


# When no link can be used, the limit nearest to letting one go is the one worth naming.
_MOST_TELLING = (
    Reason.PAUSED,
    Reason.BATTERY_LOW,
    Reason.IN_LINE,
    Reason.RAISING,
    Reason.BATTERY_RESERVED,
    Reason.BATTERY_UNKNOWN,
    Reason.SAVING_ENERGY,
    Reason.ENERGY_SPENT,
    Reason.BURST_TOO_SMALL,
    Reason.ACCOUNT_FULL,
    Reason.RETRY_LATER,
    Reason.OUTLASTS_LINK,
    Reason.CAPTIVE,
    Reason.DEAD,
    Reason.FREE_HOURS,
    Reason.PACED,
    Reason.CAP_SPENT,
    Reason.CAP_RESERVED,
    Reason.CAP_KEPT,
    Reason.WASTED,
    Reason.PACE_TOO_SMALL,
    Reason.CAP_TOO_SMALL,
    Reason.WIFI_ONLY,
    Reason.TOO_LARGE_FOR_CELLULAR,
    Reason.BACKFILL,
    Reason.WAITING_FOR_WIFI,
    Reason.NO_DEADLINE,
    Reason.WIFI_MAY_RETURN,
    Reason.NO_COVERAGE,
    Reason.WRONG_NETWORK,
    Reason.FILE_MISSING,
    Reason.NO_DESTINATION,
    Reason.ROAMING,
    Reason.TUNNEL_REQUIRED,
)
_RANKS = {reason: rank for rank, reason in enumerate(_MOST_TELLING)}


def most_telling(reasons: Iterable[Reason]) -> Reason:
    return min(filter(_RANKS.__contains__, reasons), key=_RANKS.__getitem__, default=Reason.NO_LINK)


def _standing(n: int, best: int, radio: Radio, situation: Situation, weights: Weights) -> Reason:
    if n == best:
        return weights.why_metered if radio.metered else Reason.UNMETERED
    if best != DELAY:
        return Reason.BETTER_LINK
    # If the link would win with energy for free, then energy is what holds it back.
    terms = [weights.links[n - 1]]
    if not radio.metered or choose(weights.v, weights.q, 0.0, 0.0, terms)[0] != DELAY:
        return Reason.SAVING_ENERGY
    return Reason.WAITING_FOR_WIFI if situation.backlog.due else Reason.NO_DEADLINE
