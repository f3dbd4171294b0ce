"""What is wrong now, as far as the queue, the accounts and the engine show."""

import fnmatch
from collections.abc import Iterator, Sequence

from opecd import files
from opecd.config.model import Config
from opecd.engine.interface import EngineState
from opecd.history.waiting import Explain, by_deadline, is_wanted_at_once, overdue
from opecd.model.problems import Problem
from opecd.model.time import is_real_date
from opecd.service.status.plans import plan_problems
from opecd.store.backlog import Tally
from opecd.store.states import State
from opecd.store.store import Store
from opecd.store.uploads import UploadRow
from opecd.text import count
from opecd.units import format_size
from opecd.watch.problems import file_problems


def late_files(config: Config, store: Store, sample: Sequence[UploadRow]) -> int:
    """The number of late files. The queue's totals round deadlines, so `sample` may show more."""
    if not sample:
        return 0
    now_s, name = store.timeline.now_s(), (store.settings.get("heartbeat") or {}).get("name", "")
    heartbeats = [upload for upload in store.find.unfinished(name) if upload.due_s < now_s]
    return max(store.backlog.late_files(now_s) - len(heartbeats), len(sample))


def current_problems(
    config: Config, store: Store, state: EngineState, explain: Explain
) -> Iterator[Problem]:
    late = overdue(by_deadline(config, store), store.timeline.now_s())
    is_sending = bool(state.slot and state.slot.link)
    if late := [upload for upload in late if not (is_sending and is_wanted_at_once(upload))]:
        message = late_sentence(late[0].name, explain(late[0])[1])
        if others := late_files(config, store, late) - 1:
            message += f"; {count(others, 'more upload')} {'is' if others == 1 else 'are'} late too"
        yield Problem("late", "warning", message)
    yield from _queue_problems(config, store, store.backlog.tallies())
    yield from file_problems(config, store)
    yield from plan_problems(config, state.accounts)
    if state.accounts.battery_low:
        message = (
            f"the battery is below its floor of {config.limits.battery_floor_percent:g}%, so "
            "nothing is sent until it has recovered (energy.battery_floor)"
        )
        yield Problem("battery-low", "warning", message)
    if config.heartbeat and config.heartbeat.takes_requests:
        from opecd.uploads.requests import request_problems

        yield from request_problems(store)
    yield from state.observation.problems
    yield from state.problems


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
    for damaged in sorted(fnmatch.filter(store.state.names(), "*.db.damaged-*[0-9]")):
        yield Problem(
            "store-damaged",
            "warning",
            f"a damaged database was set aside; you may delete {store.folder / damaged}*",
            damaged,
        )
