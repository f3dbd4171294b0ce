"""Leaving a request beside a device's heartbeat. This runs on the server."""

import os
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from opecd import files
from opecd.client.fleet import FleetRow, read_fleet
from opecd.errors import InputError, OpecdError
from opecd.model.heartbeats import request_name
from opecd.model.requests import REQUEST_BYTES_MAX, REQUEST_LINES_MAX, request_id, wishes_in
from opecd.text import decoded
from opecd.units import format_size

DEVICES_LISTED = 10


def find_device(folder: Path, host: str) -> FleetRow:
    """By its host name, or by that with its id, as `fleet` shows them."""
    devices = [row for row in read_fleet([folder], time.time()) if row["id"] is not None]
    meant = [d for d in devices if host.casefold() in (d["host"].casefold(), _label(d).casefold())]
    if len(meant) == 1:
        return meant[0]
    if not devices:
        raise InputError(f"there is no heartbeat in {folder}, so no device would read a request")
    listed = ", ".join(sorted(map(_label, meant or devices))[:DEVICES_LISTED])
    trouble = "several devices are" if meant else "no device is"
    raise InputError(f'{trouble} called "{host}" in {folder}; choose from: {listed}')


def write_request(device: FleetRow, wishes: Sequence[str]) -> Path:
    """Lines that the device has not answered yet stay, and the new ones follow them."""
    for wish in wishes:
        if wishes_in(wish) != [wish.strip()] or not wish.isprintable():
            raise InputError(f'"{wish}" cannot be a line of a request; write ? for odd characters')
    # The time makes it a new request, even if the same was asked before.
    lines = [time.strftime("# %Y-%m-%d %H:%M:%S UTC", time.gmtime()), *wishes, ""]
    earlier = decoded(unanswered(device) or b"", str(path := _request_path(device)))
    text = earlier + "\n" * (earlier[-1:] not in ("", "\n")) + "\n".join(lines)
    if len(text.encode()) > REQUEST_BYTES_MAX or len(wishes_in(text)) > REQUEST_LINES_MAX:
        raise InputError(
            f"a request holds at most {REQUEST_LINES_MAX} lines and "
            f"{format_size(REQUEST_BYTES_MAX)}: use a pattern, or delete {path}"
        )
    try:
        files.replace_file(path, text.encode(), 0o644)
    except PermissionError:
        raise OpecdError(f"you may not write in {path.parent}: use sudo") from None
    return path


def unanswered(device: FleetRow) -> bytes | None:
    """The request beside its heartbeat, unless that heartbeat answers it."""
    with suppress(OSError), open(files.open_regular(str(_request_path(device))), "rb") as file:
        content = file.read(REQUEST_BYTES_MAX + 1)
        is_answered = request_id(content) == (device["request"] or {}).get("id")
        return None if is_answered or len(content) > REQUEST_BYTES_MAX else content
    return None


def _request_path(device: FleetRow) -> Path:
    """From the heartbeat's own name, since what it holds is not trusted."""
    folder, name = os.path.split(device["file"])
    return Path(folder, request_name(name))


def _label(device: FleetRow) -> str:
    return f"{device['host']}-{device['id']}"
