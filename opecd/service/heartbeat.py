"""The heartbeat: a small status file that the daemon uploads, so that silence means trouble.

It is an ordinary upload, so every limit applies to it, except to a last word. At most one is in the
queue at a time.
"""

import io
import json
import math
import os
from collections.abc import Callable
from dataclasses import replace

from opecd import __version__
from opecd.config.model import Config, Heartbeat
from opecd.engine.interface import EngineControl
from opecd.errors import OpecdError, describe
from opecd.model.heartbeats import FORMAT_KEY, heartbeat_name
from opecd.model.lanes import LAST_WORD_PRIORITY
from opecd.model.links import Link
from opecd.model.problems import Problem
from opecd.model.reasons import Reason
from opecd.model.status import Status
from opecd.scheduler.slot import Slot
from opecd.service.device_id import DeviceId, device_id
from opecd.service.last_word import RETRIES_S, LastWord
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
        self._last_word = LastWord(store)
        self._made_s = self._retry_s = -math.inf
        self._started_s = store.timeline.now_s()
        # A daemon sends one at start. `run --once` keeps to the interval, if the last one arrived.
        last = self._last()
        self._review_last_word(last)
        has_arrived = last and last.state is State.DONE and not self._last_word.is_owed
        if next_wake_in_s is not None and has_arrived:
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
        silence = self._last_word.silence_in(state.slot.snapshot) or self._crowded_out(state.slot)
        if self._last_word.follow(silence):
            self._made_s = -math.inf
        elif self._last_word.is_owed and self._made_s > -math.inf:
            self._review_last_word(self._last())
        now_s, early_s = self._store.timeline.now_s(), self._early_s(settings, state.slot.link)
        due_s = max(self._made_s + settings.every_s - early_s, self._retry_s)
        if now_s < due_s:
            return min(due_s - now_s, RETRIES_S if self._last_word.is_owed else math.inf)
        if (last := self._last()) and last.state is State.SENDING:
            return SENDING_S  # on a slow link, cutting each for the next would let none through
        try:
            self._queue(config, settings, silence)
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
        saved = self._store.settings.get("device")
        # A power cut may have kept one from being noted as the last.
        if saved and (settings := self._settings):
            name = heartbeat_name(settings.host, DeviceId(*saved).id)
            namesakes = self._store.find.unfinished(name, settings.destination.name)
            unsent |= {u.id: u for u in namesakes if u.source.kind is SourceKind.MOVED}
        for upload in unsent.values():
            self._engine.withdraw(upload, "a newer heartbeat takes its place")

    def _crowded_out(self, slot: Slot) -> Reason | None:
        """A silence from when the rest of the cap is held for other files, until one gets through.

        What is held changes with every file, so only a heartbeat's own fate is a steady sign.
        """
        reserved = Reason.CAP_RESERVED
        is_silent = self._last_word.silence == reserved.code
        last = None if slot.link else self._last()
        if last and last.terms.priority != LAST_WORD_PRIORITY:
            if last.state is State.DONE:
                is_silent = False
            elif last.state is State.QUEUED and not is_silent:
                is_silent = self._engine.explain(last)[0] == reserved.code
        return reserved if is_silent else None

    def _review_last_word(self, last: UploadRow | None) -> None:
        word = self._last_word
        if not (word.is_owed and last and last.terms.priority == LAST_WORD_PRIORITY):
            return
        if last.state is State.DONE:
            word.has_arrived()
        elif last.state is not State.SENDING:
            word.waits(self._engine.explain(last)[0])
            if not word.is_owed:
                self._engine.withdraw(last, "it did not get through, and the device goes quiet")
                self._engine.wake()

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

    def _queue(self, config: Config, settings: Heartbeat, silence: Reason | None) -> None:
        self.withdraw()
        store, device = self._store, device_id(self._store)
        name, status = heartbeat_name(settings.host, device.id), self._status()
        every_s = max(settings.every_s, self._next_wake_in_s or 0)
        content = {
            FORMAT_KEY: 1,
            "host": os.uname().nodename,
            "id": device.id,
            "version": __version__,
            "made_at": round(store.timeline.clock.wall_s(), 3),
            "every_s": every_s,
            **summary(status),
        }
        if device.former:
            content["former"] = {"id": device.former, "until": round(device.drawn_wall_s, 3)}
        # If an ordinary one gets past what is held for other files, that silence is over.
        if silence and (silence is not Reason.CAP_RESERVED or self._last_word.is_owed):
            content["quiet"] = {"code": silence.code, "until": _end_of(silence, status)}
        if settings.takes_requests:
            from opecd.uploads.requests import last_answer

            content["request"] = last_answer(store)
        priority = LAST_WORD_PRIORITY if self._last_word.is_owed else PRIORITY
        terms = Terms(settings.destination.name, config.slot_s + SENDING_S, priority)
        # A full spool is just what the owner needs to hear of, and this takes one kilobyte.
        roomy = replace(config, spool_max_bytes=math.inf, keep_free_bytes=0)
        item = Item(io.BytesIO(json.dumps(content).encode() + b"\n"), name)
        ((upload_id,),) = Intake(store, roomy, [terms]).add([item])
        with store.transaction(durable=False):
            saved = {"id": upload_id, "name": name, "made_s": store.timeline.mark()}
            store.settings.set("heartbeat", saved)


def _end_of(silence: Reason, status: Status) -> float | None:
    """When the silence will end by itself, if that is known."""
    if silence in (Reason.CAP_SPENT, Reason.CAP_RESERVED):
        return min(filter(None, (plan["resets_at"] for plan in status["plans"])), default=None)
    return status["resumes_at"] if silence is Reason.PAUSED else None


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
