"""What is happening and why, in the shape that `status --json` prints.

Times are Unix time. JSON has no infinity, so a limit that is not set is None.
"""

from collections.abc import Iterator
from typing import Literal, NotRequired, TypedDict

from opecd.units import format_duration, format_size, local_time


class ProblemStatus(TypedDict):
    code: str
    severity: str
    message: str
    subject: str


class OptionScore(TypedDict):
    option: str  # a link, or "wait"
    score: float | None
    reason_code: NotRequired[str]


class DecisionStatus(TypedDict):
    action: Literal["send", "wait"]
    reason: str
    reason_code: str
    options: list[OptionScore]
    link: str | None
    plan: NotRequired[str | None]  # these three only while the daemon runs
    weights: NotRequired[dict[str, float | None] | None]
    since: NotRequired[float]


class LinkStatus(TypedDict):
    name: str
    kind: str
    usable: bool
    metered: bool
    cost: str | None
    cost_code: str | None
    reason: str
    reason_code: str
    ssid: str | None
    signal: float | None
    signal_dbm: int | None
    bitrate_bps: float | None
    learned_rate_bps: int | None
    tx_bytes: int | None
    rx_bytes: int | None
    plan: str | None
    on_demand: bool
    power_w: float
    power_source: str
    idle_power_w: float


class QueueStatus(TypedDict):
    files: int
    bytes: int
    blocked: int
    late: int


class WaitingStatus(TypedDict):
    id: int
    name: str
    due_at: float | None
    reason: str
    reason_code: str


class ArrivalStatus(TypedDict):
    id: int | None
    name: str
    at: float
    link: str | None
    late_s: float | None


class TransferStatus(TypedDict):
    id: int
    name: str
    size_bytes: int
    sent_bytes: int


class HeldData(TypedDict):
    priority: int
    bytes: int


class PlanStatus(TypedDict):
    name: str
    used_bytes: int
    cap_bytes: int | None
    resets_at: float | None
    runs_out_at: float | None
    count: Literal["device", "opecd"]
    burst_bytes: int | None
    ahead_bytes: int | None
    held_bytes: int
    held: list[HeldData]


class EnergyStatus(TypedDict):
    budget_w: float | None
    burst_j: float
    debt_j: float
    lifted: bool


class HeldCharge(TypedDict):
    priority: int
    reserve_percent: int
    bytes: int  # that wait for more charge


class BatteryStatus(TypedDict):
    percent: float
    external_power: bool
    floor_percent: float
    low: bool
    sunless_s: float | None
    held: list[HeldCharge]


class Status(TypedDict):
    running: bool
    pid: NotRequired[int]
    paused: bool
    resumes_at: float | None
    problems: list[ProblemStatus]
    policy: str
    decision: DecisionStatus
    links: list[LinkStatus]
    queue: QueueStatus
    late: list[WaitingStatus]
    next_due: WaitingStatus | None
    last_arrival: ArrivalStatus | None
    transfers: list[TransferStatus]
    unproven_files: int  # sent, and kept until they have been read back
    gathering: list[str]  # watched files that are not queued yet
    cellular: PlanStatus
    plans: list[PlanStatus]
    wake_by: int | None
    energy: EnergyStatus
    battery: BatteryStatus | None


def renewal_day(resets_at: float) -> str:
    # A billing period ends at midnight UTC. Noon UTC is on that date in nearly every time zone.
    return local_time(resets_at + 12 * 3600, "%-d %b")


def reserve_in_words(battery: BatteryStatus) -> Iterator[str]:
    if sunless_s := battery["sunless_s"]:
        yield f"with no sun and no uploads it would last about {format_duration(sunless_s)}"
    for hold in battery["held"]:
        waiting = f"; {format_size(hold['bytes'])} is held back" if hold["bytes"] else ""
        yield f"priority {hold['priority']} waits below {hold['reserve_percent']}%{waiting}"
