"""`opecd init`."""

import json
import os
import shlex
import sys
import tempfile
from collections.abc import Callable, Sequence
from contextlib import closing, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING

import click

from opecd.cli.common import Parsed, config_argument
from opecd.cli.doctor import paying, show
from opecd.cli.interview import Credentials, ask_for_credentials
from opecd.config.destinations import Address, parse_url
from opecd.config.load import (
    SYSTEM_CONFIG,
    chosen_config,
    default_state_dir,
    load_config,
    user_config,
)
from opecd.config.model import DEFAULT_LIMITS, Destination
from opecd.config.secrets import SECRET_SUFFIXES
from opecd.errors import InputError, OpecdError
from opecd.system import control
from opecd.text import printable
from opecd.units import format_size

if TYPE_CHECKING:
    from opecd.device.model import Link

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
# Upload whatever appears in a folder:
# [[watch]]
# path = "/data/clips"
# after = "keep"          # or "delete"
"""
_LOGIN = '# user = "camera"\n# password = { file = "password" }\n'
CREDENTIAL_HINTS = {
    "tus": '# headers = { Authorization = { file = "token" } }\n',
    "put": '# headers = { Authorization = { file = "token" } }\n',
    "webdav": _LOGIN,
    "rclone": '# rclone_config = "rclone.conf"\n',
    "sftp": '# private_key = { file = "id_ed25519" }\n# host_key = "..."        # `opecd doctor` shows it\n',
    "s3": (
        '# endpoint = "https://s3.example.org"   # unless it is Amazon\'s\n'
        '# region = "eu-west-1"\n'
        '# access_key_id = { file = "key-id" }   # or AWS_ACCESS_KEY_ID\n'
        '# secret_access_key = { file = "key" }  # or AWS_SECRET_ACCESS_KEY\n'
    ),
}


@click.command()
@click.argument("url", type=Parsed("url", parse_url))
@click.option("--force", is_flag=True, help="Replace an existing configuration.")
@click.pass_context
def init(ctx: click.Context, url: Address, force: bool) -> None:
    """Write a short configuration that uploads to URL.

    URL starts with tus+https://, webdav+https://, https://, s3:// or sftp://, or a +http twin.
    As root this writes /etc/opecd/opecd.toml, and otherwise your own configuration.
    On a terminal it asks for the credentials, and then checks the destination.

    \b
    Example:
      opecd init tus+https://example.org/files
    """
    usual = SYSTEM_CONFIG if os.geteuid() == 0 else user_config()
    path = chosen_config(config_argument()) or usual
    if os.path.lexists(path) and not force:
        raise OpecdError(f"{path} exists already: edit it, or replace it with --force")
    on_terminal = sys.stdin.isatty() and sys.stdout.isatty()
    credentials = ask_for_credentials(url) if on_terminal else Credentials.within(url)
    for key in () if force else credentials.secret.keys() - {"password"}:
        if os.path.lexists(secret := path.with_suffix(SECRET_SUFFIXES[key])):
            raise OpecdError(f"{secret} exists already: move it, or replace it with --force")
    _try_out(url, credentials)
    _write(path, url, credentials)
    click.echo(f"Wrote {printable(str(path))}.")
    works = _check(path, url, credentials) if on_terminal else None
    _start_or_advise(path, path == usual, needs_doctor=not works)
    ctx.exit(1 if works is False else 0)


def _try_out(url: Address, credentials: Credentials) -> None:
    """Elsewhere, so that one which does not load replaces nothing."""
    with tempfile.TemporaryDirectory() as folder:
        draft = Path(folder, "opecd.toml")
        try:
            _write(
                draft, url, Credentials(credentials.plain, dict.fromkeys(credentials.secret, "-"))
            )
        except InputError as error:
            causes = (line.removeprefix(f"{draft}: ") for line in error.args)
            raise InputError(*causes, "nothing was written") from None


def _write(path: Path, url: Address, credentials: Credentials) -> None:
    # A configuration kept elsewhere must not share the usual one's queue.
    standard = path in (SYSTEM_CONFIG, user_config())
    state_dir = str(default_state_dir(path)) if standard else f"{path.stem}-state"
    path.parent.mkdir(parents=True, exist_ok=True)
    prefix = f"{url.protocol}+" if url.protocol in ("tus", "webdav") else ""
    lines = [f"{key} = {_quoted(value)}\n" for key, value in credentials.plain.items()]
    for key, value in credentials.secret.items():
        secret = path.with_suffix(SECRET_SUFFIXES[key])
        _write_secret(secret, value)
        lines.append(f"{key} = {{ file = {_quoted(secret.name)} }}\n")
    if not credentials.secret:
        hints = CREDENTIAL_HINTS[url.protocol].splitlines(keepends=True)
        lines += [hint for hint in hints if hint.split()[1] not in credentials.plain]
    path.write_text(
        TEMPLATE.format(
            state_dir=_quoted(state_dir),
            limits=DEFAULT_LIMITS,
            cap_gb=DEFAULT_LIMITS.cap_bytes / 1e9,
            url=_quoted(prefix + url.url),
            credentials="".join(lines),
        ),
        encoding="utf-8",
    )
    load_config(path)


def _write_secret(path: Path, value: str) -> None:
    path.unlink(missing_ok=True)
    with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
        file.write(f"{value}\n".encode(errors="surrogateescape"))


def _check(path: Path, url: Address, credentials: Credentials) -> bool | None:
    """Try the destination over the cheapest link that reaches it. None if that was not done."""
    from opecd.device.linux import LinuxDevice
    from opecd.diagnosis import checks

    config = load_config(path)
    destination = config.destination_named(None)
    with closing(LinuxDevice(config)) as device:
        links = checks.routes_to(destination, device.observe().links)[:1]
    metered = any(link.metered for link in links)
    cost = f"Only a metered link is up. Check over it, for up to {format_size(2 * checks.PROBE_BYTES)}?"
    # Only the holder of the ledger can pay.
    may_pay = metered and not control.call(config.state_dir, "status") and click.confirm(cost, True)
    with paying(config) if may_pay else nullcontext() as pay:
        if url.protocol == "sftp" and (key := _confirmed_host_key(destination, links, pay)):
            credentials.plain["host_key"] = key
            _write(path, url, credentials)
        findings = list(checks.check_destinations(load_config(path), links, pay))
    for finding in findings:
        show(finding)
    severities = {finding.severity for finding in findings}
    return False if checks.ERROR in severities else (checks.OK in severities or None)


def _confirmed_host_key(
    destination: Destination, links: Sequence["Link"], pay: Callable[["Link"], bool] | None
) -> str | None:
    from opecd.diagnosis.checks import ask
    from opecd.transports.failures import TransferError

    if not links or (links[0].metered and not (pay and pay(links[0]))):
        return None
    try:
        key = ask(destination, links[0], lambda transport: transport.host_key())
    except TransferError:
        return None  # the check that follows says why
    if key is None:
        return None
    click.echo(f"The host key of {printable(destination.host)} is {key.fingerprint}")
    # Even a known key is written down, since the service has no known_hosts of yours.
    return key.text if key.known or click.confirm("Is that the right key?") else None


def _start_or_advise(path: Path, usual: bool, needs_doctor: bool) -> None:
    from opecd.system import installer

    if installer.starts_with_init(path):
        for step in installer.install_for_system(path):
            click.echo(printable(step))
        return
    command = "opecd" if usual else f"opecd -c {printable(shlex.quote(str(path)))}"
    start = "sudo opecd service install" if path == SYSTEM_CONFIG else f"{command} run"
    steps = [f"{command} doctor"] * needs_doctor + [start, f"{command} add FILE"]
    click.echo("\n  ".join(["Next:", *steps]))


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)  # a JSON string is a TOML string
