"""Problems in the log: an entry when each begins, and one when it ends.

Ongoing problems are also saved in the settings, so that they survive a restart and pruning.
"""

import logging
from collections import Counter, deque
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from opecd.model.problems import Problem
from opecd.store.events import Entry, Event, EventKind, Moment
from opecd.store.store import Store
from opecd.units import format_duration

_ONGOING = "problems"
# The most events to hold in memory while the disk refuses writes.
UNSAVED_MAX = 1000


class Episode(NamedTuple):
    """One occurrence of a problem, with the message that it had when it began."""

    problem: Problem
    began: Moment
    lasted_s: float | None = None  # None while it lasts

    def beginning(self) -> Event:
        level = logging.ERROR if self.problem.severity == "error" else logging.WARNING
        return Event(EventKind.PROBLEM, self.problem.text, level, details=self._details("began"))

    def end(self, now: Moment) -> Event:
        lasted_s = round(now.time_s - self.began.time_s, 1)
        return Event(
            EventKind.PROBLEM,
            f"no longer a problem, after {format_duration(lasted_s)}: {self.problem.text}",
            details=self._details("ended")
            | {
                "problem": self.problem.text,
                "began_at": self.began.wall_s,
                "lasted_s": lasted_s,
            },
        )

    def _details(self, phase: str) -> dict[str, Any]:
        code, severity, _, subject, _ = self.problem
        return {"phase": phase, "code": code, "severity": severity, "subject": subject}


class ProblemLog:
    def __init__(self, store: Store) -> None:
        self._store = store
        episodes = ongoing(store)
        keys = _keys(episode.problem for episode in episodes)
        self._ongoing = dict(zip(keys, episodes, strict=True))
        self._inherited = True
        self._unsaved: deque[tuple[Event, Moment]] = deque(maxlen=UNSAVED_MAX)

    def note(self, problems: Iterable[Problem]) -> list[Event]:
        """Given all current problems, return events for those that began or ended.

        Writes nothing.
        """
        problems, now = list(problems), self._store.log.now()
        current = dict(zip(_keys(problems), problems, strict=True))
        gone = [self._ongoing.pop(key) for key in list(self._ongoing) if key not in current]
        news = [episode.end(now) for episode in gone]
        self._unsaved += [(event, now) for event in news]
        for key, problem in current.items():
            episode = Episode(problem, now)
            if key not in self._ongoing:
                self._ongoing[key] = episode
                self._unsaved.append((episode.beginning(), now))
                news.append(episode.beginning())
            elif self._inherited:  # repeat it for the listeners of a restarted daemon
                event = episode.beginning()
                news.append(event._replace(details={**event.details, "repeated": True}))
        self._inherited = False
        return news

    def save(self) -> None:
        if not self._unsaved:
            return
        with self._store.transaction(durable=False):
            self._store.timeline.mark()
            for event, moment in self._unsaved:
                self._store.log.append(event, moment)
            self._store.settings.set(_ONGOING, list(self._ongoing.values()))
        self._unsaved.clear()


def _keys(problems: Iterable[Problem]) -> Iterator[tuple[object, ...]]:
    """Identify problems by all but their messages, which change. Duplicates are numbered."""
    seen: Counter[object] = Counter()
    for problem in problems:
        key = problem.code, problem.subject, problem.severity
        seen[key] += 1
        yield *key, seen[key]


def ongoing(store: Store) -> list[Episode]:
    """What was wrong when the daemon last looked."""
    saved = store.settings.get(_ONGOING) or ()
    return [Episode(Problem(*problem), Moment(*began)) for problem, began, _ in saved]


def episodes(store: Store, since_wall_s: float) -> list[Episode]:
    """Every problem that was present at any time since then, in the order they began."""
    found = ongoing(store)
    for entry in store.log.entries(since_wall_s=since_wall_s, kind=EventKind.PROBLEM):
        details = entry.event.details
        if details["phase"] == "ended":
            problem = Problem(*(details[key] for key in ("code", "severity", "problem", "subject")))
            began = Moment(entry.time_s - details["lasted_s"], details["began_at"])
            found.append(Episode(problem, began, details["lasted_s"]))
    return sorted(found, key=lambda episode: episode.began)


def earlier_beginnings(store: Store, since_wall_s: float) -> list[Entry]:
    """The opening entries of ongoing problems, if the log since that time lacks them."""
    entries = store.log.entries(since_wall_s=since_wall_s, kind=EventKind.PROBLEM)
    logged = {(entry.time_s, entry.event.details["code"]) for entry in entries}
    return [
        Entry(0, *episode.began, episode.beginning())
        for episode in ongoing(store)
        if (episode.began.time_s, episode.problem.code) not in logged
    ]
