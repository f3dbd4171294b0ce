"""Reading the heartbeats that devices have left on a server. None of the files is trusted."""

import json
import os
import stat
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from opecd.errors import InputError, describe
from opecd.model.heartbeats import FORMAT_KEY, HEARTBEAT_PREFIX, HEARTBEAT_SUFFIX, device_in
from opecd.model.time import is_real_date

FleetRow = dict[str, Any]

# Worst first.
STATES = ("overdue", "error", "unreadable", "warning", "ok")
FILE_BYTES_MAX = 65_536
TEXT_LENGTH_MAX = 500
NUMBER_MAX = 1e18
# A device is overdue after two intervals without a heartbeat, plus the time to send one.
INTERVALS_ALLOWED, SENDING_S = 2, 3.0
# These say how a device is built, and would mark every device of a fleet for ever.
HARMLESS = ("roaming-unknown",)


def read_fleet(folders: Iterable[Path], now_s: float) -> list[FleetRow]:
    """Each device's latest heartbeat, worst first. An unreadable file gets a row of its own."""
    latest: dict[object, FleetRow] = {}
    for device in (device for folder in folders for device in _devices_in(folder, now_s)):
        key = (device["host"], device["id"]) if device["seen_at"] else device["file"]
        if key not in latest or (device["seen_at"] or 0) > (latest[key]["seen_at"] or 0):
            latest[key] = device
    for device in [device for device in latest.values() if device["former"]]:
        key = (device["host"], device["former"]["id"])
        # A clone that still reports under the former id keeps its row.
        if key in latest and latest[key]["seen_at"] <= device["former"]["until"]:
            del latest[key]

    def rank(device: FleetRow) -> tuple[int, float, str]:
        silent_since = device["seen_at"] if device["state"] == "overdue" else 0
        return STATES.index(device["state"]), silent_since, device["host"]

    return sorted(latest.values(), key=rank)


def _devices_in(top: Path, now_s: float) -> Iterator[FleetRow]:
    """Find the heartbeats under a folder, without following symlinks.

    A tus server chooses its own file names, so a heartbeat is also recognised by its content.
    """
    folders = [str(top)]
    while folders:
        folder = folders.pop()
        try:
            entries = list(os.scandir(folder))
        except OSError as error:
            if folder == str(top):
                raise InputError(f"cannot read {describe(error)}") from None
            if os.path.basename(folder) != "lost+found":
                yield _unreadable(folder, describe(error))
            continue
        for entry in entries:
            name = entry.name
            if name.startswith("."):  # such as an upload that is not finished
                continue
            named = name.startswith(HEARTBEAT_PREFIX) and name.endswith(HEARTBEAT_SUFFIX)
            if not named and entry.is_dir(follow_symlinks=False):
                folders.append(entry.path)
            elif named or "." not in name or name.endswith(HEARTBEAT_SUFFIX):
                yield from _device_at(entry.path, named, now_s)


def _device_at(path: str, named: bool, now_s: float) -> Iterator[FleetRow]:
    """Read one heartbeat. A file is skipped if neither its name nor its content marks it as one."""
    data = b""
    try:
        facts = os.lstat(path)
        if not stat.S_ISREG(facts.st_mode):
            raise ValueError("it is not a regular file")
        if facts.st_size > FILE_BYTES_MAX:
            raise ValueError("it is too large for a heartbeat")
        with open(os.open(path, os.O_RDONLY | os.O_NONBLOCK | os.O_NOFOLLOW), "rb") as file:
            data = file.read(FILE_BYTES_MAX)
        if named or _is_marked(data):
            yield _device(json.loads(data), facts.st_mtime, now_s) | {"file": path}
    except (OSError, ValueError, RecursionError) as error:
        if named or _is_marked(data):
            not_json = isinstance(error, json.JSONDecodeError | UnicodeError | RecursionError)
            yield _unreadable(path, "it is not valid JSON" if not_json else describe(error))


def _is_marked(data: bytes) -> bool:
    return f'"{FORMAT_KEY}"'.encode() in data


