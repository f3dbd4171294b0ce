"""What the watcher's findings mean for the versions that are known at a path.

Every method expects the caller's transaction.
"""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

from opecd.config.model import Config, Watch
from opecd.files import has_entries
from opecd.store.sources import OWN_DISK, Source
from opecd.store.states import OWED, WAITING, SourceState, State
from opecd.store.store import Store
from opecd.store.uploads import NewFile, UploadRow
from opecd.uploads.lifecycle import Inherited, Lifecycle
from opecd.uploads.selection import is_recording, marker_rank, name_of, terms_of, watch_of

# Swapped cards reuse the same names, so several sent versions are remembered for each path.
VERSIONS_REMEMBERED = 8
_REMEMBERED = (SourceState.KEPT, SourceState.RETAINED_AWAY, SourceState.SKIPPED)


class Reading(NamedTuple):
    """What a watched file was found to hold."""

    source: Source  # a version that is known already has its id, and a fresh fingerprint
    # The ids of the versions that it only extends, and whether it is surely the same file as each.
    begins_with: Mapping[int, bool] = {}
    reused: bool = False  # it is a new recording under an old name


class Departure(NamedTuple):
    """A path that no longer holds its file."""

    folder: str
    path: str
    volume: str | None  # what is mounted there now; None if the whole folder is missing
    renamed_to: tuple[str, str] | None = None  # a watched folder, and a path in it
    only: int | None = None  # the id of the one version that has left, if not all have


