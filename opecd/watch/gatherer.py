"""Deciding whether a file in a watched folder is new, and queueing it if so."""

import logging
import os
import stat
from collections.abc import Callable, Iterator
from enum import Enum, auto
from fnmatch import fnmatchcase
from functools import partial

from opecd.config.model import Watch
from opecd.names import remote_name
from opecd.store import files
from opecd.store.events import Event, EventKind
from opecd.store.journal import log_event
from opecd.store.sources import Fingerprint, open_beneath
from opecd.store.store import Store
from opecd.store.uploads import Move, NewUpload, Origin, State, Terms, Upload, new_token

TEMPORARY_ENDINGS = (".tmp", ".temp", ".part", ".partial", ".crdownload", ".swp", "~")
SYSTEM_FOLDERS = ("lost+found", "System Volume Information", "$RECYCLE.BIN")
CHANGES_A_COMMIT = 200


class Writer(Enum):
    """What events have shown of a file's writer, for when the kernel will not say."""

    OPEN = auto()
    CLOSED = auto()
    UNSEEN = auto()


def wanted(watch: Watch, path: str, is_folder: bool = False) -> bool:
    """A pattern with a slash is matched against the relative path, and others against the name."""
    name = path.rpartition("/")[2]

    def matches(patterns: tuple[str, ...]) -> bool:
        lowered = [pattern.lower().rstrip("/") for pattern in patterns]
        return any(
            fnmatchcase((path if "/" in p else name).lower(), p.lstrip("/")) for p in lowered
        )

    unsuitable = name.startswith(".") or (
        name in SYSTEM_FOLDERS if is_folder else name.lower().endswith(TEMPORARY_ENDINGS)
    )
    if path in watch.spared or name.startswith(".opecd-"):
        return False
    if (unsuitable and not watch.hidden) or matches(watch.exclude):
        return False
    return is_folder or not watch.include or matches(watch.include)


def walk(
    watch: Watch,
    top: str,
    entering: Callable[[str], None],
    failed: Callable[[OSError], None],
) -> Iterator[tuple[str, os.stat_result]]:
    """The wanted regular files under `top`, by relative path. Symlinks are not followed."""
    folders = [top]
    while folders:
        folder = folders.pop()
        try:
            entering(folder)
            names = sorted(os.listdir(watch.path / folder))
        except OSError as error:
            failed(error)
            continue
        base = os.path.join(watch.path, folder)
        for name in names:
            path = f"{folder}/{name}" if folder else name
            try:
                facts = os.lstat(os.path.join(base, name))
            except OSError as error:
                failed(error)
                continue
            if stat.S_ISDIR(facts.st_mode):
                if wanted(watch, path, is_folder=True):
                    folders.append(path)
            elif stat.S_ISREG(facts.st_mode) and wanted(watch, path):
                yield path, facts


