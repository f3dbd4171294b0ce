"""What the end of an attempt means for its upload. All of it inside the caller's transaction."""

import logging
import math
from collections.abc import Callable

from opecd.config.model import Config
from opecd.daemon.recorder import Recorder
from opecd.daemon.transfer import Outcome, Success, Transfer
from opecd.device.model import Link
from opecd.errors import OpecdError
from opecd.policy.accounts import Accounts
from opecd.policy.cap import WIRE_OVERHEAD
from opecd.policy.reasons import Reason
from opecd.policy.waste import Waste
from opecd.scheduler.health import Health
from opecd.scheduler.retry import BLOCKED_TRY_EVERY_S, REFUSALS_MAX, WASTED_BYTES_A_SECOND
from opecd.store.events import Event, EventKind
from opecd.store.sources import Kind
from opecd.store.states import Move
from opecd.store.store import Store
from opecd.store.uploads import Upload
from opecd.text import printable
from opecd.transports.catalogue import transport_class
from opecd.transports.failures import (
    AccessRefused,
    CapReached,
    Interrupted,
    PathFailure,
    PermanentFailure,
    SourceChanged,
    SourceMissing,
    SourceUnreadable,
    TemporaryFailure,
    TransferError,
)
from opecd.units import format_duration, format_size
from opecd.uploads.lifecycle import Lifecycle

# These concern one file on this device, and say nothing of its destination.
_LOCAL = (SourceChanged, SourceMissing, SourceUnreadable)


