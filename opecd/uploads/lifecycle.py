"""The one module that changes the state of a source or an upload, by the tables in `store.states`.

Every method expects the caller's transaction.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from opecd.model.reasons import Reason
from opecd.names import remote_name
from opecd.store.events import DEBUG, INFO, WARNING, Event, EventKind
from opecd.store.sources import Source, SourceKind
from opecd.store.states import ENDED, OWED, Move, SourceMove, SourceState, State
from opecd.store.store import Store
from opecd.store.tokens import new_token
from opecd.store.uploads import NewFile, Terms, UploadRow
from opecd.units import format_duration, format_size

# An upload that misses its file while another is reading it tries again after this long.
SIBLING_WAIT_S = 10.0
# These moves concern one attempt, and leave the source as it is.
_ATTEMPT_MOVES = (Move.INTERRUPT, Move.DEFER, Move.BLOCK)


class Inherited(NamedTuple):
    """What an upload takes over from those of its file's earlier versions."""

    name: str | None = None  # of the upload that it extends
    is_same_file: bool = False  # if not, it goes under its own name
    extends: int | None = None
    since_s: float = math.inf


class Confirmation(NamedTuple):
    upload: UploadRow
    stored_as: str
    read_back: bool = False  # the source must stay until `end_read_back` is called


