"""Running the engine's transfers on virtual time, one step at a time and with no threads."""

import heapq
import itertools
import math
from collections import deque
from collections.abc import Callable, Iterator

from opecd.engine.executor import Posted
from opecd.engine.transfer import Transfer
from sim_backend.world.clock import VirtualClock

# Large enough to register on a clock that reads two thousand million seconds.
INSTANT_S = 1e-5


class VirtualExecutor:
    """`wait` advances the clock, and runs the actions that were scheduled with `at`."""

    def __init__(self, clock: VirtualClock, reports_progress: bool) -> None:
        """Without `reports_progress`, the engine hears only of checkpoints that it must save."""
        self.horizon_s = 0.0  # a transfer's step must not take the clock past this
        self._reports_progress = reports_progress
        self._clock = clock
        self._inbox: list[Posted] = []
        self._running: deque[tuple[Transfer, Iterator[bool]]] = deque()
        self._agenda: list[tuple[float, int, Callable[[], None]]] = []
        self._order = itertools.count()

    def at(self, elapsed_s: float, action: Callable[[], None]) -> None:
        heapq.heappush(self._agenda, (elapsed_s, next(self._order), action))

    @property
    def transfers(self) -> int:
        return len(self._running)

    def start(self, transfer: Transfer) -> None:
        self._running.append((transfer, transfer.steps()))

    def post(self, message: Posted) -> None:
        self._inbox.append(message)

    def wait(self, timeout_s: float) -> list[Posted]:
        clock = self._clock
        end_s = clock.elapsed_s + max(timeout_s, INSTANT_S)
        while not self._inbox and clock.elapsed_s < end_s:
            next_s = self._agenda[0][0] if self._agenda else math.inf
            if next_s <= clock.elapsed_s:
                heapq.heappop(self._agenda)[2]()
                continue
            self.horizon_s = min(end_s, next_s)
            if not self._step_one():
                clock.advance(max(self.horizon_s - clock.elapsed_s, INSTANT_S))
        messages, self._inbox = self._inbox, []
        return messages

    def _step_one(self) -> bool:
        for _ in range(len(self._running)):
            transfer, steps = self._running[0]
            self._running.rotate(-1)
            if transfer.awaits_engine and not transfer.stopped:
                continue
            news = next(steps, None)
            if news is None:
                self._running.pop()
                if transfer.follower:
                    self.start(transfer.follower)
                    return True
            if news is None or (news and (self._reports_progress or transfer.awaits_engine)):
                self._inbox.append(transfer)
            return True
        return False
