"""Acting on the owner's request from afar.

Whoever controls the server writes it. So it can only hasten files that wait for that server.
"""

import fnmatch
import math
import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from opecd.config.model import Config
from opecd.errors import InputError
from opecd.model.heartbeats import request_name
from opecd.model.problems import Problem
from opecd.model.requests import (
    REQUEST_BYTES_MAX,
    REQUEST_LINES_MAX,
    RequestFile,
    RequestQuery,
    request_id,
    wishes_in,
)
from opecd.store.store import Store
from opecd.store.uploads import UploadRow
from opecd.text import decoded, excerpt
from opecd.units import format_size
from opecd.uploads.lifecycle import Lifecycle

# Each heartbeat looks for a request, and other uploads do when the last look is this old.
LOOK_EVERY_S = 300.0
FILES_MAX = 1000
NAMES_TOLD = 3
NAME_LENGTH_TOLD = 100


class _Seen(NamedTuple):
    """The request that was last acted on."""

    stamp: list[float | None] | None = None
    id: str = ""
    # The text whose lines have had their turn. An editor may change its encoding or line ends.
    text_length: int = 0
    text_id: str = ""
    # Dates are coarse, so a stamp stands for the content only once it has been read twice.
    is_settled: bool = False
    answer: Mapping[str, Any] = {}
    failure: str | None = None


class OwnerRequests:
    """Methods that write expect the caller's transaction."""

    def __init__(self, store: Store, lifecycle: Lifecycle, config: Config) -> None:
        self._store = store
        self._lifecycle = lifecycle
        self._config = config

    def query_for(self, upload: UploadRow) -> RequestQuery | None:
        """What this upload is to look for once it has arrived, if it is its turn."""
        heartbeat, settings = self._config.heartbeat, self._store.settings
        if not (heartbeat and heartbeat.takes_requests):
            return None
        last, now_s = settings.get("heartbeat"), self._store.timeline.now_s()
        is_due = not 0 <= now_s - (settings.get("request_looked_s") or -math.inf) < LOOK_EVERY_S
        goes_there = upload.terms.destination == heartbeat.destination.name
        is_named = last and self._config.is_heartbeat(last["name"])  # a row can be forged
        if not (goes_there and is_named and (is_due or upload.name == last["name"])):
            return None
        settings.set("request_looked_s", now_s)
        seen = _seen(self._store)
        stamp = tuple(seen.stamp) if seen.stamp and seen.is_settled else None
        return RequestQuery(request_name(last["name"]), stamp)

    def missed(self) -> None:
        """The upload that was to look has failed, so the next one looks instead."""
        self._store.settings.set("request_looked_s", None)

    def found(self, request: RequestFile, destination: str) -> None:
        before = _seen(self._store)
        if request.failure:
            after = before._replace(failure=request.failure)
        elif request.stamp is None:
            after = _Seen()
        elif request.stamp[0] > REQUEST_BYTES_MAX:
            error = f"it is larger than the limit of {format_size(REQUEST_BYTES_MAX)}"
            after = _Seen(None, "", before.text_length, before.text_id, answer={"error": error})
        elif request.content is None:
            after = before._replace(failure=None)
        else:
            after = self._read(before, [*request.stamp], request.content, destination)
        if after != before:
            self._store.settings.set("request", after)

    def _read(
        self, before: _Seen, stamp: list[float | None], content: bytes, destination: str
    ) -> _Seen:
        if (stamp, request_id(content)) == (before.stamp, before.id):
            return before._replace(is_settled=stamp[1] is not None, failure=None)
        answer: dict[str, Any] = {"id": request_id(content)}
        try:
            text = decoded(content, "the request")
            if len(wishes_in(text)) > REQUEST_LINES_MAX:
                raise InputError(f"it has more than the limit of {REQUEST_LINES_MAX} lines")
        except InputError as error:
            answer["error"] = str(error)
            return _Seen(stamp, answer["id"], before.text_length, before.text_id, answer=answer)
        answer |= self._grant(wishes_in(_new_part(text, before)), destination)
        return _Seen(stamp, answer["id"], len(text), request_id(text.encode()), answer=answer)

    def _grant(self, wishes: list[str], destination: str) -> dict[str, Any]:
        store, matcher = self._store, _Matcher(wishes)
        names, size_bytes, unmatched = list[str](), 0, dict.fromkeys(wishes)
        for upload_id, name in store.find.unfinished_names(destination):
            matched = [] if self._config.is_heartbeat(name) else matcher.wishes_for(name)
            for wish in matched:
                unmatched.pop(wish, None)
            if matched and len(names) < FILES_MAX and (upload := store.queue.get(upload_id)):
                if not upload.is_requested:
                    self._lifecycle.hasten(upload)
                names.append(name)
                size_bytes += upload.unsent_bytes
        return {
            "at": round(store.timeline.clock.wall_s()),
            "files": len(names),
            "bytes": size_bytes,
            "matched": [excerpt(name, NAME_LENGTH_TOLD) for name in names[:NAMES_TOLD]],
            "unmatched": [excerpt(wish, NAME_LENGTH_TOLD) for wish in [*unmatched][:NAMES_TOLD]],
        }


class _Matcher:
    """A line matches a whole name, or its end after any slash, in any letter case."""

    def __init__(self, wishes: list[str]) -> None:
        self._by_name: dict[str, list[str]] = {}
        for wish in wishes:
            self._by_name.setdefault(_as_name(wish), []).append(wish)
        self._patterns = {
            text: re.compile(fnmatch.translate(f"*/{text}"))
            for text in self._by_name
            if re.search(r"[*?\[]", text)
        }

    def wishes_for(self, name: str) -> list[str]:
        whole = f"/{_as_name(name)}"
        endings = (whole[found.end() :] for found in re.finditer("/", whole))
        fitting = (text for text, pattern in self._patterns.items() if pattern.match(whole))
        return [wish for text in (*endings, *fitting) for wish in self._by_name.get(text, ())]


def _as_name(wish: str) -> str:
    """Windows writes backslashes, and a folder stands for all that is in it."""
    name = wish.lower().replace("\\", "/").removeprefix("./").lstrip("/")
    return f"{name}*" if name.endswith("/") else name


def _new_part(text: str, before: _Seen) -> str:
    """What was appended, or else all of it. A line that was unfinished before counts as new."""
    earlier, added = text[: before.text_length], text[before.text_length :]
    if not added or request_id(earlier.encode()) != before.text_id:
        return text
    return added if added.startswith("\n") else text[earlier.rfind("\n") + 1 :]


def last_answer(store: Store) -> Mapping[str, Any]:
    """For the heartbeat. Empty if there is no request."""
    return _seen(store).answer


def request_problems(store: Store) -> Iterator[Problem]:
    seen = _seen(store)
    if why := seen.failure or seen.answer.get("error"):
        yield Problem("request-unreadable", "warning", f"cannot read the owner's request: {why}")


def _seen(store: Store) -> _Seen:
    return _Seen(*store.settings.get("request") or ())
