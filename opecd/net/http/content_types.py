"""The content type that a file is sent with."""

import mimetypes
from posixpath import splitext

mimetypes.init()
# What cameras and loggers mean by these extensions. The system's table differs or lacks them.
_OF_RECORDERS = dict.fromkeys((".ts", ".mts", ".m2ts"), "video/mp2t") | {".log": "text/plain"}


def content_type(name: str) -> str:
    ending = splitext(name)[1].lower()
    return _OF_RECORDERS.get(ending) or mimetypes.types_map.get(ending, "application/octet-stream")
