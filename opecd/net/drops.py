"""Bytes that TCP counts as sent, although a full queue on this device dropped them.

They cost nothing, and behind a short queue they can be most of TCP's count. Both figures here are
lower bounds, so what is charged is never less than what left.
"""

import psutil

from opecd.model.links import Link


class Drops:
    """The dropped payload of one connection. Make it before the connection sends anything."""

    def __init__(self, link: Link) -> None:
        self._link = link
        self._counter_at_start = self._read_counter() if link.metered else None

    def payload_bytes(self, sent: int, resent: int, distinct: int, acked: int) -> int:
        """`sent` is TCP's total, with `resent` in it. `distinct` is how far the stream has got."""
        # The queue may refuse a packet outright. TCP then offers the same bytes again as new ones.
        refused = max(sent - resent - distinct, 0)
        # Or it may accept a packet and drop it later, which TCP cannot tell from a loss on the way.
        return refused + (self._resent_beyond_the_counter(resent, distinct, acked) if resent else 0)

    def _resent_beyond_the_counter(self, resent: int, distinct: int, acked: int) -> int:
        """No more can have left than the interface has sent for all programs together."""
        if self._counter_at_start is None or (counter := self._read_counter()) is None:
            return 0
        left = counter - self._counter_at_start
        if left < acked:  # the driver's counter lags, or has been reset
            return 0
        may_be_queued = max(distinct - acked, 0)
        return min(max(distinct + resent - left - may_be_queued, 0), resent)

    def _read_counter(self) -> int | None:
        counters = psutil.net_io_counters(pernic=True, nowrap=False).get(self._link.name)
        return counters.bytes_sent if counters else None
