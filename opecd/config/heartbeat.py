"""The `[heartbeat]` section."""

import math
import os
import re
from dataclasses import replace

from opecd.config.model import Config, Destination, Heartbeat
from opecd.config.tables import Table, flag, within
from opecd.config.watches import destination_in
from opecd.policy.wire import wire_bytes
from opecd.units import parse_duration

DEFAULT_EVERY_S = 6 * 3600.0
# A heartbeat is rarely half as large.
HEARTBEAT_BYTES = 6000


def with_heartbeat(top: Table, config: Config) -> Config:
    """Each data plan then keeps enough for a last word."""
    if (heartbeat := _read_heartbeat(top, config)) is None:
        return config
    plans = {
        name: replace(plan, last_word_bytes=wire_bytes(HEARTBEAT_BYTES))
        for name, plan in config.plans.items()
    }
    return replace(config, heartbeat=heartbeat, plans=plans)


def _read_heartbeat(top: Table, config: Config) -> Heartbeat | None:
    table = top.table("heartbeat")
    every_s = table.get(
        "every", within(parse_duration, 1, math.inf, 'at least "1s"'), DEFAULT_EVERY_S
    )
    to = table.get("to", lambda name: destination_in(name, config), config.default_destination)
    takes_requests = table.get("requests", flag, False)
    if "heartbeat" not in top:
        return None
    if to is None:
        if "to" not in table and config.destinations:
            table.refuse("", 'there are several destinations: choose one with "to"')
        return None
    destination = config.destinations[to]
    if takes_requests and (why := _why_unreadable(destination)):
        table.refuse("requests", f'"{to}" cannot be read, because {why}. Choose another with "to"')
    host = re.sub(r"[^A-Za-z0-9.-]", "_", os.uname().nodename)
    return Heartbeat(every_s, replace(destination, overwrite=True), host, takes_requests)


def _why_unreadable(destination: Destination) -> str | None:
    if destination.write_only:
        return "it has write_only = true"
    reasons = {"tus": "tus can only upload", "command": "a command can only upload"}
    return reasons.get(destination.protocol)
