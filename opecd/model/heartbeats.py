"""The names of a device's heartbeat, and of the owner's request that lies beside it."""

import re

HEARTBEAT_PREFIX, HEARTBEAT_SUFFIX = "opecd-heartbeat-", ".json"
# The first key of every heartbeat. Its value is the version of the format.
FORMAT_KEY = "opecd_heartbeat"
_ID_AND_SUFFIX = re.compile(r"[0-9a-f]{8}\.json")


def heartbeat_name(host: str, device_id: str) -> str:
    return f"{HEARTBEAT_PREFIX}{host}-{device_id}{HEARTBEAT_SUFFIX}"


def is_heartbeat_of(host: str, name: str) -> bool:
    start = f"{HEARTBEAT_PREFIX}{host}-"
    return name.startswith(start) and _ID_AND_SUFFIX.fullmatch(name, len(start)) is not None


def device_in(heartbeat: str) -> str:
    """The host and the id in a heartbeat's name."""
    return heartbeat.removeprefix(HEARTBEAT_PREFIX).removesuffix(HEARTBEAT_SUFFIX)


def request_name(heartbeat: str) -> str:
    return f"opecd-request-{device_in(heartbeat)}.txt"
