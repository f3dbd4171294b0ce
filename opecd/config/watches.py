"""The `[[watch]]` sections."""

import math
import os
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import filterfalse
from pathlib import Path
from typing import NamedTuple

from opecd import units
from opecd.config.destinations import path_from
from opecd.config.model import Config, Watch
from opecd.config.naming import name_template
from opecd.config.patterns import excludes_all, is_shadowed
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
from opecd.model.lanes import PRIORITY_MAX
from opecd.model.meta import checked_meta
from opecd.mounts import RiskyPlaces
from opecd.names import remote_name

_ONE_WATCH = 'to send files to several destinations, use one watch with to = ["a", "b"]'


def read_watches(tables: list[Table], config: Config, folder: Path) -> tuple[Watch, ...]:
    if not tables:
        return ()
    risky = RiskyPlaces()
    own_files = [Path(os.path.realpath(path)) for path in config.own_files]
    read = [(table, watch) for table in tables if (watch := _read_watch(table, config, folder))]
    real = {watch.path: risky.real_path(watch.path) for _, watch in read}
    # Of several paths to one folder, the first names its tree.
    by_real_path = {real_path: path for path, real_path in reversed(real.items())}
    trees: dict[Path, list[Watch]] = {}
    names: dict[Path, FolderNames] = {}
    watches = []
    for table, watch in read:
        own = real[watch.path]
        outermost = next(path for path in (*reversed(own.parents), own) if path in by_real_path)
        root = by_real_path[outermost]
        watch = replace(
            watch,
            root=root,
            subfolder="/".join(own.relative_to(outermost).parts),
            # A watch must not upload, and then delete, the configuration, a secret or the queue.
            spared=frozenset(str(p.relative_to(own)) for p in own_files if p.is_relative_to(own)),
        )
        if is_shadowed(watch, trees.setdefault(root, [])):
            table.refuse(
                "path",
                f"{watch.path} is watched already: an earlier [[watch]] takes all that this one "
                f"would, so it could never own a file. Put the narrower one first; or, {_ONE_WATCH}",
            )
        names[root] = names.get(root) or FolderNames.of(root, risky)
        if alias := _alias_of(watch, trees, names):
            table.refuse("path", f"overlaps the watched folder {alias} under another name")
        trees[root].append(watch)
        watches.append(watch)
    return tuple(watches)


def _read_watch(table: Table, config: Config, folder: Path) -> Watch | None:
    path = table.require("path", path_from(folder))
    if "to" not in table and len(config.destinations) > 1 and not config.default_destination:
        table.refuse("", 'there are several destinations: choose one with "to"')
    to = table.get("to", partial(_destinations_in, config), [config.default_destination or ""])
    default = Watch(path or folder, tuple(to), config.deadline_s)
    if_exists = table.get("if_exists", one_of("rename", "overwrite"), None)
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
        newest_first=table.get("order", one_of("oldest", "newest"), "oldest") == "newest",
        cellular_max_bytes=table.get("cellular_max_size", units.parse_size_limit, math.inf),
        existing=table.get("existing", one_of("send", "wifi-only", "skip"), None),
        name=table.get("name", name_template, None),
        in_parts=table.get("growing", one_of("snapshot", "parts"), "snapshot") == "parts",
        bundle_s=table.get("bundle", above_zero(units.parse_duration), None),
        keep_for_s=table.get("keep_for", units.or_infinite(units.parse_duration, "forever"), 0),
        overwrite=None if if_exists is None else if_exists == "overwrite",
        follows_symlinks=table.get("symlinks", one_of("skip", "follow"), "skip") == "follow",
        in_local_time=table.get("time_zone", one_of("utc", "local"), "utc") == "local",
        last=tuple(table.get("last", list_of(text), ())),
        meta=table.get("meta", checked_meta, {}),
    )
    if "keep_for" in table and not watch.delete_after:
        table.refuse("keep_for", 'needs after = "delete"; without that, files are always kept')
    for key, is_used in (("bundle", watch.bundle_s), ("symlinks", watch.follows_symlinks)):
        if is_used and watch.in_parts:
            table.refuse(key, 'cannot go with growing = "parts"; give each a watch of its own')
    if excludes_all(watch):
        table.refuse("exclude", "leaves the watch no file that it could own")
    if path and path.is_relative_to(config.state_dir):
        table.refuse("path", "is inside state_dir")
    return watch if path else None


def _alias_of(
    watch: Watch, trees: dict[Path, list[Watch]], names: dict[Path, "FolderNames"]
) -> Path | None:
    """Another tree that shows the same files, as a bind mount does, if either would delete them."""
    own = names[watch.root or watch.path]
    for root, others in trees.items():
        may_collide = root != watch.root and any(w.delete_after for w in (watch, *others))
        if may_collide and own.overlaps(names[root]):
            return root
    return None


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
