"""A scenario describes a device's links and files. A draw is one random sample of it."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from opecd.errors import InputError
from opecd.model.energy import CELLULAR_POWER_W, CELLULAR_WAKE_J, WIFI_POWER_W, Limits
from opecd.model.plans import DataPlan
from sim_backend.scenarios.processes import Floats, Rates, Recorded, Workload
from sim_backend.world.battery import BatteryModel

SLOTS_MAX = 20_000_000
BILLING_PERIOD_S = 30 * 86400.0
PROTOCOLS = ("tus", "s3", "sftp", "webdav", "put")
# A modem that starts from low power needs about this long to register and connect.
DEFAULT_CONNECT_S = 20.0


@dataclass(frozen=True)
class LinkModel:
    name: str
    rates: Rates
    metered: bool = False
    power_w: float = WIFI_POWER_W
    wake_j: float = 0.0
    idle_power_w: float = 0.0
    on_demand: bool = False
    connect_s: float = DEFAULT_CONNECT_S


def cellular(name: str, rates: Rates) -> LinkModel:
    return LinkModel(name, rates, True, CELLULAR_POWER_W, CELLULAR_WAKE_J)


def recorded_links(edges_s: Floats, modem: Floats, wifi: Floats) -> tuple[LinkModel, ...]:
    """A cellular link and a WiFi link that replay the given rates."""
    return cellular("wwan0", Recorded(edges_s, modem)), LinkModel("wlan0", Recorded(edges_s, wifi))


@dataclass(frozen=True)
class Stream:
    """Files of one kind, as a watched folder would give them."""

    name: str
    workload: Workload | None
    deadline_s: float
    priority: int = 0
    wifi_only: bool = False
    newest_first: bool = False
    cellular_max_bytes: float = math.inf
    keep_last: int | None = None  # its recorder erases all but this many, sent or not


class Draw(NamedTuple):
    """One random sample of a scenario. All policies in a comparison run on the same draw."""

    rates: Floats  # by link, then slot
    arrivals_s: Floats  # rising
    sizes: Floats
    streams: NDArray[np.int_]  # positions in `Scenario.all_streams`

    @property
    def slots(self) -> int:
        return int(self.rates.shape[1])


@dataclass(frozen=True)
class Scenario:
    name: str
    links: tuple[LinkModel, ...]
    duration_s: float
    slot_s: float = 10.0
    workload: Workload | None = None
    backlog_bytes: float = 0.0
    deadline_s: float = 3600.0
    limits: Limits = field(default_factory=Limits)
    plan: DataPlan = field(default_factory=DataPlan)
    battery: BatteryModel | None = None
    # The paper's model: capacities are known beforehand, and a used slot costs a whole slot.
    paper_model: bool = False
    policy: str = "opec"
    protocol: str = "tus"
    streams: tuple[Stream, ...] = ()

    @property
    def all_streams(self) -> tuple[Stream, ...]:
        if self.streams and not self.workload and not self.backlog_bytes:
            return self.streams
        return (Stream("files", self.workload, self.deadline_s), *self.streams)

    def draw(self, seed: int) -> Draw:
        slots = int(self.duration_s / self.slot_s + 1e-6)
        if not 1 <= slots <= SLOTS_MAX:
            raise InputError(
                f"{self.name} would be {slots:,} slots long; the limit is 1 to {SLOTS_MAX:,}"
            )
        # Use separate generators, so that changing the workload does not change the links.
        for_files, *for_links = map(
            np.random.default_rng, np.random.SeedSequence(seed).spawn(len(self.links) + 1)
        )
        rates = np.array(
            [
                link.rates.sample(slots, self.slot_s, rng)
                for link, rng in zip(self.links, for_links, strict=True)
            ]
        )
        backlog = np.array([self.backlog_bytes] if self.backlog_bytes else [], float)
        files = [(np.zeros(len(backlog)), backlog, np.zeros(len(backlog), int))]
        for position, stream in enumerate(self.all_streams):
            if stream.workload:
                # Files stop coming one deadline before the end, so that each has its whole time.
                spare_s = 0 if math.isinf(stream.deadline_s) else stream.deadline_s
                times, sizes = stream.workload.files(
                    slots * self.slot_s - spare_s, self.slot_s, for_files
                )
                files.append((times, sizes, np.full(len(times), position)))
        columns = [np.concatenate(column) for column in zip(*files, strict=True)]
        order = np.argsort(columns[0], kind="stable")
        return Draw(rates, *(column[order] for column in columns))
