"""Reads the status. It is separate from `Client` so that `opecd status` need not load the store."""

from typing import Literal, cast

from opecd.config.model import Config
from opecd.model.status import Status
from opecd.service import control


def daemon_status(config: Config, command: Literal["status", "reload"] = "status") -> Status | None:
    """Send a command that the daemon answers with its status. None if no daemon is running."""
    return cast(Status | None, control.call(config.state_dir, command))


def read_status(config: Config) -> Status:
    if status := daemon_status(config):
        return status
    from opecd.service.status.stopped import stopped_status  # it loads the device's libraries

    return stopped_status(config)
