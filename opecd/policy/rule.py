"""The OPEC rule (Gao, Ito and Shiratori, arXiv:1603.00585, Algorithm 1). This is its only copy."""

from collections.abc import Iterable

DELAY = 0

# Whether the option earns the reward (delay and WiFi do), its capacity b and its energy p.
Scored = tuple[bool, float, float]


def choose(
    v: float, q: float, z: float, p_av: float, links: Iterable[Scored]
) -> tuple[int, list[float]]:
    """Score delay and then each link by V·f − Q·b + Z·y; return the least's index and all scores.

    Ties go to the earlier option. List cellular before WiFi: the other order spends
    twice the paper's energy, by "sending" an empty queue over WiFi.
    """
    least = -v - z * p_av
    best = DELAY
    scores = [least]
    for rewarded, b, p in links:
        score = -v * rewarded - q * b + z * (p - p_av)
        if score < least:
            best, least = len(scores), score
        scores.append(score)
    return best, scores


def next_debt(z: float, spent: float, allowed: float) -> float:
    """The virtual energy queue: Z ← max(Z + p − p_av, 0)."""
    z += spent - allowed
    return z if z > 0 else 0.0
