"""Recording how an attempt ended. All of it inside the caller's transaction."""

import logging
import math
from collections import Counter
from collections.abc import Sequence
from itertools import groupby
from typing import TYPE_CHECKING

from opecd.config.model import Config
from opecd.engine.read_backs import ReadBacks
from opecd.engine.transfer import Outcome, Success, Transfer
from opecd.errors import OpecdError
from opecd.history.recorder import Recorder
from opecd.history.waiting import is_wanted_at_once
from opecd.model.energy import CELLULAR_TAIL_S
from opecd.model.failures import (
    AccessRefused,
    CapReached,
    Interrupted,
    PermanentFailure,
    TemporaryFailure,
    TransferError,
)
from opecd.model.lanes import PRIORITY_MAX
from opecd.model.links import Link
from opecd.model.reasons import Reason
from opecd.policy.accounts import Accounts
from opecd.policy.waste import Waste
from opecd.policy.wire import WIRE_OVERHEAD
from opecd.scheduler.retry.contacts import Contacts
from opecd.scheduler.retry.delays import REFUSALS_MAX
from opecd.scheduler.retry.health import Health
from opecd.scheduler.retry.verdicts import Blame, Fate, History, Verdict, judge
from opecd.store.events import Event, EventKind
from opecd.store.sources import SourceKind
from opecd.store.states import Move, State
from opecd.store.store import Store
from opecd.store.uploads import UploadRow
from opecd.text import printable
from opecd.transports.catalogue import transport_class
from opecd.transports.proof import Proof
from opecd.units import format_duration, format_size
from opecd.uploads.lifecycle import Confirmation, Lifecycle

if TYPE_CHECKING:
    from opecd.uploads.requests import OwnerRequests


