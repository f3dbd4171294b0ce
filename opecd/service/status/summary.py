"""What is happening and why, as the plain data that `status --json` prints."""

import math
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any

from opecd import files
from opecd.config.model import Config
from opecd.engine.tariffs import next_untried_s
from opecd.history.waiting import Explain, by_deadline, lateness_s, overdue
from opecd.model.device import Observation
from opecd.model.energy import Limits
from opecd.model.lanes import LaneLoad
from opecd.model.links import Link
from opecd.model.problems import Problem
from opecd.model.reasons import Reason
from opecd.model.time import is_real_date
from opecd.policy.accounts import Accounts
from opecd.scheduler.charge import reserve_levels
from opecd.scheduler.constraints import LEVEL_MARGIN_PERCENT
from opecd.scheduler.sleep import Effort, wake_by_s
from opecd.scheduler.snapshot import Abilities
from opecd.service.status.plans import plan_problems, plans_status
from opecd.store.backlog import Tally
from opecd.store.states import State
from opecd.store.store import Store
from opecd.store.uploads import UploadRow
from opecd.text import count
from opecd.units import format_size
from opecd.watch.problems import file_problems, next_version_in_s

Status = dict[str, Any]

LATE_NAMED = 3


def finite(value: float) -> float | None:
    """JSON has no infinity, so "no limit" is null."""
    return None if math.isinf(value) else value


def base_status(
    config: Config,
    store: Store,
    accounts: Accounts,
    observation: Observation,
    explain: Explain,
    running: bool = False,
    destinations: Mapping[str, Abilities] | None = None,
) -> Status:
    """All but the problems that can be known without a running daemon."""
    limits, battery, tallies = config.limits, observation.battery, store.backlog.tallies()
    wall_s = store.timeline.clock.wall_s() - store.timeline.now_s() + accounts.as_of_s
    loads = store.backlog.loads(tallies, accounts.as_of_s)
    tried_s = accounts.as_of_s if running else store.settings.get("last_wake_s") or -math.inf
    in_s = wake_in_s(config, store, accounts, observation.links, tried_s)
    plans = plans_status(config, accounts, loads, observation.links, wall_s, destinations or {})
    now_s, urgent = store.timeline.now_s(), by_deadline(config, store)
    late, pause_left_s = overdue(urgent, now_s), store.settings.pause_left_s

    def named(upload: UploadRow) -> Status:
        code, reason = explain(upload)
        due_at = finite(round(wall_s - accounts.as_of_s + upload.due_s, 3))
        about = {"id": upload.id, "name": upload.name, "due_at": due_at}
        return about | {"reason": reason, "reason_code": code}

    return {
        "running": running,
        "paused": pause_left_s > 0,
        "resumes_at": finite(round(wall_s + pause_left_s, 3)) if pause_left_s else None,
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
            "late": _late_files(config, store, late),
        },
        "late": [named(upload) for upload in late[:LATE_NAMED]],
        "next_due": next((named(upload) for upload in urgent if upload.due_s >= now_s), None),
        "last_arrival": _last_arrival(config, store),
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
            "sunless_s": finite(float(f"{accounts.battery.sunless_s:.2g}")),
            "held": list(_held_by_the_battery(loads, observation.links, accounts, limits)),
        },
    }


def _held_by_the_battery(
    loads: Sequence[LaneLoad], links: Sequence[Link], accounts: Accounts, limits: Limits
) -> Iterator[Status]:
    """For each priority: the charge that it must leave, and the bytes that wait for more."""
    levels = reserve_levels(loads, links, accounts, limits)
    for priority, level in sorted(levels.items(), reverse=True):
        groups = (g for load in loads if load.lane.priority == priority for g in load.groups)
        waits = (accounts.battery.percent or 0.0) < level + LEVEL_MARGIN_PERCENT
        size_bytes = round(sum(group.size_bytes for group in groups)) if waits else 0
        yield {"priority": priority, "reserve_percent": round(level), "bytes": size_bytes}


def _late_files(config: Config, store: Store, sample: Sequence[UploadRow]) -> int:
    """The queue's totals round deadlines, so they may not count a file that has just become late."""
    if not sample:
        return 0
    now_s, name = store.timeline.now_s(), config.heartbeat.name if config.heartbeat else ""
    heartbeats = store.queue.where(
        "name = ? AND state NOT IN ('done', 'cancelled') AND due_s < ?", (name, now_s), "by_name"
    )
    return max(store.backlog.late_files(now_s) - len(heartbeats), len(sample))


def _last_arrival(config: Config, store: Store) -> Status | None:
    entry = store.log.last_arrival(but_name=config.heartbeat.name if config.heartbeat else "")
    if entry is None:
        return None
    upload = store.queue.get(entry.event.upload_id or 0)
    return {
        "id": entry.event.upload_id,
        "name": entry.event.details["name"],
        "at": round(entry.wall_s, 3),
        "link": entry.event.link,
        "late_s": lateness_s(upload) if upload else None,
    }


def wake_in_s(
    config: Config, store: Store, accounts: Accounts, links: Collection[Link], tried_s: float
) -> float:
    """For what is queued; and for a bundle, a changing file or a heartbeat that is yet to be."""
    max_rate = min((rule.max_rate for rule in config.links if rule.max_rate), default=math.inf)
    effort = Effort.on(links, config.limits, accounts)._replace(max_rate=max_rate)
    wake_s = wake_by_s(store.backlog.groups(), accounts, tried_s, effort)
    if math.isfinite(wake_s):  # what would be paid for then goes for nothing in free hours
        clock, now_s = store.timeline.clock, store.timeline.now_s()
        wake_s = min(wake_s, next_untried_s(config.plans, clock, now_s, tried_s))
    queued_s = wake_s - accounts.as_of_s
    if config.heartbeat:
        made_s = (store.settings.get("heartbeat") or {}).get("made_s", -math.inf)
        queued_s = min(queued_s, max(made_s + config.heartbeat.every_s - accounts.as_of_s, 0))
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


def current_problems(
    config: Config, store: Store, accounts: Accounts, observation: Observation, explain: Explain
) -> Iterator[Problem]:
    if late := overdue(by_deadline(config, store), store.timeline.now_s()):
        message = late_sentence(late[0].name, explain(late[0])[1])
        if others := _late_files(config, store, late) - 1:
            message += f"; {count(others, 'more upload')} {'is' if others == 1 else 'are'} late too"
        yield Problem("late", "warning", message)
    yield from _queue_problems(config, store, store.backlog.tallies())
    yield from file_problems(config, store)
    yield from plan_problems(config, accounts)
    yield from observation.problems


def late_sentence(name: str, reason: str) -> str:
    return f"{name} is past the deadline: {reason}"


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
