"""What only the running engine can add to a status. Call these on the engine's thread."""

import os
from collections.abc import Iterable, Iterator
from functools import partial

from opecd.engine.engine import Engine
from opecd.history.decision_runs import decision_details
from opecd.history.waiting import Why, last_reason, why_set_aside
from opecd.model.failures import AccountFull, PermanentFailure
from opecd.model.problems import Problem
from opecd.model.reasons import Reason
from opecd.service.status.summary import (
    Status,
    as_data,
    base_status,
    current_problems,
    link_status,
)
from opecd.store.states import ACTIVE
from opecd.store.uploads import UploadRow
from opecd.units import format_duration


def live_status(engine: Engine, more_problems: Iterable[Problem] = ()) -> Status:
    plan, sender = engine.slot, engine.sender
    observation, destinations = engine.observation, plan.snapshot.destinations if plan else {}
    status = base_status(
        engine.config,
        engine.store,
        engine.accounts,
        observation,
        partial(why_waiting, engine),
        running=True,
        destinations=destinations,
    )
    status |= {"pid": os.getpid()}
    status["problems"] = as_data((*live_problems(engine), *more_problems))
    if plan:
        link_reasons = {option.link: option.reason for option in plan.decision.options}
        if plan.link:
            link_reasons[plan.link.name] = plan.decision.reason
        faults = {
            link.name: link.held or engine.health.fault_of(link) for link in observation.links
        }
        status["links"] = [
            link_status(
                link,
                engine.accounts,
                faults[link.name],
                faults[link.name] or link_reasons.get(link.name),
            )
            for link in observation.links
        ]
        status["decision"] = decision_details(plan) | {
            "link": plan.link and plan.link.name,
            "since": engine.recorder.decided_wall_s,
        }
    if sender:
        if sender.link.metered:
            (billed,) = (one for one in status["plans"] if one["name"] == sender.link.plan)
            billed["used_bytes"] += round(sender.unsettled_bytes)
        unsaved = (t.sent_bytes - t.saved.confirmed_bytes for t in sender.active.values())
        status["queue"]["bytes"] = max(status["queue"]["bytes"] - sum(unsaved), 0)
        status["transfers"] = [
            {
                "id": t.upload.id,
                "name": t.upload.name,
                "size_bytes": t.job.size_bytes,
                "sent_bytes": t.sent_bytes,
            }
            for t in sender.active.values()
            if not t.tidying
        ]
    return status


def why_waiting(engine: Engine, upload: UploadRow) -> Why:
    """For any unfinished upload, including one that is being sent."""
    plan, sender = engine.slot, engine.sender
    if engine.store_trouble:
        return "store-unwritable", engine.store_trouble
    if plan is None:
        return "starting", "starting" + last_reason(engine.store, upload)
    if sender and upload.id in sender.active:
        reason = plan.decision.reason
        return reason.code, f"sending over {sender.link.name}: {reason.value}"
    if why := why_set_aside(upload.state, upload.reason, upload.note, running=True):
        return why
    reason, sentence = engine.explain(upload)
    return reason.code, sentence


def explain_uploads(engine: Engine, ids: Iterable[int]) -> dict[str, Status]:
    """The reason, and the progress so far, of those that are queued or being sent."""
    explained: dict[str, Status] = {}
    for upload in filter(None, map(engine.store.queue.get, ids)):
        if transfer := engine.sender and engine.sender.active.get(upload.id):
            more: Status = {"state": "sending", "sent_bytes": transfer.sent_bytes}
        elif upload.state in ACTIVE or engine.store_trouble:
            more = {"refused": engine.health.refuses_us(upload.terms.destination)}
        else:
            continue
        code, reason = why_waiting(engine, upload)
        explained[str(upload.id)] = {"reason": reason, "reason_code": code, **more}
    return explained


def live_problems(engine: Engine) -> Iterator[Problem]:
    now_s, observation = engine.store.timeline.now_s(), engine.observation
    explain = partial(why_waiting, engine)
    yield from current_problems(engine.config, engine.store, engine.accounts, observation, explain)
    if engine.store_trouble:
        yield Problem("store-unwritable", "error", f"nothing is sent: {engine.store_trouble}")
    if cause := next(iter(engine.housekeeper.undeletable.values()), None):
        yield Problem(
            "cannot-delete", "warning", f"a sent file cannot be deleted (opecd doctor): {cause}"
        )
    tunnels = [link.name for link in observation.links if link.held is Reason.TUNNEL_BYPASSED]
    for destination, link, backoff in engine.health.troubles(observation.links):
        message = f"{destination}{f' over {link.name}' if link else ''}: {backoff.failure}"
        if backoff.until_s > now_s:
            message += f"; next try in {format_duration(backoff.until_s - now_s)}"
        if link and tunnels:
            setting = f'vpn = "use" in [destination.{destination}]'
            message += f". Uploads bypass the tunnel {tunnels[0]}; to use it, set {setting}"
        if isinstance(backoff.failure, AccountFull):
            yield Problem("account-full", "error", f"the account is full at {message}", destination)
        elif link:
            yield Problem("path-failing", "warning", message, f"{destination} over {link.name}")
        else:
            severity = "error" if isinstance(backoff.failure, PermanentFailure) else "warning"
            yield Problem("destination-failing", severity, message, destination)