class Gatherer:
    """Files are read outside any transaction, and the changes are committed in groups."""

    def __init__(self, store: Store, on_change: Callable[[], None]) -> None:
        self._store = store
        self._on_change = on_change
        self._changes: list[Callable[[], object]] = []
        self._new: dict[tuple[str, str], NewUpload] = {}

    def is_known(self, watch: Watch, path: str, facts: os.stat_result) -> bool:
        """The quick test: this very file is queued, or was dealt with."""
        folder = str(watch.path)
        if any(version.untouched(facts) for version in self._store.sent.versions(folder, path)):
            return True
        for upload, version in self._tracked(folder, path):
            if version.untouched(facts):
                self._found(upload)
                return True
        return False

    def take(self, watch: Watch, path: str, writer: Writer) -> bool:
        """Queue the file if it is new. False if it is still open for writing.

        Raises OSError if it cannot be read, and ValueError if its name cannot be used.
        """
        folder = str(watch.path)
        name = remote_name(f"{watch.prefix}/{path}" if watch.prefix else path)
        descriptor = open_beneath(watch.path, path)
        try:
            is_open = files.open_for_writing(descriptor)
            if is_open or (is_open is None and writer is Writer.OPEN):
                return False
            current = Fingerprint.of(descriptor)
        finally:
            os.close(descriptor)

        tracked = self._tracked(folder, path)
        if same := next(
            (u for u, version in tracked if _is_still(u, version, current, writer)), None
        ):
            self._later(lambda: self._store.queue.amend(same.id, fingerprint=str(current)))
            self._found(same)
            return True
        for upload, _ in tracked:
            self._drop(upload, "the file changed before it was sent")
            if upload.state is State.DONE:  # it must not be deleted in the old version's name
                self._later(partial(self._store.queue.amend, upload.id, holds_source=False))
        if not self._was_sent(folder, path, current):
            terms = Terms(
                watch.destination,
                watch.deadline_s,
                watch.priority,
                watch.wifi_only,
                watch.newest_first,
                watch.cellular_max_bytes,
            )
            closed = is_open is False or writer is Writer.CLOSED
            origin = Origin(False, folder, path, str(current), surely_closed=closed)
            self._new[folder, path] = NewUpload(
                new_token(), name, current.size_bytes, terms, origin
            )
            self._commit_if_many()
        return True

    def removed(self, watch: Watch, path: str) -> None:
        if not os.path.lexists(watch.path / path):
            for upload, _ in self._tracked(str(watch.path), path):
                self._drop(upload, "the file was removed or renamed before it was sent")

    def commit(self) -> None:
        changes, new = self._changes, list(self._new.values())
        self._changes, self._new = [], {}
        if changes or new:
            # Flushed, or after a power cut a file that was just sent would be found as a new one.
            with self._store.transaction(durable=bool(new)):
                for change in changes:
                    change()
                self._store.enqueue(new, "found")
            self._on_change()

    def _tracked(self, folder: str, path: str) -> list[tuple[Upload, Fingerprint]]:
        return [
            (upload, Fingerprint.parse(upload.origin.fingerprint))
            for upload in self._store.queue.from_source(folder, path)
            if upload.holds_source and upload.origin.fingerprint
        ]

    def _was_sent(self, folder: str, path: str, current: Fingerprint) -> bool:
        sent = self._store.sent
        for age, version in enumerate(sent.versions(folder, path)):
            # Content that returns to an older version is news, unless it is that very file.
            if version.same_content(current) and (
                not age or version.modified_ns == current.modified_ns
            ):
                break
        else:
            return False
        self._later(lambda: sent.forget(folder, path, version))
        self._later(lambda: sent.remember(folder, path, current, self._store.timeline.now_s()))
        return True

    def _found(self, upload: Upload) -> None:
        if upload.state is State.MISSING:
            self._later(lambda: self._store.queue.move(upload.id, Move.FIND, note=None))

    def _drop(self, upload: Upload, why: str) -> None:
        def drop() -> None:
            if self._store.queue.move(upload.id, Move.CANCEL, holds_source=False, note=why):
                event = Event(
                    EventKind.CANCELLED, f"{upload.name}: {why}", logging.WARNING, upload.id
                )
                self._store.log.append(event)
                log_event(event)

        if not upload.state.finished:
            self._later(drop)

    def _later(self, change: Callable[[], object]) -> None:
        self._changes.append(change)
        self._commit_if_many()

    def _commit_if_many(self) -> None:
        if len(self._changes) + len(self._new) >= CHANGES_A_COMMIT:
            self.commit()


def _is_still(upload: Upload, queued: Fingerprint, current: Fingerprint, writer: Writer) -> bool:
    # On a card that has been out, the same inode number is chance and not a sign of an edit.
    was_away = upload.state is State.MISSING
    # And mending a folder's permissions must not send again all that waits to be deleted.
    only_touched = upload.state.finished and writer is Writer.UNSEEN
    return queued.same_content(current) if was_away or only_touched else queued.surely_same(current)
