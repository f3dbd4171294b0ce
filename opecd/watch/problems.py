"""Problems with local files. Only `FileErrors` needs a running daemon."""

import math
import os
from collections.abc import Callable, Iterator
from pathlib import Path

from opecd import files
from opecd.config.model import Config, Tree
from opecd.model.problems import Problem
from opecd.mounts import RiskyPlaces
from opecd.store.store import Store
from opecd.store.watched import watch_key
from opecd.text import count
from opecd.units import format_duration, format_size
from opecd.uploads.selection import nearest_watch, open_watched, owner
from opecd.watch.debounce import bundle_hold_s, longest_hold_s
from opecd.watch.space import WARN_AHEAD_S, Space, if_full

# A file that could not be taken brings a rescan after this long, which doubles each time.
RETRY_S = 30.0
UNREADABLE_COUNTED = 100
SYMLINKS_COUNTED = 10_000


class NoRoom(Exception):
    """The spool's limits leave no room for a copy."""


class FileErrors:
    """The files and folders that the watcher could not take. Each holds up only itself."""

    def __init__(self) -> None:
        self._errors: dict[str, tuple[Problem, int]] = {}  # by path, with how often in a row

    def __bool__(self) -> bool:
        return bool(self._errors)

    def note(self, root: Path, path: str, error: Exception) -> float | None:
        """Record the error. Return the delay before a rescan, or None if none would help."""
        folder, place, retry_s = str(root), root / path, None
        times = self._errors[path][1] if path in self._errors else 0
        if isinstance(error, FileNotFoundError):
            if path:
                return None
            problem = missing(folder)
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

    def forget_vanished(self, tree: Tree) -> None:
        """Drop the errors of files that are gone, or that no watch takes any more."""
        for path in filter(None, list(self._errors)):
            wanted = os.path.isdir(tree.path / path) or owner(tree, path)
            if not wanted or files.is_absent(tree.path / path):
                del self._errors[path]

    def paths(self) -> list[str]:
        """Thread-safe."""
        return list(self._errors.copy())

    def problems(self) -> Iterator[Problem]:
        """One problem for each kind of error. Thread-safe."""
        kinds: dict[str, list[Problem]] = {}
        for problem, _ in self._errors.copy().values():
            kinds.setdefault(problem.code, []).append(problem)
        for first, *others in kinds.values():
            yield first._replace(message=first.message + f"; and {len(others)} more" * bool(others))


class SkippedSymlinks:
    """The symlinks that a watch's patterns take, but that are not followed."""

    def __init__(self, is_known: Callable[[str], bool] = lambda path: False) -> None:
        """`is_known` tells whether the queue has a record of a path."""
        self.awaited: set[str] = set()  # they would be followed, but their targets are yet to come
        self._paths: set[str] = set()
        self._is_known = is_known

    def review(self, tree: Tree, path: str) -> None:
        """Look again at a name that was passed by, or could not be opened."""
        if not _is_skipped_symlink(tree, path):
            self.clear(path)
        elif len(self._paths) < SYMLINKS_COUNTED:
            self._paths.add(path)
            is_awaited = (
                nearest_watch(tree, path).follows_symlinks
                and not os.path.exists(tree.path / path)
                and not self._is_known(path)
            )
            (self.awaited.add if is_awaited else self.awaited.discard)(path)

    def clear(self, path: str) -> None:
        self._paths.discard(path)
        self.awaited.discard(path)

    def review_all(self, tree: Tree) -> None:
        for path in list(self._paths):
            self.review(tree, path)

    def in_words(self, tree: Tree) -> tuple[str, str] | None:
        """What is skipped, and what to do about it. Thread-safe."""
        if not (paths := self._paths.copy()):
            return None
        first, more = min(paths), " or more" * (len(paths) == SYMLINKS_COUNTED)
        message = f"{count(len(paths), 'symlink')}{more} skipped, such as {tree.path / first}"
        if nearest_watch(tree, first).follows_symlinks:
            leads = "which leads to a folder, to nothing, or to opecd's own files"
            return f"{message}, {leads}", "watch that folder itself, or exclude the link"
        return message, 'set symlinks = "follow" to send what they lead to, or exclude them'

    def problems(self, tree: Tree) -> Iterator[Problem]:
        """Thread-safe."""
        if words := self.in_words(tree):
            yield Problem("symlinks-skipped", "warning", "; ".join(words), str(tree.path))


def _is_skipped_symlink(tree: Tree, path: str) -> bool:
    if not (owner(tree, path) and os.path.islink(tree.path / path)):
        return False
    try:
        os.close(open_watched(tree, path))
    except OSError as error:
        return files.is_absence(error)
    return False


def missing(folder: str) -> Problem:
    return Problem("watch-missing", "warning", f"the watched folder {folder} is missing", folder)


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
        for watch in (watch for watch in config.watched_folders if not risky.hold(watch.path)):
            yield from if_full(watch, Space.of(watch))


def next_version_in_s(config: Config, store: Store) -> float:
    """How long until a changing file or a bundle must be queued. Infinite if there is none."""
    now_s, changing = store.timeline.now_s(), store.watched.changing()
    waits_s = [
        since_s + longest_hold_s(nearest_watch(tree, path)) - now_s
        for (folder, path), since_s in changing.items()
        if (tree := config.trees.get(folder))
    ]
    for folder, tree in config.trees.items():
        holds_s = [bundle_hold_s(watch) for watch in tree.watches if watch.bundle_s]
        if holds_s and (packed_s := store.sources.oldest_packed_s(folder)) is not None:
            waits_s.append(packed_s + min(holds_s) - now_s)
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
    beginnings = store.watched.beginnings()
    for watch in config.watches:
        began, folder = beginnings.get(watch_key(watch)), str(watch.path)
        if began and began.held_files and (store.queue.backfill_files() or not began.over):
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
