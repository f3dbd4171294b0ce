"""The `[[watch]]` sections."""

import math
import os
from contextlib import suppress
from dataclasses import fields, replace
from functools import partial
from itertools import filterfalse
from pathlib import Path
from typing import NamedTuple

from opecd import units
from opecd.config.destinations import path_from
from opecd.config.model import Config, Watch
from opecd.config.naming import name_template
from opecd.config.tables import (
    Table,
    above_zero,
    flag,
    integer,
    list_of,
    one_of,
    suggestion,
    text,
)
from opecd.errors import InputError
from opecd.mounts import RiskyPlaces
from opecd.names import remote_name

PRIORITY_MAX = 1000
_ONE_WATCH = 'to send a folder to several destinations, use one watch with to = ["a", "b"]'


def read_watches(tables: list[Table], config: Config, folder: Path) -> tuple[Watch, ...]:
    if not tables:
        return ()
    watches: list[tuple[Watch, FolderNames]] = []
    risky = RiskyPlaces()
    for table in tables:
        path = table.require("path", path_from(folder))
        if "to" not in table and len(config.destinations) > 1 and not config.default_destination:
            table.refuse("", 'there are several destinations: choose one with "to"')
        to = table.get("to", partial(_destinations_in, config), [config.default_destination or ""])
        default = Watch(path or folder, tuple(to), config.deadline_s)
        watch = replace(
            default,
            deadline_s=table.get("deadline", units.parse_deadline, default.deadline_s),
            priority=table.get("priority", integer(-PRIORITY_MAX, PRIORITY_MAX), 0),
            wifi_only=table.get("wifi_only", flag, False),
            settle_s=table.get("settle", units.parse_duration, default.settle_s),
            settle_is_set="settle" in table,
            delete_after=table.get("after", one_of("keep", "delete"), "keep") == "delete",
            prefix=table.get("prefix", lambda prefix: remote_name(text(prefix).strip("/")), ""),
            include=tuple(table.get("include", list_of(text), ())),
            exclude=tuple(table.get("exclude", list_of(text), ())),
            hidden=table.get("hidden", flag, False),
            spared=_own_files_in(risky.real_path(default.path), config),
            newest_first=table.get("order", one_of("oldest", "newest"), "oldest") == "newest",
            cellular_max_bytes=table.get("cellular_max_size", units.parse_size_limit, math.inf),
            existing=table.get("existing", one_of("send", "wifi-only", "skip"), None),
            name=table.get("name", name_template, None),
            in_parts=table.get("growing", one_of("snapshot", "parts"), "snapshot") == "parts",
            bundle_s=table.get("bundle", above_zero(units.parse_duration), None),
            keep_for_s=table.get("keep_for", units.or_infinite(units.parse_duration, "forever"), 0),
        )
        if "keep_for" in table and not watch.delete_after:
            table.refuse("keep_for", 'needs after = "delete"; without that, files are always kept')
        if watch.in_parts and watch.bundle_s:
            table.refuse("bundle", 'cannot go with growing = "parts"; give each its own folder')
        if path is None:
            continue
        if path.is_relative_to(config.state_dir):
            table.refuse("path", "is inside state_dir")
        place = FolderNames.of(path, risky)
        for other, its_place in watches:
            deletes = watch.delete_after or other.delete_after
            if path == other.path or (deletes and place.overlaps(its_place)):
                table.refuse("path", f"overlaps the watched folder {other.path}; {_ONE_WATCH}")
                break
        watches.append((watch, place))
    return tuple(watch for watch, _ in watches)


def _own_files_in(real_folder: Path, config: Config) -> frozenset[str]:
    """A watch must not upload, and then delete, the configuration, a secret or the queue."""
    own = [config.path, config.state_dir, config.metrics_folder]
    for destination in config.destinations.values():
        values = (getattr(destination, f.name) for f in fields(destination))
        own += [value for value in values if isinstance(value, Path)]
        own += [Path(secret.locator) for secret in destination.secrets if secret.source == "file"]
    real = (Path(os.path.realpath(path)) for path in own if path)
    return frozenset(str(p.relative_to(real_folder)) for p in real if p.is_relative_to(real_folder))


def _destinations_in(config: Config, value: object) -> list[str]:
    names = list_of(lambda name: destination_in(name, config))(value)
    if not names:
        raise ValueError("name at least one destination")
    return list(dict.fromkeys(names))


def destination_in(value: object, config: Config) -> str:
    try:
        return config.destination_named(text(value)).name
    except InputError:
        known = suggestion(str(value), config.destinations)
        raise ValueError(f'no destination is named "{value}"{known}') from None


class FolderNames(NamedTuple):
    """A folder's paths and inode, since symlinks and bind mounts give it several paths."""

    itself: set[object]
    above: set[object]  # the paths and inodes of all its parents

    @classmethod
    def of(cls, folder: Path, risky: RiskyPlaces) -> "FolderNames":
        real = risky.real_path(folder)
        itself, above = [folder, real], [*folder.parents, *real.parents]
        return cls(_known_as(itself, risky), _known_as(above, risky))

    def overlaps(self, other: "FolderNames") -> bool:
        return bool(self.itself & (other.itself | other.above) or other.itself & self.above)


def _known_as(folders: list[Path], risky: RiskyPlaces) -> set[object]:
    names: set[object] = {*folders}
    for folder in filterfalse(risky.hold, set(folders)):
        with suppress(OSError):
            names.add(((facts := folder.stat()).st_dev, facts.st_ino))
    return names
