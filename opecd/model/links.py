"""A network link, as detection finds it and as the policy sees it."""

import math
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum
from fnmatch import fnmatchcase
from typing import NamedTuple

from opecd.model.energy import CELLULAR_TAIL_S
from opecd.model.plans import DEFAULT_PLAN
from opecd.model.reasons import Reason

# Slow for any WiFi or LTE link, so a first deadline is started early rather than late.
DEFAULT_RATE_GUESS = 2e6 / 8


def is_named(name: str, pattern: str) -> bool:
    """Match a glob, or its literal text, since an SSID such as "Van [5G]" is written unescaped."""
    return name == pattern or fnmatchcase(name, pattern)


def is_ssid(ssid: str | None, pattern: str) -> bool:
    """Match an SSID as a person reads it. A phone's name is rarely typed as the phone spells it."""
    return ssid is not None and is_named(_as_read(ssid), _as_read(pattern))


def _as_read(text: str) -> str:
    """Without the differences of apostrophe, letter case, kind of space and Unicode form."""
    text = re.sub("[\u2018\u2019\u201b\u2032\u02bb\u02bc\u00b4\uff40`]", "'", text)
    text = re.sub("[\u200b-\u200f\u2060\ufe0e\ufe0f\ufeff]", "", text)  # these are invisible
    return unicodedata.normalize("NFKC", unicodedata.normalize("NFKC", text).casefold())


class Cost(NamedTuple):
    """The row of evidence that decided whether a link is metered."""

    code: str
    metered: bool
    sentence: str
    remedy: str | None = None  # for a guess of metered: the rule that would overrule it
    presumed: bool = False  # there was no evidence either way

    @property
    def explanation(self) -> str:
        verdict = f"{'metered' if self.metered else 'free'}, because {self.sentence}"
        return f"{verdict}; {self.remedy}" if self.remedy else verdict


class LinkKind(StrEnum):
    WIFI = "wifi"
    CELLULAR = "cellular"
    ETHERNET = "ethernet"
    TUNNEL = "tunnel"
    IGNORED = "ignore"


class Radio(NamedTuple):
    """A link, as far as the policy cares."""

    name: str
    network: str  # what rates are learned under; it outlives the interface's name
    metered: bool
    power_w: float
    wake_j: float = 0.0
    tail_s: float = CELLULAR_TAIL_S  # idle for this long, the radio needs waking again
    held: Reason | None = None  # why the link cannot be used, whatever it would score
    signal: float | None = None  # 0 to 1; a hint
    rate_guess: float | None = None  # stands in until a rate has been learned
    known_rate: float | None = None  # the paper's model only: the capacity, known beforehand
    # The time to switch an on-demand link on; part of `wake_j` while it is off.
    connect_s: float = 0.0
    plan: str = DEFAULT_PLAN


@dataclass(frozen=True, slots=True)
class Link:
    """A network interface, after detection and the user's rules."""

    name: str  # the interface that sockets are bound to
    kind: LinkKind
    network: str  # names the network (an SSID, a modem), and survives renaming and hot-plug
    metered: bool
    power_w: float
    wake_j: float = 0.0
    held: Reason | None = None  # why it cannot be used; None if it can
    index: int = 0
    families: tuple[int, ...] = ()  # the address families with both an address and a route
    destinations: frozenset[str] | None = None  # those it has a route to; None for all
    wrapping_bytes: int = 0  # what a tunnel adds to every packet
    dns: tuple[str, ...] = ()  # from a rule or NetworkManager
    ssid: str | None = None
    signal: float | None = None  # 0 to 1
    signal_dbm: int | None = None
    bitrate: float | None = None  # the radio's own figure in bytes a second, not goodput
    rate_guess: float = DEFAULT_RATE_GUESS
    tx_bytes: int | None = None  # the kernel's counters, for all programs together
    rx_bytes: int | None = None
    plan: str = DEFAULT_PLAN  # the bill that it goes on, if it is metered
    max_rate: float = math.inf
    idle_power_w: float = 0.0  # while it is up and sends nothing
    power_source: str = "assumed"  # where `power_w` is from; or "set", or "measured"
    # For a link on demand: names its switch, the same while it is on or off, and across reboots.
    # While it is off, the link is listed all the same, held as STANDBY.
    switch: str | None = None
    portal: bool = False  # a manager says that a login page is in the way; it may be wrong
    # For a tunnel, VLAN or bridge: the link that counts its bytes too.
    carried_by: str | None = None
    displaced_by: str | None = None  # the tunnel that has taken its default route
    translator: str | None = None  # the interface that carries its IPv4, on an IPv6-only network
    cost: Cost | None = None  # None for a simulated link
    beside_metered: bool = False  # another link is metered, and has a default route
    offered_dns: tuple[str, ...] = ()  # from its DHCP server
    dns_is_set: bool = False  # `dns` is from a rule
    search_domains: tuple[str, ...] = ()
    dns_over_tls: bool = False  # its profile forbids plain lookups
    tunnels: frozenset[int] = frozenset()  # the indexes of all the device's tunnels
    tunnelled: frozenset[str] = frozenset()  # the destinations that may only go through one
    gateway: str | None = None  # its router's address
    has_neighbours: bool = True  # hosts on it are known by their hardware addresses

    @property
    def attachment(self) -> tuple[object, ...]:
        """What connections depend on. When it changes, they are of no more use."""
        return self.name, self.index, self.network, self.metered

    @property
    def description(self) -> str:
        network = f' on "{self.ssid}"' if self.ssid else ""
        return f"{'metered' if self.metered else 'unmetered'} {self.kind}{network}"

    @property
    def summary(self) -> str:
        return self.held.value if self.held else f"usable, {self.description}"

    def reaches(self, destination: str) -> bool:
        return self.destinations is None or destination in self.destinations

    def is_among(self, networks: Sequence[str]) -> bool:
        """Whether this link is one of a destination's `networks`, or may be once switched on."""
        if self.kind is LinkKind.WIFI and self.held is Reason.STANDBY:
            return True
        return not networks or any(
            is_ssid(self.ssid, pattern) or is_named(self.name, pattern) for pattern in networks
        )

    def radio(self) -> Radio:
        return Radio(
            self.name,
            self.network,
            self.metered,
            self.power_w,
            self.wake_j,
            held=self.held,
            signal=self.signal,
            rate_guess=min(self.rate_guess, self.max_rate),
            plan=self.plan,
        )
