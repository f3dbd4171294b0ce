"""What runs transfers, and the one inbox through which anything reaches the engine."""

import threading
from collections.abc import Callable
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import Protocol

from opecd.engine.affinity import on_one_core
from opecd.engine.transfer import Transfer

# A transfer with news, or something to call on the engine's thread.
Posted = Transfer | Callable[[], None]


class Executor(Protocol):
    def start(self, transfer: Transfer) -> None:
        """Run it and then its followers, and post the last of them when all have ended."""

    def post(self, message: Posted) -> None:
        """Safe from any thread."""

    def wait(self, timeout_s: float) -> list[Posted]:
        """All that has arrived, as soon as anything has."""


class ThreadExecutor:
    """A thread for each connection in use. Idle ones are kept, and cost no wake-ups."""

    def __init__(self) -> None:
        self._inbox: SimpleQueue[Posted] = SimpleQueue()
        self._work: SimpleQueue[Transfer] = SimpleQueue()
        self._threads = self._running = 0
        self._lock = threading.Lock()

    def start(self, transfer: Transfer) -> None:
        with self._lock:
            self._running += 1
            if self._running > self._threads:
                self._threads += 1
                threading.Thread(target=self._serve, name="sender", daemon=True).start()
        self._work.put(transfer)

    def post(self, message: Posted) -> None:
        self._inbox.put(message)

    def wait(self, timeout_s: float) -> list[Posted]:
        messages: list[Posted] = []
        with suppress(Empty):
            messages.append(self._inbox.get(timeout=max(timeout_s, 0)))
        while not self._inbox.empty():
            messages.append(self._inbox.get())
        return messages

    def _serve(self) -> None:
        while True:
            first = self._work.get()
            # A new connection may start ssh or rclone, which must not be left on one core.
            with on_one_core(bool(first.follower) and first.channel.is_open):
                for transfer in first.batch():
                    self._run(transfer)
            with self._lock:
                self._running -= 1
            self.post(transfer)

    def _run(self, transfer: Transfer) -> None:
        for news in transfer.steps():
            if news:
                self.post(transfer)
            if transfer.latest.durable and not transfer.stopped:
                transfer.go_on.get()
