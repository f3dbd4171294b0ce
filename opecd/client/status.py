"""The status, apart from `Client` so that asking a running daemon loads no store."""

from typing import cast

from opecd.config.model import Config
from opecd.model.status import Status
from opecd.service import control


def read_status(config: Config) -> Status:
    if live := control.call(config.state_dir, "status"):
        return cast(Status, live)
    from opecd.service.status.stopped import stopped_status  # it loads the device's libraries

    return stopped_status(config)
