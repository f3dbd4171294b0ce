"""What the state folder shows of local files, with or without a running daemon."""

import math
from collections.abc import Iterator

from opecd.config.model import Config
from opecd.problems import Problem
from opecd.store.store import Store
from opecd.store.watched import BUNDLE
from opecd.text import count
from opecd.units import format_duration, format_size
from opecd.watch.rhythm import bundle_hold_s, longest_hold_s
from opecd.watch.space import WARN_AHEAD_S, Space, advice_on_room


def file_problems(config: Config, store: Store) -> Iterator[Problem]:
    yield from _losses(store)
    yield from _old_files(config, store)
    yield from _spool(config, store)
    for watch in config.watches:
        if (space := Space.of(watch)) and space.full:
            message = (
                f"the disk of {watch.path} is full: {format_size(space.free_bytes)} free, and no "
                f"time left before recordings fail. {advice_on_room(watch)}"
            )
            yield Problem("card-full", "error", message, str(watch.path))


def next_version_in_s(config: Config, store: Store) -> float:
    """How long until a changing file or a bundle must be queued. Infinite if there is none."""
    watches, now_s = {str(watch.path): watch for watch in config.watches}, store.timeline.now_s()
    waits_s = (
        since_s + (bundle_hold_s if path == BUNDLE else longest_hold_s)(watches[folder]) - now_s
        for (folder, path), since_s in store.watched.changing().items()
        if folder in watches
    )
    return max(min(waits_s, default=math.inf), 0)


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
    refusal, oldest_wall_s = store.losses.last_refusal(), store.queue.oldest_spooled_wall_s()
    if refusal is None and oldest_wall_s is None:
        return
    room_bytes = max(store.room_bytes(config), 0)
    if refusal and room_bytes < refusal.size_bytes:
        message = f"`opecd add` was refused {count(refusal.times, 'time')}: {refusal.why}"
        yield Problem("add-refused", "warning", message)
    elif oldest_wall_s is not None and 0 < room_bytes < (held_bytes := store.queue.spooled_bytes()):
        left_s = room_bytes / held_bytes * (store.timeline.clock.wall_s() - oldest_wall_s)
        if 0 <= left_s < WARN_AHEAD_S:
            message = (
                f"the spool is filling: {format_size(room_bytes)} left, so at this pace `opecd add` "
                f"refuses files in about {format_duration(max(left_s, 1))} "
                "(spool.max_size, spool.keep_free)"
            )
            yield Problem("spool-filling", "warning", message)
