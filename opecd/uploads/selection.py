"""Which watch owns a file, and on what terms and under what name the file goes.

Paths begin at the tree, which is the outermost watched folder.
"""

import errno
import math
import os
import posixpath
import stat
from collections.abc import Callable, Iterator, Mapping
from functools import partial

from opecd.config.model import Config, Tree, Watch
from opecd.config.naming import fill_in
from opecd.config.patterns import allows, first_match, takes
from opecd.files import Opener, is_absence, open_beneath, open_regular, parent_beneath
from opecd.names import remote_name
from opecd.store.sources import Source, SourceKind
from opecd.store.uploads import Terms
from opecd.store.watched import Beginning, watch_key

RECORDINGS = (".mp4", ".mov", ".mkv", ".avi", ".ts", ".h264", ".jpg", ".jpeg", ".png", ".dng")


def owner(tree: Tree, path: str) -> Watch | None:
    """The first watch whose patterns take the file."""
    for watch in tree.watches:
        if (own_path := watch.own_path(path)) is not None and takes(watch, own_path):
            return watch
    return None


def nearest_watch(tree: Tree, path: str) -> Watch:
    """Its owner or, for a name that has none, a watch whose settings can stand in."""
    if len(tree.watches) == 1:
        return tree.watches[0]
    return owner(tree, path) or min(
        tree.watches, key=lambda watch: (watch.own_path(path) is None, watch.in_parts)
    )


def watch_of(config: Config, source: Source) -> Watch | None:
    """The watch that a source follows. opecd reads and deletes only files that have one."""
    if (tree := config.trees.get(source.folder)) is None:
        return None
    if source.kind is SourceKind.FILE:
        return owner(tree, source.path)
    # A part or a bundle may be the only copy, so it keeps a watch whatever the patterns now say.
    if source.first_member:
        return nearest_watch(
            tree, posixpath.join(posixpath.dirname(source.path), source.first_member)
        )
    return nearest_watch(tree, source.path)


def is_entered(tree: Tree, folder: str) -> bool:
    """Whether any watch may take files in this folder, or further down."""
    return any(
        f"{watch.subfolder}/".startswith(f"{folder}/")
        or ((own := watch.own_path(folder)) is not None and allows(watch, own, is_folder=True))
        for watch in tree.watches
    )


def is_off_limits(watch: Watch, path: str) -> bool:
    """Whether the file is spared, hidden or excluded, and not merely outside `include`."""
    own_path = watch.own_path(path)
    return own_path is None or not allows(watch, own_path)


def marker_rank(watch: Watch, path: str) -> int | None:
    """The place in `last` of the first pattern that matches. None if the file is no marker."""
    return first_match(watch.last, watch.own_path(path) or path) if watch.last else None


def open_watched(tree: Tree, path: str) -> int:
    """Open a file only if a watch takes it. The path may come from a forged row."""
    if (watch := owner(tree, path)) is None:
        raise FileNotFoundError(errno.ENOENT, "no watch takes it", path)
    if not watch.follows_symlinks:
        return open_beneath(tree.path, path)
    with parent_beneath(tree.path, path) as (folder, name):
        return opener(tree, watch)(name, folder)


def opener(tree: Tree, watch: Watch) -> Opener:
    if not watch.follows_symlinks:
        return open_regular
    from opecd.uploads.symlinks import open_through  # only a watch that follows them pays for it

    return partial(open_through, tree.own_files)


def facts_of(tree: Tree, path: str) -> os.stat_result:
    """Those of its target, if it is a symlink that its watch follows. Raises OSError."""
    follows = tree.follows_symlinks and nearest_watch(tree, path).follows_symlinks
    return os.stat(f"{tree.path}/{path}", follow_symlinks=follows)


def walk(
    tree: Tree,
    top: str,
    entering: Callable[[str], None],
    failed: Callable[[str, OSError], None],
    passed_by: Callable[[str, os.stat_result], None] = lambda path, facts: None,
) -> Iterator[tuple[str, os.stat_result]]:
    """The regular files under `top` that a watch takes. No symlink to a folder is followed."""
    folders = [top]
    while folders:
        folder = folders.pop()
        try:
            entering(folder)
            names = sorted(os.listdir(tree.path / folder))
        except OSError as error:
            failed(folder, error)
            continue
        base = os.path.join(tree.path, folder, "")
        for name in names:
            path = f"{folder}/{name}" if folder else name
            try:
                facts = os.lstat(base + name)
            except OSError as error:
                failed(path, error)
                continue
            if stat.S_ISDIR(facts.st_mode):
                if is_entered(tree, path):
                    folders.append(path)
                continue
            watch = owner(tree, path)
            if watch and watch.follows_symlinks and stat.S_ISLNK(facts.st_mode):
                try:
                    target = os.stat(base + name)
                    facts = target if stat.S_ISREG(target.st_mode) else facts
                except OSError as error:
                    if not is_absence(error):
                        failed(path, error)
                        continue
            if watch and stat.S_ISREG(facts.st_mode):
                yield path, facts
            else:
                passed_by(path, facts)


def is_recording(path: str) -> bool:
    """Whether it is a picture or a video, which is normally written only once."""
    return path.lower().endswith(RECORDINGS)


def terms_of(watch: Watch, source: Source, beginnings: Mapping[str, Beginning]) -> list[Terms]:
    """Old files that wait for WiFi have no deadline: they must not go first, nor count as late."""
    began = beginnings.get(watch_key(watch))
    held = watch.existing is None and began is not None and began.held_files > 0
    backfill = bool(source.is_old) and (held or watch.existing == "wifi-only")
    return [
        Terms(
            destination,
            math.inf if backfill else watch.deadline_s,
            watch.priority,
            watch.wifi_only,
            watch.newest_first,
            watch.cellular_max_bytes,
            backfill,
        )
        for destination in watch.destinations
    ]


def name_of(watch: Watch, path: str, modified_wall_s: float | None) -> str:
    """Raises ValueError if no destination could take it."""
    name = watch.own_path(path) or path
    if watch.name:
        name = fill_in(watch.name, name, modified_wall_s or 0, watch.in_local_time)
    return remote_name(f"{watch.prefix}/{name}" if watch.prefix else name)
