"""`last`: a marker says that its folder is complete, so it must be the last file to arrive."""

import posixpath
from collections.abc import Callable
from typing import NamedTuple

from opecd.config.model import Config, Tree
from opecd.store.sources import SourceKind
from opecd.store.states import State
from opecd.store.store import Store
from opecd.store.uploads import UploadRow
from opecd.uploads.lifecycle import Lifecycle
from opecd.uploads.selection import marker_rank, owner, watch_of


class Marker(NamedTuple):
    """A marker on its way to one destination."""

    folder: str  # its tree
    path: str
    subfolder: str
    rank: int  # markers in one folder go in the order of `last`
    destination: str

    def follows(self, tree: Tree, path: str) -> bool:
        """Whether it must wait for this file, or for this folder that cannot be read."""
        if path in ("", self.subfolder):
            return True
        if self.subfolder and not path.startswith(f"{self.subfolder}/"):
            return False
        if (watch := owner(tree, path)) is None:
            return True  # a folder, or a file that is queued although no watch takes it now
        rank = marker_rank(watch, path) if posixpath.dirname(path) == self.subfolder else None
        return self.destination in watch.destinations and (rank is None or rank < self.rank)


class Markers:
    def __init__(
        self, store: Store, lifecycle: Lifecycle, unsettled_before: Callable[[Marker], str | None]
    ) -> None:
        """`unsettled_before` asks the watcher about files that are not queued yet."""
        self._store = store
        self._lifecycle = lifecycle
        self._unsettled_before = unsettled_before

    def awaited_by(self, upload: UploadRow, config: Config) -> str | None:
        """The place of a file that must arrive before this one. None if it may go.

        Only inside a transaction is None sure, since the watcher cannot queue a file meanwhile.
        """
        source = upload.source
        watch = None if source.kind is SourceKind.BUNDLE else watch_of(config, source)
        if watch is None or (rank := marker_rank(watch, source.path)) is None:
            return None
        subfolder, destination = posixpath.dirname(source.path), upload.terms.destination
        marker = Marker(source.folder, source.path, subfolder, rank, destination)
        tree = config.trees[source.folder]
        queued = self._store.sources.unarrived_under(source.folder, subfolder, destination)
        path = next((path for path in queued if marker.follows(tree, path)), None)
        if path is None and (path := self._unsettled_before(marker)) is None:
            return None
        return str(tree.path / path)

    def holds_back(self, upload: UploadRow, config: Config) -> bool:
        """Inside a transaction, just before it would be sent: its folder may have grown since."""
        if is_early := not upload.state.finished and self.awaited_by(upload, config) is not None:
            self._lifecycle.hold(upload.id)
        return is_early

    def let_go(self, config: Config) -> None:
        """Queue the markers whose folders have arrived."""
        held = self._store.queue.first(State.HELD, limit=-1)
        if free := [upload for upload in held if self.awaited_by(upload, config) is None]:
            with self._store.transaction(durable=False):
                for upload in free:
                    self._lifecycle.let_go(upload.id)
