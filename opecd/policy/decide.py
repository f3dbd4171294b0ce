"""Asking a policy for the rule's inputs, applying the rule, and naming the reasons for its answer."""

import math
from collections.abc import Collection, Sequence
from typing import NamedTuple, Protocol

from opecd.model.energy import Limits
from opecd.model.lanes import Cargo
from opecd.model.links import Radio
from opecd.model.reasons import Reason
from opecd.policy.accounts import Accounts
from opecd.policy.decision import Backlog, Decision, Due, Option
from opecd.policy.rates import FULL_SAMPLE_S
from opecd.policy.rule import DELAY, Scored, choose
from opecd.units import format_duration

# A link is not started for less than this much sending, or a slot if that is shorter.
WORTHWHILE_S = 1.0
# A radio is not woken until this much sending can be paid for, if there is that much to send.
WORTH_WAKING_S = 10.0


class Weights(NamedTuple):
    """The rule's inputs for one slot, and how to read its answer."""

    v: float  # the reward for not using a metered link
    q: float  # the queue: how pressing the backlog is
    z: float  # the price of energy
    p_av: float  # the energy budget
    links: Sequence[Scored]
    cargo: Cargo = Cargo()
    pressing: Due | None = None  # the deadline that set Q
    why_metered: Reason = Reason.BACKLOG
    review_in_s: float = 0.0
    only_trying: Collection[str] = ()  # links to use only for long enough to measure their rate


class Policy(Protocol):
    """Turns the backlog and the links into the rule's inputs."""

    @property
    def slot_s(self) -> float: ...

    @property
    def v(self) -> float | None: ...

    @property
    def keeps_reserve(self) -> bool:
        """Whether data and charge are held back for higher priorities."""

    def weigh(
        self, backlog: Backlog, radios: Sequence[Radio], accounts: Accounts, limits: Limits
    ) -> Weights: ...


def apply_rule(
    policy: Policy, backlog: Backlog, radios: Sequence[Radio], accounts: Accounts, limits: Limits
) -> Decision:
    """Choose between waiting and these radios, which have already passed the hard limits."""
    # Cellular comes first, for the rule's order of ties.
    radios = sorted(radios, key=lambda radio: not radio.metered)
    weights = policy.weigh(backlog, radios, accounts, limits)
    best, scores = choose(weights.v, weights.q, weights.z, weights.p_av, weights.links)
    options = [
        Option(radio.name, scores[n], _reason_of(n, best, radio, backlog, weights))
        for n, radio in enumerate(radios, 1)
    ]
    vqz = weights.v, weights.q, weights.z
    if best != DELAY:
        radio, reason = radios[best - 1], options[best - 1].reason
        for_s = FULL_SAMPLE_S if radio.name in weights.only_trying else math.inf
        remark = _why_early(weights.pressing, accounts) if reason is Reason.DEADLINE else None
        return Decision(radio, reason, scores[DELAY], options, weights.cargo, for_s, vqz, remark)
    return Decision(
        None,
        options[-1].reason,
        scores[DELAY],
        options,
        review_in_s=weights.review_in_s,
        weights=vqz,
    )


def start_energy_j(
    radio: Radio,
    backlog_bytes: float,
    accounts: Accounts,
    limits: Limits,
    slot_s: float,
    worth_waking_s: float = WORTH_WAKING_S,
) -> float:
    """The energy debt of the shortest worthwhile use of a radio; -inf if there is no budget."""
    if math.isinf(accounts.budget_w(limits)):
        return -math.inf
    net_w, wake_j = max(radio.power_w - limits.budget_w, 0.0), accounts.wake_j(radio)
    sending_j = net_w * min(slot_s, WORTHWHILE_S)
    if wake_j and (rate := accounts.rate(radio)):
        # Otherwise a tight budget would be spent on waking the radio for one second at a time.
        useful_s = min(backlog_bytes / rate, max(worth_waking_s, 2 * radio.connect_s))
        sending_j = max(sending_j, min(net_w * useful_s, (limits.burst_j - wake_j) / 2))
    return wake_j + sending_j


def _why_early(due: Due | None, accounts: Accounts) -> str | None:
    """Where the time that is left would otherwise look ample to the owner."""
    if due is None or not due.window_s / 5 < due.at_s - accounts.as_of_s < 2 * due.margin_s:
        return None
    if (usual_s := accounts.outages.usual_s) * 20 > due.margin_s:
        return f"sending early: cellular is often away for {format_duration(usual_s)} here"
    return "sending early: it costs little, and the gaps in coverage here are not known yet"


def _reason_of(n: int, best: int, radio: Radio, backlog: Backlog, weights: Weights) -> Reason:
    if n == best:
        return weights.why_metered if radio.metered else Reason.UNMETERED
    if best != DELAY:
        return Reason.BETTER_LINK
    # If the link would win were energy free, then energy is the reason for waiting.
    terms = [weights.links[n - 1]]
    if not radio.metered or choose(weights.v, weights.q, 0.0, 0.0, terms)[0] != DELAY:
        return Reason.SAVING_ENERGY
    return Reason.WAITING_FOR_WIFI if backlog.due else Reason.NO_DEADLINE
