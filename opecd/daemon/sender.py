"""The transfers in flight on one link. It lasts for as long as decisions keep choosing that link."""

from collections.abc import Iterable

from opecd.daemon.allowance import Allowance
from opecd.daemon.files import NoSource
from opecd.daemon.outcomes import Outcomes
from opecd.daemon.planner import Plan, Planner
from opecd.daemon.recorder import Recorder
from opecd.daemon.retry import Health
from opecd.daemon.transfer import Channel, Transfer
from opecd.daemon.world import World
from opecd.device.model import Link
from opecd.policy.accounts import Accounts, Usage
from opecd.policy.cap import wire_bytes
from opecd.policy.reasons import Reason
from opecd.store.database import StoreUnwritable
from opecd.store.store import Store
from opecd.store.uploads import State, Upload
from opecd.transports.catalogue import transport_class
from opecd.transports.failures import Interrupted, TransferError
from opecd.transports.meter import Meter

# Files go side by side only to hide round trips. With this much sending ahead of it, a file
# would just take bandwidth from those that outrank it.
AHEAD_S = 0.5
AHEAD_BYTES_MIN = 200_000
# A transfer that has not moved for this long does not hold up other destinations.
STUCK_S = 2.0
# Before a destination has answered; and the least on a metered link, where handshakes cost.
CAUTIOUS_PARALLEL = 2
FILES_TO_A_METERED_CONNECTION = 8
# Smaller files spend their time on round trips, and say little about the link's rate.
BULK_BYTES = 100_000
# With a card removed, round after round finds only files that cannot be opened.
PICKING_ROUNDS_MAX = 100


