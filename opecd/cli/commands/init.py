"""`opecd init`."""

import os
import re
import sys
import tomllib
from contextlib import closing
from functools import partial
from pathlib import Path

import click

from opecd.cli.common import (
    Parsed,
    config_argument,
    load_draft,
    own_command,
    start_command,
    toml_value,
)
from opecd.cli.interview import (
    Bill,
    Credentials,
    ask_for_bill,
    ask_for_credentials,
    confirm,
    parse_cap,
    parse_day,
)
from opecd.cli.render import say
from opecd.config.destinations import Address
from opecd.config.load import SYSTEM_CONFIG, chosen_config, default_state_dir, user_config
from opecd.config.model import DEFAULT_LIMITS, Config
from opecd.config.secrets import SECRET_SUFFIXES
from opecd.errors import InputError, OpecdError
from opecd.service import control
from opecd.setup import installer
from opecd.setup.addresses import parse_pasted, written
from opecd.setup.permissions import keep_private
from opecd.text import printable

TEMPLATE = """\
# opecd's configuration. After a change, `opecd doctor` checks it.
# A key behind a # is not set. The value shown for it is the default, or an example.
state_dir = {state_dir}

[policy]
# deadline = "24h"        # files wait for WiFi until shortly before this; or "never"

[energy]
# budget = "{limits.budget_w:g}W"         # the radios' mean power; or "unlimited"
# battery_floor = "{limits.battery_floor_percent:g}%"   # nothing is sent below this

[cellular]
{cap:25} # a month, for all metered links; or "unlimited"
{reset_day}
{rules}
[destination.archive]
url = {url}
{credentials}
# To upload whatever appears in a folder, run: opecd watch DIR
"""
# For each protocol: keys that may be needed, with example values. They are written as comments.
CREDENTIAL_HINTS = {
    "tus": {"headers": '{ Authorization = { file = "token" } }'},
    "put": {"headers": '{ Authorization = { file = "token" } }'},
    "webdav": {"user": '"camera"', "password": '{ file = "password" }'},
    "rclone": {"rclone_config": '"rclone.conf"'},
    "sftp": {
        "private_key": '{ file = "id_ed25519" }',
        "host_key": '"..."        # `opecd doctor` shows it',
    },
    "s3": {
        "endpoint": '"https://s3.example.org"   # unless it is Amazon\'s',
        "region": '"eu-west-1"',
        "access_key_id": '{ file = "key-id" }   # or AWS_ACCESS_KEY_ID',
        "secret_access_key": '{ file = "key" }  # or AWS_SECRET_ACCESS_KEY',
    },
}


def _parse_link(text: str) -> tuple[str, str]:
    """An interface's name or ssid=NAME, as the key and the pattern of a rule."""
    if text.startswith("ssid=") and (ssid := text.removeprefix("ssid=")):
        return "ssid", ssid
    if not re.fullmatch(r"[^\s/=]{1,15}", text):
        raise ValueError(f'expected an interface such as eth0, or ssid=NAME, got "{text}"')
    return "match", text


LINK = Parsed("link", _parse_link)


