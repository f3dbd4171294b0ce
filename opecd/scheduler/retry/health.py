"""The history of failures: which destinations and paths are backing off, and until when."""

import math
import random
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from opecd.model.failures import (
    AccessRefused,
    AccountFull,
    Captive,
    OtherNetwork,
    PathFailure,
    PermanentFailure,
    TemporaryFailure,
    TransferError,
    Unreachable,
    Untrusted,
)
from opecd.model.links import Link
from opecd.model.reasons import Reason
from opecd.scheduler.retry import delays
from opecd.scheduler.retry.logins import Refusals
from opecd.scheduler.retry.verdicts import Blame, Verdict
from opecd.scheduler.snapshot import PathState

# After this many failures with no progress between, blame the destination and not one file.
STREAK_TO_BACK_OFF = 5
# For this long after its backoff, no deadline relies on a link that failed.
PROBATION_S = 60.0
# A server may refuse a probe and still take real files, so one try in this many goes without.
PROBES_TO_A_REAL_TRY = 6


@dataclass(slots=True)
class Backoff:
    failure: TransferError
    failures: int = 0
    until_s: float = 0.0
    failed_probes: int = 0

    @property
    def is_serious(self) -> bool:
        """Whether it is the destination that fails, and not one file."""
        return self.failures >= STREAK_TO_BACK_OFF or self.turns_all_away

    @property
    def is_full(self) -> bool:
        return isinstance(self.failure, AccountFull)

    @property
    def turns_all_away(self) -> bool:
        return bool(self.failed_probes) or isinstance(self.failure, AccessRefused | AccountFull)


