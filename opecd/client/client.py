"""`opecd.Client`. It writes to the queue itself and then tells the daemon, if there is one."""

import math
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Self, SupportsIndex, Unpack

from opecd.client import changes, listing
from opecd.client.arguments import (
    AnyPath,
    Data,
    Duration,
    Options,
    checked_path,
    content_item,
    meta_from,
    name_text,
    seconds,
    terms_from,
    upload_id,
)
from opecd.client.configuration import usable_config
from opecd.client.connections import Connections
from opecd.client.model import Upload
from opecd.client.status import read_status
from opecd.client.waiting import Progress, wait_for
from opecd.device.volatile import is_forgotten_at_boot
from opecd.errors import InputError
from opecd.history.waiting import NOT_RUNNING
from opecd.model.status import Status
from opecd.service import control
from opecd.store.database import StoreUnwritable
from opecd.store.events import Moment
from opecd.store.states import UNFINISHED, State
from opecd.store.store import Store
from opecd.store.uploads import Terms
from opecd.store.wait_log import WaitLog
from opecd.uploads.intake import Intake, find_items


def _log_warning(message: str) -> None:
    import logging  # not at the top: adding one file should start fast

    logging.getLogger(__name__).warning(message)


class Client:
    """Queues and follows uploads, whether or not the daemon runs. Threads may share one.

    Methods that take an id also accept the `Upload` itself.
    """

    def __init__(
        self, config_path: AnyPath | None = None, *, warn: Callable[[str], object] = _log_warning
    ) -> None:
        """With no path, the configuration is found as the commands find it.

        If the file has a mistake, this calls `warn` and uses the version the daemon last loaded.
        """
        self.config = usable_config(None if config_path is None else Path(config_path), warn)
        self._warn = warn
        self._connections = Connections(self.config.state_dir)
        self._store = self._connections.store

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """Close the connections to the queue. A later call opens them again."""
        self._connections.close()

    def add(
        self,
        path: AnyPath | Data,
        deadline: Duration | None = None,
        *,
        name: AnyPath | None = None,
        move: bool = False,
        meta: Mapping[str, str] | None = None,
        **options: Unpack[Options],
    ) -> Upload:
        """Queue a copy of one file, of bytes, or of what is left to read in an open file.

        Once it returns, the upload survives a power cut. The options are `to`, `priority`,
        `wifi_only` and `cellular_max_size`, as for `opecd add`. With several destinations, it
        returns the upload to the first, whose `siblings` are the others.
        """
        terms, name = terms_from(self.config, deadline, **options), name_text(name)
        meta = meta_from(meta)
        if not isinstance(path, str | os.PathLike):
            items = [content_item(path, name)]
        elif os.path.isdir(checked_path(path)):
            raise InputError(f"{os.fspath(path)} is a folder: add_all takes those")
        else:
            items = find_items([Path(path)], name)
        with self._store() as store:
            began = store.log.now()
            try:
                (ids,) = self._intake(store, terms, move, meta).add(items)
                (row,) = listing.rows_named(store, ids[:1])
            finally:
                running = _tell_daemon(store, began)
            # Do not ask the daemon for a reason: it has none until its next decision.
            return listing.described(store, row, listing.JUST_ADDED if running else NOT_RUNNING)

    def add_all(
        self,
        paths: Iterable[AnyPath],
        deadline: Duration | None = None,
        *,
        name: AnyPath | None = None,
        move: bool = False,
        meta: Mapping[str, str] | None = None,
        on_queued: Callable[[list[int]], None] | None = None,
        **options: Unpack[Options],
    ) -> list[int]:
        """Queue files and folders in batches. `on_queued` gets each batch's ids once on disk."""
        terms, name = terms_from(self.config, deadline, **options), name_text(name)
        meta = meta_from(meta)
        listed = [paths] if isinstance(paths, str | os.PathLike) else paths
        checked = list(dict.fromkeys(map(checked_path, listed)))
        ids: list[int] = []
        if not checked:
            return ids
        items = find_items(checked, name)
        with self._store() as store:
            began = store.log.now()
            for batch in self._intake(store, terms, move, meta).add(items):
                ids += batch
                if on_queued:
                    on_queued(batch)
                _tell_daemon(store, began)
        return ids

    def get(self, id: SupportsIndex) -> Upload:
        (upload,) = self.uploads([id])
        return upload

    def uploads(
        self, ids: Iterable[SupportsIndex] | None = None, *, finished: bool = False
    ) -> Iterator[Upload]:
        """Yield the given uploads, or all unfinished ones. `finished` adds all the others."""
        with self._store() as store:
            if ids is None:
                rows = store.queue.each(*(State if finished else UNFINISHED))
            else:
                rows, finished = iter(listing.rows_named(store, map(upload_id, ids))), True
            while page := list(islice(rows, listing.PAGE_ROWS)):
                for upload in listing.explained(store, page):
                    if finished or not State(upload.state).finished:
                        yield upload

    def wait(self, id: SupportsIndex, timeout: Duration | None = None) -> Upload:
        """Return the upload once it has arrived. Raises UploadFailed or WaitTimeout."""
        return self.wait_all([id], timeout)[0]

    def wait_all(
        self,
        ids: Iterable[SupportsIndex],
        timeout: Duration | None = None,
        *,
        on_progress: Callable[[Progress], None] | None = None,
    ) -> list[Upload]:
        """Like `wait`, for several uploads. UploadFailed is raised only once all have ended."""
        timeout_s = math.inf if timeout is None else seconds("timeout", timeout)
        return wait_for(self._store, [*map(upload_id, ids)], timeout_s, on_progress)

    def cancel(self, id: SupportsIndex, *, discard: bool = False) -> Upload:
        """Cancel an upload. Its copy stays in the spool for `retry`, unless `discard` is set."""
        self.cancel_all([id], discard=discard)
        return self.get(id)

    def cancel_all(
        self, ids: Iterable[SupportsIndex] | None = None, *, discard: bool = False
    ) -> changes.Cancelled:
        with self._store() as store:
            return changes.cancel(store, _ids(ids), discard)

    def retry(
        self, id: SupportsIndex, deadline: Duration | None = None, *, cellular: bool = False
    ) -> Upload:
        """Try an upload again now. A new deadline counts from now.

        With `cellular` it is due at once, and may use a metered link whatever it was queued with.
        """
        self.retry_all([id], deadline, cellular=cellular)
        return self.get(id)

    def retry_all(
        self,
        ids: Iterable[SupportsIndex] | None = None,
        deadline: Duration | None = None,
        *,
        cellular: bool = False,
    ) -> changes.Retried:
        if cellular and ids is None:
            raise InputError("name the uploads that may use cellular")
        deadline_s = None if deadline is None else seconds("deadline", deadline)
        with self._store() as store:
            return changes.retry(store, self.config, _ids(ids), deadline_s, cellular)

    def pause(self, duration: Duration | None = None) -> None:
        """Send nothing for this long, or until `resume`. It holds across restarts."""
        self._set_paused(True, math.inf if duration is None else seconds("duration", duration))

    def resume(self) -> None:
        self._set_paused(False)

    def status(self) -> Status:
        """What `opecd status --json` prints."""
        return read_status(self.config)

    def _intake(
        self, store: Store, terms: Sequence[Terms], move: bool, meta: Mapping[str, str]
    ) -> Intake:
        """A copy in memory is no safe place for a file, so its original then stays."""
        if self._queue_is_in_memory:
            outcome = "the originals stay where they are" if move else "keep the originals"
            self._warn(
                f"{self.config.state_dir} is in memory and a reboot empties the queue, "
                f"so {outcome} (state_dir)"
            )
        return Intake(store, self.config, terms, move and not self._queue_is_in_memory, meta)

    @cached_property
    def _queue_is_in_memory(self) -> bool:
        return is_forgotten_at_boot(self.config.state_dir)

    def _set_paused(self, paused: bool, for_s: float = math.inf) -> None:
        with self._store() as store:
            with store.transaction(durable=False):
                store.timeline.mark()  # saves the pause's start time, in case of a reboot
            store.settings.pause(paused, for_s)
        control.nudge(self.config.state_dir)


def _tell_daemon(store: Store, since: Moment) -> bool:
    """Wake the daemon, and return whether it is running.

    A killed daemon could not log that it stopped, so log that here. Otherwise its last reasons
    for waiting would seem to apply to the new files.
    """
    running, waits = control.nudge(store.folder), WaitLog(store)
    if not running and waits.believes_running(since):
        with suppress(StoreUnwritable), store.transaction(durable=False):
            waits.mark_stopped(since)
    return running


def _ids(ids: Iterable[SupportsIndex] | None) -> list[int] | None:
    return None if ids is None else [*map(upload_id, ids)]
