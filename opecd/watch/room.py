"""Room on the watched cards: a warning as one fills, and `keep_for`, which gives way first."""

import math
from contextlib import suppress
from functools import partial

from opecd.config.model import Config, Watch
from opecd.daemon.housekeeping import MISSING_KEPT_S, deletion_of, why_undeletable
from opecd.problems import Problem
from opecd.store import files
from opecd.store.database import StoreUnwritable
from opecd.store.store import Store
from opecd.store.uploads import Upload
from opecd.transports.failures import SourceChanged
from opecd.units import format_duration, format_size
from opecd.watch.changes import Changes
from opecd.watch.deletion import delete_if_unchanged
from opecd.watch.space import WARN_AHEAD_S, WARN_BELOW_SHARE, Gauge, Space, advice_on_room
from opecd.watch.uptime import Uptime

# Kept files are deleted early to leave this share of a card free, up to this much.
RESERVE_SHARE = 0.2
RESERVE_BYTES_MAX = 2_000_000_000
KEPT_LOOK_EVERY_S = 10.0
SAVE_EVERY_S = 3600.0
_GAUGES = "gauges"


class Room:
    def __init__(self, store: Store, changes: Changes) -> None:
        self._store = store
        self._changes = changes
        self._uptime = uptime = Uptime(store.timeline)
        self._gauges = {
            folder: Gauge((uptime.from_timeline(at_s), Space(*space)) for at_s, *space in readings)
            for folder, readings in (store.settings.get(_GAUGES) or {}).items()
        }
        self._saved_s = -math.inf
        self._undeletable: dict[str, str] = {}
        self._passed_over: set[int] = set()

    def try_all_again(self) -> None:
        self._passed_over, self._undeletable = set(), {}

    def tend(self, watch: Watch, config: Config) -> float:
        """Delete the kept files whose time has come, and say when to look again."""
        now_s, uptime_s = self._store.timeline.now_s(), self._uptime.now_s()
        if watch.delete_after and files.has_entries(watch.path):
            self._delete_kept(watch, config, now_s - watch.keep_for_s, for_room=False)
            if _is_short_of_room(watch, config):
                self._delete_kept(watch, config, now_s, for_room=True)
        gauge, space = self._gauges.setdefault(str(watch.path), Gauge()), Space.of(watch)
        if space and gauge.read(uptime_s, space) and uptime_s >= self._saved_s + SAVE_EVERY_S:
            self._save_gauges()
        return (
            uptime_s + max(min(watch.keep_for_s, KEPT_LOOK_EVERY_S), 1)
            if watch.keep_for_s
            else math.inf
        )

    def problems(self, watch: Watch) -> list[Problem]:
        """On any thread."""
        folder, problems = str(watch.path), []
        if why := self._undeletable.get(folder):
            message = f"a sent file cannot be deleted (opecd doctor): {why}"
            problems.append(Problem("cannot-delete", "warning", message, folder))
        space, gauge = Space.of(watch), self._gauges.get(folder)
        if space and gauge and not space.full:
            left_s = gauge.time_left_s(self._uptime.now_s(), space)
            if left_s < WARN_AHEAD_S and space.free_bytes < WARN_BELOW_SHARE * space.total_bytes:
                message = (
                    f"the disk of {folder} is filling: {format_size(space.free_bytes)} free, "
                    f"full in about {format_duration(max(left_s, 1))}. {advice_on_room(watch)}"
                )
                problems.append(Problem("card-filling", "warning", message, folder))
        return problems

    def _save_gauges(self) -> None:
        """A device that wakes to send sees its card fill only from one wake to the next."""
        self._saved_s, to_timeline = self._uptime.now_s(), self._uptime.to_timeline
        gauges = {
            folder: [(round(to_timeline(at_s)), *space) for at_s, space in gauge.readings]
            for folder, gauge in self._gauges.items()
        }
        with suppress(StoreUnwritable), self._store.transaction(durable=False):
            self._store.settings.set(_GAUGES, gauges)

    def _delete_kept(self, watch: Watch, config: Config, sent_by_s: float, for_room: bool) -> None:
        skipped = 0
        while page := self._store.queue.kept(str(watch.path), sent_by_s, skipped):
            for upload in page:
                if for_room and not _is_short_of_room(watch, config):
                    return self._changes.commit()
                why = "its card is short of room" if for_room else "it was kept for long enough"
                if upload.id in self._passed_over or not self._delete(watch, upload, why):
                    self._passed_over.add(upload.id)
                    skipped += 1
            self._changes.commit()

    def _delete(self, watch: Watch, upload: Upload, why: str) -> bool:
        """Whether the upload is done with its file."""
        try:
            if delete_if_unchanged(watch.path, upload):
                self._changes.later(partial(self._changes.record, deletion_of(upload, why)))
            elif (
                self._store.timeline.now_s() < upload.changed_s + watch.keep_for_s + MISSING_KEPT_S
            ):
                return False
        except SourceChanged:
            pass
        except OSError as error:
            self._undeletable[str(watch.path)] = why_undeletable(upload, error)
            return False
        self._changes.later(partial(self._store.queue.amend, upload.id, holds_source=False))
        return True


def _is_short_of_room(watch: Watch, config: Config) -> bool:
    space = Space.of(watch)
    if space is None:
        return False
    reserve_bytes = min(RESERVE_SHARE * space.total_bytes, RESERVE_BYTES_MAX)
    if files.on_one_disk(watch.path, config.state_dir):
        reserve_bytes += config.keep_free_bytes
    return space.free_bytes < reserve_bytes
