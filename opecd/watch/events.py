"""inotify: which folders it watches, and what its events mean for each watch.

All watches share it, so that a move between two of them is seen as one. Nothing here touches a
file while it holds the lock, so a watch that hangs cannot keep events from the others.
"""

import errno
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import inotify_simple
from inotify_simple import INotify, flags

from opecd.errors import OpecdError, describe
from opecd.watch.debounce import Sign

Place = tuple[str, str]  # a watch's folder, and a path in it

_CHANGES = (
    flags.CREATE | flags.MODIFY | flags.CLOSE_WRITE | flags.ATTRIB
    | flags.MOVED_FROM | flags.MOVED_TO | flags.DELETE | flags.DELETE_SELF | flags.MOVE_SELF
)  # fmt: skip
_ARRIVALS = flags.CREATE | flags.MOVED_TO | flags.ATTRIB
# A link is created with no close after it, so only a write shows a writer.
_SIGNS = {flags.MODIFY: Sign.WRITTEN, flags.CLOSE_WRITE: Sign.CLOSED}


class FileChanged(NamedTuple):
    path: str
    sign: Sign


class FileMoved(NamedTuple):
    path: str
    to: Place | None  # None if it was erased, or no watch covers its new place


class FolderArrived(NamedTuple):
    path: str


class FolderMoved(NamedTuple):
    path: str
    to: Place | None


class Rescan(NamedTuple):
    """Events were lost, or the watched folder itself has come or gone."""

    remounted: bool = False


News = FileChanged | FileMoved | FolderArrived | FolderMoved | Rescan


class Events:
    def __init__(self, deliver: Callable[[str, News], None]) -> None:
        """`deliver` gets a watch's folder and its news, in order. It must not block."""
        self._deliver = deliver
        self._lock = threading.RLock()
        self._folders: dict[int, set[Place]] = {}
        self._descriptors: dict[Place, int] = {}
        # Watched ancestors of missing folders, with the name to wait for.
        self._awaited: dict[int, set[Place]] = {}
        try:
            self.inotify = INotify()
        except OSError as error:
            raise OpecdError(f"cannot watch folders: {describe(error)}") from None

    def pass_on(self) -> None:
        """Deliver all that has happened. Any thread may call it."""
        with self._lock:
            events = self.inotify.read(timeout=0)
            arrivals = {event.cookie: event for event in events if event.mask & flags.MOVED_TO}
            followed: set[tuple[int, str]] = set()  # renames within one watch, by their cookies
            for event in events:
                for root, news in self._news_of(event, arrivals, followed):
                    self._deliver(root, news)
                if event.mask & flags.IGNORED:
                    for place in self._folders.pop(event.wd, ()):
                        del self._descriptors[place]
                    self._awaited.pop(event.wd, None)

    def enter(self, root: Path, folder: str) -> bool:
        """Watch one folder. False if inotify will take no more. Raises OSError."""
        mask = _CHANGES | flags.ONLYDIR | flags.EXCL_UNLINK | (flags.DONT_FOLLOW if folder else 0)
        try:
            descriptor = self.inotify.add_watch(root / folder, mask)
        except OSError as error:
            if error.errno != errno.ENOSPC:
                raise
            return False
        place = (str(root), folder)
        with self._lock:
            # The folder may have been known under another path, or a mount may have replaced it.
            before = self._descriptors.get(place, descriptor)
            for old in [place, *(p for p in self._folders.get(descriptor, ()) if p[0] == place[0])]:
                self._drop(old)
            self._descriptors[place] = descriptor
            self._folders.setdefault(descriptor, set()).add(place)
            self._unwatch_if_unused(before)
        return True

    def await_folder(self, missing: Path) -> None:
        step = next(path for path in (missing, *missing.parents) if os.path.isdir(path.parent))
        with suppress(OSError):
            descriptor = self.inotify.add_watch(step.parent, _ARRIVALS | flags.MASK_ADD)
            with self._lock:
                self._awaited.setdefault(descriptor, set()).add((str(missing), step.name))
            if step != missing and os.path.isdir(step):  # it came while we were setting the watch
                self.await_folder(missing)

    def leave(self, root: str, top: str = "") -> None:
        """Stop watching a folder and its subfolders."""
        inside = top and f"{top}/"
        with self._lock:
            places = [
                (place, descriptor)
                for place, descriptor in self._descriptors.items()
                if (place[1].startswith(inside) or place[1] == top) and place[0] == root
            ]
            for place, descriptor in places:
                self._drop(place)
                self._unwatch_if_unused(descriptor)
            for descriptor, awaited in [] if top else [*self._awaited.items()]:
                awaited -= {place for place in awaited if place[0] == root}
                self._unwatch_if_unused(descriptor)

    def _news_of(
        self,
        event: inotify_simple.Event,
        arrivals: dict[int, inotify_simple.Event],
        followed: set[tuple[int, str]],
    ) -> Iterator[tuple[str, News]]:
        if event.mask & flags.Q_OVERFLOW:
            awaited = (place for places in self._awaited.values() for place in places)
            for root in {root for root, _ in (*self._descriptors, *awaited)}:
                yield root, Rescan()
        for root, name in self._awaited.get(event.wd, ()):
            if name == event.name:
                yield root, Rescan()
        arrival = arrivals.get(event.cookie) if event.mask & flags.MOVED_FROM else None
        targets = self._places(arrival) if arrival else []
        for root, path in self._places(event):
            target = min(targets, key=lambda place: place[0] != root, default=None)
            if event.mask & flags.UNMOUNT or not path:
                yield root, Rescan(remounted=True)
            elif event.mask & flags.ISDIR or not event.name:
                if event.mask & flags.MOVED_FROM:
                    self.leave(root, path)
                    yield root, FolderMoved(path, target)
                elif event.name and event.mask & _ARRIVALS:
                    yield root, FolderArrived(path)
            elif event.mask & (flags.DELETE | flags.MOVED_FROM):
                if target and target[0] == root:
                    followed.add((event.cookie, root))
                yield root, FileMoved(path, target)
            elif (event.cookie, root) not in followed:
                yield root, FileChanged(path, _SIGNS.get(event.mask, Sign.TOUCHED))

    def _drop(self, place: Place) -> None:
        if (descriptor := self._descriptors.pop(place, None)) is not None:
            self._folders[descriptor].remove(place)

    def _unwatch_if_unused(self, descriptor: int) -> None:
        if not (self._folders.get(descriptor) or self._awaited.get(descriptor)):
            self._folders.pop(descriptor, None)
            self._awaited.pop(descriptor, None)
            with suppress(OSError):
                self.inotify.rm_watch(descriptor)

    def _places(self, event: inotify_simple.Event) -> list[Place]:
        return [
            (root, "/".join(filter(None, (folder, event.name))))
            for root, folder in self._folders.get(event.wd, ())
        ]
