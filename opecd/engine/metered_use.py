"""Which destinations and priorities may come to need a metered link, by the configuration."""

import math
from collections.abc import Iterable

from opecd.config.model import Config
from opecd.model.links import Link


def metered_destinations(config: Config, links: Iterable[Link]) -> set[str]:
    """A destination with `networks` counts only while a metered link is among them."""
    metered = [link for link in links if link.metered]
    return {
        name
        for name, destination in config.destinations.items()
        if not destination.networks or any(link.is_among(destination.networks) for link in metered)
    }


def metered_priorities(config: Config, links: Iterable[Link]) -> frozenset[int]:
    destinations = metered_destinations(config, links) if config.watches else ()
    return frozenset(
        watch.priority
        for watch in config.watches
        if any(name in destinations for name in watch.destinations)
        and not watch.wifi_only
        and math.isfinite(watch.deadline_s)
    )
