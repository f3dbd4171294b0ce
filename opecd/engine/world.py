"""All that the engine touches. The service, the demo and a dry run differ only in this."""

from collections.abc import Callable
from dataclasses import dataclass, field

from opecd.config.model import Config
from opecd.engine.executor import Executor
from opecd.engine.transfer import OpenTransport
from opecd.model.device import Device, NoRadios, Radios
from opecd.model.jobs import Notes
from opecd.model.links import Link
from opecd.net.line import Line
from opecd.net.meter import Meter
from opecd.policy.decide import Policy
from opecd.uploads.local_files import Files


@dataclass(frozen=True, slots=True)
class World:
    device: Device
    executor: Executor
    files: Files
    open_transport: OpenTransport
    open_line: Callable[[Link, Meter, Notes], Line] = Line
    radios: Radios = field(default_factory=NoRadios)
    policy: Policy | None = None  # in place of the configured one, for comparisons
    reconfigure: Callable[[Config], None] = lambda config: None  # tells the device of a reload
    logs_slots: bool = True  # a comparison of policies reads only what became of the files
    tick_s: float = 1.0  # how often progress is saved while sending
    # Clock changes, a charger and a resume from suspend send us no event, so we poll.
    sleep_s_max: float = 300.0
