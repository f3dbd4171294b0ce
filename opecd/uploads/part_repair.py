"""Repairing what a damaged queue knew of logs, so that their parts still join in order.

Both functions expect the caller's transaction.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress

from opecd.config.model import Config
from opecd.mounts import RiskyPlaces
from opecd.store.salvage import Orphan
from opecd.store.sources import Source, SourceKind
from opecd.store.states import State
from opecd.store.store import Store
from opecd.store.tokens import TOKEN_LENGTH, log_hash, read_part_token
from opecd.store.uploads import NewFile, UploadRow
from opecd.store.watched import Cursor
from opecd.transports.numbering import number_in
from opecd.uploads.lifecycle import Lifecycle
from opecd.uploads.selection import name_of, terms_of, walk, watch_of

Log = tuple[str, str]  # a tree's folder, and a path in it


def adopt_parts(store: Store, config: Config, orphans: Sequence[Orphan]) -> None:
    """Queue again the parts of which only our copies are left. Their tokens say what they are."""
    names = {orphan.token[:TOKEN_LENGTH]: orphan.name for orphan in orphans}
    beginnings = store.watched.beginnings()
    for part in _unknown_parts(store, config):
        if watch := watch_of(config, part):
            # It may be of an old log that waited for WiFi, but it must not be skipped as one.
            part = part._replace(is_old=watch.existing != "skip", may_be_there=True)
            with suppress(ValueError):
                name = name_of(watch, part.path, part.modified_wall_s) + part.part_suffix
                new = NewFile(part, names.get(part.token, name), terms_of(watch, part, beginnings))
                Lifecycle(store).add([new], "recovered")


def restore_numbering(store: Store) -> None:
    """A log that has lost its place is read again, but no number may be used twice."""
    watched, highest = store.watched, dict.fromkeys(store.watched.logs(), 0)
    earlier_parts = defaultdict[Log, dict[str, int]](dict)
    owed = defaultdict[Log, set[str]](set)
    for upload in store.queue.each():
        if upload.source.kind is SourceKind.PART:
            log = (upload.source.folder, upload.source.path)
            highest[log] = max(highest[log], number_in(upload.name) or 0)
            if not upload.state.finished:
                owed[log].add(upload.terms.destination)
            if (raised_by := _raised_by(upload)) is not None:
                earlier_parts[log][upload.terms.destination] = raised_by
    for log, parts in highest.items():
        newest = next(iter(watched.cursors(*log, 1)), Cursor())
        if newest.parts < parts:
            watched.set_cursor(*log, newest._replace(parts=parts))
        if not watched.has_numbering(*log):
            watched.begin_numbering(*log)  # so the other destinations are asked again
            for destination, count in earlier_parts[log].items():
                watched.set_earlier_parts(*log, destination, count)
        # With no part waiting, a destination may have later ones of which every record is lost.
        watched.doubt_earlier_parts(*log, but=owed[log])


def _raised_by(upload: UploadRow) -> int | None:
    """How much higher a delivered part's number is on its destination, if its record shows that."""
    stored_as = upload.note if upload.state is State.DONE else None
    if stored_as and stored_as.rpartition(".")[0].endswith(upload.name.rpartition(".")[0]):
        ours, theirs = number_in(upload.name), number_in(stored_as)
        if ours and theirs and theirs >= ours:
            return theirs - ours
    return None


def _unknown_parts(store: Store, config: Config) -> list[Source]:
    """Our copies of parts that have no source, in the order of their numbers."""
    tokens = store.copies.tokens()
    known = store.sources.needing_copies(tokens) | store.sources.needing_no_copies(tokens)
    unknown = {t: told for t in tokens if t not in known and (told := read_part_token(t))}
    logs = _logs_by_hash(store, config, {hashed for hashed, _ in unknown.values()})
    parts = []
    for token, (hashed, _) in sorted(unknown.items(), key=lambda item: item[1][1]):
        if len(logs[hashed]) == 1 and (facts := store.copies.root.facts(token)):
            (log,) = logs[hashed]
            parts.append(Source(token, SourceKind.PART, *log, facts.st_size, facts.st_mtime))
    return parts


def _logs_by_hash(store: Store, config: Config, wanted: set[str]) -> dict[str, set[Log]]:
    """The folders are searched only if the queue no longer knows of some log."""
    logs = defaultdict[str, set[Log]](set)
    for log in store.watched.logs():
        logs[log_hash(*log)].add(log)
    for log in _files_among_logs(config) if wanted - logs.keys() else ():
        if (hashed := log_hash(*log)) in wanted:
            logs[hashed].add(log)
    return logs


def _files_among_logs(config: Config) -> Iterator[Log]:
    """A tree that reaches a share is left out, since it could hang."""
    risky = RiskyPlaces()
    for folder, tree in config.trees.items():
        if any(watch.in_parts for watch in tree.watches) and not risky.overlap(tree.path):
            for path, _ in walk(tree, "", lambda folder: None, lambda path, error: None):
                yield folder, path
