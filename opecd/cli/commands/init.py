"""`opecd init`."""

import os
import sys
import tomllib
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
from opecd.cli.interview import Credentials, ask_for_credentials, confirm
from opecd.cli.render import say
from opecd.config.destinations import Address
from opecd.config.load import SYSTEM_CONFIG, chosen_config, default_state_dir, user_config
from opecd.config.model import DEFAULT_DATA_PLAN, DEFAULT_LIMITS, Config
from opecd.config.secrets import SECRET_SUFFIXES
from opecd.errors import OpecdError
from opecd.setup import installer
from opecd.setup.addresses import parse_pasted, written
from opecd.setup.permissions import keep_private
from opecd.text import printable

TEMPLATE = """\
# opecd's configuration. After a change, `opecd doctor` checks it.
state_dir = {state_dir}

[policy]
deadline = "24h"          # files wait for WiFi until shortly before this; or "never"

[energy]
budget = "{limits.budget_w:g}W"           # the radios' mean power; or "unlimited"
battery_floor = "{limits.battery_floor_percent:g}%"     # nothing is sent below this

[cellular]
cap = "{cap_gb:g}GB"               # a month, for all metered links; or "unlimited"
reset_day = 1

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


@click.command()
@click.argument("url", type=Parsed("url", parse_pasted))
@click.option("--force", is_flag=True, help="Replace an existing configuration.")
@click.pass_context
def init(ctx: click.Context, url: Address, force: bool) -> None:
    """Write a short configuration that uploads to URL.

    URL starts with tus+https://, webdav+https://, https://, s3:// or sftp://, or a +http twin.
    It may also be user@host:/path, or the address of a folder in Nextcloud.
    As root this writes /etc/opecd/opecd.toml, and otherwise your own configuration.
    On a terminal it asks for the credentials, and then checks the destination.

    \b
    Example:
      opecd init tus+https://example.org/files
    """
    usual = SYSTEM_CONFIG if os.geteuid() == 0 else user_config()
    path = chosen_config(config_argument()) or usual
    on_terminal = sys.stdin.isatty() and sys.stdout.isatty()
    if os.path.lexists(path) and not force:
        force = on_terminal and confirm(f"{printable(str(path))} exists already. Replace it?")
        if not force:
            raise OpecdError(f"{path} exists already: edit it, or replace it with --force")
    credentials = ask_for_credentials(url) if on_terminal else Credentials.within(url)
    _load_draft(path, url, credentials)
    works = None
    if on_terminal:
        from opecd.cli.first_contact import Proposal, check

        draft = Proposal(url, credentials, partial(_load_draft, path))
        works = check(draft)
        url, credentials = draft.url, draft.credentials
    for key in () if force else credentials.secret.keys() - {"password"}:
        if os.path.lexists(secret := path.with_suffix(SECRET_SUFFIXES[key])):
            raise OpecdError(f"{secret} exists already: move it, or replace it with --force")
    _write(path, url, credentials)
    say(printable(f"Wrote {path}, which uploads to {written(url)}"))
    _start_or_advise(path, needs_doctor=not works)
    ctx.exit(1 if works is False else 0)


def _load_draft(path: Path, url: Address, credentials: Credentials) -> Config:
    """Load the new configuration from memory, so that a faulty one never replaces the old."""
    return load_draft(path, tomllib.loads(_text(path, url, credentials, in_files=False)))


def _write(path: Path, url: Address, credentials: Credentials) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    for key, value in credentials.secret.items():
        _write_secret(path.with_suffix(SECRET_SUFFIXES[key]), value)
    path.touch(0o600)
    keep_private(path, _load_draft(path, url, credentials).state_dir)
    path.write_text(_text(path, url, credentials, in_files=True), encoding="utf-8")


def _text(path: Path, url: Address, credentials: Credentials, in_files: bool) -> str:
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
        cap_gb=DEFAULT_DATA_PLAN.cap_bytes / 1e9,
        url=toml_value(written(url)),
        credentials="".join(lines),
    )


def _write_secret(path: Path, value: str) -> None:
    path.unlink(missing_ok=True)
    with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
        file.write(f"{value}\n".encode(errors="surrogateescape"))


def _start_or_advise(path: Path, needs_doctor: bool) -> None:
    if installer.starts_with_init(path):
        for step in installer.install_for_system(path):
            say(printable(step))
        say("To upload whatever appears in a folder: sudo opecd watch DIR")
        return
    command = own_command(path)
    steps = [f"{command} doctor"] * needs_doctor + [f"{command} watch DIR", f"{command} add FILE"]
    say("\n  ".join(["Next:", *steps, start_command(path)]), to_copy=True)
