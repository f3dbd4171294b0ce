"""The configuration for a command that must go on working while its file has a mistake."""

from collections.abc import Callable
from pathlib import Path

from opecd.config.load import find_config, load_config
from opecd.config.model import Config
from opecd.errors import InputError


def usable_config(given: Path | None, warn: Callable[[str], object]) -> Config:
    """Load the configuration. If it has a mistake, warn and use the one the daemon last loaded."""
    path = find_config(given)
    try:
        return load_config(path)
    except InputError as error:
        from opecd.store import good_config

        if (config := good_config.load(path)) is None:
            raise
        for line in (*error.args, "using the last good configuration until that is mended"):
            warn(line)
        return config
