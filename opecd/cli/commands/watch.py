"""`opecd watch`."""

import os
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import click

from opecd import files
from opecd.cli.commands.doctor import show
from opecd.cli.commands.manage import reload_daemon
from opecd.cli.common import (
    config_argument,
    load_draft,
    meta_option,
    own_command,
    start_command,
    toml_value,
)
from opecd.cli.render import say
from opecd.config.load import find_config, load_config
from opecd.config.model import Config, Watch
from opecd.config.tables import FILE_BYTES_MAX
from opecd.errors import InputError, OpecdError
from opecd.setup import checks, installer
from opecd.setup.permissions import holds_secret, keep_private
from opecd.text import printable, read_text
from opecd.units import format_duration


@click.command()
@click.argument("folder", metavar="DIR", type=click.Path(file_okay=False, readable=False))
@click.option("--to", metavar="NAME", multiple=True, help="The destination. Repeat it for several.")
@click.option("--deadline", metavar="TIME", help="How long each file may wait, such as 6h.")
@click.option("--priority", type=int, metavar="N", help="Higher goes first.")
@click.option("--wifi-only", is_flag=True, help="Never use a metered link.")
@click.option("--cellular-max-size", metavar="SIZE", help="Larger files wait for WiFi.")
@click.option("--after", metavar="keep|delete", help="What becomes of a file once it has arrived.")
@click.option("--delete", is_flag=True, help="The same as --after delete.")
@click.option("--keep-for", metavar="TIME", help="With --delete: keep sent files this long.")
@click.option("--existing", metavar="send|wifi-only|skip", help="For the files that are there now.")
@click.option("--include", metavar="PATTERN", multiple=True, help="Only these, such as '*.mp4'.")
@click.option("--exclude", metavar="PATTERN", multiple=True, help="All but these.")
@click.option("--prefix", metavar="FOLDER", help="The folder on the destination.")
@click.option("--settle", metavar="TIME", help="How long a file must stay unchanged.")
@click.option("--order", metavar="oldest|newest", help="Which waiting file goes first.")
@click.option("--name", metavar="TEMPLATE", help="On the destination, such as '{date}/{path}'.")
@click.option("--time-zone", metavar="UTC|local", help="For the dates in --name.")
@click.option("--if-exists", metavar="rename|overwrite", help="When the name is taken there.")
@click.option("--growing", metavar="snapshot|parts", help="With parts, only a log's new lines go.")
@click.option(
    "--bundle", metavar="TIME", help="Gather small files this long, and send one archive."
)
@click.option(
    "--last", metavar="PATTERN", multiple=True, help="These go after the rest of their folder."
)
@click.option("--symlinks", metavar="skip|follow", help="Whether to send what a symlink leads to.")
@click.option("--hidden", is_flag=True, help="Also take hidden and temporary files.")
@meta_option
def watch(folder: str, delete: bool, **options: Any) -> None:
    """Upload whatever appears in a folder, from now on.

    It adds a [[watch]] section to the configuration, and has the daemon read it.
    Watches may share a folder: the first whose patterns take a file owns it.

    \b
    Example:
      opecd watch /data/clips --deadline 6h --delete
    """
    if not folder:  # an unset variable must not empty the current folder
        raise InputError("DIR is empty")
    if delete and options["after"] not in (None, "delete"):
        raise InputError("choose either --delete or --after")
    options |= {"after": "delete"} if delete else {}
    given = {
        key: value[0] if key == "to" and len(value) == 1 else value
        for key, value in options.items()
        if value not in (None, False, (), {})
    }
    path = find_config(config_argument())
    config = _add_section(path, {"path": os.path.abspath(folder), **given})
    say(printable(f"Added to {path}. {_described(config.watches[-1])}"))
    _put_into_effect(path, config)


def _add_section(path: Path, keys: dict[str, Any]) -> Config:
    """Append a [[watch]] section, but only if the resulting configuration is valid."""
    load_config(path)  # a mistake that is there already is reported with its line
    section = "".join(f"{key} = {toml_value(value)}\n" for key, value in keys.items())
    text = read_text(path, FILE_BYTES_MAX).rstrip("\n") + f"\n\n[[watch]]\n{section}"
    try:
        data = text.encode()
        config = load_draft(path, tomllib.loads(text))
    except UnicodeError:
        raise InputError("the configuration can hold only names that are UTF-8") from None
    except tomllib.TOMLDecodeError:
        raise InputError(f"{path} has `watch = [...]` on one line: add the folder there") from None
    try:
        files.replace_file(path.resolve(), data)
    except PermissionError:
        raise OpecdError(f"you may not change {path}: use sudo") from None
    if holds_secret(config):
        keep_private(path, config.state_dir)
    return config


def _described(added: Watch) -> str:
    when = "over WiFi only" if added.wifi_only else f"deadline {format_duration(added.deadline_s)}"
    fate = "deleted" if added.delete_after else "kept"
    return (
        f"Files in {added.path} go to {' and '.join(added.destinations)} ({when}), "
        f"and are {fate} once they have arrived."
    )


def _put_into_effect(path: Path, config: Config) -> None:
    added, sandboxed = config.watches[-1], installer.is_installed_for(path)
    if sandboxed and added.delete_after and os.geteuid() == 0:
        for step in installer.install_for_system(path):
            say(printable(step))
    elif sandboxed and added.delete_after:
        say("The service cannot write outside its own folder. To let it delete sent files, run:")
        say(f"  sudo {own_command(path, as_root=True)} service install", to_copy=True)
    findings: Iterable[checks.Finding] = ()
    if reload_daemon(config):
        findings = checks.check_in_daemon(config, only_folders=True) or ()
    elif sandboxed:
        say("The service will read it at its next start.")
    else:
        findings = checks.check_folders(config)
        say("The daemon is not running. Start it with:")
        say(f"  {start_command(path)}", to_copy=True)
    for finding in findings:
        if finding.severity != checks.OK and Path(finding.subject).is_relative_to(added.path):
            show(finding)