class Versions:
    def __init__(self, store: Store, lifecycle: Lifecycle, config: Config) -> None:
        self._store = store
        self._lifecycle = lifecycle
        self._config = config

    def record(self, readings: Sequence[Reading]) -> None:
        """Record the readings. No two of them may have the same path."""
        new_files: list[NewFile] = []
        inherited: dict[tuple[str, str], Inherited] = {}
        beginnings = self._store.watched.beginnings()
        for reading in readings:
            source = reading.source
            if (watch := watch_of(self._config, source)) is None:
                continue
            for destination, past in self._replace_others(watch, reading).items():
                inherited[source.token, destination] = past
            if source.id:
                seen = {key: getattr(source, key) for key in ("fingerprint", "volume", "was_open")}
                self._lifecycle.find(self._store.sources.amend(source, **seen))
            elif source.state is not SourceState.QUEUED:
                self._lifecycle.remember(source)
            else:
                # If a reload has made its name unusable, the next scan reports that.
                with suppress(ValueError):
                    name = name_of(watch, source.path, source.modified_wall_s)
                    terms = terms_of(watch, source, beginnings)
                    is_marker = marker_rank(watch, source.path) is not None
                    new_files.append(NewFile(source, name, terms, is_marker))
        if new_files:
            self._lifecycle.add(new_files, "found", inherited)

    def depart(self, departure: Departure) -> None:
        folder, path, volume, renamed_to, only = departure
        sources = [s for s in self._store.sources.at(folder, path) if only in (None, s.id)]
        replaces = bool(renamed_to and self._store.sources.at(*renamed_to))
        for source in sources:
            is_here = _is_on(source, volume)
            if is_here and renamed_to and self._follow_rename(source, *renamed_to, replaces):
                continue
            if source.state is SourceState.RETAINED:
                self._lifecycle.put_away(source)
            elif source.state not in WAITING:
                continue
            elif not is_here:
                self._card_is_out(source)
            elif renamed_to:
                uploads = self._store.queue.of(source)
                dropped = [upload for upload in uploads if self._gives_way(upload, extended=False)]
                self._lifecycle.supersede(
                    source, "the file was renamed before it was sent", dropped
                )
            else:
                self._lifecycle.erase(source, "the file was removed before it was sent")

    def _replace_others(self, watch: Watch, reading: Reading) -> dict[str, Inherited]:
        """Retire the path's other versions. Return what the new uploads inherit, by destination."""
        present, inherited = reading.source, dict[str, Inherited]()
        others = [
            s for s in self._store.sources.at(present.folder, present.path) if s.id != present.id
        ]
        for source in others:
            extended = source.id in reading.begins_with
            uploads = self._store.queue.of(source) if extended or source.state in OWED else []
            dropped: list[UploadRow] = []
            if source.state is SourceState.RETAINED:
                self._lifecycle.put_away(source)
            elif source.state not in WAITING:
                pass
            elif not (extended or _is_on(source, present.volume)):
                self._card_is_out(source)
            elif not extended and (reading.reused or _are_two_recordings(watch, source, present)):
                self._lifecycle.erase(source, "the file was overwritten before it was sent")
            else:
                dropped = [upload for upload in uploads if self._gives_way(upload, extended)]
                self._lifecycle.supersede(
                    source, "a newer version of the file takes its place", dropped
                )
            for upload in uploads:
                past = inherited.get(upload.terms.destination, Inherited())
                inherited[upload.terms.destination] = _inherit(
                    past, upload, reading.begins_with.get(source.id), upload in dropped
                )
        remembered = [source for source in others if source.state in _REMEMBERED]
        if not present.id and self._overwrites(watch):
            # The new version takes their name, so the destination will no longer have them.
            retained = [source for source in others if source.state is SourceState.RETAINED]
            for source in (*remembered, *retained):
                if source.state is not SourceState.SKIPPED:
                    self._lifecycle.forget(source)
        for source in remembered[: 1 - VERSIONS_REMEMBERED]:
            self._lifecycle.forget(source)
        return inherited

    def _gives_way(self, upload: UploadRow, extended: bool) -> bool:
        """Whether an older version's upload is dropped, rather than finished."""
        if upload.state.finished or upload.state is State.SENDING:
            return False
        if upload.state is State.BLOCKED:
            return True
        copied = self._store.copies.has(upload.source.token)
        if upload.begun:
            return not (extended or copied)
        # If a growing file was restarted from empty, this copy is the only one with its last rows.
        return extended or not copied or upload.extends is None

    def _card_is_out(self, source: Source) -> None:
        if not self._store.copies.has(source.token):
            self._lifecycle.put_away(source)

    def _follow_rename(self, source: Source, folder: str, path: str, replaces: bool) -> bool:
        """Within its watch a file keeps all that is known of it. False if it must count as new."""
        watch = watch_of(self._config, source._replace(folder=folder, path=path))
        if watch is None or watch is not watch_of(self._config, source):
            return False
        uploads = self._store.queue.of(source)
        # A destination that overwrites keeps up with each name, so that name must get the content.
        is_under_way = source.state in OWED and any(upload.begun for upload in uploads)
        if self._overwrites(watch) and (replaces or is_under_way):
            return False
        try:
            name = name_of(watch, path, source.modified_wall_s)
        except ValueError:
            return False
        keeps_old_name = source.state not in WAITING or any(u.begun or u.resume for u in uploads)
        source = self._store.sources.amend(source, path=path, was_renamed=keeps_old_name)
        if source.state in WAITING:
            self._lifecycle.find(source)
        for upload in uploads:
            self._store.queue.set_name(upload, name)
        return True

    def _overwrites(self, watch: Watch) -> bool:
        return any(self._config.overwriting(watch))


def _are_two_recordings(watch: Watch, old: Source, new: Source) -> bool:
    """A picture that goes under another date is no newer version of the one before."""
    with suppress(ValueError):
        names = {name_of(watch, source.path, source.modified_wall_s) for source in (old, new)}
        return len(names) == 2 and is_recording(new.path)
    return False


def _is_on(source: Source, volume: str | None) -> bool:
    """Whether we are looking at the file system that it was last seen on."""
    if volume is None or source.volume is not None:
        return source.volume == volume and volume is not None
    # Older formats did not record the volume. An empty folder may be a removed card's mount point.
    return volume.startswith(OWN_DISK) and has_entries(source.folder)


def _inherit(
    past: Inherited, upload: UploadRow, is_same_file: bool | None, dropped: bool
) -> Inherited:
    """`is_same_file` is None if the new version does not extend the upload's."""
    if dropped and math.isfinite(upload.due_s):
        past = past._replace(since_s=min(past.since_s, upload.since_s))
    if is_same_file is None or upload.state is State.CANCELLED:
        return past
    return past._replace(
        name=upload.name,
        is_same_file=is_same_file and not upload.source.was_renamed,
        extends=upload.extends if dropped else upload.id,
    )
