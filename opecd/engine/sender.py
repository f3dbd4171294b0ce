"""The transfers in flight on one link. It lasts for as long as decisions keep choosing that link."""

from collections import Counter

from opecd.config.model import Destination
from opecd.engine.affinity import on_one_core
from opecd.engine.housekeeping import is_only_copy
from opecd.engine.outcomes import Outcomes
from opecd.engine.survey import Survey
from opecd.engine.transfer import Channel, Outcome, Success, Transfer
from opecd.engine.world import World
from opecd.history.recorder import Recorder
from opecd.model.failures import Interrupted, TransferError
from opecd.model.lanes import Lane, one_file
from opecd.model.links import Link
from opecd.net.meter import Meter
from opecd.net.privacy import Privacy
from opecd.policy.accounts import Usage
from opecd.scheduler.constraints import rules_for
from opecd.scheduler.dispatch import Dispatcher, in_order
from opecd.scheduler.retry.contacts import Contacts
from opecd.scheduler.retry.delays import REFUSALS_MAX
from opecd.scheduler.slot import Slot
from opecd.scheduler.snapshot import Flight
from opecd.store.backlog import as_file
from opecd.store.database import StoreUnwritable
from opecd.store.sources import SourceKind
from opecd.store.states import State
from opecd.store.store import Store
from opecd.store.uploads import UploadRow
from opecd.transports.numbering import number_in
from opecd.transports.proof import Discovery
from opecd.uploads.markers import Markers
from opecd.uploads.reading import NoReader
from opecd.uploads.selection import watch_of

# A transfer that has made no progress for this long no longer holds up other destinations.
STUCK_S = 2.0
# Smaller files spend their time on round trips, and say little about the link's rate.
BULK_BYTES = 100_000
# Limits the search for files that open. With the card removed, none of them will.
PICKING_ROUNDS_MAX = 100
# Small files go to a worker in batches that take about this long, since handing one over costs more
# than sending it. Files that outrank them wait no longer than that.
BATCH_S = 0.25
BATCH_FILES_MAX = 32
_MAY_BE_SENT_AGAIN = (Discovery.DAMAGED, Discovery.REPLACED)


