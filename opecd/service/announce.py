"""Telling the outside about events: the journal or the terminal, and the user's hooks."""

import logging
import os
import subprocess
import threading
from collections.abc import Callable
from queue import Full, Queue

from opecd.config.model import Config
from opecd.errors import describe
from opecd.history.journal import event_fields
from opecd.service.systemd import JournalHandler, stderr_is_journal
from opecd.store.events import Event, EventKind
from opecd.text import count, printable

log = logging.getLogger(__name__)

HOOK_TIMEOUT_S = 60.0
HOOKS_WAITING_MAX = 10_000
# Hooks get these from the daemon's environment, and none of its secrets.
_INHERITED = ("PATH", "HOME", "LANG", "TZ", "XDG_RUNTIME_DIR", "DBUS_SESSION_BUS_ADDRESS")


class _PlainText(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:
        return printable(super().formatMessage(record))


class _Lines(_PlainText):
    def __init__(self) -> None:
        super().__init__("%(asctime)s %(levelname)-7s %(message)s", "%Y-%m-%d %H:%M:%S")

    def formatMessage(self, record: logging.LogRecord) -> str:
        lines = [
            f"{record.asctime} {logging.getLevelName(event.level):7} {printable(event.message)}"
            for event in getattr(record, "events", ())
        ]
        return "\n".join(lines) or super().formatMessage(record)


def start_logging(verbose: bool) -> None:
    handler: logging.Handler
    if stderr_is_journal():
        handler = JournalHandler()
        handler.setFormatter(_PlainText())
    else:
        handler = logging.StreamHandler()
        handler.setFormatter(_Lines())
    ours = logging.getLogger("opecd")
    ours.addHandler(handler)
    ours.setLevel(logging.DEBUG if verbose else logging.INFO)


def _hook_for(event: Event, config: Config) -> tuple[str, ...]:
    match event.kind:
        case EventKind.DONE if not config.is_heartbeat(event.details.get("name", "")):
            return config.on_done
        case EventKind.BLOCKED:
            return config.on_blocked
        case EventKind.PROBLEM if not event.details.get("repeated"):
            return config.on_problem
    return ()


class Hooks:
    """Runs the user's commands one at a time, off the engine's thread and without a shell."""

    def __init__(self, config: Callable[[], Config]) -> None:
        self._config = config
        self._waiting: Queue[tuple[tuple[str, ...], dict[str, str]]] = Queue(HOOKS_WAITING_MAX)
        self._thread: threading.Thread | None = None

    def __call__(self, event: Event) -> None:
        if not (command := _hook_for(event, self._config())):
            return
        if self._thread is None:
            self._thread = threading.Thread(target=self._run, name="hooks", daemon=True)
            self._thread.start()
        message = {"OPECD_MESSAGE": printable(event.message)}
        try:
            self._waiting.put_nowait((command, event_fields(event) | message))
        except Full:
            log.warning("too many hooks are waiting; none is run for: %s", event.message)

    def finish(self, timeout_s: float) -> None:
        """Give those that are waiting or running this long, before the process ends."""
        waiting = self._waiting
        with waiting.all_tasks_done:
            if not waiting.all_tasks_done.wait_for(lambda: not waiting.unfinished_tasks, timeout_s):
                log.warning("stopping with %s unfinished", count(waiting.unfinished_tasks, "hook"))

    def _run(self) -> None:
        inherited = {name: os.environ[name] for name in _INHERITED if name in os.environ}
        while True:
            command, fields = self._waiting.get()
            try:
                ended = subprocess.run(
                    command,
                    env=inherited | fields,
                    stdin=subprocess.DEVNULL,
                    timeout=HOOK_TIMEOUT_S,
                )
                if ended.returncode:
                    log.warning("the hook %s ended with status %d", command[0], ended.returncode)
            except subprocess.TimeoutExpired:
                log.warning("the hook %s was killed after %g s", command[0], HOOK_TIMEOUT_S)
            except OSError as error:
                log.warning("cannot run the hook %s", describe(error))
            finally:
                self._waiting.task_done()
