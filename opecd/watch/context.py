"""What the scanner, the inspector and the other parts of one watch share."""

from collections.abc import Callable
from dataclasses import replace

from opecd.config.model import Config, Watch
from opecd.store.store import Store
from opecd.watch import databases
from opecd.watch.debounce import Action, FileEvent
from opecd.watch.existing import Existing
from opecd.watch.findings import Findings
from opecd.watch.tracker import Tracker
from opecd.watch.volumes import Volumes


class Context:
    def __init__(
        self, store: Store, config: Config, watch: Watch, on_commit: Callable[[], None]
    ) -> None:
        self.store = store
        self.watch = watch  # a reload replaces it
        self.folder = str(watch.path)
        self.now_s = store.timeline.clock.uptime_s
        self.findings = Findings(store, config, self.folder, on_commit)
        self.tracker = Tracker()
        self.existing = Existing(store, self.folder)
        self.volumes = Volumes(config.state_dir, watch.path)
        self.is_dry_run = False  # take every file at once, and delete none
        self._databases_among_logs: set[str] = set()
        self._room_bytes: float | None = None

    def classify(self, path: str) -> None:
        """A database is sent whole even among logs, since its parts would be of no use."""
        if self.watch.in_parts:
            is_database = databases.is_database_at(self.watch.path, path)
            if is_database:
                self._databases_among_logs.add(path)
            elif is_database is False:
                self._databases_among_logs.discard(path)

    def is_log(self, path: str) -> bool:
        return self.watch.in_parts and path not in self._databases_among_logs

    def step(self, path: str, event: FileEvent) -> Action:
        """Tell the debouncer about a file."""
        watch = self.watch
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
