"""Queues a scenario's files as they arrive, and records what happens to each."""

from bisect import bisect_right
from collections import deque
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path

from opecd.config.model import Watch
from opecd.store.events import Event, EventKind
from opecd.store.sources import Source, SourceKind
from opecd.store.states import State
from opecd.store.store import Store
from opecd.store.uploads import NewFile, Terms
from opecd.uploads.lifecycle import Lifecycle
from sim_backend.runs.results import StreamResult
from sim_backend.runs.rig import Rig
from sim_backend.scenarios.scenario import Draw, Scenario, Stream

DESTINATION = "simulated"


@dataclass
class Fates:
    """What happened to one stream's files."""

    stream: Stream
    watch: Watch  # never scanned; it only tells the engine what demand to expect
    files: int = 0
    on_time_files: int = 0
    lost_files: int = 0
    cellular_bytes: int = 0
    delivered_at_s: list[float] = field(default_factory=list)
    kept: deque[int] = field(default_factory=deque)  # ids of the uploads that `keep_last` has kept

    def result(self, end_s: float) -> StreamResult:
        gaps_s = (b - a for a, b in pairwise([0.0, *self.delivered_at_s, end_s]))
        return StreamResult(
            self.stream.name,
            self.files,
            len(self.delivered_at_s),
            self.on_time_files,
            self.lost_files,
            self.cellular_bytes,
            round(max(gaps_s), 3),
        )


class Streams:
    def __init__(self, scenario: Scenario, draw: Draw) -> None:
        self.fates = [Fates(s, _watch(s, n)) for n, s in enumerate(scenario.all_streams)]
        self._arrivals_s: list[float] = draw.arrivals_s.tolist()
        self._sizes: list[float] = draw.sizes.tolist()
        self._positions: list[int] = draw.streams.tolist()
        self._arrived = 0

    def feed(self, rig: Rig) -> None:
        def queue_arrivals() -> None:
            first = self._arrived
            self._arrived = bisect_right(self._arrivals_s, rig.clock.elapsed_s, first)
            for number in range(first, self._arrived):
                self._record(rig.store, number)
            self.feed(rig)

        if self._arrived < len(self._arrivals_s):
            rig.change_queue(self._arrivals_s[self._arrived], queue_arrivals)

    def of_file(self, name: str) -> Fates:
        return self.fates[int(name.partition("/")[0])]

    def note(self, event: Event, now_s: float) -> None:
        if event.kind is EventKind.DONE:
            fates = self.of_file(event.details["name"])
            fates.delivered_at_s.append(now_s)
            fates.on_time_files += not event.details["late"]

    def _record(self, store: Store, number: int) -> None:
        position = self._positions[number]
        fates = self.fates[position]
        fates.files += 1
        stream, path = fates.stream, str(fates.files)
        terms = Terms(
            DESTINATION,
            stream.deadline_s,
            stream.priority,
            stream.wifi_only,
            stream.newest_first,
            stream.cellular_max_bytes,
        )
        source = Source(
            f"{number:020x}",
            SourceKind.FILE,
            str(fates.watch.path),
            path,
            round(self._sizes[number]),
        )
        ids = Lifecycle(store).add([NewFile(source, f"{position}/{path}", [terms])])
        if stream.keep_last:
            fates.kept.extend(ids)
            if len(fates.kept) > stream.keep_last:
                fates.lost_files += _erase(store, fates.kept.popleft())


def _erase(store: Store, upload_id: int) -> bool:
    """Erase a file as its recorder would, and return whether it was lost.

    An upload that has started is not lost: it continues from the open file or a snapshot.
    """
    upload = store.queue.get(upload_id)
    if upload is None or upload.state in (State.DONE, State.SENDING) or upload.sent_bytes:
        return False
    Lifecycle(store).erase(upload.source, "the file was removed before it was sent")
    return True


def _watch(stream: Stream, position: int) -> Watch:
    return Watch(
        Path(f"/simulated/{position}"),
        (DESTINATION,),
        stream.deadline_s,
        stream.priority,
        stream.wifi_only,
        newest_first=stream.newest_first,
        cellular_max_bytes=stream.cellular_max_bytes,
    )
