"""Problems with local files. Only `FileErrors` needs a running daemon."""

import math
import os
from collections.abc import Iterator

from opecd import files
from opecd.config.model import Config, Watch
from opecd.model.problems import Problem
from opecd.mounts import RiskyPlaces
from opecd.store.store import Store
from opecd.text import count
from opecd.units import format_duration, format_size
from opecd.uploads.selection import wanted_with_its_folders
from opecd.watch.debounce import bundle_hold_s, longest_hold_s
from opecd.watch.space import WARN_AHEAD_S, Space, if_full

# A file that could not be taken brings a rescan after this long, which doubles each time.
RETRY_S = 30.0
UNREADABLE_COUNTED = 100


class NoRoom(Exception):
    """The spool's limits leave no room for a copy."""


class FileErrors:
    """The files and folders that the watcher could not take. Each holds up only itself."""

    def __init__(self) -> None:
        self._errors: dict[str, tuple[Problem, int]] = {}  # by path, with how often in a row

    def __bool__(self) -> bool:
        return bool(self._errors)

    def note(self, watch: Watch, path: str, error: Exception) -> float | None:
        """Record the error. Return the delay before a rescan, or None if none would help."""
        folder, place, retry_s = str(watch.path), watch.path / path, None
        times = self._errors[path][1] if path in self._errors else 0
        if isinstance(error, FileNotFoundError):
            if path:
                return None
            problem = Problem("watch-missing", "warning", f"the watched folder {folder} is missing")
        elif isinstance(error, OSError):
            message = f"cannot read {place}: {error.strerror or error} (opecd doctor)"
            problem = Problem("watch-unreadable", "error", message)
            # A change of permissions sends an event, so it needs no rescan.
            retry_s = None if isinstance(error, PermissionError) else RETRY_S * 2 ** min(times, 10)
        elif isinstance(error, NoRoom):
            message = f"no room to copy more of {place} (spool.max_size, spool.keep_free)"
            problem, retry_s = Problem("watch-no-room", "warning", message), RETRY_S
        else:
            problem = Problem("watch-name", "error", f"cannot send {place}: {error}")
        self._errors[path] = (problem._replace(subject=folder), times + 1)
        return retry_s

    def clear(self, path: str) -> None:
        self._errors.pop(path, None)

    def forget_vanished(self, watch: Watch) -> None:
        """Drop the errors of files that are gone, or that the watch no longer takes."""
        for path in filter(None, list(self._errors)):
            wanted = os.path.isdir(watch.path / path) or wanted_with_its_folders(watch, path)
            if not wanted or files.is_absent(watch.path / path):
                del self._errors[path]

    def problems(self) -> Iterator[Problem]:
        """One problem for each kind of error. Thread-safe."""
        kinds: dict[str, list[Problem]] = {}
        for problem, _ in self._errors.copy().values():
            kinds.setdefault(problem.code, []).append(problem)
        for first, *others in kinds.values():
            yield first._replace(message=first.message + f"; and {len(others)} more" * bool(others))


def not_answering(folder: str) -> Problem:
    message = f"the watched folder {folder} does not answer, so its files wait"
    return Problem("watch-not-answering", "error", message, folder)


def file_problems(config: Config, store: Store) -> Iterator[Problem]:
    yield from _unreadable(store)
    yield from _losses(store)
    yield from _old_files(config, store)
    yield from _spool(config, store)
    if config.watches:
        risky = RiskyPlaces()
        for watch in (watch for watch in config.watches if not risky.hold(watch.path)):
            yield from if_full(watch, Space.of(watch))


def next_version_in_s(config: Config, store: Store) -> float:
    """How long until a changing file or a bundle must be queued. Infinite if there is none."""
    now_s, changing = store.timeline.now_s(), store.watched.changing()
    waits_s = [
        since_s + longest_hold_s(watch) - now_s
        for (folder, _), since_s in changing.items()
        if (watch := config.watch_at(folder))
    ] + [
        packed_s + bundle_hold_s(watch) - now_s
        for watch in config.watches
        if watch.bundle_s
        and (packed_s := store.sources.oldest_packed_s(str(watch.path))) is not None
    ]
    return max(min(waits_s, default=math.inf), 0)


def _unreadable(store: Store) -> Iterator[Problem]:
    if uploads := store.queue.unreadable(UNREADABLE_COUNTED):
        unread, first = count(len({upload.source.id for upload in uploads}), "file"), uploads[0]
        message = f"{unread} could not be read on this device: {first.name}: {first.note}"
        yield Problem("file-unreadable", "error", message)


def _losses(store: Store) -> Iterator[Problem]:
    losing = store.losses.losing_folders()
    for folder, loss in store.losses.recent().items():
        message = (
            f"{count(loss.files, 'file')} lost in {folder}: erased or overwritten before being "
            f"sent, most recently {loss.last_name}{'. The newest go first' * (folder in losing)}"
        )
        yield Problem("files-lost", "warning", message, folder)


def _old_files(config: Config, store: Store) -> Iterator[Problem]:
    watched = {str(watch.path) for watch in config.watches}
    for folder, began in store.watched.beginnings().items():
        if (
            began.held_files
            and folder in watched
            and (store.queue.backfill_files() or not began.over)
        ):
            message = (
                f"{folder} held {count(began.held_files, 'old file')} "
                f"({format_size(began.held_bytes)}) before it was watched, too much for the data "
                'plan, so they wait for WiFi; existing = "send" lets them use cellular'
            )
            yield Problem("old-files-wait", "warning", message, folder)


def _spool(config: Config, store: Store) -> Iterator[Problem]:
    refusal, oldest_s = store.losses.last_refusal(), store.sources.oldest_spooled_s()
    if refusal is None and oldest_s is None:
        return
    room_bytes = max(store.room_bytes(config), 0)
    if refusal and room_bytes < refusal.size_bytes:
        message = f"`opecd add` was refused {count(refusal.times, 'time')}: {refusal.why}"
        yield Problem("add-refused", "warning", message)
    elif oldest_s is not None and 0 < room_bytes < (held_bytes := store.sources.spooled_bytes()):
        left_s = room_bytes / held_bytes * (store.timeline.now_s() - oldest_s)
        if 0 <= left_s < WARN_AHEAD_S:
            message = (
                f"the spool is filling: {format_size(room_bytes)} left, so at this pace `opecd add` "
                f"refuses files in about {format_duration(max(left_s, 1))} "
                "(spool.max_size, spool.keep_free)"
            )
            yield Problem("spool-filling", "warning", message)
