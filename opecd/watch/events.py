"""inotify: which folders it watches, and what its events say of their files."""

import errno
import os
from contextlib import suppress
from pathlib import Path

import inotify_simple
from inotify_simple import INotify, flags

from opecd.config.model import Watch
from opecd.errors import OpecdError, describe
from opecd.uploads.selection import wanted
from opecd.watch.debounce import Sign
from opecd.watch.rounds import Rounds
from opecd.watch.tracker import File

_CHANGES = (
    flags.CREATE | flags.MODIFY | flags.CLOSE_WRITE | flags.ATTRIB
    | flags.MOVED_FROM | flags.MOVED_TO | flags.DELETE | flags.DELETE_SELF | flags.MOVE_SELF
)  # fmt: skip
_ARRIVALS = flags.CREATE | flags.MOVED_TO | flags.ATTRIB
# A link is created with no close after it, so only a write shows a writer.
_SIGNS = {flags.MODIFY: Sign.WRITTEN, flags.CLOSE_WRITE: Sign.CLOSED}


class Events:
    def __init__(self, rounds: Rounds) -> None:
        self.over_limit: set[str] = set()  # watches with more folders than inotify will take
        self._rounds = rounds
        self._folders: dict[int, set[File]] = {}
        self._descriptors: dict[File, int] = {}
        # Watched ancestors of missing folders, with the name to wait for.
        self._awaited: dict[int, set[File]] = {}
        try:
            self.inotify = INotify()
        except OSError as error:
            raise OpecdError(f"cannot watch folders: {describe(error)}") from None

    def scan(self, watch: Watch, top: str = "") -> None:
        """Each folder is watched before it is listed, so that no file falls in between."""
        if not top:
            self.over_limit.discard(str(watch.path))
            if not os.path.exists(watch.path):
                self._await(watch.path)
        self._rounds.scanner.scan(watch, top, lambda folder: self._enter(watch, folder))

    def handle(self) -> set[str]:
        """Pass on all that has happened. Returns the watches that need a whole scan."""
        rounds, rescans = self._rounds, set[str]()
        events = self.inotify.read(timeout=0)
        arrivals = {event.cookie: event for event in events if event.mask & flags.MOVED_TO}
        renamed: set[int] = set()
        for event in events:
            if event.mask & flags.Q_OVERFLOW:
                rescans.update(rounds.watches)
            rescans.update(w for w, name in self._awaited.get(event.wd, ()) if name == event.name)
            arrival = arrivals.get(event.cookie) if event.mask & flags.MOVED_FROM else None
            target = next(iter(self._places(arrival)), None) if arrival else None
            for watch, path in self._places(event):
                if event.mask & flags.UNMOUNT or not path:
                    rounds.volumes.forget(watch.path)
                    rescans.add(str(watch.path))
                elif event.mask & flags.ISDIR or not event.name:
                    self._folder_event(event, watch, path, target)
                elif target:
                    rounds.changes.renamed(*target, watch, path)
                    renamed.add(event.cookie)
                elif event.mask & (flags.DELETE | flags.MOVED_FROM):
                    rounds.changes.removed(watch, path)
                elif event.cookie not in renamed:
                    rounds.changes.notice(watch, path, _SIGNS.get(event.mask, Sign.TOUCHED))
            if event.mask & flags.IGNORED:
                for place in self._folders.pop(event.wd, ()):
                    del self._descriptors[place]
                self._awaited.pop(event.wd, None)
        return rescans & rounds.watches.keys()

    def leave(self, root: str, top: str = "") -> None:
        """Stop watching a folder and its subfolders."""
        inside = top and f"{top}/"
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

    def _drop(self, place: File) -> None:
        if (descriptor := self._descriptors.pop(place, None)) is not None:
            self._folders[descriptor].remove(place)

    def _unwatch_if_unused(self, descriptor: int) -> None:
        if not (self._folders.get(descriptor) or self._awaited.get(descriptor)):
            self._folders.pop(descriptor, None)
            self._awaited.pop(descriptor, None)
            with suppress(OSError):
                self.inotify.rm_watch(descriptor)

    def _places(self, event: inotify_simple.Event) -> list[tuple[Watch, str]]:
        watches = self._rounds.watches
        return [
            (watches[root], "/".join(filter(None, (folder, event.name))))
            for root, folder in self._folders.get(event.wd, ())
            if root in watches
        ]

    def _folder_event(
        self, event: inotify_simple.Event, watch: Watch, path: str, target: tuple[Watch, str] | None
    ) -> None:
        if event.mask & flags.MOVED_FROM:
            self.leave(str(watch.path), path)
            self._rounds.changes.folder_moved(
                watch, path, target and (str(target[0].path), target[1])
            )
        elif event.name and event.mask & _ARRIVALS and wanted(watch, path, is_folder=True):
            self.scan(watch, path)

    def _enter(self, watch: Watch, folder: str) -> None:
        mask = _CHANGES | flags.ONLYDIR | flags.EXCL_UNLINK | (flags.DONT_FOLLOW if folder else 0)
        try:
            descriptor = self.inotify.add_watch(watch.path / folder, mask)
        except OSError as error:
            if error.errno != errno.ENOSPC:
                raise
            self.over_limit.add(str(watch.path))
            return
        place = (str(watch.path), folder)
        # The folder may have been known under another path, or a mount may have replaced it.
        before = self._descriptors.get(place, descriptor)
        for old in [place, *(p for p in self._folders.get(descriptor, ()) if p[0] == place[0])]:
            self._drop(old)
        self._descriptors[place] = descriptor
        self._folders.setdefault(descriptor, set()).add(place)
        self._unwatch_if_unused(before)

    def _await(self, missing: Path) -> None:
        step = next(path for path in (missing, *missing.parents) if os.path.isdir(path.parent))
        with suppress(OSError):
            descriptor = self.inotify.add_watch(step.parent, _ARRIVALS | flags.MASK_ADD)
            self._awaited.setdefault(descriptor, set()).add((str(missing), step.name))
            if step != missing and os.path.isdir(step):  # it came while we were setting the watch
                self._await(missing)
