"""`opecd plan`."""

import time

import click

from opecd import units
from opecd.cli.common import Parsed, current_client, open_store
from opecd.errors import InputError
from opecd.service import control


@click.command()
@click.argument("name", required=False)
@click.option(
    "--used",
    "used_bytes",
    type=Parsed("size", units.parse_size),
    help="Set the count, such as 700MB.",
)
def plan(name: str | None, used_bytes: int | None) -> None:
    """Show how much of each data plan is used, or set that to the operator's figure.

    NAME is cellular, or one of the [plan.NAME] sections. After a top-up, set the count to 0.

    \b
    Example:
      opecd plan --used 700MB
    """
    client = current_client()
    plans = client.config.plans
    if name is not None and name.casefold() not in plans:
        raise InputError(f'no plan is named "{name}"; the configuration has: {", ".join(plans)}')
    if used_bytes is not None:
        if name is None and len(plans) > 1:
            raise InputError(f"name the plan whose count to set: {', '.join(plans)}")
        # Only the daemon writes the ledger. It picks this figure up when it next wakes.
        with open_store(client.config) as store, store.transaction():
            count = {(name or next(iter(plans))).casefold(): (used_bytes, time.time())}
            store.settings.set("used_bytes", (store.settings.get("used_bytes") or {}) | count)
        control.nudge(client.config.state_dir)
    for one in client.status()["plans"]:
        if name is None or one["name"] == name.casefold():
            cap = "no cap" if one["cap_bytes"] is None else units.format_size(one["cap_bytes"])
            renews = one["resets_at"] and units.local_time(one["resets_at"], "%Y-%m-%d %H:%M")
            used = units.format_size(one["used_bytes"])
            click.echo(
                f"{one['name']}: {used} used of {cap}{f', renews {renews}' if renews else ''}"
            )
