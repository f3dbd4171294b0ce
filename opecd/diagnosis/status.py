"""What is happening and why, as the plain data that `status --json` prints."""

import math
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any

from opecd.config.model import Config
from opecd.device.model import Link, Observation
from opecd.diagnosis.plans import plan_problems, plans_status
from opecd.policy.accounts import Accounts
from opecd.policy.cap import is_real_date
from opecd.policy.reasons import Reason
from opecd.problems import Problem
from opecd.scheduler.sleep import Effort, wake_by_s
from opecd.scheduler.snapshot import Destination
from opecd.store import files
from opecd.store.backlog import Tally
from opecd.store.states import State
from opecd.store.store import Store
from opecd.text import count
from opecd.units import format_size
from opecd.watch.problems import file_problems, next_version_in_s

Status = dict[str, Any]


def finite(value: float) -> float | None:
    """JSON has no infinity, so "no limit" is null."""
    return None if math.isinf(value) else value


def base_status(
    config: Config,
    store: Store,
    accounts: Accounts,
    observation: Observation,
    running: bool = False,
    destinations: Mapping[str, Destination] | None = None,
) -> Status:
    """All but the problems that can be known without a running daemon."""
    limits, battery, tallies = config.limits, observation.battery, store.backlog.tallies()
    wall_s = store.timeline.clock.wall_s() - store.timeline.now_s() + accounts.as_of_s
    loads = store.backlog.loads(tallies, accounts.as_of_s)
    tried_s = accounts.as_of_s if running else store.settings.get("last_wake_s") or -math.inf
    in_s = wake_in_s(config, store, accounts, observation.links, tried_s)
    plans = plans_status(config, accounts, loads, observation.links, wall_s, destinations or {})
    return {
        "running": running,
        "paused": store.settings.paused,
        "policy": config.policy,
        "decision": {
            "action": "wait",
            "link": None,
            "reason": Reason.NOT_RUNNING.value,
            "reason_code": Reason.NOT_RUNNING.code,
            "options": [],
        },
        "links": [link_status(link, accounts, link.held, link.held) for link in observation.links],
        "queue": {
            "files": sum(tally.files for tally in tallies),
            "bytes": sum(tally.size_bytes for tally in tallies),
            "blocked": sum(tally.files for tally in tallies if tally.state is State.BLOCKED),
        },
        "transfers": [],
        "gathering": [],
        "cellular": plans[0],
        "plans": plans,
        "wake_by": None if math.isinf(in_s) else math.floor(wall_s + in_s),
        "energy": {
            "budget_w": finite(limits.budget_w),
            "burst_j": limits.burst_j,
            "debt_j": round(accounts.debt_j, 3),
            "lifted": accounts.budget_lifted,
        },
        "battery": battery
        and {
            "percent": round(battery.percent, 1),
            "external_power": battery.external_power,
            "floor_percent": limits.battery_floor_percent,
            "low": accounts.battery_low,
        },
    }


def wake_in_s(
    config: Config, store: Store, accounts: Accounts, links: Collection[Link], tried_s: float
) -> float:
    """For what is queued, and for a bundle or a changing file that is yet to be."""
    max_rate = min((rule.max_rate for rule in config.links if rule.max_rate), default=math.inf)
    effort = Effort.on(links, config.limits, accounts)._replace(max_rate=max_rate)
    queued_s = wake_by_s(store.backlog.groups(), accounts, tried_s, effort) - accounts.as_of_s
    return min(queued_s, next_version_in_s(config, store))


def link_status(
    link: Link, accounts: Accounts, fault: Reason | None, reason: Reason | None
) -> Status:
    estimate = accounts.rates.get(link.network)
    return {
        "name": link.name,
        "kind": link.kind.value,
        "usable": fault is None,
        "metered": link.metered,
        "reason": reason.value if reason else "ready",
        "reason_code": reason.code if reason else "ready",
        "ssid": link.ssid,
        "signal": link.signal,
        "signal_dbm": link.signal_dbm,
        "bitrate_bps": link.bitrate and round(link.bitrate * 8),
        "learned_rate_bps": round(estimate.mean * 8) if estimate else None,
        "tx_bytes": link.tx_bytes,
        "rx_bytes": link.rx_bytes,
        "plan": link.plan if link.metered else None,
        "on_demand": link.switch is not None,
        "power_w": round(link.power_w, 3),
        "power_source": link.power_source,
        "idle_power_w": link.idle_power_w,
    }


def as_data(problems: Iterable[Problem]) -> list[dict[str, str]]:
    return [problem._asdict() for problem in problems]


def standing_problems(
    config: Config, store: Store, accounts: Accounts, observation: Observation
) -> Iterator[Problem]:
    yield from _queue_problems(config, store, store.backlog.tallies())
    yield from file_problems(config, store)
    yield from plan_problems(config, accounts)
    yield from observation.problems


def _queue_problems(config: Config, store: Store, tallies: Sequence[Tally]) -> Iterator[Problem]:
    def files_in(state: State) -> str | None:
        number = sum(tally.files for tally in tallies if tally.state is state)
        return count(number, "upload") if number else None

    if blocked := files_in(State.BLOCKED):
        example = "".join(f"{u.name}: {u.note}" for u in store.queue.first(State.BLOCKED, 1))
        yield Problem(
            "blocked",
            "error",
            f"{blocked} blocked, but for a daily try on WiFi (opecd retry); {example}",
        )
    if late := store.backlog.late_files(store.timeline.now_s()):
        yield Problem(
            "late", "warning", f"{count(late, 'upload')} past the deadline; `opecd queue` says why"
        )
    if kept := store.sources.only_copies_cancelled():
        message = (
            f"the spool holds the only copy of {count(kept, 'cancelled file')} (opecd queue --all)"
        )
        yield Problem("cancelled-copies", "warning", message)
    if missing := files_in(State.MISSING):
        yield Problem("files-missing", "warning", f"{missing} waiting for a watched file to return")
    for upload in store.queue.first(State.DEFERRED, 1):
        yield Problem(
            "retrying",
            "warning",
            f"{files_in(State.DEFERRED)} to be tried again; {upload.name}: {upload.note}",
        )
    for name in sorted({t.lane.destination for t in tallies} - set(config.destinations)):
        yield Problem(
            "no-destination",
            "error",
            f'uploads wait for "{name}", which is not in the loaded configuration',
            name,
        )
    disk = next(folder for folder in (store.folder, *store.folder.parents) if folder.exists())
    if (free := files.free_bytes(disk)) < config.keep_free_bytes:
        yield Problem(
            "disk-full",
            "error",
            f"only {format_size(free)} is free in {store.folder}, so `opecd add` refuses files",
        )
    if not is_real_date(store.timeline.clock.wall_s()):
        yield Problem("clock", "warning", "the clock is not set, so certificates will be refused")
    for damaged in sorted(store.folder.glob("*.db.damaged-*[0-9]")):
        yield Problem(
            "store-damaged",
            "warning",
            f"a damaged database was set aside; you may delete {damaged}*",
            damaged.name,
        )
