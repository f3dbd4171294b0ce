"""A copy of the configuration that the daemon last loaded.

Commands fall back on it while the real file has a mistake, so that a typo does not stop a
camera's `opecd add`. The group can write the copy and root may read it. So it holds no command,
path, address or secret, and whatever else is found in it is ignored.
"""

import json
import os
import re
import tomllib
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from opecd.config.destinations import path_from
from opecd.config.load import default_state_dir, load_settings
from opecd.config.model import Config, Destination
from opecd.config.tables import FILE_BYTES_MAX, text
from opecd.errors import InputError
from opecd.state_folder import StateFolder
from opecd.text import read_text

COPY_FILE = "config.json"
# The sections and keys that the queue's commands need. A data plan is kept whole.
_KEPT = {
    "policy": "name v slot deadline",
    "spool": "max_size keep_free",
    "energy": "budget burst battery_floor budget_on_external_power reserve capacity",
    "link": "match ssid mac driver kind metered plan power wake_energy rate max_rate idle_power",
}
_PLANS = ("cellular", "plan")
_NONSENSE = (
    InputError,
    OSError,
    ValueError,
    LookupError,
    AttributeError,
    TypeError,
    RecursionError,
)
_TOP_LEVEL_TEXT = re.compile(r"""^\s*[\w-]+\s*=?\s*["']?([^"'\n#]+)""", re.MULTILINE)


def save(config: Config) -> None:
    """Save the copy if it has changed. Errors are ignored, since the copy is only a fallback."""
    if config.path is None:
        return
    state = StateFolder(config.state_dir)
    with suppress(*_NONSENSE):
        values = _harmless(tomllib.loads(read_text(config.path, FILE_BYTES_MAX)))
        load_settings(config.path, values)  # the file may have changed again since it was loaded
        copy = {
            "path": os.path.realpath(config.path),
            "values": values | {"destination": [*config.destinations]},
            "default_destination": config.default_destination,
        }
        content = json.dumps(copy, default=str).encode()
        with suppress(OSError):
            if state.read(COPY_FILE, FILE_BYTES_MAX) == content:
                return
        state.replace(COPY_FILE, content, 0o640)


def load(path: Path) -> Config | None:
    """The last good version of the configuration at `path`, if a daemon has kept one."""
    for folder in _possible_state_dirs(path):
        with suppress(*_NONSENSE):
            saved = json.loads(StateFolder(folder).read(COPY_FILE, FILE_BYTES_MAX))
            if saved["path"] == os.path.realpath(path):
                names = [text(name) for name in saved["values"]["destination"]]
                default = saved.get("default_destination")
                return replace(
                    load_settings(path, _harmless(saved["values"])),
                    state_dir=folder,
                    destinations={name: Destination(name, "", "") for name in names},
                    default_destination=default if default in names else None,
                )
    return None


def _possible_state_dirs(path: Path) -> Iterator[Path]:
    """The mistake may be in the key `state_dir` itself, so try every top-level value."""
    try:
        above_sections = re.split(r"(?m)^\s*\[", read_text(path, FILE_BYTES_MAX))[0]
    except InputError:
        return
    for value in _TOP_LEVEL_TEXT.findall(above_sections):
        with suppress(ValueError):
            yield path_from(path.parent)(value.strip())
    yield default_state_dir(path)


def _harmless(values: dict[str, Any]) -> dict[str, Any]:
    kept = _only(values, [*_KEPT, *_PLANS])
    for name in _KEPT.keys() & kept.keys():
        section, keys = kept[name], _KEPT[name].split()
        is_list = isinstance(section, list)
        kept[name] = [_only(each, keys) for each in section] if is_list else _only(section, keys)
    return kept


def _only(table: dict[str, Any], keys: list[str]) -> dict[str, Any]:
    spelled = {key.casefold().replace("-", "_"): value for key, value in table.items()}
    return {key: spelled[key] for key in keys if key in spelled}
