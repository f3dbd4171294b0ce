"""Comparing a watched file with what is known of it, and queueing it if it is a new version."""

import os
import time
from collections.abc import Callable
from functools import partial

from opecd.config.model import Watch
from opecd.store.sent import SKIPPED_S
from opecd.store.sources import Fingerprint, digests_of
from opecd.store.store import Store
from opecd.store.uploads import Form, NewUpload, Origin, State, new_token
from opecd.store.watched import Member
from opecd.watch.bundles import MEMBER_BYTES_MAX, Bundles
from opecd.watch.changes import Changes
from opecd.watch.selection import is_recording, name_of, terms_of
from opecd.watch.succession import Known, Sighting, Succession
from opecd.watch.writers import Writer

# To prove later that a file was only extended, all of it must be read now. That is spared for
# recordings at rest, and for large files that have long been left alone.
DORMANT_S = 86400.0
DORMANT_BYTES = 16_000_000


class Versions:
    def __init__(
        self,
        store: Store,
        changes: Changes,
        succession: Succession,
        bundles: Bundles,
        room_bytes: Callable[[], float],
    ) -> None:
        self._store = store
        self.succession = succession
        self._changes = changes
        self._bundles = bundles
        self._room_bytes = room_bytes

    def is_known(self, watch: Watch, path: str, facts: os.stat_result) -> bool:
        """The quick test: this very file is queued, or was dealt with."""
        for version in self._dealt_with(watch, path):
            if version.untouched(facts):
                return True
        for upload, version in self.succession.history(str(watch.path), path):
            if upload.holds_source and version.untouched(facts):
                self.succession.found(upload)
                return upload.origin.form is not Form.INTERIM
        return False

    def latest(self, watch: Watch, path: str) -> Fingerprint | None:
        history = self.succession.history(str(watch.path), path)
        return history[-1].version if history else next(iter(self._dealt_with(watch, path)), None)

    def skip(self, watch: Watch, path: str, descriptor: int) -> None:
        record = (str(watch.path), path, Fingerprint.of(descriptor), SKIPPED_S)
        self._changes.later(partial(self._store.sent.remember, *record), durable=True)

    def take(self, file: Sighting) -> bool:
        """Queue the file if it is new. False if it changed as it was read.

        Raises OSError if it cannot be read, and ValueError if its name cannot be used.
        """
        current, history = Fingerprint.of(file.descriptor), self.succession.history(*file.key)
        if file.writer is not Writer.OPEN and not current.untouched(file.facts):
            return False
        name = name_of(file.watch, file.path, current.modified_wall_s)
        if self._is_queued(file, current, history) or self._was_sent(file, current):
            return True
        if self._suits_a_bundle(file, current):
            member = Member(file.path, current, file.writer is Writer.CLOSED)
            self._changes.later(partial(self.succession.replace, file, history, [], None))
            return self._bundles.add(
                file.watch, member, file.descriptor, file.since_s, file.backfill
            )

        token = new_token()
        shorter = [known for known in history if _may_extend(file, current, known)]
        digests = self._pin(file, current, token, shorter, has_changed=bool(history))
        if digests is None:
            return False
        if current.sampled:
            current = current._replace(digest=digests.get(current.size_bytes, ""))
        extended = [
            upload.id
            for upload, version in shorter
            if not version.sampled or digests.get(version.size_bytes) == version.digest
        ]
        origin = Origin(
            False,
            *file.key,
            str(current),
            surely_closed=file.writer is Writer.CLOSED,
            form=Form.FILE if file.at_rest else Form.INTERIM,
            modified_wall_s=current.modified_wall_s,
            may_be_there=file.may_be_there and not history,
        )
        new = NewUpload(
            token, name, current.size_bytes, terms_of(file.watch, file.backfill), origin
        )
        self._changes.later(
            partial(self.succession.replace, file, history, extended, new), durable=True
        )
        return True

    def _dealt_with(self, watch: Watch, path: str) -> list[Fingerprint]:
        folder = str(watch.path)
        if self._changes.is_unheard_of(folder, path) and not self._bundles.open:
            return []
        return self._bundles.versions(folder, path) + self._store.sent.versions(folder, path)

    def _is_queued(self, file: Sighting, current: Fingerprint, history: list[Known]) -> bool:
        for upload, version in history[-1:] + history[:-1]:
            # It arrived whole while it was still open, and only its deletion is left.
            awaits_rest = (
                upload is history[-1].upload
                and (upload.state, upload.origin.form) == (State.DONE, Form.INTERIM)
                and file.watch.delete_after
            )
            # On a card that has been out, the same inode number is chance and no sign of an edit.
            # And mending a folder's permissions must not send again all that waits to be deleted.
            lenient = upload.state is State.MISSING or (upload.state.finished and not file.written)
            if (upload.holds_source or awaits_rest) and _is_same(version, current, file, lenient):
                columns: dict[str, object] = {
                    "fingerprint": str(current._replace(digest=version.digest))
                }
                if file.at_rest and upload.origin.form is Form.INTERIM:
                    closed = file.writer is Writer.CLOSED
                    columns |= {"form": Form.FILE, "holds_source": True, "surely_closed": closed}
                self._changes.later(partial(self._store.queue.amend, upload.id, **columns))
                self.succession.found(upload)
                return True
        return False

    def _was_sent(self, file: Sighting, current: Fingerprint) -> bool:
        for age, version in enumerate(self._dealt_with(file.watch, file.path)):
            # Content that returns to an older version is news, unless it is that very file.
            same_time = version.same_time(current)
            if (not age or same_time) and _is_same(version, current, file, lenient=True):
                now = current._replace(digest=version.digest)
                self._changes.later(partial(self._store.sent.restamp, *file.key, version, now))
                return True
        return False

    def _suits_a_bundle(self, file: Sighting, current: Fingerprint) -> bool:
        size_bytes_max = min(MEMBER_BYTES_MAX, file.watch.cellular_max_bytes / 2)
        small = file.watch.bundle_s and file.at_rest and current.size_bytes <= size_bytes_max
        return bool(small) and current.size_bytes <= self._room_bytes()

    def _pin(
        self,
        file: Sighting,
        current: Fingerprint,
        token: str,
        shorter: list[Known],
        has_changed: bool,
    ) -> dict[int, str] | None:
        """Read the version: its digest, those of its beginnings, and a snapshot if it needs one.

        None if what was read may be a mixture.
        """
        size_bytes, descriptor = current.size_bytes, file.descriptor
        sizes = {size_bytes, *(version.size_bytes for _, version in shorter)}
        if file.at_rest:
            worth_it = current.sampled and (has_changed or _may_grow(file.path, current))
            digests = digests_of(descriptor, sizes) if worth_it else {}
            return digests if current.untouched(os.fstat(descriptor)) else None
        # A file that only grows keeps supplying its earlier versions. A small one is copied anyway.
        lasts = current.sampled and (file.only_grows or bool(shorter))
        wanted = not lasts and size_bytes <= self._room_bytes()
        draft = self._store.snapshots.draft(token) if wanted else None
        try:
            digests = digests_of(descriptor, sizes, draft.append if draft else lambda block: None)
            # File times are too coarse to show every write, so a second pass has to agree.
            read = current._replace(digest=digests.get(size_bytes, ""))
            now = os.fstat(descriptor)
            if not (read.digest and read.begins(descriptor)):
                return None
            if not (current.untouched(now) or now.st_size > size_bytes):
                return None
            if draft:
                draft.keep()
            return digests
        finally:
            if draft:
                draft.discard()


def _is_same(known: Fingerprint, current: Fingerprint, file: Sighting, lenient: bool) -> bool:
    if (known.size_bytes, known.sample) != (current.size_bytes, current.sample):
        return False
    seems_so = known.same_content(current) if lenient else known.surely_same(current)
    shifted = known.inode == current.inode and known.modified_ns != current.modified_ns
    if known.digest and (file.written or shifted or not seems_so):
        return known.begins(file.descriptor)
    return seems_so and not (known.sampled and file.written and shifted)


def _may_extend(file: Sighting, current: Fingerprint, known: Known) -> bool:
    upload, version = known
    alone = upload.origin.form is not Form.MEMBER
    grown = version.provable and version.size_bytes < current.size_bytes
    return alone and grown and version.seems_to_begin(file.descriptor)


def _may_grow(path: str, version: Fingerprint) -> bool:
    dormant = time.time() - version.modified_wall_s > DORMANT_S
    return not (is_recording(path) or (dormant and version.size_bytes > DORMANT_BYTES))
