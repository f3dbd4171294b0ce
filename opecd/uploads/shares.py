"""Reading a file on a share whose server may go away, without hanging the engine or a connection."""

import math
import os
import subprocess
import threading
import time
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

from opecd.model.failures import SourceUnreadable, TransferError
from opecd.mounts import RiskyPlaces
from opecd.uploads.reading import WatchedReader

T = TypeVar("T")

# A call may be slow for good reasons. After this long we ask whether the share answers at all.
PATIENCE_S = 4.0
# Asking costs a process, so a share that has answered is not asked again for this long.
ANSWER_HOLDS_S = 1.0


class Share:
    """A watched folder in which calls can hang."""

    def __init__(self, folder: str) -> None:
        self._folder = folder
        self._unanswered: Future[Any] | None = None
        self._answered_s = -math.inf

    @property
    def is_silent(self) -> bool:
        return self._unanswered is not None and not self._unanswered.done()

    def silence(self) -> SourceUnreadable:
        return SourceUnreadable(f"{self._folder} does not answer")

    def await_answer(self) -> None:
        """Call it before touching the share, so that it is not this process that gets stuck."""
        if time.monotonic() > self._answered_s + ANSWER_HOLDS_S:
            await_answer(Path(self._folder))
            self._answered_s = time.monotonic()

    def answers(self, call: Future[Any]) -> bool:
        """Wait for the call to end, for as long as the share shows any sign of life."""
        while not wait([call], PATIENCE_S).done:
            probe = _started(lambda: await_answer(Path(self._folder)))
            if not wait([call, probe], PATIENCE_S, FIRST_COMPLETED).done:
                self._unanswered = probe
                return False
        return True


def await_answer(folder: Path) -> None:
    """Ask from another process, since FUSE lets none exit while one of its calls is unanswered."""
    try:
        # Closing a file on the share can hang too. Left to `exec`, that holds up only the child.
        subprocess.run(
            ["stat", "-f", folder], stdin=subprocess.DEVNULL, capture_output=True, close_fds=False
        )
    except OSError:
        with suppress(OSError):
            os.statvfs(folder)


def is_answering(folder: Path) -> bool:
    """For those who are about to look into a watched folder, and cannot be left behind."""
    if not RiskyPlaces().hold(folder):
        return True
    return bool(wait([_started(lambda: await_answer(folder))], 2 * PATIENCE_S).done)


class ShareReader:
    """Each call gets a thread that can be left behind.

    The file is opened only in `prepare`, which the engine's thread does not call.
    """

    def __init__(self, share: Share, open_file: Callable[[], WatchedReader]) -> None:
        if share.is_silent:
            raise share.silence()
        self._share = share
        self._open_file = open_file
        self._file: WatchedReader | None = None
        self._is_left_behind = False

    def prepare(self, read_through: bool) -> None:
        def open_and_prepare() -> None:
            self._share.await_answer()
            self._file = self._open_file()
            self._file.prepare(read_through)

        self._call(open_and_prepare)

    def read(self, offset: int, length: int) -> bytes:
        return self._call(lambda: self._opened.read(offset, length))

    def lend(self) -> int | None:
        return self._call(self._opened.lend)

    def check_lent(self) -> None:
        self._call(self._opened.check_lent)

    def close(self, needed_again: bool) -> None:
        if not self._is_left_behind and (file := self._file):
            self._file = None
            with suppress(TransferError):
                self._call(lambda: file.close(needed_again))

    @property
    def _opened(self) -> WatchedReader:
        assert self._file
        return self._file

    def _call(self, action: Callable[[], T]) -> T:
        if self._is_left_behind:
            raise self._share.silence()
        call = _started(action)
        if not self._share.answers(call):
            self._is_left_behind = True
            call.add_done_callback(lambda _: self._close_late())
            raise self._share.silence()
        return call.result()

    def _close_late(self) -> None:
        if self._file:
            self._file.close(needed_again=False)


def _started(action: Callable[[], T]) -> "Future[T]":
    """Unlike an executor's, this thread does not keep the daemon from exiting."""
    future: Future[T] = Future()

    def run() -> None:
        try:
            future.set_result(action())
        except Exception as error:
            future.set_exception(error)

    threading.Thread(target=run, name="share", daemon=True).start()
    return future
