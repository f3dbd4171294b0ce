"""Deleting the files that every destination has, as `after` and `keep_for` ask."""

import math
import os
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from typing import NamedTuple

from opecd import files
from opecd.config.model import Config, Watch
from opecd.config.watches import FolderNames
from opecd.model.problems import Problem
from opecd.store.sources import Source
from opecd.store.states import SourceState
from opecd.store.store import Store
from opecd.text import count
from opecd.uploads.deletion import Deletion, delete, finish_deleting, token_if_aside
from opecd.uploads.lifecycle import Lifecycle
from opecd.uploads.selection import wanted_with_its_folders
from opecd.watch.space import Space
from opecd.watch.tracker import File, Pending

# Where the kernel will not say whether a file is open, it stays this long after it was sent.
UNKNOWN_WRITER_KEPT_S = 86400.0
# Kept files are deleted early to leave this share of a card free, up to this much.
RESERVE_SHARE = 0.2
RESERVE_BYTES_MAX = 2_000_000_000
KEPT_LOOK_EVERY_S = 10.0
RETRY_S = 120.0
ROUND_S = 1.0
_WHY_KEPT = {
    Deletion.OPEN: "a program has it open for writing",
    Deletion.UNKNOWN: "opecd cannot tell whether a program has it open, so it stays for a day. "
    "That takes CAP_LEASE, which the service has, or owning the file; and a local disk",
}


class _Hold(NamedTuple):
    """Why a sent file stays, and until when."""

    file: File
    until_s: float
    code: str
    why: str


class Cleanup:
    def __init__(
        self,
        store: Store,
        lifecycle: Lifecycle,
        pending: Mapping[File, Pending],
        on_left: Callable[[Source, Deletion], None],
    ) -> None:
        """`on_left` is called for each file that was deleted, or is no longer what was sent."""
        self._store = store
        self._lifecycle = lifecycle
        self._pending = pending
        self._on_left = on_left
        self._holds: dict[str, dict[int, _Hold]] = {}  # by folder, and by the id of the source

    def retry(self, folder: str, source_id: int | None = None) -> None:
        """Check again whether this source, or every one in the folder, can be deleted."""
        holds = self._holds.get(folder, {})
        for held in holds.keys() if source_id is None else holds.keys() & {source_id}:
            holds[held] = holds[held]._replace(until_s=-math.inf)

    def run(self, watch: Watch, config: Config) -> float:
        """Delete what is due, and say how long until there may be more."""
        store, folder, now_s = self._store, str(watch.path), self._store.timeline.now_s()
        give_up_s, before = time.monotonic() + ROUND_S, self._holds.get(folder, {})
        holds: dict[int, _Hold] = {}
        verdicts: list[tuple[Source, Deletion | None, str]] = []
        wait_s = max(min(watch.keep_for_s, KEPT_LOOK_EVERY_S), 1) if watch.keep_for_s else math.inf
        for source_id, why in self._due(watch, config, now_s):
            if source_id in before and before[source_id].until_s > now_s:
                holds[source_id] = before[source_id]
            elif time.monotonic() > give_up_s:
                holds, wait_s = before | holds, 0
                break
            elif source := store.sources.get(source_id):
                outcome = self._try(watch, config, source, now_s)
                if isinstance(outcome, _Hold):
                    holds[source_id] = outcome
                else:
                    verdicts.append((source, outcome, why))
        self._holds[folder] = holds
        if verdicts:
            self._record(verdicts)
        return min([wait_s, *(max(hold.until_s - now_s, 0) for hold in holds.values())])

    def finish_if_aside(self, watch: Watch, path: str) -> None:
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
            finish_deleting(watch.path, subfolder + slash + name, token, is_safe)

    def problems(self, folder: str) -> Iterator[Problem]:
        """Thread-safe."""
        holds = [*self._holds.get(folder, {}).copy().values()]
        for code, words in (
            ("cannot-delete", "cannot be deleted (opecd doctor)"),
            ("deleting-later", "not deleted yet"),
        ):
            if held := [hold for hold in holds if hold.code == code]:
                first = f"{'/'.join(held[0].file)}: {held[0].why}"
                yield Problem(
                    code, "warning", f"{count(len(held), 'sent file')} {words}: {first}", folder
                )

    def _due(self, watch: Watch, config: Config, now_s: float) -> Iterator[tuple[int, str]]:
        sources, folder = self._store.sources, str(watch.path)
        due = sources.retained(folder, now_s - watch.keep_for_s if watch.keep_for_s else math.inf)
        why = "it was kept for long enough" if watch.keep_for_s else ""
        yield from ((source_id, why) for source_id in due)
        tried = set(due)
        for source_id in sources.each_retained(folder) if watch.keep_for_s else ():
            if not _is_short_of_room(watch, config):
                return
            if source_id not in tried:
                yield source_id, "its card is short of room"

    def _try(
        self, watch: Watch, config: Config, source: Source, now_s: float
    ) -> Deletion | _Hold | None:
        """None if the watch no longer deletes this file."""
        file, version = (source.folder, source.path), source.fingerprint
        if not (version and watch.delete_after and wanted_with_its_folders(watch, source.path)):
            return None
        if pending := self._pending.get(file):  # `retry` is called when it has come to rest
            code = "deleting-later" if pending.state.is_open else ""
            return _Hold(file, now_s + RETRY_S, code, _WHY_KEPT[Deletion.OPEN])
        if any(other.state is SourceState.QUEUED for other in self._store.sources.at(*file)):
            return Deletion.ABSENT  # the file there is a newer version's
        others = (other for other in config.watches if other is not watch)
        if other := next(
            (w for w in others if FolderNames.of(w.path).overlaps(FolderNames.of(watch.path))), None
        ):
            return _Hold(
                file, now_s + RETRY_S, "cannot-delete", f"the watch of {other.path} has it too"
            )
        trusted_s = (source.sent_s or 0.0) + UNKNOWN_WRITER_KEPT_S
        try:
            verdict = delete(
                watch.path, source.path, source.token, version.is_all_of, now_s >= trusted_s
            )
        except OSError as error:
            return _Hold(file, now_s + RETRY_S, "cannot-delete", error.strerror or str(error))
        if verdict in _WHY_KEPT:
            until_s = trusted_s if verdict is Deletion.UNKNOWN else now_s + RETRY_S
            return _Hold(file, until_s, "deleting-later", _WHY_KEPT[verdict])
        self._on_left(source, verdict)
        return verdict

    def _record(self, verdicts: list[tuple[Source, Deletion | None, str]]) -> None:
        with self._store.transaction(durable=False):
            for source, verdict, why in verdicts:
                if verdict is None:
                    self._lifecycle.keep(source)
                elif verdict is Deletion.DELETED:
                    self._lifecycle.deleted(source, why)
                else:
                    self._lifecycle.put_away(source)


def _never(descriptor: int) -> bool:
    return False


def _is_short_of_room(watch: Watch, config: Config) -> bool:
    space = Space.of(watch)
    if space is None:
        return False
    reserve_bytes = min(RESERVE_SHARE * space.total_bytes, RESERVE_BYTES_MAX)
    if files.on_one_disk(watch.path, config.state_dir):
        reserve_bytes += config.keep_free_bytes
    return space.free_bytes < reserve_bytes
