"""The queue in totals: its lanes, their groups of files, and ways to pick among them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from opecd.model.reasons import Reason

PRIORITY_MAX = 1000
# For the one heartbeat that says why the device is going quiet.
LAST_WORD_PRIORITY = PRIORITY_MAX + 1


class Lane(NamedTuple):
    """Uploads whose terms differ only in the deadline."""

    id: int
    destination: str
    wifi_only: bool = False
    priority: int = 0
    newest_first: bool = False
    cellular_max_bytes: float = math.inf
    backfill: bool = False

    @property
    def is_last_word(self) -> bool:
        return self.priority == LAST_WORD_PRIORITY


class Group(NamedTuple):
    """Files of one lane that are due at about the same time, and of about the same size."""

    due_s: float
    window_s: float  # from being queued to the deadline
    files: int
    size_bytes: float  # unsent, of them all

    @property
    def file_bytes(self) -> float:
        return self.size_bytes / self.files


class LaneLoad(NamedTuple):
    lane: Lane
    groups: Sequence[Group] = ()  # queued or being sent
    smallest: Sequence[Group] = ()  # single files, which their group's mean size might hide
    set_aside: Reason | None = None  # why some of its files cannot be sent now
    upkeep: Sequence[
        Group
    ] = ()  # leftovers to remove, files to read back, and blocked ones to retry


class Cargo(NamedTuple):
    """Which files a metered slot carries, so that one urgent file does not bring all the others."""

    due_by_s: float = math.inf
    no_deadline: bool = True

    def takes(self, due_s: float) -> bool:
        return self.no_deadline if math.isinf(due_s) else due_s <= self.due_by_s


class Search(NamedTuple):
    """What to ask the queue for, in one lane."""

    lane: Lane
    cargo: Cargo
    largest_bytes: float
    largest_undated_bytes: float
    files: int


def one_file(unsent_bytes: float, bucket_s: float, bucket_window_s: float) -> Group:
    return Group(bucket_s, bucket_window_s, 1, unsent_bytes)
