"""`opecd doctor`."""

import json

import click

from opecd.cli.common import current_config, json_option
from opecd.cli.render import coloured, say
from opecd.setup.checks import Finding
from opecd.text import count, printable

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
    from opecd.setup.doctor import all_findings  # it loads the device's libraries

    findings = []
    for finding in all_findings(current_config(), cellular):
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


def show(finding: Finding) -> None:
    mark, colour = _MARKS[finding.severity]
    say(f"{coloured(mark, colour)}  {printable(f'{finding.subject}: {finding.message}')}", indent=6)
    if finding.fix:
        say(f"      fix: {printable(finding.fix)}", 11, to_copy=finding.is_command)
