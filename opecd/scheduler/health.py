"""The history of failures: which destinations and paths are backing off, and until when."""

import math
import random
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from opecd.device.model import Link
from opecd.policy.reasons import Reason
from opecd.scheduler import retry
from opecd.scheduler.logins import Refusals
from opecd.scheduler.snapshot import Path
from opecd.scheduler.verdicts import Blame, Verdict
from opecd.transports.failures import (
    AccessRefused,
    AccountFull,
    Captive,
    PathFailure,
    PermanentFailure,
    TemporaryFailure,
    TransferError,
    Unreachable,
    Untrusted,
)

# This many failures in a row, with no progress between, are the destination's and not one file's.
STREAK_TO_REST = 5
# For this long after its rest, a link that failed is not tried at a deadline's expense.
PROBATION_S = 60.0
# A server may refuse a trial and still take real files, so one try in this many goes without.
TRIALS_TO_A_REAL_TRY = 6
NETWORKS_REMEMBERED = 64
LOGIN_PROVEN_S = 5.0
_NONE_REFUSED = Refusals()


@dataclass(slots=True)
class Rest:
    failure: TransferError
    failures: int = 0
    until_s: float = 0.0
    failed_trials: int = 0

    @property
    def is_serious(self) -> bool:
        """Whether it is the destination that fails, and not one file."""
        return self.failures >= STREAK_TO_REST or self.turns_all_away

    @property
    def turns_all_away(self) -> bool:
        return bool(self.failed_trials) or isinstance(self.failure, AccessRefused | AccountFull)


class Arrival(NamedTuple):
    """An unmetered link has just become usable."""

    is_new: bool  # it is a network that we have not been on
    cuts_pieces: bool  # it has dropped before a piece was through