class Sender:
    _slot: Slot  # from `follow`, which begins every slot

    def __init__(
        self,
        link: Link,
        meter: Meter,
        world: World,
        survey: Survey,
        store: Store,
        contacts: Contacts,
        recorder: Recorder,
        outcomes: Outcomes,
        markers: Markers,
    ) -> None:
        self.link = link
        self.meter = meter
        self.active: dict[int, Transfer] = {}
        self._counted_wire_bytes = self._counted_acked_bytes = self._counted_busy_s = 0.0
        self._world = world
        self._survey = survey
        self._store = store
        self._contacts = contacts
        self._recorder = recorder
        self._outcomes = outcomes
        self._markers = markers
        self._idle_channels: list[Channel] = []
        self._batches: dict[Transfer, float] = {}  # when each began, by its first transfer
        self._names: set[tuple[str, str]] = set()  # the destination and the name of each in flight
        self._file_s: dict[str, float] = {}  # what a small file has lately taken, by destination
        self._files_ended = 0
        self._has_read_back = False  # since the last call of `take_usage`
        self._reached: set[str] = set()  # destinations that have taken a file in this slot
        self._arrived: Counter[str] = Counter()  # files, by destination, in its present burst

    @property
    def unsettled_bytes(self) -> float:
        """What has crossed the link, and is not in the accounts yet."""
        return self.meter.wire_bytes - self._counted_wire_bytes

    def take_usage(self, active_s: float) -> Usage:
        """What has crossed the link since the last call."""
        wire, acked, busy_s = self.meter.wire_bytes, self.meter.acked_bytes, self.meter.busy_s
        new_bytes = acked - self._counted_acked_bytes
        # If little was sent and the link was mostly idle, the server stalled. That is no rate
        # sample.
        stalled = new_bytes < BULK_BYTES and busy_s - self._counted_busy_s < active_s / 2
        usage = Usage(
            self.link.radio(),
            active_s,
            new_bytes,
            wire - self._counted_wire_bytes,
            saturated=not (stalled or self._has_read_back)
            and new_bytes >= self._files_ended * BULK_BYTES,
        )
        self._counted_wire_bytes, self._counted_acked_bytes = wire, acked
        self._counted_busy_s, self._files_ended = busy_s, 0
        self._has_read_back = bool(self._read_backs())
        return usage

    def review_flights(self) -> list[Flight]:
        """At a slot's start: stop what was cancelled meanwhile, and list the rest."""
        for transfer in self.active.values():
            upload = self._store.queue.get(transfer.upload.id)
            if upload and upload.state is State.SENDING:
                transfer.upload.lane, transfer.upload.bucket_s = upload.lane, upload.bucket_s
                transfer.upload.bucket_window_s = upload.bucket_window_s
            elif not transfer.is_upkeep:
                transfer.stop()
        now_s = self._store.timeline.now_s()
        return [self._flight(t, now_s) for t in self._seated() if not t.stopped]

    def follow(self, slot: Slot) -> None:
        assert slot.link
        self._slot, self.link, self._reached = slot, slot.link, set()
        # A destination that is down to one connection has come to the end of its burst.
        connections = Counter(first.upload.terms.destination for first in self._batches)
        self._arrived = Counter(
            {n: files for n, files in self._arrived.items() if connections[n] > 1}
        )
        for upload_id in slot.to_stop:
            self.active[upload_id].stop()
        for transfer in self._read_backs():
            case = slot.cases.get(self._store.backlog.lane(transfer.upload.lane))
            if case is None or rules_for(case[0], under_way=True):
                transfer.stop()

    def step(self, start_more: bool) -> bool:
        """Record progress and start more files, in one commit. True if a new slot is needed."""
        waiting = [t for t in self.active.values() if t.awaits_engine and t.outcome is None]
        starting: list[Transfer] = []
        in_batches = any(first.follower for first in self._batches)
        try:
            with self._recorder.transaction(durable=bool(waiting)), on_one_core(in_batches):
                if waiting:  # they may have been saved already, and an empty commit flushes nothing
                    self._store.timeline.mark()
                for transfer in waiting:
                    self._number_part(transfer)
                failed = self._record()
                dispatcher = self._dispatcher()
                with self._world.files.opening_many():
                    for _ in range(PICKING_ROUNDS_MAX if start_more and not failed else 0):
                        if self._start_next(dispatcher, starting):
                            break
        except StoreUnwritable:
            for transfer in starting:
                self.active.pop(transfer.upload.id).finish(Interrupted())
            raise
        if self.link.metered:
            self.meter.limit_bytes = self._counted_wire_bytes + dispatcher.wire_limit_bytes()
        for first in (transfer for transfer in starting if not transfer.is_follower):
            self._batches[first] = self._store.timeline.now_s()
            self._world.executor.start(first)
        for transfer in waiting:
            if transfer.chunk_bytes and not self._may_begin_chunk(dispatcher, transfer):
                transfer.stop()
            transfer.awaits_engine = False
            transfer.go_on.put(None)
        return failed

    def stop_all(self) -> None:
        for transfer in self.active.values():
            transfer.stop()

    def close(self, record: bool, link_lost: bool) -> None:
        """Call after `stop_all`. A transfer that has still not ended counts as interrupted."""
        for channel in self._idle_channels:
            channel.close()
        transfers, self.active, self._idle_channels = list(self.active.values()), {}, []
        for first in self._batches:
            if all(transfer.outcome for transfer in first.batch()):
                first.channel.close()
        if record and transfers:
            with self._recorder.transaction():
                ends = [(transfer, transfer.outcome or Interrupted()) for transfer in transfers]
                self._outcomes.ended(ends, self.link, link_lost)

    def _read_backs(self) -> list[Transfer]:
        return [transfer for transfer in self.active.values() if transfer.reading_back]

    def _seated(self) -> list[Transfer]:
        """The transfers that the scheduler knows of. A read-back never keeps another file waiting."""
        return [transfer for transfer in self.active.values() if not transfer.reading_back]

    def _record(self) -> bool:
        failed, now_s = False, self._store.timeline.now_s()
        for transfer in self.active.values():
            if transfer.last_moved[1] + STUCK_S < now_s and transfer.is_follower:
                transfer.withdraw()  # the file ahead of it is stuck
        # Workers keep finishing files while we look. Reading the last file's outcome first ensures
        # that we never see a file as ended while the one before it still seems under way.
        outcomes = [(transfer, transfer.outcome) for transfer in reversed(self.active.values())]
        ends: list[tuple[Transfer, Outcome]] = []
        for transfer, outcome in reversed(outcomes):
            if outcome is None:
                if not _will_end_soon(transfer, now_s):
                    self._outcomes.save_progress(transfer)
                continue
            del self.active[transfer.upload.id]
            if not transfer.reading_back:
                self._names.discard((transfer.upload.terms.destination, transfer.upload.name))
            self._files_ended += 1
            if isinstance(outcome, Success):
                self._reached.add(transfer.upload.terms.destination)
                self._arrived[transfer.upload.terms.destination] += 1
            failed |= not isinstance(outcome, Success) or transfer.passed_probe
            failed |= isinstance(outcome, Success) and outcome.discovery in _MAY_BE_SENT_AGAIN
            ends.append((transfer, outcome))
        self._outcomes.ended(ends, self.link)
        self._end_batches(now_s)
        self._store.notes.save()
        return failed

    def _end_batches(self, now_s: float) -> None:
        """Keep the connection of each finished batch, so that the next batch need not open one."""
        for first, began_s in list(self._batches.items()):
            batch = list(first.batch())
            if not any(self.active.get(transfer.upload.id) is transfer for transfer in batch):
                del self._batches[first]
                self._put_away(first.channel)
                self._file_s[first.upload.terms.destination] = (now_s - began_s) / len(batch)

    def _dispatcher(self) -> Dispatcher:
        now_s = self._store.timeline.now_s()
        time_s = now_s - self._survey.accounts.as_of_s
        flights = (self._flight(transfer, now_s) for transfer in self._seated())
        return Dispatcher(
            self._slot, flights, time_s, self.unsettled_bytes, self._reached, self._arrived
        )

    def _flight(self, transfer: Transfer, now_s: float) -> Flight:
        upload, sent_bytes = transfer.upload, transfer.sent_bytes
        if sent_bytes != transfer.last_moved[0]:
            transfer.last_moved = (sent_bytes, now_s)
        unsent_bytes = 0 if transfer.tidying else transfer.job.size_bytes - sent_bytes
        if chunk_bytes := transfer.chunk_bytes:
            # A chunk counts until it is confirmed, even with all its bytes gone.
            chunk_bytes = max(chunk_bytes - transfer.unconfirmed_bytes, 1)
        return Flight(
            upload.id,
            self._store.backlog.lane(upload.lane),
            one_file(unsent_bytes, upload.bucket_s, upload.bucket_window_s),
            chunk_bytes,
            now_s - transfer.last_moved[1] > STUCK_S,
            upload.due_s,
            transfer.channel,
            0 if transfer.tidying else upload.size_bytes,
        )

    def _start_next(self, dispatcher: Dispatcher, started: list[Transfer]) -> bool:
        """Add what can start to `started`. False if a file did not open, so another may fit."""
        backlog, now_s = self._store.backlog, self._store.timeline.now_s()
        found = {
            upload.id: upload
            for search in dispatcher.searches()
            for upload in backlog.next_in(
                search._replace(files=search.files * self._batch_files(search.lane))
            )
        }
        if not found and any(load.upkeep for load in self._slot.snapshot.loads):
            upkeep = backlog.upkeep(now_s, self._survey.config.destinations)
            found = {u.id: u for u in upkeep if u.state is State.CANCELLED or not self.link.metered}
        open_batches: dict[Lane, list[Transfer]] = {}
        sending: list[UploadRow] = []
        unopened: list[tuple[UploadRow, TransferError]] = []
        read_backs, has_held_back = self._read_backs(), False
        batch_files = {lane: self._batch_files(lane) for lane in self._slot.cases}
        for next_up in in_order([self._in_line(upload) for upload in found.values()]):
            upload = found[next_up.id]
            if self._clashes(upload) or not dispatcher.admits(next_up):
                continue
            if upload.state is State.DONE and self.active:
                continue  # files are read back one at a time, and only while nothing is being sent
            for reading in read_backs:
                reading.stop()
            for upload_id in dispatcher.make_way_for(next_up):
                self.active[upload_id].stop()
            probe = dispatcher.needs_probe(next_up.lane, upload.refusals >= REFUSALS_MAX - 1)
            is_plain = upload.size_bytes <= BULK_BYTES and not (
                probe or upload.failures or upload.state.finished
            )
            batch = open_batches.get(next_up.lane, []) if is_plain else []
            if batch and (
                len(batch) >= batch_files[next_up.lane]
                or batch[0].channel.destination != self._destination_of(upload)
            ):
                batch = []
            if not (batch or dispatcher.seats(next_up.lane)):
                continue
            if self._markers.holds_back(upload, self._survey.config):
                has_held_back = True
                continue
            try:
                transfer = self._begin(upload, probe, now_s, batch[-1] if batch else None)
            except TransferError as failure:
                unopened.append((upload, failure))
                continue
            if is_plain:
                open_batches[next_up.lane] = [*batch, transfer]
            if transfer.reading_back:
                read_backs.append(transfer)
            elif not transfer.tidying:
                sending.append(upload)
            started.append(transfer)
            dispatcher.add(self._flight(transfer, now_s))
        if sending:
            self._outcomes.started(sending, self.link)
        for upload, cause in unopened:
            self._outcomes.could_not_open(upload, self.link, cause)
        return not (unopened or has_held_back)

    def _batch_files(self, lane: Lane) -> int:
        """The size of the next batch, small enough to leave work for the other connections."""
        file_s, case = self._file_s.get(lane.destination, BATCH_S), self._slot.cases.get(lane)
        share = self._slot.snapshot.files / case[0].destination.parallel_max if case else 1
        return max(int(min(BATCH_S / max(file_s, 1e-6), share, BATCH_FILES_MAX)), 1)

    def _in_line(self, upload: UploadRow) -> Flight:
        lane = self._store.backlog.lane(upload.lane)
        return Flight(
            upload.id, lane, as_file(upload), due_s=upload.due_s, whole_bytes=upload.size_bytes
        )

    def _begin(
        self, upload: UploadRow, probe: bool, now_s: float, behind: Transfer | None
    ) -> Transfer:
        """Raises a TransferError if the file does not open."""
        config, files = self._survey.config, self._world.files
        reader = NoReader() if upload.state is State.CANCELLED else files.open(upload, config)
        channel = behind.channel if behind else self._channel_to(self._destination_of(upload))
        contact_s = self._contacts.usual_s(self.link, now_s)
        probe &= not upload.state.finished
        transfer = Transfer(
            upload, reader, channel, now_s, contact_s, probe, is_only_copy(upload, config)
        )
        try:
            if not transfer.is_upkeep:
                transfer.job.particulars = files.particulars(upload, config)
                if requests := self._outcomes.requests:
                    transfer.query = requests.query_for(upload)
                self._number_part(transfer)
        except StoreUnwritable:
            transfer.finish(Interrupted())
            raise
        if transfer.reading_back:
            self._has_read_back = True
        else:
            self._names.add((upload.terms.destination, upload.name))
        if behind:
            behind.follower, transfer.is_follower = transfer, True
        self.active[upload.id] = transfer
        return transfer

    def _number_part(self, transfer: Transfer) -> None:
        """Tell a log's part where its numbers begin. That is on disk before any part is sent."""
        source, watched = transfer.upload.source, self._store.watched
        if source.kind is SourceKind.PART:
            log = (source.folder, source.path, transfer.upload.terms.destination)
            transfer.earlier_parts = watched.earlier_parts(*log)
            if transfer.earlier_parts is None and (found := transfer.found_parts) is not None:
                # After a repair, the parts before our first unsent one may be among those found.
                may_be_ours = found and number_in(transfer.upload.name) != 1
                unsent = self._store.queue.unsent_parts(*log) if may_be_ours else ()
                first = min((number_in(upload.name) or 1 for upload in unsent), default=1)
                transfer.earlier_parts = watched.settle_earlier_parts(*log, found - (first - 1))

    def _destination_of(self, upload: UploadRow) -> Destination:
        """The destination's settings. A heartbeat overwrites, and a watch may have its own say."""
        config, name = self._survey.config, upload.terms.destination
        beat = config.heartbeat
        if beat and name == beat.destination.name and config.is_heartbeat(upload.name):
            return beat.destination
        return config.destination_for(watch_of(config, upload.source), name)

    def _channel_to(self, destination: Destination) -> Channel:
        notes = self._store.notes
        for channel in self._idle_channels:
            if channel.destination == destination:
                self._idle_channels.remove(channel)
                return channel
        line = self._world.open_line(self.link, self.meter, notes.of_network(self.link.network))
        ties = self._store.servers.ties(destination.name)
        line.privacy = Privacy(destination, self._survey.config.vpn_of(destination), ties)
        return Channel(destination, line, self._world.open_transport, notes.of_server(destination))

    def _put_away(self, channel: Channel) -> None:
        if channel.line.is_cut:
            channel.close()
        else:
            self._idle_channels.append(channel)

    def _may_begin_chunk(self, dispatcher: Dispatcher, transfer: Transfer) -> bool:
        # The server may just have shown that its chunks are larger than was hoped.
        was_admitted = (
            transfer.latest.confirmed_bytes == transfer.first.confirmed_bytes
            and transfer.chunk_bytes <= transfer.admitted_chunk_bytes
        )
        destination = self._survey.destination(transfer.upload.terms.destination)
        flight = self._flight(transfer, self._store.timeline.now_s())
        return dispatcher.may_begin_chunk(flight, destination, was_admitted)

    def _clashes(self, upload: UploadRow) -> bool:
        """Two files of one name would race for it on the destination."""
        return (upload.terms.destination, upload.name) in self._names


def _will_end_soon(transfer: Transfer, now_s: float) -> bool:
    """Whether it is a small file in a batch that is moving. Its progress is not worth a write."""
    is_in_batch = transfer.is_follower or transfer.follower is not None
    return is_in_batch and not transfer.awaits_engine and now_s < transfer.last_moved[1] + BATCH_S
