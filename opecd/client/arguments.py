"""A program's arguments, checked as strictly as the configuration is."""

import io
import math
import operator
import os
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from datetime import timedelta
from pathlib import Path
from typing import BinaryIO, SupportsIndex, TypedDict

from opecd import units
from opecd.config.model import Config
from opecd.errors import InputError
from opecd.model.lanes import PRIORITY_MAX
from opecd.model.meta import checked_meta
from opecd.store.uploads import Terms
from opecd.uploads.intake import Item, checked_name

AnyPath = str | os.PathLike[str]
Data = bytes | bytearray | memoryview | BinaryIO
Duration = str | float | timedelta  # "2h", or seconds
Size = str | float  # "1MB", or bytes


class Options(TypedDict, total=False):
    to: str | Iterable[str] | None
    priority: int
    wifi_only: bool
    cellular_max_size: Size | None


def terms_from(
    config: Config,
    deadline: Duration | None,
    *,
    to: str | Iterable[str] | None = None,
    priority: int = 0,
    wifi_only: bool = False,
    cellular_max_size: Size | None = None,
) -> list[Terms]:
    """Validate the options of `add`, and return the terms for each destination."""
    if not isinstance(priority, int) or abs(priority) > PRIORITY_MAX:
        raise InputError(
            f"priority: expected a whole number from {-PRIORITY_MAX} to {PRIORITY_MAX}, "
            f"got {priority!r}"
        )
    asked = [to] if isinstance(to, str) or not isinstance(to, Iterable) else list(to)
    if not asked or not all(isinstance(name, str | None) for name in asked):
        raise InputError(f"to: expected a destination's name or a list of them, got {to!r}")
    names = list(dict.fromkeys(config.destination_named(name).name for name in asked))
    terms = Terms(
        names[0],
        config.deadline_s if deadline is None else seconds("deadline", deadline),
        priority,
        bool(wifi_only),
        cellular_max_bytes=math.inf
        if cellular_max_size is None
        else _quantity("cellular_max_size", cellular_max_size, units.parse_size_limit),
    )
    return [terms._replace(destination=name) for name in names]


def meta_from(meta: Mapping[str, str] | None) -> dict[str, str]:
    try:
        return checked_meta({} if meta is None else meta)
    except ValueError as error:
        raise InputError(f"meta: {error}") from None


def seconds(what: str, value: Duration) -> float:
    plain = value.total_seconds() if isinstance(value, timedelta) else value
    return _quantity(what, plain, units.parse_deadline)


def _quantity(what: str, value: object, parse: Callable[[object], float]) -> float:
    if isinstance(value, int | float) and not isinstance(value, bool):
        if not value >= 0:
            raise InputError(f"{what}: expected zero or more, got {value}")
        return float(value)
    try:
        return parse(value)
    except ValueError as error:
        raise InputError(f"{what}: {error}") from None


def upload_id(value: SupportsIndex) -> int:
    with suppress(TypeError):
        if 0 <= (number := operator.index(value)) < 2**63:
            return number
    raise InputError(f"expected an upload or its id, got {value!r}")


def name_text(name: AnyPath | None) -> str | None:
    if not isinstance(name, str | os.PathLike | None):
        raise InputError(f"name: expected text, got {type(name).__name__}")
    return None if name is None else os.fspath(name)


def checked_path(path: AnyPath) -> Path:
    text = os.fspath(path)
    if not text:  # an unset variable must not add, or move, the current folder
        raise InputError("a PATH is empty")
    if "\0" in text:
        raise InputError("a path cannot hold a zero byte: give content as bytes, with a name")
    return Path(text)


def content_item(content: Data, name: str | None) -> Item:
    """Wrap bytes or an open file for intake. An open file's own name is the default."""
    if isinstance(content, bytes | bytearray | memoryview):
        content = io.BytesIO(content)
    elif not hasattr(content, "read"):
        raise InputError(f"expected a path, bytes or an open file, got {type(content).__name__}")
    elif getattr(content, "closed", False):
        raise InputError("the file is closed")
    elif isinstance(getattr(content, "file", content), io.TextIOBase):  # tempfile wraps its files
        raise InputError('the file is open as text: open it with "rb"')
    elif not getattr(content, "readable", lambda: True)():
        raise InputError('the file is not open for reading: open it with "rb", or give its path')
    elif _just_written(content):
        raise InputError("the file is at its end, so nothing would be sent: call seek(0) first")

    opened_as = getattr(content, "name", None)
    if isinstance(opened_as, str) and os.path.isfile(opened_as) and (not name or name[-1] == "/"):
        name = (name or "") + os.path.basename(opened_as)
    if not name:
        raise InputError("bytes and streams have no name of their own: give one")
    return Item(content, checked_name(name))


def _just_written(file: BinaryIO) -> bool:
    with suppress(AttributeError, OSError):  # a pipe or a socket has no position
        if position := file.tell():
            end = file.seek(0, os.SEEK_END)
            file.seek(position)
            return position == end
    return False
