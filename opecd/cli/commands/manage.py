"""`opecd cancel`, `retry`, `pause`, `resume` and `reload`."""

import math
import time

import click

from opecd.cli.common import current_client, current_config, open_store
from opecd.cli.render import moment, say
from opecd.cli.times import TIME_LEFT
from opecd.client.names import is_cancelled, is_unfinished, uploads_meant
from opecd.client.status import daemon_status
from opecd.config.model import Config
from opecd.errors import InputError, OpecdError
from opecd.model.reasons import Reason
from opecd.text import count, printable

_PROBLEMS_SHOWN_AFTER_RELOAD = ("old-files-wait", "watch-missing", "watch-unreadable")


@click.command()
@click.argument("names", metavar="ID|NAME...", nargs=-1)
@click.option("--all", "everything", is_flag=True, help="Cancel every unfinished upload.")
@click.option(
    "--discard", is_flag=True, help="Delete the spooled copy now, even if it is the only one."
)
def cancel(names: tuple[str, ...], everything: bool, discard: bool) -> None:
    """Stop uploads, and remove what they left on the destination.

    The spooled copy stays for a week, so that `opecd retry` can undo this. The copy of a moved
    or piped file stays until --discard.

    \b
    Example:
      opecd cancel 12 clip.mp4
    """
    if bool(names) == everything:
        raise InputError("give the ids or names to cancel, or --all")
    client = current_client()
    with open_store(client.config) as store:
        ids = uploads_meant(store, names, is_unfinished, is_cancelled)
    cancelled = client.cancel_all(ids or None, discard=discard)
    note = ""
    if cancelled.only_copies:
        note = " The only copy of a moved or piped file is in the spool: `opecd queue --all` says where."
    elif cancelled.kept:
        note = " The spool keeps a copy for `opecd retry`; --discard frees the space."
    say(f"Cancelled {count(cancelled.files, 'upload')}.{note}")


@click.command()
@click.argument("names", metavar="[ID|NAME...]", nargs=-1)
@click.option("--all", is_flag=True, expose_value=False, help="The same as giving no id.")
@click.option("--deadline", type=TIME_LEFT, help="Also give them a new deadline, counted from now.")
@click.option("--cellular", is_flag=True, help="Send them now, even if they were to wait for WiFi.")
def retry(names: tuple[str, ...], deadline: float | None, cellular: bool) -> None:
    """Try blocked, failed or cancelled uploads again, now.

    With no id: every upload that is blocked or waiting after a failure.
    Nothing lifts the data cap, the battery floor or the energy budget.

    \b
    Example:
      opecd retry
      opecd retry fox.mp4 --cellular
    """
    client = current_client()
    with open_store(client.config) as store:
        ids = uploads_meant(store, names, is_unfinished)
    retried = client.retry_all(ids or None, deadline, cellular=cellular)
    if cellular:
        say(f"{count(retried.files, 'upload')} may now use cellular, within the data cap.")
        return
    rests = " Resting links and destinations get another try too." if retried.running else ""
    say(f"Queued {count(retried.files, 'upload')} again.{rests}")
    if names and retried.need_wifi:
        say(
            f"{count(retried.need_wifi, 'upload')} will still wait for WiFi, unless you add --cellular."
        )


@click.command()
@click.option("--for", "--until", "for_s", type=TIME_LEFT, help="End by itself: 2h, or 18:00.")
def pause(for_s: float | None) -> None:
    """Send nothing for a while, or until `opecd resume`. It holds across restarts.

    \b
    Example:
      opecd pause --for 2h
    """
    current_client().pause(for_s)
    ends = "" if for_s in (None, math.inf) else f" It ends {moment(time.time() + (for_s or 0))}."
    say(f"Paused.{ends} Files can still be added; `opecd resume` sends them.")


@click.command()
def resume() -> None:
    """Go on after `opecd pause`.

    \b
    Example:
      opecd resume
    """
    current_client().resume()
    say("Resumed.")


@click.command()
def reload() -> None:
    """Have the running daemon read its configuration again.

    \b
    Example:
      opecd reload
    """
    if not reload_daemon(current_config()):
        raise OpecdError(Reason.NOT_RUNNING.value)


def reload_daemon(config: Config) -> bool:
    """Reload the daemon and print the result. Returns False if no daemon is running."""
    status = daemon_status(config, "reload")
    if status is None:
        return False
    for problem in status["problems"]:
        if problem["code"] == "bad-configuration":
            raise OpecdError(problem["message"])
    blocked = " Blocked uploads still wait for `opecd retry`." if status["queue"]["blocked"] else ""
    say(f"Reloaded.{blocked}")
    for problem in status["problems"]:
        if problem["code"] in _PROBLEMS_SHOWN_AFTER_RELOAD:
            say(printable(problem["message"]))
    return True