class Health:
    def __init__(self, jitter: random.Random) -> None:
        self._has_recovered = False  # a destination that took nothing has passed a probe
        self.credentials: dict[str, str] = {}  # each destination's login fingerprint
        self.refused_logins: dict[str, Refusals] = {}  # by credential; never forgiven
        self._jitter = jitter
        self._paths: dict[tuple[str, str], Backoff] = {}
        self._destinations: dict[str, Backoff] = {}
        self._working: set[tuple[str, str]] = set()
        self._refused_here: set[tuple[str, str]] = set()  # paths on which a login failed lately
        self._progressed_s: dict[str, float] = {}
        self._link_states: dict[str, object] = {}

    def wait_s(self, verdict: Verdict, failure: TransferError) -> float:
        return max(verdict.wait_s and self._jittered(verdict.wait_s), _asked_wait_s(failure))

    def is_flaky(self, destination: str, now_s: float) -> bool:
        return now_s - self._progressed_s.get(destination, -math.inf) < delays.FLAKY_FOR_S

    def login_refused(self, link: Link, destination: str) -> None:
        self._refused_here.add((link.network, destination))

    def standing_refusal(self, link: Link, destination: str) -> AccessRefused | None:
        """The refused login, if that is the last that was heard over this path."""
        backoff = self._paths.get((link.network, destination))
        return backoff.failure if backoff and isinstance(backoff.failure, AccessRefused) else None

    def take_refusals(self, stored: dict[str, Refusals]) -> None:
        """Adopt the stored count. `doctor` and `init` add to it, on networks unknown to us."""
        for path in self._working:
            credential = self.credentials.get(path[1], path[1])
            if stored.get(credential) != self.refused_logins.get(credential):
                self._refused_here.add(path)
        self.refused_logins = stored

    def progressed(self, link: Link, destination: str, now_s: float) -> None:
        self._working.add((link.network, destination))
        self._progressed_s[destination] = now_s
        if (link.network, destination) in self._paths:
            # If it failed here too, it was probably the server, and is back for every link.
            self._paths = {path: r for path, r in self._paths.items() if path[1] != destination}
        backoff = self._destinations.get(destination)
        # Retry-After holds even if another upload got in, and a full account may still take parts.
        is_full = backoff and backoff.is_full and backoff.until_s > now_s
        if backoff and not (is_full or _asked_wait_s(backoff.failure)):
            del self._destinations[destination]
        elif backoff:
            backoff.failures = 0

    def passed_probe(self, link: Link, destination: str) -> bool:
        """True if probes had been failing, so that something has changed for the better."""
        backoffs = self._backoffs(link, destination)
        recovered = any(backoff.failed_probes for backoff in backoffs)
        self._paths.pop((link.network, destination), None)
        for backoff in backoffs:
            backoff.failed_probes = 0
            if isinstance(backoff.failure, PermanentFailure):
                self._destinations.pop(destination, None)
        self._has_recovered |= recovered
        return recovered

    def take_recovery(self) -> bool:
        """Whether any destination has recovered since the last call."""
        recovered, self._has_recovered = self._has_recovered, False
        return recovered

    def failed(
        self,
        link: Link,
        destination: str,
        failure: TransferError,
        blame: Blame,
        now_s: float,
        in_probe: bool = False,
    ) -> None:
        path = (link.network, destination)
        if blame is Blame.PATH:
            self._working.discard(path)
            backoff = self._paths.setdefault(path, Backoff(failure))
        else:
            if not isinstance(failure, PermanentFailure) or not self._is_refused(path):
                self._paths.pop(path, None)  # it answered, so the path is good
            backoff = self._paths.get(path) or self._destinations.setdefault(
                destination, Backoff(failure)
            )
        if backoff.until_s <= now_s:  # transfers that fail together count once
            # A full account also drops what it had taken, which must not hide the cause.
            if not (backoff.is_full and type(failure) is TemporaryFailure):
                backoff.failure = failure
            backoff.failures += 1
            backoff.failed_probes += (in_probe or bool(backoff.failed_probes)) and not isinstance(
                failure, PathFailure
            )
            backoff.until_s = now_s + self._jittered(
                self._backoff_s(link, destination, backoff, now_s)
            )
        if asked_s := _asked_wait_s(failure):
            backoff.failure, backoff.until_s = failure, max(backoff.until_s, now_s + asked_s)

    def path(self, link: Link, destination: str, now_s: float) -> PathState:
        key, backoffs = (link.network, destination), self._backoffs(link, destination)
        working = key in self._working and not any(backoff.is_serious for backoff in backoffs)
        unproven = link.portal and not working
        refusals = self._refusals(destination)
        logins, was_refused = refusals.tries_left(now_s), not refusals.is_stale(now_s)
        if not was_refused:
            self._refused_here.discard(key)
        if not backoffs and not self._login_backoff(link, destination, now_s):
            return PathState(
                working=working,
                on_probation=unproven,
                in_doubt=unproven,
                logins=logins,
                was_refused=was_refused,
            )
        reason = None
        if backoff := self.backoff_of(link, destination, now_s):
            if backoff.is_full:
                reason = Reason.ACCOUNT_FULL
            elif isinstance(backoff.failure, OtherNetwork):
                reason = Reason.OTHER_ROUTER
            else:
                reason = self.fault_of(link) or Reason.RETRY_LATER
        doubted = any(
            backoff.turns_all_away
            or isinstance(backoff.failure, Captive)
            or (backoff.is_serious and isinstance(backoff.failure, PermanentFailure))
            for backoff in backoffs
        )
        probes = max((backoff.failed_probes for backoff in backoffs), default=0)
        return PathState(
            backing_off=reason,
            working=working,
            on_probation=unproven
            or (key in self._paths and now_s < self._paths[key].until_s + PROBATION_S),
            in_doubt=unproven or doubted,
            skips_probe=probes > 0 and probes % PROBES_TO_A_REAL_TRY == 0,
            logins=logins,
            was_refused=was_refused,
        )

    def backoff_of(self, link: Link, destination: str, now_s: float) -> Backoff | None:
        backoffs = (
            self._login_backoff(link, destination, now_s),
            *self._backoffs(link, destination),
        )
        return next((backoff for backoff in backoffs if backoff and backoff.until_s > now_s), None)

    def refuses_us(self, destination: str) -> bool:
        """Whether it has turned us away often enough that only its owner can help."""
        return any(
            path[1] == destination
            and self._is_refused(path)
            and backoff.failures >= delays.REFUSALS_MAX
            for path, backoff in self._paths.items()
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
        for (network, destination), backoff in self._paths.items():
            if network != link.network:
                continue
            fails_elsewhere = any(d == destination and n != network for n, d in self._paths)
            if isinstance(backoff.failure, Captive) or (
                isinstance(backoff.failure, Untrusted) and self._works(destination)
            ):
                return Reason.CAPTIVE
            if isinstance(backoff.failure, Unreachable) and (
                self._works(destination) or not fails_elsewhere
            ):
                return Reason.DEAD
        return None

    def troubles(self, links: Iterable[Link]) -> Iterator[tuple[str, Link | None, Backoff]]:
        """Each destination that is failing, with the link if it is the path that fails."""
        whole = {
            name: backoff for name, backoff in self._destinations.items() if backoff.is_serious
        }
        usable = {link.network: link for link in links if link.held in (None, Reason.STANDBY)}
        for (network, destination), backoff in self._paths.items():
            if self._is_refused((network, destination)) and not self._works(destination):
                whole[destination] = backoff
            elif network in usable:
                yield destination, usable[network], backoff
        for destination in self.credentials:
            refusals, shown = self._refusals(destination), whole.get(destination)
            untried = not any(name == destination for _, name in (*self._working, *self._paths))
            if refusals.times_s and (untried or (shown and shown.until_s < refusals.next_try_s)):
                whole[destination] = Backoff(
                    AccessRefused(refusals.message), 1, refusals.next_try_s
                )
        yield from ((destination, None, backoff) for destination, backoff in whole.items())

    def next_end_s(self, now_s: float) -> float:
        ends = [
            backoff.until_s for backoff in (*self._paths.values(), *self._destinations.values())
        ]
        ends += (refusals.next_try_s for refusals in self.refused_logins.values())
        return min((end_s for end_s in ends if end_s > now_s), default=math.inf)

    def note_links(self, links: Sequence[Link], now_s: float) -> None:
        """End the backoffs of links that have changed, unless we only switched them on or off."""
        states: dict[str, object] = {}
        for link in links:
            state = (
                link.attachment,
                link.held,
                link.families,
                link.destinations,
                link.dns,
                link.gateway,
                link.portal,
            )
            states[link.network] = link.switch or (states.get(link.network), state)
        if states != self._link_states:
            kept = {n for n, state in states.items() if self._link_states.get(n) == state}
            self._paths = {
                path: backoff
                for path, backoff in self._paths.items()
                if path[0] in kept or (self._is_refused(path) and path[0] in states)
            }
            for path, backoff in self._paths.items():
                if path[0] not in kept:
                    backoff.until_s = min(backoff.until_s, now_s)
            self._working = {path for path in self._working if path[0] in kept}
            self._link_states = states

    def forgive(self) -> None:
        self._paths.clear()
        self._destinations.clear()

    def _backoffs(self, link: Link, destination: str) -> list[Backoff]:
        backoffs = (
            self._destinations.get(destination),
            self._paths.get((link.network, destination)),
        )
        return [backoff for backoff in backoffs if backoff]

    def _refusals(self, destination: str) -> Refusals:
        return self.refused_logins.get(self.credentials.get(destination, destination), Refusals())

    def _login_backoff(self, link: Link, destination: str, now_s: float) -> Backoff | None:
        """The wait after refused logins.

        A path that works is exempt, unless a login failed on it: another network may be at fault.
        """
        refusals, path = self._refusals(destination), (link.network, destination)
        is_exempt = path in self._working and path not in self._refused_here
        if refusals.next_try_s <= now_s or is_exempt:
            return None
        message = f"{refusals.message}. To avoid a ban, only a changed credential is tried at once"
        return Backoff(AccessRefused(message), len(refusals.times_s), refusals.next_try_s)

    def _works(self, destination: str) -> bool:
        return any(name == destination for _, name in self._working)

    def _is_refused(self, path: tuple[str, str]) -> bool:
        return path in self._paths and isinstance(self._paths[path].failure, PermanentFailure)

    def _backoff_s(self, link: Link, destination: str, backoff: Backoff, now_s: float) -> float:
        if isinstance(backoff.failure, PathFailure):
            return delays.AFTER_PATH_FAILURE[link.metered].after(backoff.failures)
        if backoff.turns_all_away:
            return delays.AFTER_TURNED_AWAY.after(backoff.failed_probes or backoff.failures)
        steps = delays.delays_for(backoff.failure, self.is_flaky(destination, now_s))
        return steps.after(backoff.failures - STREAK_TO_BACK_OFF + 1) if backoff.is_serious else 0.0

    def _jittered(self, wait_s: float) -> float:
        """Randomise a wait, so that many devices do not retry at the same moment."""
        return wait_s * self._jitter.uniform(0.75, 1.25)


def _asked_wait_s(failure: TransferError) -> float:
    return failure.retry_after_s if isinstance(failure, TemporaryFailure) else 0.0
