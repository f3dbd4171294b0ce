"""The status with no daemon running."""

from collections.abc import Iterator
from contextlib import closing
from functools import partial

from opecd.config.model import Config
from opecd.device.clock import SystemClock
from opecd.device.linux import LinuxDevice
from opecd.engine.bookkeeper import present_books
from opecd.engine.interface import EngineState
from opecd.engine.tariffs import as_billed
from opecd.history.problems import ongoing
from opecd.history.waiting import why_while_stopped
from opecd.model.problems import Problem
from opecd.model.status import Status
from opecd.mounts import RiskyPlaces
from opecd.service.status.problems import current_problems
from opecd.service.status.summary import status_of
from opecd.store.ledger import Ledger
from opecd.store.store import LEDGER_FILE, Store
from opecd.watch.problems import missing

_SEEN_ONLY_BY_RUNNING = (
    "account-full",
    "cannot-delete",
    "card-filling",
    "destination-failing",
    "path-failing",
    "switch-failed",
    "symlinks-skipped",
    "watch-name",
    "watch-unreadable",
)


def stopped_status(config: Config) -> Status:
    with (
        Store.open(config.state_dir, SystemClock()) as store,
        closing(LinuxDevice(config)) as device,
        closing(Ledger.scratch_copy(config.state_dir / LEDGER_FILE).database) as ledger,
    ):
        clock, now_s = store.timeline.clock, store.timeline.now_s()
        observation = as_billed(device.observe(), config.plans, clock, now_s)
        accounts = present_books(config, store, Ledger(ledger), observation).accounts
        explain = partial(why_while_stopped, store)
        state = EngineState(accounts, observation)
        present = current_problems(config, store, state, explain)
        problems = (*present, *_missing_folders(config), *_left_by_the_last_run(store))
        return status_of(config, store, state, explain, problems)


def _left_by_the_last_run(store: Store) -> Iterator[Problem]:
    for problem, _, _ in ongoing(store):
        if problem.code in _SEEN_ONLY_BY_RUNNING:
            yield problem._replace(message=f"when opecd last ran: {problem.message}", outlook="")


def _missing_folders(config: Config) -> Iterator[Problem]:
    """Report missing watched folders, since no watcher is running to do it."""
    risky = RiskyPlaces()
    for watch in (watch for watch in config.watched_folders if not risky.hold(watch.path)):
        try:
            watch.path.stat()
        except FileNotFoundError:
            yield missing(str(watch.path))
        except OSError:
            pass  # the daemon's user may see what this one cannot
