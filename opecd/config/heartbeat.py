"""The `[heartbeat]` section, and the name of the file that it uploads."""

import math
import os
import re
import zlib
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from opecd.config.model import Config, Heartbeat
from opecd.config.tables import Table, within
from opecd.config.watches import destination_in
from opecd.units import parse_duration

NAME_PREFIX, NAME_SUFFIX = "opecd-heartbeat-", ".json"
# The first key of every heartbeat. Its value is the version of the format.
FORMAT_KEY = "opecd_heartbeat"
DEFAULT_EVERY_S = 6 * 3600.0
MACHINE_ID = Path("/etc/machine-id")


def read_heartbeat(top: Table, config: Config) -> Heartbeat | None:
    table = top.table("heartbeat")
    every_s = table.get(
        "every", within(parse_duration, 1, math.inf, 'at least "1s"'), DEFAULT_EVERY_S
    )
    to = table.get("to", lambda name: destination_in(name, config), config.default_destination)
    if "heartbeat" not in top:
        return None
    if to is None:
        if "to" not in table and config.destinations:
            table.refuse("", 'there are several destinations: choose one with "to"')
        return None
    host = re.sub(r"[^A-Za-z0-9.-]", "_", os.uname().nodename)
    name = f"{NAME_PREFIX}{host}-{device_id(config.state_dir)}{NAME_SUFFIX}"
    return Heartbeat(every_s, replace(config.destinations[to], overwrite=True), name)


def device_id(state_dir: Path) -> str:
    """Tells apart devices that share a host name, as every new Raspberry Pi does."""
    machine = b""
    with suppress(OSError):
        machine = MACHINE_ID.read_bytes()
    return f"{zlib.crc32(machine + os.fsencode(state_dir)):08x}"
