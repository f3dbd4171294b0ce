"""Gathering a snapshot for the scheduler, from the configuration, the store and the senders."""

import math
from collections.abc import Sequence

from opecd.config.model import Config
from opecd.engine.metered_use import metered_priorities
from opecd.engine.tariffs import free_windows
from opecd.model.device import Observation
from opecd.model.links import Link
from opecd.model.reasons import Reason
from opecd.policy.accounts import Accounts
from opecd.policy.catalogue import make_policy
from opecd.policy.decide import Policy
from opecd.scheduler.charge import reserve_levels
from opecd.scheduler.retry.health import Health
from opecd.scheduler.snapshot import Abilities, Flight, PathState, Snapshot
from opecd.store.store import Store
from opecd.transports.catalogue import transport_class

# A protocol's chunk for a file this large is its largest; unless it is the whole file.
LARGE_FILE_BYTES = 10**10


class Survey:
    def __init__(
        self,
        config: Config,
        store: Store,
        accounts: Accounts,
        health: Health,
        policy: Policy | None = None,
    ) -> None:
        self.config = config
        self._store = store
        self.accounts = accounts
        self._health = health
        self._policy = policy or make_policy(config.policy, config.slot_s, config.v)
        self._plans = config.plans

    def snapshot(
        self,
        observation: Observation,
        busy: str | None = None,
        flights: Sequence[Flight] = (),
        just_woke: bool = False,
        next_wake_s: float | None = None,
    ) -> Snapshot:
        store, now_s = self._store, self.accounts.as_of_s
        tallies = store.backlog.tallies()
        loads = store.backlog.loads(tallies, now_s, self.config.destinations)
        names = {load.lane.destination for load in loads} & self.config.destinations.keys()
        return Snapshot(
            self._policy,
            self.config.limits,
            self.accounts,
            observation,
            loads,
            {name: self.destination(name) for name in names},
            self._plans,
            {(k.name, name): self._path(k, name) for k in observation.links for name in names},
            metered_priorities(self.config, observation.links),
            busy,
            flights,
            store.settings.paused,
            just_woke,
            min(store.queue.next_retry_s(), self._health.next_end_s(now_s)),
            next_wake_s,
            files=sum(tally.files for tally in tallies),
            size_bytes=sum(tally.size_bytes for tally in tallies),
            free_windows=free_windows(self._plans, store.timeline.clock, now_s),
            reserve_levels=reserve_levels(
                loads, observation.links, self.accounts, self.config.limits
            )
            if self._policy.keeps_reserve
            else {},
        )

    def destination(self, name: str) -> Abilities:
        destination = self.config.destinations[name]
        protocol = transport_class(destination.protocol)
        notes = self._store.notes.of_server(destination)
        chunk_bytes = protocol.chunk_bytes(destination, notes, LARGE_FILE_BYTES, 0)
        return Abilities(
            math.inf if chunk_bytes >= LARGE_FILE_BYTES else chunk_bytes,
            min(self.config.parallel, protocol.parallel_max),
        )

    def _path(self, link: Link, name: str) -> PathState:
        if not link.is_among(self.config.destinations[name].networks):
            return PathState(out_of_reach=Reason.WRONG_NETWORK)
        if not link.held and not link.reaches(name):
            tunnelled = name in link.tunnelled
            return PathState(out_of_reach=Reason.TUNNEL_REQUIRED if tunnelled else Reason.NO_ROUTE)
        return self._health.path(link, name, self.accounts.as_of_s)