def _device(beat: object, stored_at: float, now_s: float) -> FleetRow:
    """Validate a heartbeat and keep only the known fields. Raises ValueError."""
    if not isinstance(beat, dict) or FORMAT_KEY not in beat:
        raise ValueError("it is not a heartbeat")
    made_at, every_s = _number(beat, "made_at"), _number(beat, "every_s")
    # A device whose clock is unset, or runs ahead, is dated by when the server stored its file.
    seen_at = min(made_at, stored_at) if is_real_date(made_at) else stored_at
    problems = [
        {key: _text(problem, key) for key in ("code", "severity", "message")}
        for problem in _list(beat, "problems")
    ]
    quiet, former = beat.get("quiet"), beat.get("former")
    state = "warning" if quiet or any(p["code"] not in HARMLESS for p in problems) else "ok"
    if now_s - seen_at > INTERVALS_ALLOWED * every_s + SENDING_S:
        state = "overdue"
    elif any(problem["severity"] == "error" for problem in problems):
        state = "error"
    battery, arrival = beat.get("battery"), beat.get("last_arrival")
    return {
        "host": _text(beat, "host"),
        "id": _text(beat, "id"),
        "state": state,
        "seen_at": round(max(seen_at, 1), 3),
        "every_s": every_s,
        "battery_percent": None if battery is None else _number(battery, "percent"),
        "plans": [
            {
                "name": _text(plan, "name"),
                "used_bytes": _number(plan, "used_bytes"),
                "cap_bytes": _optional_number(plan, "cap_bytes"),
            }
            for plan in _list(beat, "plans")
        ],
        "queue": {key: _number(beat.get("queue"), key) for key in ("files", "bytes")},
        "last_arrival": None
        if arrival is None
        else {"name": _text(arrival, "name"), "at": _number(arrival, "at")},
        "problems": problems,
        "former": None
        if former is None
        else {"id": _text(former, "id"), "until": _number(former, "until")},
        "quiet": None
        if quiet is None
        else {"code": _text(quiet, "code"), "until": _optional_number(quiet, "until")},
        "takes_requests": "request" in beat,
        "request": _answer(beat["request"]) if beat.get("request") else None,
    }


def _answer(answer: object) -> dict[str, Any]:
    """What the device made of the owner's latest request."""
    found: dict[str, Any] = {
        key: None if _field(answer, key) is None else _text(answer, key) for key in ("id", "error")
    }
    if found["error"]:
        return found
    lists = {key: _list(answer, key) for key in ("matched", "unmatched")}
    found |= {key: [str(name)[:TEXT_LENGTH_MAX] for name in lists[key][:10]] for key in lists}
    return found | {key: _number(answer, key) for key in ("at", "files", "bytes")}


def _unreadable(path: str, why: str) -> FleetRow:
    return {
        "host": device_in(os.path.basename(path)),
        "state": "unreadable",
        **dict.fromkeys(("id", "seen_at", "every_s", "battery_percent", "queue", "last_arrival")),
        **dict.fromkeys(("former", "quiet", "request")),
        "takes_requests": False,
        "plans": [],
        "problems": [{"code": "unreadable", "severity": "error", "message": why}],
        "file": path,
    }


def _field(holder: object, key: str) -> object:
    return holder.get(key) if isinstance(holder, dict) else None


def _number(holder: object, key: str) -> float:
    value = _field(holder, key)
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 <= value < NUMBER_MAX:
        raise ValueError(f'its "{key}" is missing or is not a usable number')
    return value


def _optional_number(holder: object, key: str) -> float | None:
    return None if _field(holder, key) is None else _number(holder, key)


def _text(holder: object, key: str) -> str:
    if not isinstance(value := _field(holder, key), str):
        raise ValueError(f'its "{key}" is missing or is not text')
    return value[:TEXT_LENGTH_MAX]


def _list(holder: object, key: str) -> list[Any]:
    if not isinstance(value := _field(holder, key), list):
        raise ValueError(f'its "{key}" is missing or is not a list')
    return value
