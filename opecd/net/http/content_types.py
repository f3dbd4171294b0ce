"""The content type that a file is sent with."""

import mimetypes
from functools import cache, lru_cache
from pathlib import Path
from posixpath import splitext

SYSTEM_TABLE = Path("/etc/mime.types")
# What cameras and loggers mean by these extensions. The system's table differs or lacks them.
_OF_RECORDERS = dict.fromkeys((".ts", ".mts", ".m2ts"), "video/mp2t") | {".log": "text/plain"}


def content_type(name: str) -> str:
    return _type_of(splitext(name)[1].lower())


@lru_cache(maxsize=64)
def _type_of(ending: str) -> str:
    known = _OF_RECORDERS.get(ending) or _in_system_table(ending[1:])
    return known or mimetypes.types_map.get(ending, "application/octet-stream")


def _in_system_table(extension: str) -> str | None:
    """Searches the text. `mimetypes.init` would parse all of it, which slows every wake."""
    before, found, _ = _system_table().rpartition(f" {extension} ")
    words = before.rpartition("\n")[2].split()
    if not (extension.strip() and found and words) or words[0].startswith("#"):
        return None
    return words[0]


@cache
def _system_table() -> str:
    """Each line has a type and its extensions, and each of those is between spaces."""
    try:
        return SYSTEM_TABLE.read_text(errors="replace").replace("\t", " ").replace("\n", " \n")
    except OSError:
        return ""
