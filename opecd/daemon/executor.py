"""Who runs transfers, and the one inbox through which anything reaches the engine."""

import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from queue import Empty, SimpleQueue
from typing import TYPE_CHECKING, Protocol

from opecd.daemon.transfer import Transfer

if TYPE_CHECKING:
    from opecd.daemon.fibers import Fibers

# A transfer with news, or something to call on the engine's thread.
Message = Transfer | Callable[[], None]

# Transfers that take no longer than this cost more to hand over than to run, so their news is
# gathered: the engine then records and restarts them all with one commit.
BRIEF_S = 0.01
GATHER_S_MAX = 0.003


class Executor(Protocol):
    def start(self, transfer: Transfer) -> None: ...

    def post(self, message: Message) -> None:
        """Safe from any thread."""
        ...

    def wait(self, timeout_s: float) -> list[Message]:
        """All that has arrived, as soon as anything has."""
        ...


class ThreadExecutor:
    """A thread for each transfer in flight. Idle ones are kept, and cost no wake-ups.

    Light transfers need none where greenlet is installed.
    """

    def __init__(self) -> None:
        self._inbox: SimpleQueue[Message] = SimpleQueue()
        self._work: SimpleQueue[Transfer] = SimpleQueue()
        self._threads = self._running = 0
        self._gathering: list[Transfer] = []
        self._is_gathering = self._were_brief = False
        self._lock = threading.Lock()
        self._fibers: Fibers | None = None

    def start(self, transfer: Transfer) -> None:
        if transfer.is_light and (make_fibers := _fibers_class()):
            self._fibers = self._fibers or make_fibers()
            self._fibers.start(transfer)
            return
        with self._lock:
            self._running += 1
            if self._running > self._threads:
                self._threads += 1
                threading.Thread(target=self._serve, name="sender", daemon=True).start()
        self._work.put(transfer)

    def post(self, message: Message) -> None:
        self._inbox.put(message)
        if self._fibers:
            self._fibers.interrupt()

    def wait(self, timeout_s: float) -> list[Message]:
        if self._fibers and self._fibers.running:
            news = self._fibers.run(timeout_s if self._inbox.empty() else 0)
            return [*news, *self._collect([])]
        with self._lock:
            self._is_gathering = self._were_brief and self._running > 1 and self._inbox.empty()
            timeout_s = min(timeout_s, GATHER_S_MAX) if self._is_gathering else timeout_s
        messages: list[Message] = []
        with suppress(Empty):
            messages.append(self._inbox.get(timeout=max(timeout_s, 0)))
        with self._lock:
            messages += self._gathering
            self._gathering, self._is_gathering = [], False
        self._were_brief &= bool(self._collect(messages))
        return messages

    def _collect(self, messages: list[Message]) -> list[Message]:
        while not self._inbox.empty():
            messages.append(self._inbox.get())
        return messages

    def _serve(self) -> None:
        while True:
            transfer = self._work.get()
            began_s = time.monotonic()
            for news in transfer.steps():
                if news:
                    self.post(transfer)
                if transfer.latest.durable and not transfer.stopped:
                    transfer.go_on.get()
            with self._lock:
                self._running -= 1
                self._were_brief = time.monotonic() - began_s < BRIEF_S
                if self._is_gathering and self._running:
                    self._gathering.append(transfer)
                else:
                    self.post(transfer)


@cache
def _fibers_class() -> "type[Fibers] | None":
    try:
        from opecd.daemon.fibers import Fibers
    except ImportError:  # it has no wheel for every processor
        return None
    return Fibers
