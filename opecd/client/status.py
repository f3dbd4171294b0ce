"""The status, apart from `Client` so that asking a running daemon loads no store."""

from typing import Any

from opecd.config.model import Config
from opecd.service import control


def read_status(config: Config) -> dict[str, Any]:
    if live := control.call(config.state_dir, "status"):
        return live
    from opecd.service.status.stopped import stopped_status  # it loads the device's libraries

    return stopped_status(config)
