"""Who runs transfers, and the one inbox through which anything reaches the engine."""

import threading
from collections.abc import Callable
from queue import Empty, SimpleQueue
from typing import Protocol

from opecd.daemon.transfer import Transfer

# A transfer with news, or something to call on the engine's thread.
Message = Transfer | Callable[[], None]


class Crew(Protocol):
    def start(self, transfer: Transfer) -> None: ...

    def post(self, message: Message) -> None:
        """Safe from any thread."""
        ...

    def wait(self, timeout_s: float) -> list[Message]:
        """All that has arrived, as soon as anything has."""
        ...


class ThreadCrew:
    """A thread for each transfer in flight. Idle ones are kept, and cost no wake-ups."""

    def __init__(self) -> None:
        self._inbox: SimpleQueue[Message] = SimpleQueue()
        self._work: SimpleQueue[Transfer] = SimpleQueue()
        self._idle = threading.Semaphore(0)

    def start(self, transfer: Transfer) -> None:
        if not self._idle.acquire(blocking=False):
            threading.Thread(target=self._serve, name="sender", daemon=True).start()
        self._work.put(transfer)

    def post(self, message: Message) -> None:
        self._inbox.put(message)

    def wait(self, timeout_s: float) -> list[Message]:
        try:
            messages = [self._inbox.get(timeout=max(timeout_s, 0))]
        except Empty:
            return []
        while not self._inbox.empty():
            messages.append(self._inbox.get())
        return messages

    def _serve(self) -> None:
        while True:
            transfer = self._work.get()
            for news in transfer.steps():
                if news:
                    self._inbox.put(transfer)
                if transfer.latest.durable and not transfer.stopped:
                    transfer.go_on.get()
            self._idle.release()
            self._inbox.put(transfer)
