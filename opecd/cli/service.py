"""`opecd service install` and `uninstall`."""

import click

from opecd.cli.common import config_argument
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
def install(user: bool) -> None:
    """Create the unit, the user and the folders, and start the service.

    Run it again after adding a folder with after = "delete", to open the sandbox for it.

    \b
    Example:
      sudo opecd service install
      opecd service install --user
    """
    from opecd.system import installer

    steps = installer.install_for_user if user else installer.install_for_system
    for step in steps(config_argument()):
        click.echo(printable(step))


@service.command()
@user_option
def uninstall(user: bool) -> None:
    """Stop the service and remove its unit. The queue and the configuration stay.

    \b
    Example:
      sudo opecd service uninstall
    """
    from opecd.system import installer

    click.echo(printable(installer.uninstall(user)))