class Outcomes:
    def __init__(
        self,
        store: Store,
        recorder: Recorder,
        lifecycle: Lifecycle,
        health: Health,
        accounts: Accounts,
        config: Config,
    ) -> None:
        self._accounts = accounts
        self._plans = config.plans
        self._queue = store.queue
        self._now_s: Callable[[], float] = store.timeline.now_s
        self._recorder = recorder
        self._lifecycle = lifecycle
        self._health = health

    def started(self, upload: Upload, link: Link) -> None:
        self._lifecycle.attempt(upload, Move.START)
        message = f"sending {upload.name} over {link.name}"
        self._recorder.record(
            Event(EventKind.STARTED, message, logging.DEBUG, upload.id, link.name)
        )

    def save_progress(self, transfer: Transfer) -> None:
        latest = transfer.latest
        if latest is not transfer.saved:
            stored = transfer.stored_form(latest)
            self._queue.save_progress(transfer.upload.id, latest.confirmed_bytes, stored)
            if latest.confirmed_bytes > transfer.saved.confirmed_bytes and not transfer.outcome:
                self._note_progress(transfer.channel.line.link, transfer.upload.terms.destination)
            if transfer.saved is transfer.first and transfer.resumed_at_bytes:
                upload, link = transfer.upload, transfer.channel.line.link
                message = f"{upload.name} resumes at {format_size(transfer.resumed_at_bytes)}"
                self._recorder.record(
                    Event(EventKind.STARTED, message, logging.DEBUG, upload.id, link.name)
                )
            transfer.saved = latest

    def ended(self, transfer: Transfer, outcome: Outcome, link_lost: bool = False) -> None:
        upload, link = transfer.upload, transfer.channel.line.link
        if isinstance(outcome, OpecdError):
            raise outcome  # the ledger could not be written, which is the engine's to handle
        self._judge_destination(transfer, outcome)
        if transfer.tidying:
            self._tidied(upload, outcome)
        elif isinstance(outcome, Success):
            self._confirmed(upload, link, outcome.stored_as)
            destination = transfer.channel.destination
            if destination.overwrite and transport_class(destination.protocol).can_overwrite:
                self._supersede_by(upload)
        elif transfer.in_trial and not isinstance(outcome, _LOCAL):
            self._put_back(upload, link, outcome)
        else:
            self.save_progress(transfer)
            self._attempt_failed(transfer, outcome, link_lost)

    def could_not_open(self, upload: Upload, link: Link, failure: TransferError) -> None:
        self._failed(upload, link, failure, upload.refusals + isinstance(failure, PermanentFailure))

    def _judge_destination(self, transfer: Transfer, outcome: Success | TransferError) -> None:
        link, name, now_s = (
            transfer.channel.line.link,
            transfer.upload.terms.destination,
            self._now_s(),
        )
        confirmed_bytes = (
            transfer.job.size_bytes
            if isinstance(outcome, Success)
            else transfer.latest.confirmed_bytes
        )
        gained_bytes = 0 if transfer.tidying else confirmed_bytes - transfer.first.confirmed_bytes
        recovered = transfer.passed_trial and self._health.passed_trial(link, name)
        if isinstance(outcome, Success) or gained_bytes > 0:
            self._note_progress(link, name)
        if isinstance(outcome, TransferError) and _tells_of_health(transfer, outcome):
            known = self._health.refuses_us(name)
            self._health.failed(link, name, outcome, now_s, transfer.in_trial)
            if self._health.refuses_us(name) and not known:
                self._tell_of_refusal(transfer.upload, link, outcome)
        # What arrives pays off what was wasted, so a server that is only flaky owes nothing.
        for cap in (self._accounts.cap, *self._accounts.other_caps.values()):
            if waste := cap.waste.get(name):
                waste.pay_off(max(gained_bytes, 0) * WIRE_OVERHEAD)
                if recovered or waste.size_bytes <= 0:
                    del cap.waste[name]
        refused = isinstance(outcome, TemporaryFailure | PermanentFailure)
        if (
            link.metered
            and not isinstance(outcome, (Success, *_LOCAL))
            and (refused or transfer.piece_bytes)
        ):
            waste = self._accounts.cap_of(link.plan).waste.setdefault(name, Waste())
            waste.add(
                transfer.wasted_bytes * WIRE_OVERHEAD, self._plans[link.plan].cap_bytes, now_s
            )

    def _note_progress(self, link: Link, destination: str) -> None:
        self._health.progressed(link, destination, self._now_s())
        if switch := self._accounts.switches.get(link.switch or ""):
            switch.was_used = True

    def _tell_of_refusal(self, upload: Upload, link: Link, failure: TransferError) -> None:
        """No upload is blocked by it, but whoever hooked `on_blocked` wants to know."""
        note = printable(str(failure))
        message = f"{upload.terms.destination} takes no files, so {upload.name} waits: {note}"
        details = {**_about(upload), "reason": note, "wasted_bytes": 0}
        self._recorder.record(
            Event(EventKind.BLOCKED, message, logging.ERROR, upload.id, link.name, details)
        )

    def _attempt_failed(self, transfer: Transfer, failure: TransferError, link_lost: bool) -> None:
        upload, link, wasted_bytes = (
            transfer.upload,
            transfer.channel.line.link,
            transfer.wasted_bytes,
        )
        # Reaching the end proves nothing: it may be the commit that fails every time.
        advanced = (
            transfer.first.confirmed_bytes < transfer.latest.confirmed_bytes < upload.size_bytes
        )
        if advanced:
            upload.failures = upload.refusals = 0
        if isinstance(failure, CapReached) and not transfer.piece_bytes:
            # A part has ended. Only the next try shows whether the server keeps such parts.
            upload.failures += 1
            if upload.failures == 1:
                return self._put_back(upload, link, failure, transfer.sent_bytes)
        if isinstance(failure, Interrupted | PathFailure):
            dropped = link_lost or isinstance(failure, PathFailure)
            costly = transfer.piece_bytes and not advanced and wasted_bytes >= WASTED_BYTES_A_SECOND
            if costly and dropped:
                self._health.cut_a_piece(link)
                failure, why = TemporaryFailure(Reason.OUTLASTS_LINK.value), Reason.OUTLASTS_LINK
                return self._failed(upload, link, failure, upload.refusals, wasted_bytes, why)
            if not (costly and link.metered):
                return self._put_back(upload, link, failure, transfer.sent_bytes)
        refusals = upload.refusals
        if isinstance(failure, PermanentFailure):
            if transfer.passed_trial:
                refusals += 1
            elif isinstance(failure, AccessRefused):
                return self._put_back(upload, link, failure)
            else:  # it is blocked only once its path has been seen to take another file
                refusals = min(refusals + 1, REFUSALS_MAX - 1)
        self._failed(upload, link, failure, refusals, wasted_bytes)

    def _put_back(
        self, upload: Upload, link: Link, failure: TransferError, sent_bytes: int = 0
    ) -> None:
        """The upload is not to blame, and may take another path at once."""
        note = printable(str(failure))
        if isinstance(failure, Interrupted | CapReached):
            text = f"{note} near {format_size(sent_bytes)} of {format_size(upload.size_bytes)}"
            self._move(
                upload,
                link,
                Move.INTERRUPT,
                Event(EventKind.INTERRUPTED, text),
                note,
                failures=upload.failures,
            )
        else:
            event = Event(EventKind.FAILED, note, logging.WARNING)
            self._move(upload, link, Move.INTERRUPT, event, note, note=note)

    def _failed(
        self,
        upload: Upload,
        link: Link,
        failure: TransferError,
        refusals: int,
        wasted_bytes: int = 0,
        why: Reason | None = None,
    ) -> None:
        def move(move: Move, kind: EventKind, level: int, text: str, **columns: object) -> None:
            event = Event(kind, text, level, details={"wasted_bytes": wasted_bytes})
            self._move(upload, link, move, event, note, note=note, **columns)

        note, now_s = printable(str(failure)), self._now_s()  # it may quote a path that is not text
        if isinstance(failure, SourceMissing | SourceChanged) and upload.source.kind is Kind.FILE:
            # The watcher looks at the file, and finds it again or queues what it holds now.
            changed = isinstance(failure, SourceChanged)
            self._tell(upload, link, Event(EventKind.FAILED, note, logging.DEBUG), note)
            self._lifecycle.miss(
                upload, Reason.FILE_CHANGED if changed else Reason.FILE_MISSING, note
            )
        elif isinstance(failure, SourceChanged) or (
            isinstance(failure, PermanentFailure) and refusals >= REFUSALS_MAX
        ):
            again = upload.refusals >= REFUSALS_MAX  # its owner and the hook have heard of it
            kind, level = (
                (EventKind.FAILED, logging.WARNING) if again else (EventKind.BLOCKED, logging.ERROR)
            )
            text = f"blocked, but for a daily try on WiFi (opecd retry): {note}"
            move(
                Move.BLOCK,
                kind,
                level,
                text,
                refusals=REFUSALS_MAX,
                retry_at_s=now_s + BLOCKED_TRY_EVERY_S,
            )
        else:
            failures, name = upload.failures + 1, upload.terms.destination
            wait_s = self._health.upload_wait_s(name, failure, failures, wasted_bytes, now_s)
            text = f"{note}; next try in {format_duration(wait_s)}"
            why = Reason.FILE_UNREADABLE if isinstance(failure, SourceUnreadable) else why
            columns = {"failures": failures, "refusals": refusals, "retry_at_s": now_s + wait_s}
            move(
                Move.DEFER,
                EventKind.FAILED,
                logging.WARNING,
                text,
                reason=why and why.name,
                **columns,
            )

    def _move(
        self, upload: Upload, link: Link, move: Move, event: Event, cause: str, **columns: object
    ) -> None:
        if self._lifecycle.attempt(upload, move, **columns):
            self._tell(upload, link, event, cause)

    def _tell(self, upload: Upload, link: Link, event: Event, cause: str) -> None:
        details = {**_about(upload), "reason": cause, "wasted_bytes": 0, **event.details}
        message = f"{upload.name}: {event.message}"
        self._recorder.record(
            Event(event.kind, message, event.level, upload.id, link.name, details)
        )

    def _confirmed(self, upload: Upload, link: Link, place: str) -> None:
        self._lifecycle.confirm(upload, place)
        now_s = self._now_s()
        late_s = now_s - upload.due_s
        demand = self._accounts.demand.get(upload.terms.priority)
        if demand and not upload.terms.wifi_only and upload.due_s < math.inf:
            demand.note_delivery(upload.size_bytes + 1, link.metered or late_s >= 1, now_s)
        late = f", {format_duration(late_s)} late" if late_s >= 1 else ""
        renamed = f", stored as {place}" if place != upload.name else ""
        message = (
            f"sent {upload.name} ({format_size(upload.size_bytes)}) over {link.name}{renamed}{late}"
        )
        details = {**_about(upload), "stored_as": place, "late": late_s >= 1}
        self._recorder.record(
            Event(EventKind.DONE, message, logging.INFO, upload.id, link.name, details)
        )

    def _supersede_by(self, newer: Upload) -> None:
        """An older version that was overtaken must not go on to replace this one."""
        note = f"replaced by the newer upload {newer.id}"
        for older in self._queue.older_namesakes(newer):
            self._lifecycle.cancel(older, note)

    def _tidied(self, upload: Upload, outcome: Success | TransferError) -> None:
        if isinstance(outcome, Interrupted | PathFailure):
            return
        tries = upload.refusals + 1
        wait_s = (
            None if isinstance(outcome, Success) else self._health.tidying_wait_s(outcome, tries)
        )
        if wait_s is None:
            self._queue.save_progress(upload.id, 0, {})
        else:
            self._queue.put_off_tidying(upload.id, tries, self._now_s() + wait_s)


def _tells_of_health(transfer: Transfer, failure: TransferError) -> bool:
    if transfer.tidying and isinstance(failure, TemporaryFailure):
        return failure.retry_after_s > 0  # a locked leftover must not hold up files that matter
    if transfer.passed_trial and isinstance(failure, PermanentFailure):
        return False  # it is this file that it refuses
    return isinstance(failure, PathFailure | TemporaryFailure | PermanentFailure)


def _about(upload: Upload) -> dict[str, object]:
    return {
        "name": upload.name,
        "destination": upload.terms.destination,
        "size_bytes": upload.size_bytes,
    }
