"""The history of links: which networks we have been on, and how long each stays up at a time."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from opecd.model.links import Link
from opecd.policy.accounts import NETWORKS_REMEMBERED


class Arrival(NamedTuple):
    """An unmetered link has just become usable."""

    is_new: bool  # it is a network that we have not been on
    cuts_chunks: bool  # it has dropped before a chunk was through


class Contacts:
    def __init__(self) -> None:
        self._saw_links = False  # links that are up at the start do not count as arrivals
        self._up_since_s: dict[str, float] = {}
        self._usual_s: dict[str, float] = {}  # by every network that we have been on
        self._cutting: set[str] = set()

    def usual_s(self, link: Link, now_s: float) -> float:
        """How long this link has lately stayed up at a time."""
        so_far_s = now_s - self._up_since_s.get(link.network, now_s)
        return max(self._usual_s.get(link.network, math.inf), so_far_s)

    def cut_a_chunk(self, link: Link) -> None:
        self._cutting.add(link.network)

    def note_links(self, links: Sequence[Link], now_s: float) -> Arrival | None:
        up = {link.network: link for link in links if not link.held}
        arrived = [n for n, link in up.items() if n not in self._up_since_s and not link.metered]
        arrival = None
        if arrived and self._saw_links:
            is_new = any(network not in self._usual_s for network in arrived)
            arrival = Arrival(is_new, self._cutting.issuperset(arrived))
        self._saw_links = bool(links)
        self._time_contacts(up, now_s)
        return arrival

    def _time_contacts(self, up: Iterable[str], now_s: float) -> None:
        since_s = self._up_since_s
        self._up_since_s = {network: since_s.get(network, now_s) for network in up}
        for network in self._up_since_s.keys() - since_s.keys():
            self._usual_s.setdefault(network, math.inf)
        for network in since_s.keys() - self._up_since_s.keys():
            lasted_s, usual_s = now_s - since_s[network], self._usual_s.pop(network, math.inf)
            self._usual_s[network] = lasted_s if math.isinf(usual_s) else (usual_s + lasted_s) / 2
        if len(self._usual_s) > NETWORKS_REMEMBERED:
            oldest = next(iter(self._usual_s))
            del self._usual_s[oldest]
            self._cutting.discard(oldest)