class Outcomes:
    def __init__(
        self,
        store: Store,
        recorder: Recorder,
        lifecycle: Lifecycle,
        health: Health,
        contacts: Contacts,
        accounts: Accounts,
        config: Config,
    ) -> None:
        self._accounts = accounts
        self._plans = config.plans
        self._store = store
        self._now_s = store.timeline.now_s
        self._recorder = recorder
        self._lifecycle = lifecycle
        self._health = health
        self._contacts = contacts
        self._read_backs = ReadBacks(store, recorder, lifecycle)
        self.requests: OwnerRequests | None = None
        if config.heartbeat and config.heartbeat.takes_requests:
            from opecd.uploads import requests  # only a device that takes them pays for it

            self.requests = requests.OwnerRequests(store, lifecycle, config)

    def started(self, uploads: Sequence[UploadRow], link: Link) -> None:
        self._lifecycle.start(uploads)
        self._recorder.record_all([_sending_event(upload, link) for upload in uploads])

    def save_progress(self, transfer: Transfer) -> None:
        latest, upload, link = transfer.latest, transfer.upload, transfer.channel.line.link
        if transfer.reading_back and transfer.compared_bytes != upload.compared_bytes:
            upload.compared_bytes = transfer.compared_bytes
            self._store.queue.save_comparison(upload.id, upload.compared_bytes)
        if latest is transfer.saved:
            return
        self._store.queue.save_progress(
            upload.id, latest.confirmed_bytes, transfer.stored_form(latest.resume)
        )
        if latest.confirmed_bytes > transfer.saved.confirmed_bytes and not transfer.outcome:
            self._note_progress(transfer)
        if transfer.saved is transfer.first and transfer.resumed_at_bytes:
            message = f"{upload.name} resumes at {format_size(transfer.resumed_at_bytes)}"
            self._recorder.record(
                Event(EventKind.STARTED, message, logging.DEBUG, upload.id, link.name)
            )
        transfer.saved = latest

    def ended(
        self, ends: Sequence[tuple[Transfer, Outcome]], link: Link, link_lost: bool = False
    ) -> None:
        """Files that arrived one after another are recorded together, which takes far less CPU."""
        for have_arrived, run in groupby(ends, key=_has_arrived):
            if have_arrived:
                self._arrived([(t, end) for t, end in run if isinstance(end, Success)], link)
            else:
                for transfer, outcome in run:
                    self._ended_otherwise(transfer, outcome, link_lost)

    def _arrived(self, ends: Sequence[tuple[Transfer, Success]], link: Link) -> None:
        arrivals, now_s = [], self._now_s()
        for transfer, success in ends:
            upload, destination = transfer.upload, transfer.channel.destination
            self._judge_destination(transfer, success)
            if destination.overwrite and transport_class(destination.protocol).can_overwrite:
                self._take_name(upload)
            # Once samples have missed a file's damage, they are not enough for it on any link.
            may_read = not link.metered or upload.mismatches > 0
            read_back = success.proof is Proof.SAMPLES and may_read
            arrivals.append(Confirmation(upload, success.stored_as, read_back))
            self._note_energy(upload, link, now_s)
        self._lifecycle.confirm(arrivals)
        self._note_deliveries([arrival.upload for arrival in arrivals], link, now_s)
        self._recorder.record_all([_sent_event(arrival, link, now_s) for arrival in arrivals])
        for transfer, _ in ends:
            if self.requests and transfer.request:
                self.requests.found(transfer.request, transfer.upload.terms.destination)

    def _ended_otherwise(self, transfer: Transfer, outcome: Outcome, link_lost: bool) -> None:
        upload = transfer.upload
        if isinstance(outcome, OpecdError):
            raise outcome  # the ledger could not be written, which is the engine's to handle
        if self.requests and transfer.query and isinstance(outcome, TransferError):
            self.requests.missed()
        if transfer.is_follower and not transfer.has_begun:
            self._lifecycle.attempt(upload, Move.INTERRUPT)
            return
        self._judge_destination(transfer, outcome)
        if isinstance(outcome, TransferError):
            self._attempt_failed(transfer, outcome, link_lost)
        elif transfer.tidying:
            self._store.queue.save_progress(upload.id, 0, {})
        elif outcome.discovery:
            self._read_backs.found(transfer, outcome.discovery)

    def _judge_destination(self, transfer: Transfer, outcome: Success | TransferError) -> None:
        link, name = transfer.channel.line.link, transfer.upload.terms.destination
        recovered = transfer.passed_probe and self._health.passed_probe(link, name)
        gained = transfer.latest.confirmed_bytes > transfer.first.confirmed_bytes
        if gained or isinstance(outcome, Success):
            self._note_progress(transfer)
        if not transfer.is_upkeep:
            self._count_waste(transfer, outcome, recovered)

    def could_not_open(self, upload: UploadRow, link: Link, failure: TransferError) -> None:
        if upload.state is State.DONE:
            self._read_backs.waive(upload, printable(str(failure)))
            return
        # No probe is needed to show that the fault is this file's.
        past = History(
            upload.failures,
            upload.refusals,
            passed_probe=True,
            watched=upload.source.kind is SourceKind.FILE,
        )
        self._carry_out(judge(failure, past), upload, link, failure)

    def _take_name(self, upload: UploadRow) -> None:
        find, name = self._store.find, (upload.name, upload.terms.destination)
        if earlier := find.delivered_last(*name):
            self._lifecycle.overwrite(earlier, by=upload.source)
        # An older version that was overtaken must not go on to replace this one.
        for older in (other for other in find.unfinished(*name) if other.id < upload.id):
            self._lifecycle.cancel(older, f"replaced by the newer upload {upload.id}")

    def _count_waste(
        self, transfer: Transfer, outcome: Success | TransferError, recovered: bool
    ) -> None:
        """Count the bytes that were sent and that the destination did not keep."""
        link, name = transfer.channel.line.link, transfer.upload.terms.destination
        # What arrives pays off what was wasted, so a server that is only flaky owes nothing.
        for plan in self._plans:
            account = self._accounts.cap_of(plan).waste
            if waste := account.get(name):
                waste.pay_off(transfer.gained_bytes * WIRE_OVERHEAD, isinstance(outcome, Success))
                if recovered or waste.size_bytes <= 0:
                    del account[name]
        if not link.metered:
            return
        # The destination is not to blame for a cut, unless it keeps only whole chunks; nor for a
        # file that cannot be read.
        refused = isinstance(outcome, TemporaryFailure | PermanentFailure)
        cut = transfer.chunk_bytes and isinstance(outcome, TransferError) and not outcome.is_local
        wasted_bytes = transfer.wasted_bytes if refused or cut else 0
        account = self._accounts.cap_of(link.plan).waste
        if name in account and account[name].drops_files:
            wasted_bytes += transfer.gained_bytes  # it will probably drop these parts too
        if wasted_bytes:
            account.setdefault(name, Waste()).add(
                wasted_bytes * WIRE_OVERHEAD,
                self._plans[link.plan].cap_bytes,
                self._now_s(),
                whole_file=refused and transfer.sent_bytes >= transfer.job.size_bytes,
            )

    def _note_progress(self, transfer: Transfer) -> None:
        line, destination = transfer.channel.line, transfer.upload.terms.destination
        link = line.link
        if line.privacy and line.privacy.new_ties:
            self._store.servers.tie(destination, line.privacy.take_new_ties())
        self._health.progressed(link, destination, self._now_s())
        if switch := self._accounts.switches.get(link.switch or ""):
            switch.was_used = True

    def _attempt_failed(self, transfer: Transfer, failure: TransferError, link_lost: bool) -> None:
        upload, link, health = transfer.upload, transfer.channel.line.link, self._health
        name, now_s = upload.terms.destination, self._now_s()
        past = History(
            upload.failures,
            upload.refusals,
            advanced=transfer.gained_bytes > 0,
            wasted_bytes=transfer.wasted_bytes,
            in_chunks=transfer.chunk_bytes > 0,
            in_probe=transfer.in_probe,
            passed_probe=transfer.passed_probe,
            metered=link.metered,
            link_lost=link_lost,
            flaky=health.is_flaky(name, now_s),
            watched=upload.source.kind is SourceKind.FILE,
            tidying=transfer.tidying,
            reading_back=transfer.reading_back,
        )
        verdict, known = judge(failure, past), health.refuses_us(name)
        refusal = failure if isinstance(failure, AccessRefused) else None
        if isinstance(failure, Interrupted) and transfer.has_begun and not transfer.gained_bytes:
            # We hung up before the answer came, but the server may have counted this login too.
            refusal = health.standing_refusal(link, name)
        if refusal:
            health.login_refused(link, name)
            servers = self._store.servers
            servers.login_refused(health.credentials.get(name, name), str(refusal), now_s)
            health.refused_logins = servers.refused_logins()
        if verdict.blame is not Blame.NOBODY:
            health.failed(link, name, failure, verdict.blame, now_s, transfer.in_probe)
        if verdict.reason is Reason.OUTLASTS_LINK:
            self._contacts.cut_a_chunk(link)
        if health.refuses_us(name) and not known:  # whoever hooked `on_blocked` wants to know
            note = printable(str(failure))
            message = f"{name} takes no files, so {upload.name} waits: {note}"
            self._tell(upload, link, Event(EventKind.BLOCKED, message, logging.ERROR), note)
        if not transfer.tidying:
            self.save_progress(transfer)
        if not transfer.is_upkeep:
            self._carry_out(
                verdict, upload, link, failure, transfer.sent_bytes, transfer.wasted_bytes
            )
        elif verdict.fate is Fate.GIVE_UP and transfer.reading_back:
            self._read_backs.waive(upload, printable(str(failure)))
        elif verdict.fate is Fate.GIVE_UP:
            self._store.queue.save_progress(upload.id, 0, {})
        elif verdict.fate is Fate.DEFER:
            self._store.queue.put_off_upkeep(
                upload.id, verdict.refusals, now_s + health.wait_s(verdict, failure)
            )

    def _carry_out(
        self,
        verdict: Verdict,
        upload: UploadRow,
        link: Link,
        failure: TransferError,
        sent_bytes: int = 0,
        wasted_bytes: int = 0,
    ) -> None:
        fate, reason, wait_s = verdict.fate, verdict.reason, self._health.wait_s(verdict, failure)
        # A failure may quote a path that is not text.
        note = reason.value if reason is Reason.OUTLASTS_LINK else printable(str(failure))
        columns: dict[str, object] = {
            "failures": verdict.failures,
            "refusals": verdict.refusals,
            "note": note,
        }
        move, kind, level, text = Move.INTERRUPT, EventKind.FAILED, logging.WARNING, note
        if fate is Fate.MISS and reason:
            self._tell(upload, link, Event(kind, f"{upload.name}: {note}", logging.DEBUG), note)
            self._lifecycle.miss(upload, reason, note)
            return
        if fate is Fate.DEFER:
            move, text = Move.DEFER, f"{note}; next try in {format_duration(wait_s)}"
            columns |= {"reason": reason and reason.name, "retry_at_s": self._now_s() + wait_s}
        elif fate is Fate.BLOCK:
            move, text = Move.BLOCK, f"blocked, but for a daily try on WiFi (opecd retry): {note}"
            columns["retry_at_s"] = self._now_s() + verdict.wait_s
            if upload.refusals < REFUSALS_MAX:  # otherwise it was already reported as blocked
                kind, level = EventKind.BLOCKED, logging.ERROR
        elif isinstance(failure, Interrupted | CapReached):
            kind, level = EventKind.INTERRUPTED, logging.INFO
            text = f"{note} near {format_size(sent_bytes)} of {format_size(upload.size_bytes)}"
            del columns["note"]
        if self._lifecycle.attempt(upload, move, **columns):
            details = {"wasted_bytes": 0 if fate is Fate.PUT_BACK else wasted_bytes}
            self._tell(
                upload, link, Event(kind, f"{upload.name}: {text}", level, details=details), note
            )

    def _tell(self, upload: UploadRow, link: Link, event: Event, cause: str) -> None:
        details = {**_about(upload), "reason": cause, "wasted_bytes": 0, **event.details}
        self._recorder.record(
            Event(event.kind, event.message, event.level, upload.id, link.name, details)
        )

    def _note_energy(self, upload: UploadRow, link: Link, now_s: float) -> None:
        """Record the energy that this priority uses, which sets its battery reserve."""
        battery, priority = self._accounts.battery, upload.terms.priority
        if battery.percent is not None and priority <= PRIORITY_MAX:
            before = battery.sent.get(priority)
            woke = before is None or now_s - before.as_of_s > CELLULAR_TAIL_S
            airtime_s = upload.size_bytes / (self._accounts.rate(link.radio()) or math.inf)
            battery.note_delivery(priority, link.power_w * airtime_s + link.wake_j * woke, now_s)

    def _note_deliveries(self, uploads: Sequence[UploadRow], link: Link, now_s: float) -> None:
        totals: Counter[tuple[int, bool]] = Counter()
        for upload in uploads:
            if not upload.terms.wifi_only and upload.due_s < math.inf:
                needed_metered = link.metered or now_s - upload.due_s >= 1
                totals[upload.terms.priority, needed_metered] += upload.size_bytes + 1
        for (priority, needed_metered), size_bytes in totals.items():
            if demand := self._accounts.demand.get(priority):
                demand.note_delivery(size_bytes, needed_metered, now_s)


def _has_arrived(end: tuple[Transfer, Outcome]) -> bool:
    transfer, outcome = end
    return isinstance(outcome, Success) and not transfer.is_upkeep


def _sending_event(upload: UploadRow, link: Link) -> Event:
    message, details = f"sending {upload.name} over {link.name}", {"action": "send"}
    return Event(EventKind.STARTED, message, logging.DEBUG, upload.id, link.name, details)


def _sent_event(arrival: Confirmation, link: Link, now_s: float) -> Event:
    upload, place, _ = arrival
    late_s = now_s - upload.due_s
    is_late = late_s >= 1 and not is_wanted_at_once(upload)
    late = f", {format_duration(late_s)} late" if is_late else ""
    renamed = f", stored as {place}" if place != upload.name else ""
    message = (
        f"sent {upload.name} ({format_size(upload.size_bytes)}) over {link.name}{renamed}{late}"
    )
    details = {**_about(upload), "stored_as": place, "late": is_late}
    return Event(EventKind.DONE, message, logging.INFO, upload.id, link.name, details)


def _about(upload: UploadRow) -> dict[str, object]:
    return {
        "name": upload.name,
        "destination": upload.terms.destination,
        "size_bytes": upload.size_bytes,
    }
