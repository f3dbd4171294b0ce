"""`opecd cancel`, `retry`, `pause`, `resume` and `reload`."""

import click

from opecd.cli.common import DEADLINE, UPLOAD_ID, current_client, current_config
from opecd.errors import InputError, OpecdError
from opecd.policy.reasons import Reason
from opecd.system import control
from opecd.text import count, printable

_NEWS_OF_A_RELOAD = ("old-files-wait", "watch-missing", "watch-unreadable")


@click.command()
@click.argument("ids", metavar="ID...", nargs=-1, type=UPLOAD_ID)
@click.option("--all", "everything", is_flag=True, help="Cancel every unfinished upload.")
@click.option(
    "--discard", is_flag=True, help="Delete the spooled copy now, even if it is the only one."
)
def cancel(ids: tuple[int, ...], everything: bool, discard: bool) -> None:
    """Stop uploads, and remove what they left on the destination.

    The spooled copy stays for a week, so that `opecd retry` can undo this. The copy of a moved
    or piped file stays until --discard.

    \b
    Example:
      opecd cancel 12 13
    """
    if bool(ids) == everything:
        raise InputError("give the ids to cancel, or --all")
    cancelled = current_client().cancel_all(ids or None, discard=discard)
    note = ""
    if cancelled.only_copies:
        note = " The only copy of a moved or piped file is in the spool: `opecd queue --all` says where."
    elif cancelled.kept:
        note = " The spool keeps a copy for `opecd retry`; --discard frees the space."
    click.echo(f"Cancelled {count(cancelled.files, 'upload')}.{note}")


@click.command()
@click.argument("ids", metavar="[ID...]", nargs=-1, type=UPLOAD_ID)
@click.option("--all", is_flag=True, expose_value=False, help="The same as giving no id.")
@click.option("--deadline", type=DEADLINE, help="Also give them a new deadline, counted from now.")
def retry(ids: tuple[int, ...], deadline: float | None) -> None:
    """Try blocked, failed or cancelled uploads again, now.

    With no id: every upload that is blocked or waiting after a failure.
    No deadline lifts --wifi-only, --cellular-max-size or the data cap.

    \b
    Example:
      opecd retry
      opecd retry 12 --deadline 0s     # due now, so it stops waiting for WiFi
    """
    retried = current_client().retry_all(ids or None, deadline)
    rests = " Resting links and destinations get another try too." if retried.running else ""
    click.echo(f"Queued {count(retried.files, 'upload')} again.{rests}")


@click.command()
def pause() -> None:
    """Send nothing until `opecd resume`, across restarts too.

    \b
    Example:
      opecd pause
    """
    current_client().pause()
    click.echo("Paused. Files can still be added; `opecd resume` sends them.")


@click.command()
def resume() -> None:
    """Go on after `opecd pause`.

    \b
    Example:
      opecd resume
    """
    current_client().resume()
    click.echo("Resumed.")


@click.command()
def reload() -> None:
    """Have the running daemon read its configuration again.

    \b
    Example:
      opecd reload
    """
    status = control.call(current_config().state_dir, "reload")
    if status is None:
        raise OpecdError(Reason.NOT_RUNNING.value)
    for problem in status["problems"]:
        if problem["code"] == "bad-configuration":
            raise OpecdError(problem["message"])
    blocked = " Blocked uploads still wait for `opecd retry`." if status["queue"]["blocked"] else ""
    click.echo(f"Reloaded.{blocked}")
    for problem in status["problems"]:
        if problem["code"] in _NEWS_OF_A_RELOAD:
            click.echo(printable(problem["message"]))
