"""What the scanner, the inspector and the other parts of one tree's worker share."""

import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from opecd.config.model import Config, Tree, Watch
from opecd.store.store import Store
from opecd.uploads.selection import nearest_watch, owner
from opecd.watch import databases
from opecd.watch.debounce import Action, FileEvent
from opecd.watch.existing import Existing
from opecd.watch.findings import Findings
from opecd.watch.logs.names import rotated_from
from opecd.watch.tracker import Tracker
from opecd.watch.volumes import Volumes


class Context:
    def __init__(
        self, store: Store, config: Config, tree: Tree, on_commit: Callable[[], None]
    ) -> None:
        self.store = store
        self.tree = tree  # a reload replaces it
        self.root = tree.path
        self.folder = str(tree.path)
        self.now_s = store.timeline.clock.uptime_s
        self.findings = Findings(store, config, self.folder, on_commit)
        self.tracker = Tracker()
        self.existing = Existing(store, self.folder)
        self.volumes = Volumes(config.state_dir, tree.path)
        self.is_dry_run = False  # take every file at once, and delete none
        self._databases_among_logs: set[str] = set()
        self._room_bytes: float | None = None

    def watch_of(self, path: str) -> Watch:
        """The watch whose settings apply. A rotated file goes by its log, whoever else takes it."""
        if len(self.tree.watches) > 1 and (log := rotated_from(path)):
            watch = owner(self.tree, log)
            if watch and watch.in_parts:
                return watch
        return nearest_watch(self.tree, path)

    def is_wanted(self, path: str) -> bool:
        return owner(self.tree, path) is not None

    def volume_of(self, path: str, facts: os.stat_result) -> str | None:
        """A symlink is on the volume of its folder, wherever it leads."""
        return self.volumes.of(path, None if self.watch_of(path).follows_symlinks else facts)

    def real_place(self, path: str) -> tuple[Path, str]:
        """A folder and a path in it: where a database has its side files."""
        if not self.watch_of(path).follows_symlinks:
            return self.root, path
        target = Path(os.path.realpath(self.root / path))
        return target.parent, target.name

    def classify(self, path: str) -> None:
        """A database is sent whole even among logs, since its parts would be of no use."""
        if self.watch_of(path).in_parts:
            is_database = databases.is_database_at(self.root, path)
            if is_database:
                self._databases_among_logs.add(path)
            elif is_database is False:
                self._databases_among_logs.discard(path)

    def is_log(self, path: str) -> bool:
        return self.watch_of(path).in_parts and path not in self._databases_among_logs

    def step(self, path: str, event: FileEvent) -> Action:
        """Tell the debouncer about a file."""
        watch = self.watch_of(path)
        if path in self._databases_among_logs:
            watch = replace(watch, in_parts=False)
        return self.tracker.step(watch, path, event, self.now_s())

    def take_room(self, size_bytes: int) -> bool:
        """Claim room for a copy in the state folder, if its limits leave any."""
        if self._room_bytes is None:
            self._room_bytes = self.store.room_bytes(self.findings.config)
        if fits := size_bytes <= self._room_bytes:
            self._room_bytes -= size_bytes
        return fits

    def forget_room(self) -> None:
        """Measuring the room lists every copy, so it is done once in a round."""
        self._room_bytes = None
