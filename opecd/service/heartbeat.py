"""The heartbeat: a small status file that the daemon uploads, so that silence means trouble.

It is an ordinary upload, so every limit applies to it. At most one is in the queue at a time.
"""

import io
import json
import math
import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from opecd import __version__
from opecd.config.heartbeat import FORMAT_KEY, device_id
from opecd.config.model import Heartbeat
from opecd.engine.engine import Engine
from opecd.errors import OpecdError, describe
from opecd.model.problems import Problem
from opecd.service.status.summary import Status
from opecd.store.database import StoreUnwritable
from opecd.store.states import SourceState, State
from opecd.store.uploads import Terms, UploadRow
from opecd.text import excerpt
from opecd.uploads.intake import Intake, Item
from opecd.uploads.local_files import LocalFiles

# Just above routine files, so that they cannot spend the data that the heartbeats need.
PRIORITY = 1
# With a deadline of one slot and this much, it goes at once, and WiFi still counts as fast enough.
SENDING_S = 3.0
# Once this share of the interval has passed, it goes along with any other upload.
ALONG_SHARE = 0.5
# A device that is woken for its heartbeat may come up a little early.
WAKE_EARLY_SHARE = 0.1
RETRY_S = 300.0
PROBLEMS_MAX = 10
MESSAGE_LENGTH_MAX = 300
_PLAN_KEYS = ("name", "used_bytes", "cap_bytes", "resets_at", "runs_out_at")
# Its message quotes the configuration, where a secret may stand under the wrong key.
_SAFE_WORDS = {"bad-configuration": "the configuration has a mistake, so the old one is in use"}


class Heartbeats:
    """Makes each heartbeat when it is due. All of this runs on the engine's thread."""

    def __init__(self, engine: Engine, status: Callable[[], Status]) -> None:
        self.problem: Problem | None = None
        self._engine = engine
        self._store = engine.store
        self._status = status
        self._settings = engine.config.heartbeat
        self._made_s = self._retry_s = -math.inf
        self._started_s = engine.store.timeline.now_s()
        # A daemon reports when it starts. A wake keeps to the interval, if the last one arrived.
        last = self._last()
        if engine.next_wake_in_s is not None and last and last.state is State.DONE:
            self._made_s = self._store.settings.get("heartbeat")["made_s"]
        self.withdraw()

    def tick(self) -> float:
        """Queue one if it is due. Returns the time until the next."""
        engine, settings = self._engine, self._engine.config.heartbeat
        if settings != self._settings:
            self._settings, self._made_s, self.problem = settings, -math.inf, None
            self.withdraw()
        if settings is None or engine.slot is None or engine.store_trouble:
            return math.inf
        now_s = self._store.timeline.now_s()
        due_s = max(self._made_s + settings.every_s - self._early_s(settings), self._retry_s)
        if now_s < due_s:
            return due_s - now_s
        if (last := self._last()) and last.state is State.SENDING:
            return SENDING_S  # on a slow link, cutting each for the next would let none through
        try:
            self._queue(settings)
        except (OpecdError, OSError) as error:
            self._retry_s = now_s + min(settings.every_s, RETRY_S)
            message = f"cannot queue the heartbeat: {describe(error)}"
            self.problem = Problem("heartbeat", "warning", message)
            return self._retry_s - now_s
        self._made_s, self.problem = now_s, None
        engine.wake()
        return settings.every_s

    def withdraw(self) -> None:
        """Take an unsent heartbeat out of the queue, since a fresh one will say more."""
        engine, store, last = self._engine, self._store, self._last()
        unsent = {last.id: last} if last and last.state is not State.DONE else {}
        if settings := self._settings:  # a power cut may have kept one from being noted as the last
            namesakes = store.queue.where(
                "name = ? AND state NOT IN ('done', 'cancelled') AND destination = ? AND kind = 'moved'",
                (settings.name, settings.destination.name),
                "by_name",
            )
            unsent |= {upload.id: upload for upload in namesakes}
        for upload in unsent.values():
            with suppress(StoreUnwritable, OSError):
                with engine.recorder.transaction():
                    engine.lifecycle.cancel(upload, "a newer heartbeat takes its place")
                    source = store.sources.get(upload.source.id)
                    if source and source.state is SourceState.CANCELLED:
                        engine.lifecycle.release(source, watch_deletes=False)
                LocalFiles(store).remove_copy(upload.source)

    def _early_s(self, settings: Heartbeat) -> float:
        """How long before its time the next one should go."""
        engine, early_s = self._engine, 0.0
        if engine.next_wake_in_s is not None:
            early_s = max(engine.next_wake_in_s, WAKE_EARLY_SHARE * settings.every_s)
            if self._made_s >= self._started_s:
                return -math.inf  # one is enough for a wake
        link, destination = engine.slot and engine.slot.link, settings.destination
        if link and link.is_among(destination.networks) and link.reaches(destination.name):
            return max(early_s, (1 - ALONG_SHARE) * settings.every_s)
        return early_s

    def _last(self) -> UploadRow | None:
        saved = self._store.settings.get("heartbeat")
        upload = self._store.queue.get(saved["id"]) if saved else None
        # SQLite may give the id of a forgotten upload to another.
        return upload if upload and upload.name == saved["name"] else None

    def _queue(self, settings: Heartbeat) -> None:
        self.withdraw()
        config, store = self._engine.config, self._store
        every_s = max(settings.every_s, self._engine.next_wake_in_s or 0)
        content = {
            FORMAT_KEY: 1,
            "host": os.uname().nodename,
            "id": device_id(config.state_dir),
            "version": __version__,
            "made_at": round(store.timeline.clock.wall_s(), 3),
            "every_s": every_s,
            **summary(self._status()),
        }
        terms = Terms(settings.destination.name, config.slot_s + SENDING_S, PRIORITY)
        # A full spool is just what the owner needs to hear of, and this takes one kilobyte.
        roomy = replace(config, spool_max_bytes=math.inf, keep_free_bytes=0)
        item = Item(io.BytesIO(json.dumps(content).encode() + b"\n"), settings.name)
        ((upload_id,),) = Intake(store, roomy, [terms]).add([item])
        with store.transaction(durable=False):
            saved = {"id": upload_id, "name": settings.name, "made_s": store.timeline.mark()}
            store.settings.set("heartbeat", saved)


def summary(status: Status) -> Status:
    """What a heartbeat tells of the status: errors first, and nothing that could be a secret."""
    problems = sorted(status["problems"], key=lambda problem: problem["severity"] != "error")
    return {
        "battery": status["battery"],
        "plans": [{key: plan[key] for key in _PLAN_KEYS} for plan in status["plans"]],
        "queue": {key: status["queue"][key] for key in ("files", "bytes", "blocked", "late")},
        "last_arrival": status["last_arrival"],
        "problems": [
            {
                "code": problem["code"],
                "severity": problem["severity"],
                "message": _SAFE_WORDS.get(problem["code"])
                or excerpt(problem["message"], MESSAGE_LENGTH_MAX),
            }
            for problem in problems[:PROBLEMS_MAX]
        ],
    }
