"""Smaller TCP segments, for networks that silently drop large packets (MTU black holes).

There a connection opens and small requests work, but the first full segment is never
acknowledged. The limit is also announced to the server, so it holds in both directions.
"""

import math
import time

from opecd.model.jobs import Notes

# The first size fits IPv6's minimum MTU, and the second also fits a tunnel inside that. Smaller
# segments would carry more header bytes than the cap's estimates allow for.
SMALLER_BYTES = (1220, 1024)
# A link that dies at the wrong moment has the same symptom, so the limit expires.
REMEMBERED_S = 30 * 86400.0
_NOTE = "segments"


class SegmentSize:
    """The segment size of one connection. The limit is kept in the notes of its network."""

    def __init__(self, notes: Notes) -> None:
        self._notes = notes
        limit_bytes, noted_s = notes.get(_NOTE, (None, 0))
        self.limit_bytes: int | None = (
            limit_bytes if abs(time.time() - noted_s) < REMEMBERED_S else None
        )
        self.size_bytes = SMALLER_BYTES[0]  # as agreed with the peer, once connected
        self._proof_at_bytes = math.inf  # where the first write of a whole segment ends

    def note_write(self, offset: int, length: int) -> None:
        if length >= self.size_bytes:
            self._proof_at_bytes = min(self._proof_at_bytes, offset + self.size_bytes)

    def may_be_lost(self, written_bytes: int, acked_bytes: int) -> bool:
        """Whether much is outstanding, and no whole segment has arrived yet."""
        much = written_bytes - acked_bytes > SMALLER_BYTES[-1]
        return much and acked_bytes < self._proof_at_bytes

    def shrink(self) -> bool:
        """Have later connections use smaller segments. False if these are the smallest."""
        in_use = min(self.size_bytes, self.limit_bytes or math.inf)
        if smaller := next((size for size in SMALLER_BYTES if size < in_use), None):
            self._notes[_NOTE] = [smaller, round(time.time())]
        return smaller is not None

    def forget(self) -> None:
        """Drop the limit. Even the smallest segments were lost, so size was not the cause."""
        self._notes.pop(_NOTE, None)
