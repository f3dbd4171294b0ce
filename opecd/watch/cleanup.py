"""Deleting the files that every destination has, as `after` and `keep_for` ask."""

import errno
import math
import os
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from typing import NamedTuple

from opecd import files
from opecd.config.model import Config, Tree, Watch
from opecd.config.watches import FolderNames
from opecd.model.problems import Problem
from opecd.mounts import RiskyPlaces
from opecd.steps import Steps, advance
from opecd.store.fingerprints import Fingerprint, stamp
from opecd.store.sources import Source
from opecd.store.states import SourceState
from opecd.text import count
from opecd.uploads.deletion import (
    Deletion,
    delete,
    doubt_about_writers,
    finish_deleting,
    token_if_aside,
)
from opecd.uploads.selection import open_watched, opener, owner
from opecd.watch import databases
from opecd.watch.context import Context
from opecd.watch.emptied import Emptied
from opecd.watch.space import Space
from opecd.watch.tracker import is_numbered

# If nothing can say whether a file's writer has finished, it stays this long after it was sent.
UNKNOWN_WRITER_KEPT_S = 86400.0
# Kept files are deleted early to leave this share of a card free, up to this much.
RESERVE_SHARE = 0.2
RESERVE_BYTES_MAX = 2_000_000_000
KEPT_LOOK_EVERY_S = 10.0
RETRY_S = 120.0
_LATER, _CANNOT = "deleting-later", "cannot-delete"
_MAY_BE_REOPENED = "a program may open this database again, so it stays for a day"
_WHY_KEPT = {
    Deletion.OPEN: (_LATER, "a program has it open for writing"),
    Deletion.UNKNOWN: (
        _LATER,
        "opecd cannot tell whether a program has it open, so it stays for a day. "
        "Only a local disk can say",
    ),
    Deletion.NOT_TOLD: (
        _CANNOT,
        "opecd may not ask whether a program has it open. Run opecd as the service or as the "
        "file's owner, or give it CAP_LEASE",
    ),
}


class _Hold(NamedTuple):
    """Why a sent file stays, and until when."""

    path: str
    until_s: float
    code: str
    why: str


class _Verdict(NamedTuple):
    source: Source
    deletion: Deletion | None  # None if the watch no longer deletes this file
    why: str


