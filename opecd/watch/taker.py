"""Taking a version of a watched file: in place, as a copy, as a backup, or into a bundle."""

import os
from typing import NamedTuple

from opecd import files
from opecd.steps import Steps
from opecd.store.copies import Draft
from opecd.store.fingerprints import Fingerprint
from opecd.store.sources import Source
from opecd.store.states import SourceState
from opecd.uploads.selection import name_of
from opecd.uploads.versions import Reading
from opecd.watch import databases
from opecd.watch.bundles import Bundles
from opecd.watch.context import Context
from opecd.watch.identify import identify
from opecd.watch.problems import NoRoom


class ReadyFile(NamedTuple):
    """A file that is ready to be read."""

    new: Source  # what it would be, if it is no known version
    descriptor: int
    known: list[Source]  # the versions at its path, oldest first
    written: bool  # a write has been seen since the last version
    changing: bool  # it has not come to rest
    grows: bool  # it has been seen only to grow


class Taker:
    def __init__(self, context: Context) -> None:
        self.bundles = Bundles(context.store)
        self._context = context
        self._store = context.store

    def take(self, file: ReadyFile) -> Steps[Reading | None]:
        """None if a write has spoiled the read. Raises OSError, NoRoom or ValueError."""
        watch, new = self._context.watch_of(file.new.path), file.new
        if new.is_old and watch.existing == "skip" and not file.known:
            return Reading(new._replace(state=SourceState.SKIPPED))
        name = name_of(watch, new.path, new.modified_wall_s)
        if not new.size_bytes:  # all empty files are alike, so only its name says which one it is
            named = (s for s in file.known if name_of(watch, s.path, s.modified_wall_s) == name)
            file = file._replace(known=list(named))
        if watch.existing != "skip":
            known = [source for source in file.known if source.state is not SourceState.SKIPPED]
            file = file._replace(known=known)
        if self._context.is_dry_run or not databases.is_database(file.descriptor):
            return (yield from self._read_plain(file))
        if file.changing or databases.needs_side_files(*self._context.real_place(new.path)):
            return (yield from self._read_backup(file))
        reading = yield from self._read_plain(file)
        return reading and (yield from self._with_tables(reading, file))

    def _read_plain(self, file: ReadyFile) -> Steps[Reading | None]:
        context, (new, descriptor, known, written, changing, grows) = self._context, file
        watch = context.watch_of(new.path)
        packs = not changing and self.bundles.suits(watch, new)
        lasts = grows and new.fingerprint is not None and new.fingerprint.sampled
        copies = changing and not lasts
        fits = (packs or copies) and context.take_room(new.size_bytes)
        draft = self._store.copies.draft(new.token) if copies and fits else None
        try:
            if context.is_dry_run and not known:  # a dry run must not read a whole card
                reading: Reading | None = Reading(new)
            else:
                reading = yield from identify(
                    self._store, descriptor, new, known, written, changing, draft
                )
        finally:
            if draft:
                draft.discard()
        if reading and not reading.source.id and packs and fits:
            member = self.bundles.pack(watch, reading.source, descriptor)
            return member and Reading(member)
        return reading

    def _read_backup(self, file: ReadyFile) -> Steps[Reading | None]:
        """The version is the backup. It is dated by the last write to the database or its log."""
        facts = os.fstat(file.descriptor)
        written_ns = databases.last_write_ns(*self._context.real_place(file.new.path), facts)
        known = [source for source in file.known if source.state is not SourceState.AWAY]
        latest = known[-1].fingerprint if known and known[-1].was_open else None
        if latest and latest.modified_ns == written_ns and not file.written:
            return Reading(known[-1])
        if not self._context.take_room(facts.st_size):
            raise NoRoom
        draft = self._store.copies.draft(file.new.token)
        try:
            reading = yield from self._back_up(file._replace(known=known), draft)
            if reading is None or reading.source.fingerprint is None:
                return None
            source, version = reading.source, reading.source.fingerprint
            if not source.id:
                draft.keep()
                source = source._replace(modified_wall_s=written_ns / 1e9)
        finally:
            draft.discard()
        version = version._replace(modified_ns=written_ns, inode=facts.st_ino)
        return reading._replace(source=source._replace(fingerprint=version, was_open=True))

    def _back_up(self, file: ReadyFile, draft: Draft) -> Steps[Reading | None]:
        assert draft.folder
        with draft.folder.lent(draft.name) as folder:
            target = folder / draft.name
        yield from databases.back_up(file.descriptor, target)
        with files.closing(draft.folder.open(draft.name)) as copy:
            version = Fingerprint.of(copy)
            draft.size_bytes = version.size_bytes
            new = file.new._replace(size_bytes=version.size_bytes, fingerprint=version)
            reading = yield from identify(self._store, copy, new, file.known, True, False, None)
            backup = file._replace(descriptor=copy)
            return reading and (yield from self._with_tables(reading, backup))

    def _with_tables(self, reading: Reading, file: ReadyFile) -> Steps[Reading | None]:
        """A new version of a database extends the one before, if it has all of its rows."""
        source, earlier = reading.source, file.known[-1] if file.known else None
        if source.id or source.state is not SourceState.QUEUED or source.fingerprint is None:
            return reading
        tables, has_grown = yield from databases.summarise(
            file.descriptor, earlier.tables if earlier else None
        )
        if not source.fingerprint.untouched(os.fstat(file.descriptor)):
            return None
        begins_with = dict(reading.begins_with)
        if earlier and has_grown:
            begins_with[earlier.id] = earlier.tables != databases.NO_ROWS
        return reading._replace(source=source._replace(tables=tables), begins_with=begins_with)
