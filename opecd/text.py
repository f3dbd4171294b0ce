"""Text from outside: decoding files as editors save them, and showing strings safely."""

import json
from pathlib import Path

from opecd.errors import InputError, describe
from opecd.units import format_size


def read_text(path: Path, limit_bytes: int) -> str:
    """Read a file that a person saved, with every line ending turned into a newline."""
    try:
        with path.open("rb") as file:
            data = file.read(limit_bytes + 1)
    except OSError as error:
        raise InputError(f"cannot read {describe(error)}") from None
    if len(data) > limit_bytes:
        raise InputError(f"{path} is larger than the limit of {format_size(limit_bytes)}")
    return decoded(data, str(path))


def decoded(data: bytes, name: str) -> str:
    """The same, for a file that has been read already."""
    try:
        text = data.decode(json.detect_encoding(data))
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise InputError(
            f"{name}, line {line}: not UTF-8 or UTF-16 text. Save the file as UTF-8."
        ) from None
    return text.replace("\r\n", "\n").replace("\r", "\n")


def printable(text: str) -> str:
    """Escape whatever could move a cursor, start a line or reorder text."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def excerpt(text: str, limit: int = 200) -> str:
    """One short printable line of somebody else's message."""
    line = printable(" ".join(text[: limit * 8].split()))
    return line if len(line) <= limit else line[: limit - 1] + "…"


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
