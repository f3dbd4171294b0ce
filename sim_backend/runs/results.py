"""The results of a simulated run."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

# Called now and then with the number of slots done since the last call.
OnProgress = Callable[[int], None]
PROGRESS_SLOTS = 10_000


@dataclass(frozen=True)
class StreamResult:
    name: str
    files: int
    delivered_files: int
    on_time_files: int
    lost_files: int  # erased by their recorder before they were sent
    cellular_bytes: int
    longest_gap_s: float  # the longest time without a delivery


@dataclass(frozen=True, kw_only=True)
class Result:
    policy: str
    v: float | None
    mean_queue: float  # in the paper's packets, which are megabytes
    mean_energy: float
    mean_reward: float
    delivered_bytes: int  # payload, with the confirmed part of unfinished files
    cellular_bytes: int  # on the wire
    cellular_slots: int
    energy_j: float  # connecting, waking and sending
    late_files: int
    peak_energy_debt_j: float
    slots: int
    offered_bytes: int
    idle_energy_j: float = 0.0
    streams: tuple[StreamResult, ...] = ()  # none in the paper's model, which has packets
    flat_s: float = 0.0  # time spent with an empty battery
    least_battery_percent: float | None = None
    charged_bytes: int  # the cellular bytes outside free hours


class SlotRecord(NamedTuple):
    link: int | None  # its position in the scenario; None for waiting
    backlog_bytes: float
    debt_j: float
    energy_j: float
    battery_percent: float | None
    metered_bytes: float
    deliveries: tuple[int, ...] = ()  # the stream of each file that arrived