class Sender:
    def __init__(
        self,
        link: Link,
        meter: Meter,
        world: World,
        store: Store,
        accounts: Accounts,
        health: Health,
        recorder: Recorder,
    ) -> None:
        self.link = link
        self.meter = meter
        self.active: dict[int, Transfer] = {}
        self.counted_wire_bytes = self._counted_acked_bytes = self._counted_busy_s = 0.0
        self._world = world
        self._store = store
        self._accounts = accounts
        self._health = health
        self._recorder = recorder
        self._outcomes = Outcomes(store, recorder, health)
        self._idle_channels: list[Channel] = []
        self._files_ended = 0

    @property
    def unsettled_bytes(self) -> float:
        """What has crossed the link, and is not in the accounts yet."""
        return self.meter.wire_bytes - self.counted_wire_bytes

    @property
    def _window_bytes(self) -> float:
        return max((self._accounts.rate(self.link.radio()) or 0) * AHEAD_S, AHEAD_BYTES_MIN)

    def take_usage(self, active_s: float) -> Usage:
        """What has crossed the link since the last call."""
        wire, acked, busy_s = self.meter.wire_bytes, self.meter.acked_bytes, self.meter.busy_s
        new_bytes = acked - self._counted_acked_bytes
        # Little moved, and not for want of a link: a stalled server says nothing of its rate.
        stalled = new_bytes < BULK_BYTES and busy_s - self._counted_busy_s < active_s / 2
        usage = Usage(
            self.link.radio(),
            active_s,
            new_bytes,
            wire - self.counted_wire_bytes,
            saturated=not stalled and new_bytes >= self._files_ended * BULK_BYTES,
        )
        self.counted_wire_bytes, self._counted_acked_bytes = wire, acked
        self._counted_busy_s, self._files_ended = busy_s, 0
        return usage

    def holds_a_piece(self) -> bool:
        return any(
            transfer.piece_bytes for transfer in self.active.values() if not transfer.stopped
        )

    def stop_unwanted(self, plan: Plan) -> None:
        """At a slot's start: stop what was cancelled, and what this decision would not carry."""
        now_s = self._store.timeline.now_s()
        for transfer in self.active.values():
            upload = self._store.queue.get(transfer.upload.id)
            if transfer.tidying or upload is None or upload.state is not State.SENDING:
                wanted = transfer.tidying
            elif transfer.piece_bytes:
                wanted = True
            else:
                wanted = self._carries(plan, upload, now_s)
            if not wanted:
                transfer.stop()

    def step(
        self, news: Iterable[Transfer], plan: Plan, planner: Planner, start_more: bool
    ) -> bool:
        """Record the news and start what can start, in one commit. True if something failed."""
        reports = [t for t in dict.fromkeys(news) if self.active.get(t.upload.id) is t]
        waiting = [t for t in reports if t.awaits_engine and t.outcome is None]
        starting: list[Transfer] = []
        try:
            with self._recorder.transaction(durable=bool(waiting)):
                if waiting:  # they may have been saved already, and an empty commit flushes nothing
                    self._store.timeline.mark()
                failed = self._record(reports)
                for _ in range(PICKING_ROUNDS_MAX if start_more and not failed else 0):
                    if self._pick(plan, planner, starting):
                        break
        except StoreUnwritable:
            for transfer in starting:
                self.active.pop(transfer.upload.id).finish(Interrupted())
            raise
        for transfer in starting:
            self._world.crew.start(transfer)
        for transfer in waiting:
            if transfer.piece_bytes and not self._may_begin_piece(transfer, plan, planner):
                transfer.stop()
            transfer.awaits_engine = False
            transfer.go_on.set()
        return failed

    def stop_all(self) -> None:
        for transfer in self.active.values():
            transfer.stop()

    def close(self, record: bool) -> None:
        """After `stop_all`. A transfer that is still stuck somewhere has been cut, and is let go."""
        for channel in self._idle_channels:
            channel.close()
        transfers, self.active, self._idle_channels = list(self.active.values()), {}, []
        for transfer in transfers:
            if isinstance(transfer.outcome, str):
                transfer.channel.close()
        if record and transfers:
            with self._recorder.transaction():
                for transfer in transfers:
                    self._outcomes.ended(transfer, transfer.outcome or Interrupted())

    def _record(self, reports: list[Transfer]) -> bool:
        failed = False
        for transfer in reports:
            if (outcome := transfer.outcome) is not None:
                del self.active[transfer.upload.id]
                self._files_ended += 1
                if isinstance(outcome, str):
                    self._put_away(transfer.channel)
                failed |= not isinstance(outcome, str)
                self._outcomes.ended(transfer, outcome)
        for transfer in self.active.values():
            self._outcomes.save_progress(transfer)
        self._store.notes.save()
        return failed

    def _pick(self, plan: Plan, planner: Planner, picked: list[Transfer]) -> bool:
        """Add what can start to `picked`. False if a file fell out, so that another may fit."""
        now_s = self._store.timeline.now_s()
        allowance, window_bytes = self._allowance(plan, planner), self._window_bytes
        # One more than there is room for, to see whether it outranks something large in flight.
        spare = any(transfer.unsent_bytes > window_bytes for transfer in self.active.values())
        candidates: list[Upload] = []
        for lane in planner.open_lanes(self.link, plan.tallies, now_s):
            wanted = self._room(lane.destination, plan, planner) + spare
            candidates += planner.candidates([lane], allowance, now_s, wanted)
        all_opened = True
        for upload in sorted(candidates, key=lambda upload: upload.rank):
            if self._clashes(upload) or self._ahead_bytes(upload, now_s) > window_bytes:
                continue
            if picked and self._allowance(plan, planner).obstacle(upload, now_s):
                continue
            room = self._room(upload.terms.destination, plan, planner)
            if not room or upload.unsent_bytes > window_bytes:
                self._make_way_for(upload)
            if room:
                all_opened &= self._begin(upload, planner, picked)
        for upload in planner.leftovers(self.link, now_s) if not candidates else ():
            if self._room(upload.terms.destination, plan, planner) and not self._clashes(upload):
                self._begin(upload, planner, picked)
        return all_opened

    def _begin(self, upload: Upload, planner: Planner, picked: list[Transfer]) -> bool:
        tidying = upload.state is State.CANCELLED
        try:
            source = NoSource() if tidying else self._world.files.open(upload, planner.config)
        except TransferError as failure:
            self._outcomes.failed(upload, self.link, failure)
            return False
        destination = planner.config.destinations[upload.terms.destination]
        channel = next((c for c in self._idle_channels if c.destination is destination), None)
        if channel:
            self._idle_channels.remove(channel)
        else:
            line = self._world.open_line(self.link, self.meter)
            channel = Channel(
                destination,
                line,
                self._world.open_transport,
                self._store.notes.of_server(destination),
            )
            line.notes = self._store.notes.of_network(self.link.network)
        self.active[upload.id] = Transfer(upload, source, channel, self._store.timeline.now_s())
        if not tidying:
            self.active[upload.id].job.particulars = self._world.files.particulars(
                upload, planner.config
            )
        picked.append(self.active[upload.id])
        if not tidying:
            self._outcomes.started(upload, self.link)
        return True

    def _put_away(self, channel: Channel) -> None:
        if channel.line.is_cut:
            channel.close()
        else:
            self._idle_channels.append(channel)

    def _allowance(
        self, plan: Plan, planner: Planner, without: Transfer | None = None
    ) -> Allowance:
        others = [transfer for transfer in self.active.values() if transfer is not without]
        return Allowance.of(
            self.link,
            planner.config,
            self._accounts,
            plan.decision.cargo,
            unsettled_s=self._store.timeline.now_s() - self._accounts.as_of_s,
            committed_bytes=self.unsettled_bytes + sum(wire_bytes(t.unsent_bytes) for t in others),
            committed_piece_bytes=sum(min(t.piece_bytes, t.unsent_bytes) for t in others),
        )

    def _may_begin_piece(self, transfer: Transfer, plan: Plan, planner: Planner) -> bool:
        upload, confirmed_bytes = transfer.upload, transfer.latest.confirmed_bytes
        if not self._carries(plan, upload, self._store.timeline.now_s()):
            return False
        # Before its first piece it was checked moments ago, and has since spent its overhead.
        if confirmed_bytes == transfer.first.confirmed_bytes:
            return True
        return not self._allowance(plan, planner, transfer).piece_obstacle(upload, confirmed_bytes)

    def _carries(self, plan: Plan, upload: Upload, now_s: float) -> bool:
        if plan.decision.reason is Reason.FINISHING_PIECE:
            return False
        cargo = plan.decision.cargo
        return not self.link.metered or cargo.takes(now_s, upload.bucket_s, upload.terms.deadline_s)

    def _clashes(self, upload: Upload) -> bool:
        """Two files of one name would race for it on the destination."""
        place = (upload.terms.destination, upload.name)
        return any(
            (t.upload.terms.destination, t.upload.name) == place for t in self.active.values()
        )

    def _room(self, name: str, plan: Plan, planner: Planner) -> int:
        """How many more transfers this destination may have."""
        protocol = transport_class(planner.config.destinations[name].protocol)
        most = min(planner.config.parallel, protocol.parallel_max)
        if not self._health.is_working(self.link, name):
            most = min(most, CAUTIOUS_PARALLEL)
        elif self.link.metered:
            most = min(most, max(plan.files // FILES_TO_A_METERED_CONNECTION, CAUTIOUS_PARALLEL))
        return max(most - sum(t.upload.terms.destination == name for t in self.active.values()), 0)

    def _ahead_bytes(self, upload: Upload, now_s: float) -> float:
        ahead_bytes = 0
        for transfer in self.active.values():
            if transfer.sent_bytes != transfer.last_moved[0]:
                transfer.last_moved = (transfer.sent_bytes, now_s)
            stuck = now_s - transfer.last_moved[1] > STUCK_S
            elsewhere = transfer.upload.terms.destination != upload.terms.destination
            if (
                transfer.upload.rank < upload.rank
                and not transfer.tidying
                and not (stuck and elsewhere)
            ):
                ahead_bytes += transfer.unsent_bytes
        return ahead_bytes

    def _make_way_for(self, upload: Upload) -> None:
        """Stop large transfers that it outranks, if they lose nothing by it."""
        for transfer in self.active.values():
            outranked = upload.rank[:2] < transfer.upload.rank[:2]
            working = self._health.is_working(self.link, upload.terms.destination)
            same = transfer.upload.terms.destination == upload.terms.destination
            large = transfer.unsent_bytes > self._window_bytes
            if outranked and large and (same or working) and not transfer.piece_bytes:
                transfer.stop()
