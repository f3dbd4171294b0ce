"""Counting what crosses a link, pacing it, and stopping short of a limit."""

import math
import threading
import time
from collections.abc import Callable

# Bytes are booked in the ledger before they are sent. Small steps cost more disk flushes, and large
# ones waste more of the cap if the daemon is killed.
BOOKING_BYTES_MIN = 64_000
BOOKING_BYTES_MAX = 4_000_000
# A paced link may catch up on a pause this long, such as the wait for a reply.
CATCH_UP_S = 0.1


class Meter:
    """Shared by all the sockets on a link.

    Before a socket writes, it claims the most that its outstanding data could still cost. Spending
    plus claims never exceeds `limit_bytes`, nor the total last passed to `book`. So the ledger
    covers every byte even after a kill. Any thread may change `limit_bytes`; the new value applies
    from each socket's next claim.
    """

    def __init__(
        self, limit_bytes: float = math.inf, book: Callable[[float], None] = lambda total: None
    ) -> None:
        self.limit_bytes = limit_bytes
        self.wire_bytes = 0.0
        self.acked_bytes = 0.0
        self.busy_s = 0.0  # waiting for the link and not for a server, summed over the sockets
        self._book = book
        self._booked_bytes = 0.0
        self._claims: dict[object, float] = {}
        self._paced_until_s = -math.inf
        self._lock = threading.Lock()

    @property
    def limited(self) -> bool:
        return self.limit_bytes != math.inf

    def record(self, wire_bytes: float, acked_bytes: float = 0, busy_s: float = 0) -> None:
        with self._lock:
            self.wire_bytes += wire_bytes
            self.acked_bytes += acked_bytes
            self.busy_s += busy_s

    def claim(self, holder: object, least_bytes: float, wanted_bytes: float) -> float | None:
        """Replace the holder's claim, and return its size. None if `least_bytes` do not fit."""
        limit_bytes = self.limit_bytes
        if limit_bytes == math.inf:
            return wanted_bytes
        with self._lock:
            taken = self.wire_bytes + sum(self._claims.values()) - self._claims.get(holder, 0)
            granted = min(wanted_bytes, limit_bytes - taken)
            if granted < least_bytes:
                return None
            if taken + granted > self._booked_bytes:
                step = min(max(self.wire_bytes, BOOKING_BYTES_MIN), BOOKING_BYTES_MAX)
                step = min(step, limit_bytes / 20)
                total = min(taken + granted + step, limit_bytes)
                self._book(total)
                self._booked_bytes = total
            self._claims[holder] = granted
            return granted

    def release(self, holder: object) -> None:
        with self._lock:
            self._claims.pop(holder, None)

    def take_turn(self, duration_s: float) -> float:
        """Reserve this much of a paced link's time, and return the wait until it begins."""
        with self._lock:
            now_s = time.monotonic()
            start_s = max(self._paced_until_s, now_s - CATCH_UP_S)
            self._paced_until_s = start_s + duration_s
        return start_s - now_s
