"""`opecd cancel`, `retry`, `pause`, `resume` and `reload`."""

import click

from opecd.cli.common import DEADLINE, UPLOAD_ID, current_config, open_store, uploads_named
from opecd.errors import InputError, OpecdError
from opecd.policy.reasons import Reason
from opecd.store.events import Event, EventKind
from opecd.store.uploads import Move, State
from opecd.system import control
from opecd.text import count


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
    from opecd.daemon.housekeeping import mark_released
    from opecd.watch.local_files import LocalFiles

    if bool(ids) == everything:
        raise InputError("give the ids to cancel, or --all")
    config = current_config()
    with open_store(config) as store:
        with store.transaction():
            uploads = uploads_named(store, ids) or [
                upload
                for upload in store.queue.each(
                    *(state for state in State if state is not State.DONE)
                )
                if upload.state is not State.CANCELLED or (discard and upload.holds_source)
            ]
            for upload in uploads:
                if upload.state is State.DONE:
                    raise OpecdError(f"upload {upload.id} has already been sent")
                if store.queue.move(
                    upload.id, Move.CANCEL, note="cancelled by the user", refusals=0
                ):
                    store.log.append(
                        Event(EventKind.CANCELLED, f"cancelled {upload.name}", upload_id=upload.id)
                    )
                if discard and upload.holds_source:
                    mark_released(store, upload, config)
        control.nudge(config.state_dir)
        for upload in uploads if discard else ():
            LocalFiles(store).release(upload, config)
    note = ""
    if not discard and any(upload.origin.only_copy for upload in uploads):
        note = " The only copy of a moved or piped file is in the spool: `opecd queue --all` says where."
    elif not discard and any(upload.origin.spooled for upload in uploads):
        note = " The spool keeps a copy for `opecd retry`; --discard frees the space."
    click.echo(f"Cancelled {count(len(uploads), 'upload')}.{note}")


@click.command()
@click.argument("ids", metavar="[ID...]", nargs=-1, type=UPLOAD_ID)
@click.option("--all", is_flag=True, expose_value=False, help="The same as giving no id.")
@click.option("--deadline", type=DEADLINE, help="Also give them a new deadline, counted from now.")
def retry(ids: tuple[int, ...], deadline: float | None) -> None:
    """Try blocked, failed or cancelled uploads again, now.

    With no id: every upload that is blocked or waiting after a failure.

    \b
    Example:
      opecd retry
      opecd retry 12 --deadline 0s     # send it now, even over cellular
    """
    config = current_config()
    retried = 0
    with open_store(config) as store, store.transaction():
        for upload in uploads_named(store, ids) or store.queue.each(
            State.BLOCKED, State.DEFERRED, State.MISSING
        ):
            if upload.state is State.DONE:
                raise OpecdError(f"upload {upload.id} has already been sent")
            if not upload.holds_source:
                raise OpecdError(f"the file of upload {upload.id} is no longer held: add it again")
            if deadline is not None:
                store.queue.set_deadline(upload.id, deadline)
            moved = store.queue.move(upload.id, Move.RETRY, failures=0, refusals=0, note=None)
            if moved or deadline is not None:
                store.log.append(
                    Event(EventKind.RETRIED, f"queued {upload.name} again", upload_id=upload.id)
                )
                retried += 1
    rests = (
        " Resting links and destinations get another try too."
        if control.nudge(config.state_dir, "retry")
        else ""
    )
    click.echo(f"Queued {count(retried, 'upload')} again.{rests}")


@click.command()
def pause() -> None:
    """Send nothing until `opecd resume`, across restarts too.

    \b
    Example:
      opecd pause
    """
    _set_paused(True)
    click.echo("Paused. Files can still be added; `opecd resume` sends them.")


@click.command()
def resume() -> None:
    """Go on after `opecd pause`.

    \b
    Example:
      opecd resume
    """
    _set_paused(False)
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


def _set_paused(paused: bool) -> None:
    config = current_config()
    with open_store(config) as store:
        store.settings.pause(paused)
    control.nudge(config.state_dir)
