"""A copy of the configuration that the daemon last loaded.

Commands fall back on it while the real file has a mistake, so that a typo does not stop a
camera's `opecd add`. They need no credentials, so the copy holds none.
"""

import json
import re
import tomllib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from opecd import files
from opecd.config.destinations import path_from
from opecd.config.load import default_state_dir, load_config
from opecd.config.model import Config
from opecd.config.tables import FILE_BYTES_MAX
from opecd.errors import InputError
from opecd.text import read_text

COPY_FILE = "config.json"
_KEPT_OF_A_DESTINATION = ("url", "endpoint", "command", "networks", "vpn", "if_exists")
_TOP_LEVEL_TEXT = re.compile(r"""^\s*[\w-]+\s*=?\s*["']?([^"'\n#]+)""", re.MULTILINE)


def save(config: Config) -> None:
    """Save the copy if it has changed. Errors are ignored, since the copy is only a fallback."""
    if config.path is None:
        return
    copy = config.state_dir / COPY_FILE
    with suppress(InputError, OSError, ValueError, AttributeError, TypeError):
        values = _without_secrets(tomllib.loads(read_text(config.path, FILE_BYTES_MAX)))
        text = json.dumps({"path": str(config.path), "values": values})
        if copy.exists() and copy.read_text() == text:
            return
        load_config(config.path, values)  # the file may have changed again since it was loaded
        files.replace_file(copy, text.encode(), config.state_dir.stat().st_mode & 0o660)


def load(path: Path) -> Config | None:
    """The last good version of the configuration at `path`, if a daemon has kept one."""
    for folder in _possible_state_dirs(path):
        with suppress(InputError, OSError, ValueError, LookupError):
            saved = json.loads((folder / COPY_FILE).read_text())
            if path.samefile(saved["path"]):
                config = load_config(Path(saved["path"]), saved["values"])
                if config.state_dir.samefile(folder):
                    return config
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


def _without_secrets(values: dict[str, Any]) -> dict[str, Any]:
    kept = {key.casefold(): value for key, value in values.items()}
    kept.pop("hooks", None)  # their arguments may hold a token
    kept["destination"] = {name: _address_of(keys) for name, keys in kept["destination"].items()}
    return kept


def _address_of(destination: dict[str, Any]) -> dict[str, Any]:
    keys = {key.casefold().replace("-", "_"): value for key, value in destination.items()}
    kept = {key: keys[key] for key in _KEPT_OF_A_DESTINATION if key in keys}
    if "url" in kept:
        kept["url"] = re.sub("://[^/]*@", "://", kept["url"])
    if "command" in kept:
        kept["command"] = kept["command"][:1]
    return kept
