"""The status, from the queue and from what the engine knows."""

import math
from collections.abc import Iterable, Sequence

from opecd.config.model import Config
from opecd.engine.interface import EngineState
from opecd.history.decision_runs import decision_status
from opecd.history.waiting import NOT_RUNNING, Explain, by_deadline, lateness_s, overdue
from opecd.model.energy import Limits
from opecd.model.heartbeats import heartbeat_name
from opecd.model.lanes import LaneLoad
from opecd.model.links import Link
from opecd.model.problems import Problem
from opecd.model.status import (
    ArrivalStatus,
    BatteryStatus,
    DecisionStatus,
    HeldCharge,
    LinkStatus,
    ProblemStatus,
    Status,
    WaitingStatus,
)
from opecd.scheduler.charge import reserve_levels
from opecd.scheduler.constraints import LEVEL_MARGIN_PERCENT
from opecd.service.status.plans import plans_status
from opecd.service.status.problems import late_files
from opecd.service.status.waking import wake_in_s
from opecd.store.states import State
from opecd.store.store import Store
from opecd.store.uploads import UploadRow

LATE_NAMED = 3


def finite(value: float) -> float | None:
    """JSON has no infinity, so "no limit" is null."""
    return None if math.isinf(value) else value


def status_of(
    config: Config, store: Store, state: EngineState, explain: Explain, problems: Iterable[Problem]
) -> Status:
    accounts, links, limits = state.accounts, state.observation.links, config.limits
    now_s, tallies = store.timeline.now_s(), store.backlog.tallies()
    wall_s = store.timeline.clock.wall_s() - now_s + accounts.as_of_s
    loads = store.backlog.loads(tallies, accounts.as_of_s)
    tried_s = accounts.as_of_s if state.slot else store.settings.get("last_wake_s") or -math.inf
    in_s = wake_in_s(config, store, accounts, links, tried_s)
    plans = plans_status(config, state, loads, wall_s)
    urgent, pause_left_s = by_deadline(config, store), store.settings.pause_left_s
    late = overdue(urgent, now_s)

    def waiting(upload: UploadRow) -> WaitingStatus:
        code, why = explain(upload)
        due_at = finite(round(wall_s - accounts.as_of_s + upload.due_s, 3))
        return WaitingStatus(
            id=upload.id, name=upload.name, due_at=due_at, reason=why, reason_code=code
        )

    return {
        "running": False,
        "paused": pause_left_s > 0,
        "resumes_at": finite(round(wall_s + pause_left_s, 3)) if pause_left_s else None,
        "problems": [
            ProblemStatus(code=p.code, severity=p.severity, message=p.text, subject=p.subject)
            for p in problems
        ],
        "policy": config.policy,
        "decision": _decision(state),
        "links": [_link(link, state) for link in links],
        "queue": {
            "files": sum(tally.files for tally in tallies),
            "bytes": max(sum(tally.size_bytes for tally in tallies) - state.unsaved_bytes, 0),
            "blocked": sum(tally.files for tally in tallies if tally.state is State.BLOCKED),
            "late": late_files(config, store, late),
        },
        "late": [waiting(upload) for upload in late[:LATE_NAMED]],
        "next_due": next((waiting(upload) for upload in urgent if upload.due_s >= now_s), None),
        "last_arrival": _last_arrival(config, store),
        "transfers": list(state.transfers),
        "unproven_files": store.queue.unproven_files(),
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
        "battery": _battery(state, loads, limits),
    }


def _decision(state: EngineState) -> DecisionStatus:
    if state.slot:
        return {**decision_status(state.slot), "since": state.decided_wall_s}
    code, reason = NOT_RUNNING
    return DecisionStatus(action="wait", link=None, reason=reason, reason_code=code, options=[])


def _battery(state: EngineState, loads: Sequence[LaneLoad], limits: Limits) -> BatteryStatus | None:
    accounts, battery, held = state.accounts, state.observation.battery, []
    if battery is None:
        return None
    levels = reserve_levels(loads, state.observation.links, accounts, limits)
    for priority, level in sorted(levels.items(), reverse=True):
        groups = (g for load in loads if load.lane.priority == priority for g in load.groups)
        waits = battery.percent < level + LEVEL_MARGIN_PERCENT
        size_bytes = round(sum(group.size_bytes for group in groups)) if waits else 0
        held.append(HeldCharge(priority=priority, reserve_percent=round(level), bytes=size_bytes))
    return {
        "percent": round(battery.percent, 1),
        "external_power": battery.external_power,
        "floor_percent": limits.battery_floor_percent,
        "low": accounts.battery_low,
        "sunless_s": finite(float(f"{accounts.battery.sunless_s:.2g}")),
        "held": held,
    }


def _last_arrival(config: Config, store: Store) -> ArrivalStatus | None:
    heartbeats = heartbeat_name(config.heartbeat.host, "*") if config.heartbeat else ""
    entry = store.log.last_arrival(but_names=heartbeats)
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


def _link(link: Link, state: EngineState) -> LinkStatus:
    estimate, slot = state.accounts.rates.get(link.network), state.slot
    reason = fault = link.held or state.link_faults.get(link.name)
    if slot and not fault:
        options = (option.reason for option in slot.decision.options if option.link == link.name)
        is_chosen = slot.link and slot.link.name == link.name
        reason = slot.decision.reason if is_chosen else next(options, None)
    return {
        "name": link.name,
        "kind": link.kind.value,
        "usable": fault is None,
        "metered": link.metered,
        "cost": link.cost.explanation if link.cost else None,
        "cost_code": link.cost.code if link.cost else None,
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
