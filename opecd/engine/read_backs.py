"""Recording how reading a file back ended. All of it inside the caller's transaction."""

import logging

from opecd.engine.transfer import Transfer
from opecd.history.recorder import Recorder
from opecd.model.failures import TemporaryFailure
from opecd.scheduler.retry.verdicts import History, judge
from opecd.store.events import Event, EventKind
from opecd.store.store import Store
from opecd.store.uploads import UploadRow
from opecd.transports.proof import Discovery, replacing
from opecd.units import format_duration
from opecd.uploads.lifecycle import Lifecycle


class ReadBacks:
    def __init__(self, store: Store, recorder: Recorder, lifecycle: Lifecycle) -> None:
        self._store = store
        self._recorder = recorder
        self._lifecycle = lifecycle

    def found(self, transfer: Transfer, discovery: Discovery) -> None:
        upload = transfer.upload
        if discovery is Discovery.INTACT:
            self._lifecycle.end_read_back(upload)
            message = f"{upload.name}: {discovery.value}"
            self._recorder.record(Event(EventKind.DAEMON, message, logging.DEBUG, upload.id))
        elif discovery in (Discovery.GONE, Discovery.UNREADABLE):
            self.waive(upload, discovery.value)
        elif self._store.find.successor(upload, transfer.channel.destination.overwrite):
            self.waive(upload, "a newer version takes its place on the destination")
        elif discovery is Discovery.REPLACED and upload.mismatches:
            # A program on the server rewrites what arrives, and would do so every time.
            self.waive(upload, discovery.value)
        else:
            self._send_again(transfer, discovery)

    def waive(self, upload: UploadRow, why: str) -> None:
        """Let the samples that were compared on its arrival stand as the proof."""
        self._lifecycle.end_read_back(upload)
        message = f"{upload.name} was checked by samples only: {why}"
        self._recorder.record(Event(EventKind.DAEMON, message, logging.INFO, upload.id))

    def _send_again(self, transfer: Transfer, discovery: Discovery) -> None:
        upload, note = transfer.upload, discovery.value
        past = History(failures=upload.mismatches, wasted_bytes=upload.size_bytes)
        wait_s = judge(TemporaryFailure(note), past).wait_s
        if self._lifecycle.reopen(upload, note, wait_s):
            resume = replacing(upload.note or upload.name)
            self._store.queue.save_progress(upload.id, 0, transfer.stored_form(resume))
            message = f"{upload.name}: {note}; next try in {format_duration(wait_s)}"
        else:
            message = f"{upload.name}: {note}, but the original has been given up meanwhile"
        details = {
            "name": upload.name,
            "destination": upload.terms.destination,
            "size_bytes": upload.size_bytes,
            "reason": note,
            "wasted_bytes": upload.size_bytes,
        }
        link = transfer.channel.line.link.name
        self._recorder.record(
            Event(EventKind.FAILED, message, logging.WARNING, upload.id, link, details)
        )
