"""`opecd doctor`."""

import json
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, nullcontext
from typing import TYPE_CHECKING

import click

from opecd.cli.common import current_config, json_option
from opecd.cli.render import coloured, say
from opecd.client.status import daemon_status
from opecd.config.model import Config
from opecd.service import control
from opecd.text import count, printable

if TYPE_CHECKING:
    from opecd.model.links import Link
    from opecd.setup.checks import Finding

# The daemon tries every destination over every link, and each try may run into a timeout.
CHECK_TIMEOUT_S = 600.0
_JSON_KEYS = ("severity", "subject", "message", "fix")
_MARKS = {
    "ok": ("ok  ", "green"),
    "warning": ("warn", "yellow"),
    "error": ("FAIL", "red"),
    "skipped": ("skip", None),
}


@click.command()
@click.option(
    "--cellular",
    is_flag=True,
    help="Also try metered links; each try counts 64 kB against the cap.",
)
@json_option
@click.pass_context
def doctor(ctx: click.Context, cellular: bool, as_json: bool) -> None:
    """Check the configuration, links, folders and destinations, and say how to mend each.

    Each destination gets a tiny test file, where that can be removed again.
    If the daemon is running, it makes the checks that depend on its user and its credentials.

    \b
    Example:
      opecd doctor
    """
    findings = []
    for finding in _findings(current_config(), cellular):
        findings.append(finding)
        if not as_json:
            show(finding)
    errors = sum(finding.severity == "error" for finding in findings)
    if as_json:
        click.echo(
            json.dumps([{key: getattr(f, key) for key in _JSON_KEYS} for f in findings], indent=1)
        )
    else:
        say(f"\n{count(errors, 'problem')} to mend." if errors else "\nNothing failed.")
    ctx.exit(1 if errors else 0)


def show(finding: "Finding") -> None:
    mark, colour = _MARKS[finding.severity]
    say(f"{coloured(mark, colour)}  {printable(f'{finding.subject}: {finding.message}')}", indent=6)
    if finding.fix:
        say(f"      fix: {printable(finding.fix)}", 11, to_copy=finding.is_command)


def _findings(config: Config, cellular: bool) -> Iterator["Finding"]:
    from opecd.device.clock import SystemClock
    from opecd.device.linux import LinuxDevice
    from opecd.setup import checks, destination_checks, device_checks
    from opecd.setup.checks import Finding

    yield Finding(checks.OK, "configuration", str(config.path))
    yield checks.check_clock(SystemClock())
    yield checks.check_disk(config)
    with closing(LinuxDevice(config)) as device:
        observation = device.observe()
    links = observation.links
    yield from checks.check_links(config, links)
    yield from device_checks.check_device(config, observation)
    status = daemon_status(config)
    problems = (
        {problem["code"]: problem["message"] for problem in status["problems"]} if status else {}
    )
    if "blocked" in problems:
        yield Finding(
            checks.WARNING, "queue", problems["blocked"], "mend the cause, then: opecd retry"
        )
    outdated = problems.get("configuration-changed") or problems.get("bad-configuration")
    if (
        reply := status
        and not outdated
        and control.call(config.state_dir, "check", CHECK_TIMEOUT_S, metered=cellular)
    ):
        yield Finding(checks.OK, "daemon", "running")
        yield from (Finding(*fields) for fields in reply["findings"])
    else:
        state, fix = (
            (outdated, "opecd reload")
            if outdated
            else ("not running", "opecd run, or: sudo opecd service install")
        )
        yield Finding(checks.WARNING, "daemon", f"{state}; the checks below are made as you", fix)
        cellular &= status is None  # only the holder of the ledger can pay
        yield from checks.check_folders(config)
        yield from device_checks.check_switching(config)
        with paying(config) if cellular else nullcontext() as pay:
            yield from destination_checks.check_destinations(config, links, pay)


@contextmanager
def paying(config: Config) -> Iterator[Callable[["Link"], bool]]:
    """With no daemon running: a way to charge a check over a metered link to the accounts."""
    from opecd.cli.common import open_store
    from opecd.engine.bookkeeper import present_books
    from opecd.model.device import Observation
    from opecd.setup.destination_checks import CHECK_BYTES
    from opecd.store.store import daemon_lock
    from opecd.uploads.recovery import open_ledger

    with daemon_lock(config.state_dir), open_store(config) as store:
        ledger = open_ledger(config.state_dir, store.timeline.now_s())
        books = present_books(config, store, ledger, Observation((), None))
        yield lambda link: books.pay_ahead(config, link, CHECK_BYTES)
