"""The id in a heartbeat's name. Host names are shared, and so is all on a cloned card."""

import os
import zlib
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from opecd.device.hardware import hardware_marks
from opecd.device.volatile import is_forgotten_at_boot
from opecd.model.heartbeats import device_in
from opecd.store.store import Store

MACHINE_ID = Path("/etc/machine-id")


class DeviceId(NamedTuple):
    id: str
    marks: list[str]  # of the board that it was made for
    former: str | None = None  # the id of the heartbeats that this state folder sent before
    drawn_wall_s: float = 0.0


def device_id(store: Store) -> DeviceId:
    """It is drawn once, and again if the state folder turns up on another board."""
    marks, saved = hardware_marks(), store.settings.get("device")
    known = DeviceId(*saved) if saved else None
    if known and (not (marks and known.marks) or set(marks) & set(known.marks)):
        found = known._replace(marks=known.marks or marks)
    elif is_forgotten_at_boot(store.folder):
        found = DeviceId(_derived(store.folder, marks), marks)
    else:
        last = None if known else store.settings.get("heartbeat")
        former = last and device_in(last["name"]).rpartition("-")[2]
        found = DeviceId(os.urandom(4).hex(), marks, former, store.timeline.clock.wall_s())
    if found != known:
        with store.transaction():
            store.settings.set("device", found)
    return found


def _derived(state_dir: Path, marks: list[str]) -> str:
    """The same after each boot, though nothing is stored."""
    machine = b""
    with suppress(OSError):
        machine = MACHINE_ID.read_bytes()
    return f"{zlib.crc32(machine + os.fsencode(state_dir) + ''.join(marks[:1]).encode()):08x}"
