"""What most commands need: the configuration, the store, and typed options."""

import json
import shlex
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from opecd.client.configuration import usable_config
from opecd.config.load import SYSTEM_CONFIG, find_config, load_config, user_config
from opecd.config.model import Config
from opecd.errors import InputError
from opecd.text import printable

# `status` starts faster without the store and the client, and the daemon never needs
# `render`. So those are imported inside the functions that use them.
if TYPE_CHECKING:
    from opecd.client.client import Client
    from opecd.store.store import Store


class Parsed(click.ParamType):  # type: ignore[type-arg]  # generic only since click 8.4
    """An option read by the same parser as the configuration uses."""

    def __init__(self, name: str, parse: Callable[[str], object]) -> None:
        self.name = name
        self._parse = parse

    def convert(
        self, value: object, param: click.Parameter | None, ctx: click.Context | None
    ) -> object:
        try:
            return self._parse(value) if isinstance(value, str) else value
        except ValueError as error:
            self.fail(printable(str(error)), param, ctx)


def _parse_workload(value: object) -> object:
    from sim_backend.scenarios.processes import parse_workload  # numpy is slow to load

    return parse_workload(value)


WORKLOAD = Parsed("size/time", _parse_workload)
json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON, for programs.")


def config_argument() -> Path | None:
    given: Path | None = click.get_current_context().find_root().obj
    return given


def current_config() -> Config:
    return load_config(find_config(config_argument()))


def last_good_config() -> Config:
    """Load the configuration, falling back to the last good one if the file has a mistake."""
    from opecd.cli.render import warn

    return usable_config(config_argument(), warn)


def load_draft(path: Path, values: dict[str, Any]) -> Config:
    """Validate a configuration before it is written. Errors do not blame the file on disk."""
    try:
        return load_config(path, values)
    except InputError as error:
        causes = (line.removeprefix(f"{path}: ") for line in error.args)
        raise InputError(*causes, "nothing was written") from None


def own_command(config_path: Path, as_root: bool = False) -> str:
    """How to call opecd for this configuration, in advice that is meant to be copied."""
    usual = config_path == SYSTEM_CONFIG or (config_path == user_config() and not as_root)
    return "opecd" if usual else f"opecd -c {printable(shlex.quote(str(config_path)))}"


def start_command(config_path: Path) -> str:
    if config_path == SYSTEM_CONFIG:
        return "sudo opecd service install"
    return f"{own_command(config_path)} run"


def _pairs(ctx: click.Context, option: click.Parameter, words: tuple[str, ...]) -> dict[str, str]:
    pairs: dict[str, str] = {}
    for key, equals, value in (word.partition("=") for word in words):
        if not equals:
            raise click.BadParameter("expected KEY=VALUE, such as site=north")
        if key in pairs:
            raise click.BadParameter(printable(f'"{key}" is given twice'))
        pairs[key] = value
    return pairs


meta_option = click.option(
    "--meta",
    metavar="KEY=VALUE",
    multiple=True,
    callback=_pairs,
    help="A tag for a program, S3 or tus. Repeat it for several.",
)


def toml_value(value: object) -> str:
    """Format a value as TOML, which is the same as JSON except for tables and DEL."""
    if isinstance(value, dict):
        pairs = (f"{toml_value(key)} = {toml_value(each)}" for key, each in value.items())
        return f"{{ {', '.join(pairs)} }}"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def open_store(config: Config) -> "Store":
    from opecd.device.clock import SystemClock
    from opecd.store.store import Store

    return Store.open(config.state_dir, SystemClock())


def current_client() -> "Client":
    """Open a client that is closed when the command ends."""
    from opecd.cli.render import warn
    from opecd.client.client import Client

    return click.get_current_context().with_resource(Client(config_argument(), warn=warn))