@click.command()
@click.argument("url", type=Parsed("url", parse_pasted))
@click.option("--force", is_flag=True, help="Replace an existing configuration.")
@click.option("--cap", type=Parsed("size", parse_cap), help="The data plan's size, such as 2GB.")
@click.option("--reset-day", type=Parsed("day", parse_day), help="The day on which it renews.")
@click.option(
    "--metered", type=LINK, multiple=True, help="A link that is paid for: eth0, or ssid=NAME."
)
@click.option("--unmetered", type=LINK, multiple=True, help="A link that is free.")
@click.pass_context
def init(
    ctx: click.Context,
    url: Address,
    force: bool,
    cap: str | None,
    reset_day: int | None,
    metered: tuple[tuple[str, str], ...],
    unmetered: tuple[tuple[str, str], ...],
) -> None:
    """Write a short configuration that uploads to URL.

    URL starts with tus+https://, webdav+https://, https://, s3:// or sftp://, or a +http twin.
    It may also be user@host:/path, or the address of a folder in Nextcloud.
    As root this writes /etc/opecd/opecd.toml, and otherwise your own configuration.
    On a terminal it asks for the credentials and the data plan, and then checks the destination.

    \b
    Example:
      opecd init tus+https://example.org/files
    """
    for _, name in set(metered) & set(unmetered):
        raise InputError(f"{name} cannot be both --metered and --unmetered")
    bill = Bill(cap, reset_day, dict.fromkeys(metered, True) | dict.fromkeys(unmetered, False))
    usual = SYSTEM_CONFIG if os.geteuid() == 0 else user_config()
    path = chosen_config(config_argument()) or usual
    on_terminal = sys.stdin.isatty() and sys.stdout.isatty()
    if os.path.lexists(path) and not force:
        force = on_terminal and confirm(f"{printable(str(path))} exists already. Replace it?")
        if not force:
            raise OpecdError(f"{path} exists already: edit it, or replace it with --force")
    credentials = ask_for_credentials(url) if on_terminal else Credentials.within(url)
    config = _load_draft(path, bill, url, credentials)
    works = None
    if on_terminal:
        from opecd.cli.first_contact import Proposal, check
        from opecd.device.linux import LinuxDevice

        with closing(LinuxDevice(config)) as device:
            ask_for_bill(bill, device.observe().links)
        draft = Proposal(url, credentials, partial(_load_draft, path, bill))
        works = check(draft)
        url, credentials = draft.url, draft.credentials
    for key in () if force else credentials.secret.keys() - {"password"}:
        if os.path.lexists(secret := path.with_suffix(SECRET_SUFFIXES[key])):
            raise OpecdError(f"{secret} exists already: move it, or replace it with --force")
    _write(path, bill, url, credentials)
    say(printable(f"Wrote {path}, which uploads to {written(url)}"))
    _start_or_advise(path, config.state_dir, needs_doctor=not works)
    ctx.exit(1 if works is False else 0)


def _load_draft(path: Path, bill: Bill, url: Address, credentials: Credentials) -> Config:
    """Load the new configuration from memory, so that a faulty one never replaces the old."""
    return load_draft(path, tomllib.loads(_text(path, bill, url, credentials, in_files=False)))


def _write(path: Path, bill: Bill, url: Address, credentials: Credentials) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    for key, value in credentials.secret.items():
        _write_secret(path.with_suffix(SECRET_SUFFIXES[key]), value)
    path.touch(0o600)
    keep_private(path, _load_draft(path, bill, url, credentials).state_dir)
    path.write_text(_text(path, bill, url, credentials, in_files=True), encoding="utf-8")


def _text(path: Path, bill: Bill, url: Address, credentials: Credentials, in_files: bool) -> str:
    """The configuration as TOML. With `in_files`, it names each secret's file, not the secret."""
    lines = [f"{key} = {toml_value(value)}\n" for key, value in credentials.plain.items()]
    for key, value in credentials.secret.items():
        file = toml_value(path.with_suffix(SECRET_SUFFIXES[key]).name)
        lines.append(
            f"{key} = {{ file = {file} }}\n" if in_files else f"{key} = {toml_value(value)}\n"
        )
    if not credentials.secret:
        hints = CREDENTIAL_HINTS.get(url.protocol, {})
        lines += [f"# {key} = {hints[key]}\n" for key in hints if key not in credentials.plain]
    # A configuration at another path gets its own state folder, so that no queue is shared.
    standard = path in (SYSTEM_CONFIG, user_config())
    return TEMPLATE.format(
        state_dir=toml_value(str(default_state_dir(path)) if standard else f"{path.stem}-state"),
        limits=DEFAULT_LIMITS,
        cap=f"cap = {toml_value(bill.cap)}" if bill.cap else '# cap = "1GB"',
        reset_day=f"reset_day = {bill.reset_day}" if bill.reset_day else "# reset_day = 1",
        rules="".join(
            f"\n[[link]]\n{key} = {toml_value(pattern)}\nmetered = {toml_value(metered)}\n"
            for (key, pattern), metered in bill.metered.items()
        ),
        url=toml_value(written(url)),
        credentials="".join(lines),
    )


def _write_secret(path: Path, value: str) -> None:
    path.unlink(missing_ok=True)
    with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
        file.write(f"{value}\n".encode(errors="surrogateescape"))


def _start_or_advise(path: Path, state_dir: Path, needs_doctor: bool) -> None:
    if installer.starts_with_init(path):
        for step in installer.install_for_system(path):
            say(printable(step))
        say("To upload whatever appears in a folder: sudo opecd watch DIR")
        return
    command = own_command(path)
    steps = [f"{command} doctor"] * needs_doctor + [f"{command} watch DIR", f"{command} add FILE"]
    steps = (
        [f"{command} reload", *steps] if control.nudge(state_dir) else [*steps, start_command(path)]
    )
    say("\n  ".join(["Next:", *steps]), to_copy=True)
