"""What most commands need: the configuration, the store, and typed options."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import click

from opecd import units
from opecd.config.load import find_config, load_config
from opecd.config.model import Config
from opecd.text import printable

if TYPE_CHECKING:
    from opecd.client.client import Client
    from opecd.store.store import Store


class Parsed(click.ParamType):  # type: ignore[type-arg]  # generic only since click 8.4
    """An option read by the same parser as the configuration uses."""

    def __init__(self, name: str, parse: Callable[[object], object]) -> None:
        self.name = name
        self._parse = parse

    def convert(
        self, value: object, param: click.Parameter | None, ctx: click.Context | None
    ) -> object:
        try:
            return self._parse(value) if isinstance(value, str) else value
        except ValueError as error:
            self.fail(printable(str(error)), param, ctx)


def parse_id(value: object) -> int:
    digits = str(value).removeprefix("#")
    if not re.fullmatch("[0-9]{1,18}", digits):
        raise ValueError(
            f'expected the number of an upload, as `opecd queue` lists it, got "{value}"'
        )
    return int(digits)


def _parse_workload(value: object) -> object:
    from sim_backend.processes import parse_workload  # numpy is slow to load

    return parse_workload(value)


WORKLOAD = Parsed("size/time", _parse_workload)
DEADLINE = Parsed("time|never", units.parse_deadline)
UPLOAD_ID = Parsed("id", parse_id)
json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON, for programs.")


def config_argument() -> Path | None:
    given: Path | None = click.get_current_context().find_root().obj
    return given


def current_config() -> Config:
    return load_config(find_config(config_argument()))


def open_store(config: Config) -> "Store":
    from opecd.device.clock import SystemClock
    from opecd.store.store import Store

    return Store.open(config.state_dir, SystemClock())


def current_client() -> "Client":
    """It is closed when the command ends."""
    from opecd.client.client import Client

    return click.get_current_context().with_resource(Client(config_argument()))
