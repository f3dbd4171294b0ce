"""The heartbeat: a small status file that the daemon uploads, so that silence means trouble.

It is an ordinary upload, so every limit applies to it. At most one is in the queue at a time.
"""

import io
import json
import math
import os
from collections.abc import Callable
from dataclasses import replace

from opecd import __version__
from opecd.config.heartbeat import FORMAT_KEY, device_id
from opecd.config.model import Config, Heartbeat
from opecd.engine.interface import EngineControl
from opecd.errors import OpecdError, describe
from opecd.model.links import Link
from opecd.model.problems import Problem
from opecd.model.status import Status
from opecd.store.sources import SourceKind
from opecd.store.states import State
from opecd.store.store import Store
from opecd.store.uploads import Terms, UploadRow
from opecd.text import excerpt
from opecd.uploads.intake import Intake, Item

# Just above routine files, so that they cannot spend the data that the heartbeats need.
PRIORITY = 1
# A heartbeat is due in one slot plus this long: soon enough to go at once, yet in time for WiFi.
SENDING_S = 3.0
# Once this share of the interval has passed, it goes along with any other upload.
ALONG_SHARE = 0.5
# A device that is woken for its heartbeat may come up a little early.
WAKE_EARLY_SHARE = 0.1
RETRY_S = 300.0
PROBLEMS_MAX = 10
MESSAGE_LENGTH_MAX = 300
_PLAN_KEYS = ("name", "used_bytes", "cap_bytes", "resets_at", "runs_out_at")
# This problem's message quotes the configuration, which may hold a secret under the wrong key.
_SAFE_WORDS = {"bad-configuration": "the configuration has a mistake, so the old one is in use"}


class Heartbeats:
    """Makes each heartbeat when it is due. All of this runs on the engine's thread."""

    def __init__(
        self,
        engine: EngineControl,
        config: Config,
        store: Store,
        status: Callable[[], Status],
        next_wake_in_s: float | None = None,
    ) -> None:
        self.problem: Problem | None = None
        self._engine = engine
        self._store = store
        self._status = status
        self._settings = config.heartbeat
        self._next_wake_in_s = next_wake_in_s
        self._made_s = self._retry_s = -math.inf
        self._started_s = store.timeline.now_s()
        # A daemon sends one at start. `run --once` keeps to the interval, if the last one arrived.
        last = self._last()
        if next_wake_in_s is not None and last and last.state is State.DONE:
            self._made_s = self._store.settings.get("heartbeat")["made_s"]
        self.withdraw()

    def tick(self, config: Config) -> float:
        """Queue one if it is due. Returns the time until the next."""
        state, settings = self._engine.state(), config.heartbeat
        if settings != self._settings:
            self._settings, self._made_s, self.problem = settings, -math.inf, None
            self.withdraw()
        if settings is None or state.slot is None or state.store_trouble:
            return math.inf
        now_s, early_s = self._store.timeline.now_s(), self._early_s(settings, state.slot.link)
        due_s = max(self._made_s + settings.every_s - early_s, self._retry_s)
        if now_s < due_s:
            return due_s - now_s
        if (last := self._last()) and last.state is State.SENDING:
            return SENDING_S  # on a slow link, cutting each for the next would let none through
        try:
            self._queue(config, settings)
        except (OpecdError, OSError) as error:
            self._retry_s = now_s + min(settings.every_s, RETRY_S)
            message = f"cannot queue the heartbeat: {describe(error)}"
            self.problem = Problem("heartbeat", "warning", message)
            return self._retry_s - now_s
        self._made_s, self.problem = now_s, None
        self._engine.wake()
        return settings.every_s

    def withdraw(self) -> None:
        """Take an unsent heartbeat out of the queue, since a fresh one will say more."""
        last = self._last()
        unsent = {last.id: last} if last and last.state is not State.DONE else {}
        if settings := self._settings:  # a power cut may have kept one from being noted as the last
            namesakes = self._store.find.unfinished(settings.name, settings.destination.name)
            unsent |= {u.id: u for u in namesakes if u.source.kind is SourceKind.MOVED}
        for upload in unsent.values():
            self._engine.withdraw(upload, "a newer heartbeat takes its place")

    def _early_s(self, settings: Heartbeat, link: Link | None) -> float:
        """How long before its time the next one should go. `link` is the one being sent over."""
        destination, early_s = settings.destination, 0.0
        if self._next_wake_in_s is not None:
            early_s = max(self._next_wake_in_s, WAKE_EARLY_SHARE * settings.every_s)
            if self._made_s >= self._started_s:
                return -math.inf  # one is enough for a wake
        if link and link.is_among(destination.networks) and link.reaches(destination.name):
            return max(early_s, (1 - ALONG_SHARE) * settings.every_s)
        return early_s

    def _last(self) -> UploadRow | None:
        saved = self._store.settings.get("heartbeat")
        upload = self._store.queue.get(saved["id"]) if saved else None
        # SQLite may give the id of a forgotten upload to another.
        return upload if upload and upload.name == saved["name"] else None

    def _queue(self, config: Config, settings: Heartbeat) -> None:
        self.withdraw()
        store = self._store
        every_s = max(settings.every_s, self._next_wake_in_s or 0)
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


def summary(status: Status) -> dict[str, object]:
    """What a heartbeat tells of the status: errors first, and nothing that could be a secret."""
    problems = sorted(status["problems"], key=lambda problem: problem["severity"] != "error")
    return {
        "battery": status["battery"],
        "plans": [
            {key: value for key, value in plan.items() if key in _PLAN_KEYS}
            for plan in status["plans"]
        ],
        "queue": status["queue"],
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