class Lifecycle:
    def __init__(self, store: Store, record: Callable[[Event], object] | None = None) -> None:
        # Watched files that were missed or may now be deleted. The watcher must hear of them.
        self.for_watcher: list[Source] = []
        self._store = store
        self._queue = store.queue
        self._sources = store.sources
        self._record = record or store.log.append

    def add(
        self,
        files: Sequence[NewFile],
        how: str = "added",
        inherited: Mapping[tuple[str, str], Inherited] = {},
    ) -> list[int]:
        """Returns the ids of the uploads. `inherited` is by source token and destination."""
        now_s, losing, ids = self._store.timeline.mark(), self._store.losses.losing_folders(), []
        for source, name, all_terms, is_marker in files:
            source = source._replace(
                destinations=tuple(terms.destination for terms in all_terms),
                since_s=now_s if source.since_s is None else source.since_s,
            )
            source = source._replace(id=self._sources.add(source))
            for number, terms in enumerate(all_terms):
                # Derive it from the source's token, so that a recovered batch can resume its
                # uploads.
                token = f"{source.token}{number or ''}"
                terms = terms._replace(newest_first=True) if source.folder in losing else terms
                past = inherited.get((source.token, terms.destination), Inherited())
                ids.append(self._add_upload(source, token, name, terms, how, past))
                if is_marker:
                    self.hold(ids[-1])
        return ids

    def remember(self, source: Source) -> None:
        """Record a version that gets no upload of its own."""
        assert source.state in (SourceState.PACKED, SourceState.SKIPPED, SourceState.KEPT)
        self._sources.add(source)

    def redirect(self, source: Source, name: str, all_terms: Sequence[Terms]) -> None:
        """Replace the source's destinations, cancelling and adding uploads to match."""
        names = tuple(terms.destination for terms in all_terms)
        for upload in self._queue.of(source):
            if upload.terms.destination not in names:
                self._cancel(upload, f"its watch no longer sends to {upload.terms.destination}")
        served = {to for to, state in self._queue.states_of(source) if state is State.DONE}
        for terms in all_terms:
            if terms.destination not in {*source.destinations, *served}:
                self._add_upload(source, new_token(), name, terms, "redirected", Inherited())
        self._settle(self._sources.amend(source, destinations=names))

    def restore(self, source: Source, name: str, all_terms: Sequence[Terms]) -> None:
        """Give a source back the uploads that a damaged queue has lost."""
        served = {destination for destination, _ in self._queue.states_of(source)}
        for terms in (terms for terms in all_terms if terms.destination not in served):
            self._add_upload(source, new_token(), name, terms, "recovered", Inherited())
        destinations = tuple(terms.destination for terms in all_terms)
        self._sources.amend(source, destinations=destinations, may_be_there=True)

    # What becomes of an attempt.

    def start(self, uploads: Sequence[UploadRow]) -> None:
        self._queue.move_each(Move.START, [(upload.id,) for upload in uploads])

    def attempt(self, upload: UploadRow, move: Move, **columns: object) -> bool:
        """False if the upload is no longer in a state that allows the move."""
        assert move in _ATTEMPT_MOVES
        return self._queue.move(upload.id, move, **columns)

    def confirm(self, arrivals: Sequence[Confirmation]) -> None:
        self._confirm_uploads(
            [(upload.id, upload.size_bytes, stored_as) for upload, stored_as, _ in arrivals]
        )
        finished, to_settle = [], []
        for upload, stored_as, read_back in arrivals:
            source = upload.source
            if read_back:
                self._queue.begin_comparison(upload.id)
            if source.kind is SourceKind.BUNDLE:
                self._list_members(upload, stored_as)
            if len(source.destinations) == 1 and not (source.kind.is_watched or read_back):
                finished.append(source)
            else:
                to_settle.append(source.id)
        self._sources.move_each(finished, SourceMove.CONFIRM, sent_s=self._now_s())
        for source_id in to_settle:
            if current := self._sources.get(source_id):  # its watch may have changed since
                self._settle(current)

    def end_read_back(self, upload: UploadRow) -> None:
        """The upload has as good a proof as it will get, so it no longer holds its source back."""
        self._queue.save_comparison(upload.id, None)
        source = self._sources.get(upload.source.id)
        if source and source.state is SourceState.UNPROVEN:
            self._settle(source)

    def reopen(self, upload: UploadRow, note: str, wait_s: float) -> bool:
        """Send a file again whose read-back found it wrong. False if we no longer have the file."""
        self._queue.save_comparison(upload.id, None)
        self._sources.move(upload.source, SourceMove.REOPEN)
        source = self._sources.get(upload.source.id)
        if not source or source.state not in OWED:
            return False
        return self._queue.move(
            upload.id,
            Move.REOPEN,
            sent_bytes=0,
            note=note,
            refusals=0,
            mismatches=upload.mismatches + 1,
            retry_at_s=self._now_s() + wait_s,
        )

    def miss(self, upload: UploadRow, reason: Reason, note: str) -> None:
        """A watched file was not there, or held other content."""
        source = self._sources.get(upload.source.id) or upload.source
        others = (other for other in self._queue.of(source) if other.id != upload.id)
        # That transfer may still leave us a copy.
        if any(other.state is State.SENDING for other in others):
            again_s = self._now_s() + SIBLING_WAIT_S
            self._queue.move(upload.id, Move.DEFER, note=note, reason=None, retry_at_s=again_s)
            return
        self._queue.move(upload.id, Move.MISS, note=note, reason=reason.name)
        self.put_away(source, reason)
        self.for_watcher.append(source)

    def hold(self, upload_id: int) -> None:
        """Keep a marker back until the rest of its folder has arrived."""
        self._queue.move(upload_id, Move.HOLD)

    def let_go(self, upload_id: int) -> None:
        self._queue.move(upload_id, Move.LET_GO)

    def requeue_interrupted(self) -> None:
        """Requeue every upload marked "sending". Call it only while nothing is being sent."""
        self._queue.move_all(Move.INTERRUPT, State.SENDING)

    def requeue_deferred(self, due_by_s: float) -> None:
        self._queue.move_due(Move.RETRY, due_by_s)
        self._queue.resume_upkeep(due_by_s)

    def requeue_blocked(self) -> None:
        self._queue.move_all(Move.RETRY, State.BLOCKED)

    # What the user asks for.

    def cancel(self, upload: UploadRow, note: str, message: str | None = None) -> None:
        self._cancel(upload, note, message)
        self._settle(self._sources.get(upload.source.id) or upload.source)

    def retry(self, upload: UploadRow) -> bool:
        self._sources.move(upload.source, SourceMove.RETRY)
        moved = self._queue.move(upload.id, Move.RETRY, failures=0, refusals=0, note=None)
        self.find(upload.source)
        return moved

    def hasten(self, upload: UploadRow, deadline_s: float = 0.0) -> None:
        """Let it use a metered link, whatever it was queued with, and ahead of routine files."""
        asked = Terms(upload.terms.destination, deadline_s, max(upload.terms.priority, 1))
        self._queue.set_terms(upload, asked)
        self._queue.set_deadline(upload.id, self._store.timeline.mark(), deadline_s)
        self._queue.set_requested(upload.id)
        message = f"{upload.name} was asked for, and may use cellular"
        self._record(Event(EventKind.RETRIED, message, upload_id=upload.id))

    # What becomes of a watched file before it is sent.

    def find(self, source: Source) -> None:
        """Requeue a source whose content is at its path again, as when its card is back."""
        if self._sources.move(source, SourceMove.FIND):
            self._queue.move_waiting(Move.FIND, source, note=None)

    def put_away(self, source: Source, reason: Reason = Reason.FILE_MISSING) -> None:
        """Mark a source as missing from its path. If it cannot return, it is lost or dropped."""
        after = self._sources.move(source, SourceMove.MISS)
        if after and after.state is SourceState.AWAY:
            self._queue.move_waiting(Move.MISS, source, reason=reason.name)
        elif after and after.state is SourceState.LOST:
            self._count_loss(source, "the file was removed before it was sent")
        elif after and after.state is SourceState.DROPPED:
            for upload in self._queue.of(source):
                self._cancel(upload, "a newer version of the file takes its place")
            self._store.copies.remove(source.token)

    def erase(self, source: Source, note: str) -> None:
        """Handle an erased file. It is lost unless a transfer has it open or we have a copy."""
        after = self._sources.move(source, SourceMove.ERASE)
        if after is None:
            return
        sending = any(state is State.SENDING for _, state in self._queue.states_of(source))
        can_finish = sending or self._store.copies.has(source.token)
        if after.state is SourceState.ORPHANED and can_finish:
            self._queue.move_waiting(Move.FIND, source, note=None)
        else:
            self._sources.move(source, SourceMove.MISS)
            self._count_loss(source, note)

    def lose_unqueued(self, folder: str, path: str, note: str) -> None:
        """Count content that was gone before it could be queued."""
        self._store.losses.count(folder, path)
        details = {"name": path, "size_bytes": 0, "lost": True}
        self._record(Event(EventKind.CANCELLED, f"{path}: {note}", WARNING, details=details))

    def supersede(self, source: Source, note: str, dropped: Sequence[UploadRow]) -> None:
        """Retire a source without counting a loss. Uploads not in `dropped` may still finish."""
        if after := self._sources.move(source, SourceMove.SUPERSEDE):
            for upload in dropped:
                self._cancel(upload, note)
            self._queue.move_waiting(Move.FIND, source, note=None)
            self._settle(after)

    def skip(self, source: Source) -> None:
        if self._sources.move(source, SourceMove.SKIP):
            for upload in self._queue.of(source):
                self._cancel(upload, 'it was there before its watch, which has existing = "skip"')

    # What becomes of it afterwards.

    def release(self, sources: Sequence[Source], watch_deletes: bool) -> None:
        """Move sent or cancelled sources on, once our copies of them are no longer needed."""
        deleted, kept = [], []
        for source in sources:
            if source.kind is SourceKind.BUNDLE:
                kept += self._sources.members(source)  # only a cancelled bundle still has any
            if source.kind is not SourceKind.FILE:
                deleted.append(source)
            elif watch_deletes and (retained := self._sources.move(source, SourceMove.RETAIN)):
                self.for_watcher.append(retained)
            else:
                kept.append(source)
        self._sources.move_each(kept, SourceMove.KEEP)
        self._sources.move_each(deleted, SourceMove.DELETE)

    def overwrite(self, earlier: UploadRow, by: Source) -> None:
        """End a watched file's confirmation, since the destination now has `by` under its name."""
        source, version = earlier.source, earlier.source.fingerprint
        if not version or source.id == by.id or source.state in ENDED:
            return
        if by.fingerprint and version.has_content_of(by.fingerprint):
            return
        # Sent again, it would take the name back, and the two would go on overwriting each other.
        competes = not (source.was_renamed or source.place == by.place)
        goes_again = source.state is SourceState.RETAINED_AWAY or not competes
        if goes_again and (dropped := self._sources.move(source, SourceMove.DROP)):
            for upload in self._queue.of(source):
                self._queue.save_comparison(upload.id, None)
            self._store.copies.remove(source.token)
            self.for_watcher.append(dropped)
            return
        self._sources.amend(source, is_overwritten=True)
        if competes:
            message = (
                f"{source.place} stays on this device: another file has replaced {earlier.name}"
            )
            self._record(Event(EventKind.DAEMON, message, WARNING, earlier.id))

    def keep(self, source: Source) -> None:
        self._sources.move(source, SourceMove.KEEP)

    def deleted(self, source: Source, why: str = "") -> None:
        if self._sources.move(source, SourceMove.DELETE):
            message = f"deleted {source.place}{why and f': {why}'}"
            last = max((upload.id for upload in self._queue.of(source)), default=None)
            details = {"source": source.place}
            self._record(Event(EventKind.DELETED, message, INFO, last, details=details))

    def forget(self, source: Source) -> None:
        self._sources.move(source, SourceMove.DROP)

    def _add_upload(
        self, source: Source, token: str, name: str, terms: Terms, how: str, past: Inherited
    ) -> int:
        assert source.since_s is not None
        name = past.name if past.name and past.is_same_file else name
        since_s, extends = (
            min(source.since_s, past.since_s),
            past.extends if name == past.name else None,
        )
        upload_id = self._queue.add(source, token, name, terms, since_s, extends)
        message = (
            f"{how} {name} ({format_size(source.size_bytes)}) for {terms.destination}, "
            f"deadline {format_duration(terms.deadline_s)}{', WiFi only' * terms.wifi_only}"
        )
        self._store.log.append(Event(EventKind.ADDED, message, DEBUG, upload_id))
        return upload_id

    def _confirm_uploads(self, uploads: Sequence[tuple[int, int, str]]) -> None:
        """Each is given as its id, its size and where it is stored."""
        rows = [(*upload, None, None) for upload in uploads]
        self._queue.move_each(Move.CONFIRM, rows, "sent_bytes", "note", "resume", "reason")

    def _cancel(self, upload: UploadRow, note: str, message: str | None = None) -> None:
        if self._queue.move(upload.id, Move.CANCEL, note=note, reason=None, refusals=0):
            details = {"action": "cancel"} if message else {}
            message = message or f"{upload.name}: {note}"
            self._record(Event(EventKind.CANCELLED, message, upload_id=upload.id, details=details))

    def _settle(self, source: Source) -> None:
        """Bring a source up to date with its uploads."""
        states = self._queue.states_of(source)
        if {to for to, state in states if state is State.DONE}.issuperset(source.destinations):
            self._sources.move(source, SourceMove.CONFIRM, sent_s=self._now_s())
            if self._queue.has_unproven(source):
                self._sources.move(source, SourceMove.DOUBT)
            elif source.kind is SourceKind.BUNDLE:
                for member in self._sources.members(source):
                    self._sources.move(member, SourceMove.CONFIRM, sent_s=self._now_s())
        elif source.state in OWED and all(state.finished for _, state in states):
            after = self._sources.move(source, SourceMove.CANCEL)
            if after and after.state is SourceState.DROPPED:
                self._store.copies.remove(source.token)

    def _list_members(self, bundle: UploadRow, stored_as: str) -> None:
        """Each file in a bundle gets a confirmed upload, so that the queue says where it is."""
        beside = "".join(bundle.source.path.rpartition("/")[:2])
        for member in self._sources.members(bundle.source):
            if bundle.mismatches and any(u.note == stored_as for u in self._queue.of(member)):
                continue  # it was listed when the bundle first arrived
            name, since_s = remote_name(member.path.removeprefix(beside)), self._now_s()
            member_id = self._queue.add(member, new_token(), name, bundle.terms, since_s, None)
            self._confirm_uploads([(member_id, member.size_bytes, stored_as)])

    def _count_loss(self, source: Source, note: str) -> None:
        name, unsent = source.path, list[int | None]()
        for upload in self._queue.of(source):
            if self._queue.move(upload.id, Move.CANCEL, note=note, reason=None, refusals=0):
                name = upload.name
                unsent.append(upload.id)
        self._store.losses.count(source.folder, name)
        details = {"name": name, "size_bytes": source.size_bytes, "lost": True}
        message = f"{name}: {note}"
        for upload_id in unsent or [None]:
            self._record(Event(EventKind.CANCELLED, message, WARNING, upload_id, None, details))

    def _now_s(self) -> float:
        return self._store.timeline.now_s()
