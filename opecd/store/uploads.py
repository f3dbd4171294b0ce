"""An upload: one source on its way to one destination."""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

from opecd.model.reasons import Reason
from opecd.store.sources import SOURCE_COLUMNS, Source
from opecd.store.states import State


class Terms(NamedTuple):
    """What the user asked for."""

    destination: str
    deadline_s: float
    priority: int = 0
    wifi_only: bool = False
    newest_first: bool = False
    cellular_max_bytes: float = math.inf  # a larger file waits for WiFi
    backfill: bool = False  # it was there before its watch, and waits for WiFi


class NewFile(NamedTuple):
    source: Source
    name: str
    terms: Sequence[Terms]  # one for each destination
    is_marker: bool = False  # it begins by waiting for the rest of its folder


@dataclass(slots=True)
class UploadRow:
    id: int
    token: str
    name: str
    state: State
    terms: Terms
    source: Source
    resume: dict[str, Any]
    reason: Reason | None  # why it was last deferred or missing, if not for a failed try
    due_s: float
    bucket_s: float
    size_bytes: int
    sent_bytes: int
    failures: int
    refusals: int
    note: str | None  # the last failure or, once done, where the file is
    added_wall_s: float
    changed_s: float
    lane: int
    bucket_window_s: float
    extends: int | None = None  # an earlier upload whose whole content is a prefix of this one
    compared_bytes: int | None = None  # while it is done and waits to be read back: how far that is
    mismatches: int = 0  # how often it was read back and found wrong
    is_requested: bool = False  # the owner asked for it, so its watch's terms no longer apply

    @property
    def unsent_bytes(self) -> int:
        return self.size_bytes - self.sent_bytes

    @property
    def since_s(self) -> float:
        """When its deadline began to run."""
        if self.due_s < math.inf:
            return self.due_s - self.terms.deadline_s
        return self.source.since_s or 0.0

    @property
    def needs_wifi(self) -> bool:
        """Whether its own terms keep it off every metered link."""
        terms = self.terms
        return terms.wifi_only or terms.backfill or self.size_bytes > terms.cellular_max_bytes

    @property
    def begun(self) -> bool:
        """Whether its destination may hold any of it."""
        return self.state is State.SENDING or self.sent_bytes > 0

    @classmethod
    def from_row(cls, row: Sequence[Any]) -> Self:
        """Build it from a row of COLUMNS."""
        upload_id, token, name, state, resume, reason = row[:6]
        destination, deadline_s, priority, wifi_only, newest, largest_bytes, backfill = row[6:13]
        terms = Terms(
            destination,
            deadline_s,
            priority,
            bool(wifi_only),
            bool(newest),
            largest_bytes,
            bool(backfill),
        )
        return cls(
            upload_id,
            token,
            name,
            State(state),
            terms,
            Source.from_row(row[28:]),
            json.loads(resume) if resume else {},
            reason and Reason[reason],
            *row[13:28],
        )


COLUMNS = f"""uploads.id, token, name, state, resume, reason,
    destination, window_s, priority, wifi_only, newest_first, cellular_max_bytes, backfill,
    due_s, bucket_s, size_bytes, sent_bytes, failures, refusals, note, added_wall_s,
    changed_s, lane, bucket_window_s, extends, compared_bytes, mismatches, is_requested,
    {SOURCE_COLUMNS}"""
