"""A watch's `name`: the template that places its files on the destination."""

import os
import posixpath
import re
import time

from opecd.config.tables import text
from opecd.names import remote_name

_DATES = {"date": "%Y-%m-%d", "year": "%Y", "month": "%m", "day": "%d", "time": "%H%M%S"}
_OF_THE_FILE = ("path", "name", "stem")
PLACEHOLDERS = ("host", *_DATES, *_OF_THE_FILE, "ext")
_PLACEHOLDER = re.compile(r"\{([^{}]*)\}")
# The last day of the year 9999. A file system can hold later dates, which cannot be formatted.
_LATEST_WALL_S = 253_402_214_400


def name_template(value: object) -> str:
    template = _PLACEHOLDER.sub(lambda found: found[0].casefold(), text(value).strip("/"))
    used = _PLACEHOLDER.findall(template)
    known = ", ".join(f"{{{word}}}" for word in PLACEHOLDERS)
    if unknown := [word for word in used if word not in PLACEHOLDERS]:
        raise ValueError(f'unknown placeholder "{{{unknown[0]}}}"; expected one of: {known}')
    if re.search("[{}]", _PLACEHOLDER.sub("", template)):
        raise ValueError(f"a brace has no partner; the placeholders are: {known}")
    if not set(used) & set(_OF_THE_FILE):
        raise ValueError("it needs {path}, {name} or {stem}, or files would share one name")
    remote_name(fill_in(template, "clip.mp4", 0))
    return template


def fill_in(template: str, path: str, modified_wall_s: float, in_local_time: bool = False) -> str:
    name = posixpath.basename(path)
    stem, extension = posixpath.splitext(name)
    wall_s = min(max(modified_wall_s, 0), _LATEST_WALL_S)
    moment = time.localtime(wall_s) if in_local_time else time.gmtime(wall_s)
    values = {word: time.strftime(form, moment) for word, form in _DATES.items()}
    values |= {"host": os.uname().nodename, "path": path, "name": name}
    values |= {"stem": stem, "ext": extension.removeprefix(".")}
    if not extension:
        template = template.replace(".{ext}", "")
    return _PLACEHOLDER.sub(lambda found: values[found[1]], template)
