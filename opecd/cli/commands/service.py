"""`opecd service install` and `uninstall`."""

import click

from opecd.cli.common import config_argument
from opecd.cli.render import say
from opecd.errors import InputError
from opecd.setup import installer
from opecd.text import printable

user_option = click.option("--user", is_flag=True, help="A unit in your own systemd, for a laptop.")


@click.group()
def service() -> None:
    """Install or remove the systemd service.

    \b
    Example:
      sudo opecd service install
    """


@service.command()
@user_option
@click.option(
    "--timer/--daemon",
    default=None,
    help="Run once an hour, on a device that sleeps, or all the time. Default: as before.",
)
def install(user: bool, timer: bool | None) -> None:
    """Create the unit, the user and the folders, and start the service.

    Run it again after adding a folder with after = "delete", a link on demand or a
    battery_command. It grants the service what they need.

    \b
    Example:
      sudo opecd service install
      sudo opecd service install --timer
      opecd service install --user
    """
    if user and timer:
        raise InputError("--timer wakes the whole device, so it does not go with --user")
    given = config_argument()
    steps = (
        installer.install_for_user(given) if user else installer.install_for_system(given, timer)
    )
    for step in steps:
        say(printable(step))


@service.command()
@user_option
def uninstall(user: bool) -> None:
    """Stop the service and remove its unit. The queue and the configuration stay.

    \b
    Example:
      sudo opecd service uninstall
    """
    say(printable(installer.uninstall(user)))