class Health:
    def __init__(self, jitter: random.Random) -> None:
        self.has_recovered = False  # a destination that took nothing has passed a trial
        self.credentials: dict[str, str] = {}  # by destination: what tells one from another
        self.refused_logins: dict[str, Refusals] = {}  # by credential; never forgiven
        self._jitter = jitter
        self._paths: dict[tuple[str, str], Rest] = {}
        self._destinations: dict[str, Rest] = {}
        self._working: set[tuple[str, str]] = set()
        self._progressed_s: dict[str, float] = {}
        self._link_states: dict[str, object] = {}
        self._up_since_s: dict[str, float] = {}
        self._contact_s: dict[str, float] = {}  # by every network that we have been on
        self._cutting: set[str] = set()

    def wait_s(self, verdict: Verdict, failure: TransferError) -> float:
        return max(verdict.wait_s and self._jittered(verdict.wait_s), _asked_wait_s(failure))

    def is_flaky(self, destination: str, now_s: float) -> bool:
        return now_s - self._progressed_s.get(destination, -math.inf) < retry.FLAKY_FOR_S

    def login_refused(self, destination: str, failure: TransferError, now_s: float) -> None:
        recent = {key: one for key, one in self.refused_logins.items() if not one.is_stale(now_s)}
        credential = self.credentials.get(destination, destination)
        refusals = recent.get(credential, Refusals()).after(now_s, str(failure))
        self.refused_logins = recent | {credential: refusals}

    def progressed(self, link: Link, destination: str, now_s: float) -> None:
        self._working.add((link.network, destination))
        self._progressed_s[destination] = now_s
        if (link.network, destination) in self._paths:
            # If it failed here too, it was probably the server, and is back for every link.
            self._paths = {path: r for path, r in self._paths.items() if path[1] != destination}
        rest = self._destinations.get(destination)
        if rest and not _asked_wait_s(rest.failure):  # Retry-After holds even if another got in
            del self._destinations[destination]
        elif rest:
            rest.failures = 0

    def passed_trial(self, link: Link, destination: str) -> bool:
        """True if trials had been failing, so that something has changed for the better."""
        rests = self._rests(link, destination)
        recovered = any(rest.failed_trials for rest in rests)
        self._paths.pop((link.network, destination), None)
        for rest in rests:
            rest.failed_trials = 0
            if isinstance(rest.failure, PermanentFailure):
                self._destinations.pop(destination, None)
        self.has_recovered |= recovered
        return recovered

    def failed(
        self,
        link: Link,
        destination: str,
        failure: TransferError,
        blame: Blame,
        now_s: float,
        in_trial: bool = False,
    ) -> None:
        path = (link.network, destination)
        if blame is Blame.PATH:
            self._working.discard(path)
            rest = self._paths.setdefault(path, Rest(failure))
        else:
            if not isinstance(failure, PermanentFailure) or not self._is_refused(path):
                self._paths.pop(path, None)  # it answered, so the path is good
            rest = self._paths.get(path) or self._destinations.setdefault(
                destination, Rest(failure)
            )
        if rest.until_s <= now_s:  # transfers that fail together count once
            rest.failure = failure
            rest.failures += 1
            rest.failed_trials += (in_trial or bool(rest.failed_trials)) and not isinstance(
                failure, PathFailure
            )
            rest.until_s = now_s + self._jittered(self._rest_s(link, destination, rest, now_s))
        if asked_s := _asked_wait_s(failure):
            rest.failure, rest.until_s = failure, max(rest.until_s, now_s + asked_s)

    def cut_a_piece(self, link: Link) -> None:
        self._cutting.add(link.network)

    def path(self, link: Link, destination: str, now_s: float) -> Path:
        key, rests = (link.network, destination), self._rests(link, destination)
        working = key in self._working and not any(rest.is_serious for rest in rests)
        unproven = link.portal and not working
        # A password can be revoked between two files, so only a fresh success allows many logins.
        proven = working and now_s - self._progressed_s[destination] < LOGIN_PROVEN_S
        logins = math.inf if proven else self._refusals(destination).tries_left(now_s)
        if not rests and not self._login_rest(link, destination, now_s):
            return Path(working=working, on_probation=unproven, in_doubt=unproven, logins=logins)
        reason = None
        if rest := self.resting(link, destination, now_s):
            full = isinstance(rest.failure, AccountFull)
            reason = Reason.ACCOUNT_FULL if full else self.fault_of(link) or Reason.RETRY_LATER
        doubted = any(
            rest.turns_all_away
            or isinstance(rest.failure, Captive)
            or (rest.is_serious and isinstance(rest.failure, PermanentFailure))
            for rest in rests
        )
        trials = max((rest.failed_trials for rest in rests), default=0)
        return Path(
            resting=reason,
            working=working,
            on_probation=unproven
            or (key in self._paths and now_s < self._paths[key].until_s + PROBATION_S),
            in_doubt=unproven or doubted,
            skips_trial=trials > 0 and trials % TRIALS_TO_A_REAL_TRY == 0,
            logins=logins,
        )

    def resting(self, link: Link, destination: str, now_s: float) -> Rest | None:
        rests = (self._login_rest(link, destination, now_s), *self._rests(link, destination))
        return next((rest for rest in rests if rest and rest.until_s > now_s), None)

    def refuses_us(self, destination: str) -> bool:
        """Whether it has turned us away often enough that only its owner can help."""
        return any(
            path[1] == destination
            and self._is_refused(path)
            and rest.failures >= retry.REFUSALS_MAX
            for path, rest in self._paths.items()
        )

    @property
    def is_refused_anywhere(self) -> bool:
        return any(map(self._is_refused, self._paths)) or any(
            map(self.refused_logins.get, self.credentials.values())
        )

    def fault_of(self, link: Link) -> Reason | None:
        """What is wrong with the link itself, as far as the user's own destinations can show."""
        if any(network == link.network for network, _ in self._working):
            return None
        if link.portal:
            return Reason.CAPTIVE
        for (network, destination), rest in self._paths.items():
            if network != link.network:
                continue
            works_elsewhere = any(name == destination for _, name in self._working)
            fails_elsewhere = any(d == destination and n != network for n, d in self._paths)
            if isinstance(rest.failure, Captive) or (
                isinstance(rest.failure, Untrusted) and works_elsewhere
            ):
                return Reason.CAPTIVE
            if isinstance(rest.failure, Unreachable) and (works_elsewhere or not fails_elsewhere):
                return Reason.DEAD
        return None

    def troubles(self, links: Iterable[Link]) -> Iterator[tuple[str, Link | None, Rest]]:
        """Each destination that is failing, with the link if it is the path that fails."""
        whole = {name: rest for name, rest in self._destinations.items() if rest.is_serious}
        usable = {link.network: link for link in links if link.held in (None, Reason.STANDBY)}
        for (network, destination), rest in self._paths.items():
            works_elsewhere = any(name == destination for _, name in self._working)
            if self._is_refused((network, destination)) and not works_elsewhere:
                whole[destination] = rest
            elif network in usable:
                yield destination, usable[network], rest
        for destination in self.credentials:
            refusals, shown = self._refusals(destination), whole.get(destination)
            untried = not any(name == destination for _, name in (*self._working, *self._paths))
            if refusals.times_s and (untried or (shown and shown.until_s < refusals.next_try_s)):
                whole[destination] = Rest(AccessRefused(refusals.message), 1, refusals.next_try_s)
        yield from ((destination, None, rest) for destination, rest in whole.items())

    def next_end_s(self, now_s: float) -> float:
        ends = [rest.until_s for rest in (*self._paths.values(), *self._destinations.values())]
        ends += (refusals.next_try_s for refusals in self.refused_logins.values())
        return min((end_s for end_s in ends if end_s > now_s), default=math.inf)

    def contact_s(self, link: Link, now_s: float) -> float:
        """How long this link has lately stayed up at a time."""
        so_far_s = now_s - self._up_since_s.get(link.network, now_s)
        return max(self._contact_s.get(link.network, math.inf), so_far_s)

    def note_links(self, links: Sequence[Link], now_s: float) -> Arrival | None:
        """A link that has changed deserves a fresh try; one that we only switched does not."""
        states: dict[str, object] = {}
        for link in links:
            state = (
                link.attachment,
                link.held,
                link.families,
                link.destinations,
                link.dns,
                link.portal,
            )
            states[link.network] = link.switch or (states.get(link.network), state)
        up = {link.network: link for link in links if not link.held}
        arrived = [n for n, link in up.items() if n not in self._up_since_s and not link.metered]
        arrival = None
        if arrived and self._link_states:
            is_new = any(network not in self._contact_s for network in arrived)
            arrival = Arrival(is_new, self._cutting.issuperset(arrived))
        self._note_contacts(up, now_s)
        if states != self._link_states:
            kept = {n for n, state in states.items() if self._link_states.get(n) == state}
            self._paths = {
                path: rest
                for path, rest in self._paths.items()
                if path[0] in kept or (self._is_refused(path) and path[0] in states)
            }
            for path, rest in self._paths.items():
                rest.until_s = rest.until_s if path[0] in kept else min(rest.until_s, now_s)
            self._working = {path for path in self._working if path[0] in kept}
            self._link_states = states
        return arrival

    def forgive(self) -> None:
        self._paths.clear()
        self._destinations.clear()

    def _note_contacts(self, up: Iterable[str], now_s: float) -> None:
        since_s, self._up_since_s = (
            self._up_since_s,
            {n: self._up_since_s.get(n, now_s) for n in up},
        )
        for network in self._up_since_s.keys() - since_s.keys():
            self._contact_s.setdefault(network, math.inf)
        for network in since_s.keys() - self._up_since_s.keys():
            lasted_s, usual_s = now_s - since_s[network], self._contact_s.pop(network, math.inf)
            self._contact_s[network] = lasted_s if math.isinf(usual_s) else (usual_s + lasted_s) / 2
        if len(self._contact_s) > NETWORKS_REMEMBERED:
            oldest = next(iter(self._contact_s))
            del self._contact_s[oldest]
            self._cutting.discard(oldest)

    def _rests(self, link: Link, destination: str) -> list[Rest]:
        rests = (self._destinations.get(destination), self._paths.get((link.network, destination)))
        return [rest for rest in rests if rest]

    def _refusals(self, destination: str) -> Refusals:
        return self.refused_logins.get(
            self.credentials.get(destination, destination), _NONE_REFUSED
        )

    def _login_rest(self, link: Link, destination: str, now_s: float) -> Rest | None:
        """A path that works is spared, since it may be another network's filter that refuses us."""
        refusals = self._refusals(destination)
        if refusals.next_try_s <= now_s or (link.network, destination) in self._working:
            return None
        message = f"{refusals.message}. To avoid a ban, only a changed credential is tried at once"
        return Rest(AccessRefused(message), len(refusals.times_s), refusals.next_try_s)

    def _is_refused(self, path: tuple[str, str]) -> bool:
        return path in self._paths and isinstance(self._paths[path].failure, PermanentFailure)

    def _rest_s(self, link: Link, destination: str, rest: Rest, now_s: float) -> float:
        if isinstance(rest.failure, PathFailure):
            return retry.AFTER_PATH_FAILURE[link.metered].after(rest.failures)
        if rest.turns_all_away:
            return retry.AFTER_TURNED_AWAY.after(rest.failed_trials or rest.failures)
        backoff = retry.backoff_for(rest.failure, self.is_flaky(destination, now_s))
        return backoff.after(rest.failures - STREAK_TO_REST + 1) if rest.is_serious else 0.0

    def _jittered(self, wait_s: float) -> float:
        """So that a fleet does not come back all at once."""
        return wait_s * self._jitter.uniform(0.75, 1.25)


def _asked_wait_s(failure: TransferError) -> float:
    return failure.retry_after_s if isinstance(failure, TemporaryFailure) else 0.0
