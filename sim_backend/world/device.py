"""Simulated links and battery, behind the same interface as the real ones."""

from collections.abc import Iterable
from dataclasses import replace

from opecd.model.device import Observation
from opecd.model.energy import CELLULAR_POWER_W, CELLULAR_WAKE_J, WIFI_POWER_W, Battery
from opecd.model.links import Link, LinkKind
from opecd.model.reasons import Reason

WIFI = Link("wlan0", LinkKind.WIFI, "simulated wlan0", False, WIFI_POWER_W)
CELLULAR = Link(
    "wwan0", LinkKind.CELLULAR, "simulated wwan0", True, CELLULAR_POWER_W, CELLULAR_WAKE_J
)


class SimulatedDevice:
    """The caller sets `rates` and `battery`. A link whose rate is zero is down."""

    def __init__(self, links: Iterable[Link] = (WIFI, CELLULAR)) -> None:
        self.links = tuple(links)
        self.rates = {link.name: 0.0 for link in self.links}
        self.battery: Battery | None = None

    def observe(self) -> Observation:
        links = (
            k if self.rates[k.name] else replace(k, held=Reason.NO_CARRIER) for k in self.links
        )
        return Observation(tuple(links), self.battery)

    def rate(self, link: Link) -> float:
        return self.rates[link.name]
