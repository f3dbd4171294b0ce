"""The owner's request: a text file on the destination, with a name or a pattern on each line."""

import zlib
from typing import NamedTuple

REQUEST_BYTES_MAX = 16_000
REQUEST_LINES_MAX = 200


class RequestQuery(NamedTuple):
    """What to look for on the destination."""

    name: str
    known_stamp: tuple[float | None, ...] | None  # a request with this stamp need not be fetched


class RequestFile(NamedTuple):
    """What a look at the destination found."""

    stamp: tuple[int, float | None] | None = None  # its size and date; None if there is none
    content: bytes | None = None  # None if it is too large, or is known already
    failure: str | None = None


def request_id(content: bytes) -> str:
    return f"{zlib.crc32(content):08x}"


def wishes_in(text: str) -> list[str]:
    lines = (line.strip().strip("\"'") for line in text.split("\n"))
    return list(dict.fromkeys(line for line in lines if line and not line.startswith("#")))