class Cleanup:
    def __init__(self, context: Context, on_left: Callable[[Source, Deletion], None]) -> None:
        """`on_left` is called for each file that was deleted, or is no longer what was sent."""
        self._context = context
        self._store = context.store
        self._on_left = on_left
        self._emptied = Emptied(context.store, context.folder)
        self._holds: dict[int, _Hold] = {}  # by the id of the source
        # The stamps of files that were read and found as sent, but could not be deleted.
        self._proved: dict[int, tuple[int, ...]] = {}
        self._kept_until: dict[int, float] = {}  # only where watches differ in `keep_for`
        self._verdicts: list[_Verdict] = []
        self._pass: Steps[None] | None = None

    def retry(self, source_id: int | None = None) -> None:
        """Check again whether this source, or every one, can be deleted."""
        holds = self._holds
        for held in holds.keys() if source_id is None else holds.keys() & {source_id}:
            holds[held] = holds[held]._replace(until_s=-math.inf)

    def run(self, is_time_up: Callable[[], bool]) -> float:
        """Delete what is due, and say how long until there may be more."""
        is_resumed = self._pass is not None
        steps, self._pass = self._pass or self._deleting(), None
        if not advance(steps, is_time_up):
            self._pass = steps
        self._record()
        if self._pass or is_resumed:  # more may have become due since that pass began
            return 0.0
        kept_s = [watch.keep_for_s for watch in self._context.tree.watches if watch.keep_for_s]
        wait_s = max(min(KEPT_LOOK_EVERY_S, *kept_s), 1) if kept_s else math.inf
        now_s = self._store.timeline.now_s()
        return min([wait_s, *(max(hold.until_s - now_s, 0) for hold in self._holds.values())])

    def abandon(self) -> None:
        if self._pass:
            self._pass.close()
        self._pass, self._kept_until = None, {}

    def finish_if_aside(self, path: str) -> None:
        """Finish a deletion that a kill interrupted, which left the file under a hidden name."""
        subfolder, slash, hidden = path.rpartition("/")
        if (token := token_if_aside(hidden)) is None:
            return
        name, is_safe = f"recovered-{token}", _never
        for source in self._store.sources.with_token(token):
            name = os.path.basename(source.path)
            if source.fingerprint and source.sent_s is not None:
                is_safe = source.fingerprint.is_all_of
        with suppress(OSError):  # the next scan tries again
            finish_deleting(self._context.root, subfolder + slash + name, token, is_safe)

    def problems(self) -> Iterator[Problem]:
        """Thread-safe."""
        holds, folder = [*self._holds.copy().values()], self._context.folder
        for code, words in (
            (_CANNOT, "cannot be deleted (opecd doctor)"),
            (_LATER, "not deleted yet"),
        ):
            if held := [hold for hold in holds if hold.code == code]:
                first = f"{folder}/{held[0].path}: {held[0].why}"
                yield Problem(
                    code, "warning", f"{count(len(held), 'sent file')} {words}: {first}", folder
                )

    def _deleting(self) -> Steps[None]:
        """One pass over the files that are due."""
        tree, config = self._context.tree, self._context.findings.config
        due, sharer = set[int](), cache(lambda: _other_tree_of(tree, config))
        for source_id, why in self._due(tree, config):
            due.add(source_id)
            hold = self._holds.get(source_id)
            if hold and hold.until_s > self._store.timeline.now_s():
                continue
            source = self._store.sources.get(source_id)
            if not (source and source.state is SourceState.RETAINED):
                due.remove(source_id)
                continue
            outcome = yield from self._try(tree, source, sharer())
            if isinstance(outcome, _Hold):
                self._holds[source_id] = outcome
            else:
                due.remove(source_id)
                self._verdicts.append(_Verdict(source, outcome, why))
            yield
        self._holds = {key: hold for key, hold in self._holds.items() if key in due}
        self._proved = {key: proof for key, proof in self._proved.items() if key in due}
        if any(watch.delete_after for watch in tree.watches):
            self._emptied.remove_left_behind(tree.path, {w.subfolder for w in tree.watches})

    def _due(self, tree: Tree, config: Config) -> Iterator[tuple[int, str]]:
        sources, folder, now_s = self._store.sources, str(tree.path), self._store.timeline.now_s()
        periods_s = {watch.keep_for_s for watch in tree.watches if watch.delete_after} or {0.0}
        shortest_s = min(periods_s)
        due = sources.retained(folder, now_s - shortest_s if shortest_s else math.inf)
        if len(periods_s) > 1:
            known = self._kept_until
            self._kept_until = {n: known.get(n) or self._end_of_keeping_s(n) for n in due}
            due = [source_id for source_id in due if self._kept_until[source_id] <= now_s]
        for source_id in due:
            was_kept = shortest_s or self._kept_until.get(source_id, -math.inf) > -math.inf
            yield source_id, "it was kept for long enough" if was_kept else ""
        tried, keeping = set(due), [watch for watch in tree.watches if watch.keep_for_s]
        for source_id in sources.each_retained(folder) if keeping else ():
            if not (short := [watch for watch in keeping if _is_short_of_room(watch, config)]):
                return
            source = None if source_id in tried else sources.get(source_id)
            if source and self._context.watch_of(source.path) in short:
                yield source_id, "its card is short of room"

    def _end_of_keeping_s(self, source_id: int) -> float:
        source = self._store.sources.get(source_id)
        if source and (keep_for_s := self._context.watch_of(source.path).keep_for_s):
            return (source.sent_s or 0.0) + keep_for_s
        return -math.inf

    def _try(
        self, tree: Tree, source: Source, sharer: Tree | None
    ) -> Steps[Deletion | _Hold | None]:
        """None if its watch no longer deletes this file."""
        path, version = source.path, source.fingerprint
        watch = None if databases.owner_of(tree.path, path) else owner(tree, path)
        if source.is_overwritten or not (version and watch and watch.delete_after):
            return None
        if pending := self._context.tracker.pending.get(path):  # `retry` comes when it is at rest
            code, why = _WHY_KEPT[Deletion.OPEN]
            return self._hold(source, code if pending.state.is_open else "", why)
        at_its_path = self._store.sources.at(source.folder, path)
        if any(other.state is SourceState.QUEUED for other in at_its_path):
            return Deletion.ABSENT  # the file there is a newer version's
        if sharer:
            return self._hold(source, _CANNOT, f"the watch of {sharer.path} has it too")
        try:
            outcome = yield from self._delete(watch, source, version)
        except OSError as error:
            if not files.is_absence(error):
                return self._hold(source, _CANNOT, error.strerror or str(error))
            outcome = Deletion.ABSENT
        if outcome is Deletion.DELETED:
            self._emptied.note(path, version.modified_wall_s)
        if not isinstance(outcome, _Hold):
            self._on_left(source, outcome)
        return outcome

    def _delete(
        self, watch: Watch, source: Source, version: Fingerprint
    ) -> Steps[Deletion | _Hold]:
        """Everything that needs no reading is checked first. Raises OSError."""
        tree = self._context.tree
        with files.closing(open_watched(tree, source.path)) as file:
            proved = stamp(os.fstat(file))
            doubt = doubt_about_writers(file)
            trusted_s = (source.sent_s or 0.0) + UNKNOWN_WRITER_KEPT_S
            is_recent = self._store.timeline.now_s() < trusted_s
            if doubt is Deletion.UNKNOWN and is_recent:
                return _Hold(source.path, trusted_s, *_WHY_KEPT[doubt])
            if doubt and doubt is not Deletion.UNKNOWN:
                return self._hold(source, *_WHY_KEPT[doubt])
            if databases.is_database(file):
                if databases.needs_side_files(*self._context.real_place(source.path)):
                    return self._hold(source, _LATER, "the database has not been closed")
                # Many loggers close their database after each row, and could not make it anew.
                if is_recent and not is_numbered(source.path):
                    return _Hold(source.path, trusted_s, _LATER, _MAY_BE_REOPENED)
                # A recorder's series of them must not fill the card meanwhile.
                if is_recent and not _is_short_of_room(watch, self._context.findings.config):
                    return self._hold(source, _LATER, _MAY_BE_REOPENED)
            _check_writable(os.path.dirname(source.place))
            if self._proved.get(source.id) != proved:
                if proved[0] != version.size_bytes or not (
                    yield from version.check_beginning(file)
                ):
                    return Deletion.DIFFERENT
                self._proved[source.id] = proved
        # Its confirmation may have lapsed, or it may have been renamed, while it was being read.
        now = self._store.sources.get(source.id)
        if not now or now.is_overwritten or (now.state, now.path) != (source.state, source.path):
            return _Hold(source.path, -math.inf, "", "")
        verdict = delete(
            tree.path,
            source.path,
            source.token,
            lambda file: stamp(os.fstat(file)) == proved,
            opener(tree, watch),
        )
        return self._hold(source, *_WHY_KEPT[verdict]) if verdict in _WHY_KEPT else verdict

    def _hold(self, source: Source, code: str, why: str) -> _Hold:
        return _Hold(source.path, self._store.timeline.now_s() + RETRY_S, code, why)

    def _record(self) -> None:
        """If the store is unwritable, the verdicts are kept for the next call."""
        lifecycle = self._context.findings.lifecycle
        if not (self._verdicts or self._emptied.is_unsaved):
            return
        with self._store.transaction(durable=False):
            for source, deletion, why in self._verdicts:
                if deletion is None:
                    lifecycle.keep(source)
                elif deletion is Deletion.DELETED:
                    lifecycle.deleted(source, why)
                else:
                    lifecycle.put_away(source)
            self._emptied.save()
        self._verdicts = []


def _never(descriptor: int) -> bool:
    return False


def _other_tree_of(tree: Tree, config: Config) -> Tree | None:
    """A mount or a symlink may have made two trees overlap since they were configured."""
    if not (others := [other for other in config.trees.values() if other.path != tree.path]):
        return None
    risky = RiskyPlaces()
    names = FolderNames.of(tree.path, risky)
    return next((t for t in others if FolderNames.of(t.path, risky).overlaps(names)), None)


def _check_writable(folder: str) -> None:
    if not os.access(folder, os.W_OK, effective_ids=True):
        code = errno.EROFS if os.statvfs(folder).f_flag & os.ST_RDONLY else errno.EACCES
        raise OSError(code, os.strerror(code))


def _is_short_of_room(watch: Watch, config: Config) -> bool:
    space = Space.of(watch)
    if space is None:
        return False
    reserve_bytes = min(RESERVE_SHARE * space.total_bytes, RESERVE_BYTES_MAX)
    if files.on_one_disk(watch.path, config.state_dir):
        reserve_bytes += config.keep_free_bytes
    return space.free_bytes < reserve_bytes
