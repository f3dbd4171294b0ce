"""Runs all of doctor's checks, in the daemon if there is one and otherwise in this process."""

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, nullcontext

from opecd.client.status import daemon_status
from opecd.config.model import Config
from opecd.device.clock import SystemClock
from opecd.device.linux import LinuxDevice
from opecd.engine.bookkeeper import present_books
from opecd.model.device import Observation
from opecd.model.links import Link
from opecd.setup import checks, device_checks
from opecd.setup.checks import OK, WARNING, Finding
from opecd.setup.destination_checks import CHECK_BYTES, check_destinations
from opecd.store.store import Store, daemon_lock
from opecd.uploads.recovery import open_ledger


def all_findings(config: Config, cellular: bool) -> Iterator[Finding]:
    yield Finding(OK, "configuration", str(config.path))
    yield checks.check_clock(SystemClock())
    yield checks.check_disk(config)
    with closing(LinuxDevice(config)) as device:
        observation = device.observe()
    yield from checks.check_links(config, observation.links)
    yield from device_checks.check_device(config, observation)
    status = daemon_status(config)
    problems = {p["code"]: p["message"] for p in status["problems"]} if status else {}
    if "blocked" in problems:
        yield Finding(WARNING, "queue", problems["blocked"], "mend the cause, then: opecd retry")
    outdated = problems.get("configuration-changed") or problems.get("bad-configuration")
    found = checks.check_in_daemon(config, metered=cellular) if status and not outdated else None
    if found is not None:
        yield Finding(OK, "daemon", "running")
        yield from found
        return
    fix = "opecd reload" if outdated else "opecd run, or: sudo opecd service install"
    message = f"{outdated or 'not running'}; the checks below are made as you"
    yield Finding(WARNING, "daemon", message, fix)
    yield from checks.check_folders(config)
    yield from device_checks.check_switching(config)
    # A running daemon owns the ledger, so this process could not record what a check costs.
    with paying(config) if cellular and not status else nullcontext() as pay:
        yield from check_destinations(config, observation.links, pay)


@contextmanager
def paying(config: Config) -> Iterator[Callable[[Link], bool]]:
    """Yield a function that charges one check to a link's data plan. No daemon may be running."""
    with daemon_lock(config.state_dir), Store.open(config.state_dir, SystemClock()) as store:
        ledger = open_ledger(config.state_dir, store.timeline.now_s())
        books = present_books(config, store, ledger, Observation((), None))
        yield lambda link: books.pay_ahead(config, link, CHECK_BYTES)
