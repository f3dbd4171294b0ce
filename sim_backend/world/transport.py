"""A simulated destination, reached over simulated links on virtual time."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from opecd.config.model import Destination
from opecd.model.failures import CapReached, Unreachable
from opecd.model.jobs import Checkpoint, Job, Notes, Sending
from opecd.names import name_beside
from opecd.net.line import Line
from opecd.transports.base import Transport
from opecd.transports.catalogue import transport_class
from sim_backend.world.clock import VirtualClock
from sim_backend.world.executor import INSTANT_S, VirtualExecutor
from sim_backend.world.radios import Surroundings

# Called after each step of a transfer, with its bytes on the wire and the seconds that it took.
OnCarry = Callable[[Line, Job, float, float], None]

ROUND_TRIP_S = 0.05
REQUEST_BYTES = 750
WIRE_FACTOR = 1.07
PACKET_WIRE_BYTES = 1500
STEP_S = 10.0
# Transfers take turns. Short turns keep a small file from waiting behind a large one.
SHARED_STEP_S = 1.0
# A step cannot be interrupted, so limit the time that a request takes on a very slow link.
LONGEST_REQUEST_S = 0.05
# Opening a connection: its round trips and its bytes. These and the sizes of
# requests are from the lab, where the server has one small certificate.
PLAIN_HANDSHAKE = (1, 500)
TLS_HANDSHAKE = (2, 2000)
SSH_HANDSHAKE = (8, 7000)


class Requests(NamedTuple):
    """The requests that a protocol makes for each file, before and after it sends the content."""

    before: int
    after: int
    size_bytes: int = REQUEST_BYTES  # of each, with its reply and the packets' headers


REQUESTS = {
    "tus": Requests(2, 0, 1200),
    "s3": Requests(1, 1, 1500),
    "sftp": Requests(2, 4, 300),
    "webdav": Requests(1, 2),
    "put": Requests(1, 1),
    "rclone": Requests(2, 6),
    "command": Requests(0, 1),
}


@dataclass
class Partial:
    size_bytes: int = 0
    stored_as: str | None = None


class SimulatedNetwork:
    """The links and the servers of all destinations. As in tus, the server assigns upload ids."""

    def __init__(
        self, clock: VirtualClock, executor: VirtualExecutor, links: Surroundings, on_carry: OnCarry
    ) -> None:
        self.partials: dict[int, Partial] = {}
        self.on_carry = on_carry
        self._stored: set[tuple[str, str]] = set()  # each file's destination and name
        self._clock = clock
        self._executor = executor
        self._links = links
        self._created = 0

    def open_transport(self, destination: Destination, line: Line, notes: Notes) -> Transport:
        return SimulatedTransport(destination, line, notes, self)

    def create(self, line: Line, job: Job) -> int:
        """Start an upload and return its id. A dry run continues from the real daemon's progress."""
        self._created += 1
        self.partials[self._created] = Partial(job.streamed_bytes)
        return self._created

    def receive(self, line: Line, job: Job, partial: Partial) -> None:
        """Confirm all that the job has streamed so far."""
        partial.size_bytes = job.streamed_bytes

    def finish(
        self, line: Line, job: Job, destination: Destination, number: int, partial: Partial
    ) -> str:
        """Store a complete upload, and return the name that it got."""
        if partial.stored_as is None:
            taken = (destination.name, job.name) in self._stored and not destination.overwrite
            partial.stored_as = name_beside(job.name, f"{number:08x}") if taken else job.name
            self._stored.add((destination.name, partial.stored_as))
        return partial.stored_as

    def request(
        self, line: Line, job: Job, round_trips: int = 1, size_bytes: int = REQUEST_BYTES
    ) -> None:
        rate = self._rate(line)
        line.require(line, size_bytes)
        # Simulated transfers take turns, but real ones wait in parallel, so share the waiting time.
        waiting_s = round_trips * ROUND_TRIP_S / max(self._executor.transfers, 1)
        self._cross(
            line, job, size_bytes, 0, max(waiting_s, min(size_bytes / rate, LONGEST_REQUEST_S))
        )

    def carry(self, line: Line, job: Job, wanted_bytes: int) -> int:
        """Move as many of these bytes as one step has time for, and say how many."""
        rate = min(self._rate(line), line.link.max_rate) / WIRE_FACTOR
        step_s = SHARED_STEP_S if self._executor.transfers > 1 else STEP_S
        time_s = min(
            self._executor.horizon_s - self._clock.elapsed_s, self._links.steady_s(), step_s
        )
        size_bytes = min(wanted_bytes, max(int(rate * time_s), 0))
        wire_bytes = size_bytes * WIRE_FACTOR
        granted = line.allow(line, min(wire_bytes, PACKET_WIRE_BYTES), wire_bytes)
        if granted is None:
            raise CapReached()
        ends_early = size_bytes == wanted_bytes or granted < wire_bytes
        if granted < wire_bytes:
            size_bytes = int(granted / WIRE_FACTOR)
            wire_bytes = size_bytes * WIRE_FACTOR
        taken_s = size_bytes / rate if ends_early else time_s
        self._cross(line, job, wire_bytes, size_bytes, max(taken_s, INSTANT_S))
        return size_bytes

    def _cross(
        self, line: Line, job: Job, wire_bytes: float, acked_bytes: int, time_s: float
    ) -> None:
        self._clock.advance(time_s)
        line.meter.record(wire_bytes, acked_bytes, time_s)
        line.meter.release(line)
        self.on_carry(line, job, wire_bytes, time_s)

    def _rate(self, line: Line) -> float:
        line.check()
        if not (rate := self._links.rate(line.link)):
            raise Unreachable(f"{line.link.name} went down")
        return rate


class SimulatedTransport(Transport):
    """When a link drops, this loses as much progress as the destination's real protocol would."""

    def __init__(
        self, destination: Destination, line: Line, notes: Notes, network: SimulatedNetwork
    ) -> None:
        super().__init__(destination, line, notes)
        self._network = network
        self._requests = REQUESTS[destination.protocol]
        self._connected = False
        if destination.protocol == "sftp":
            self._handshake = SSH_HANDSHAKE
        else:
            plain = (destination.endpoint or destination.url).startswith("http://")
            self._handshake = PLAIN_HANDSHAKE if plain else TLS_HANDSHAKE

    def send(self, job: Job) -> Sending:
        network, resume = self._network, job.resume
        protocol = transport_class(self.destination.protocol)
        if self.destination.protocol == "webdav":
            self.notes.setdefault("chunks", "none")  # a plain server, which takes only whole files
        self._ask(job, self._requests.before)
        if resume.get("partial") not in network.partials:
            resume = {"partial": network.create(self.line, job)}
            yield Checkpoint(network.partials[resume["partial"]].size_bytes, resume, durable=True)
        partial = network.partials[resume["partial"]]
        while (start := partial.size_bytes) < job.size_bytes:
            chunk = protocol.chunk_bytes(self.destination, self.notes, job.size_bytes, start)
            job.streamed_bytes = start + network.carry(
                self.line, job, chunk or job.size_bytes - start
            )
            while job.streamed_bytes < start + chunk:
                yield Checkpoint(start, resume)
                job.streamed_bytes += network.carry(
                    self.line, job, start + chunk - job.streamed_bytes
                )
            if chunk and job.streamed_bytes < job.size_bytes:
                self._ask(job, 1)
            network.receive(self.line, job, partial)
            yield Checkpoint(partial.size_bytes, resume, durable=bool(chunk))
        self._ask(job, 1 + self._requests.after)
        return network.finish(self.line, job, self.destination, resume["partial"], partial)

    def discard(self, job: Job) -> None:
        self._ask(job, 1)
        partial = self._network.partials.get(job.resume.get("partial", 0))
        if partial and partial.stored_as is None:
            del self._network.partials[job.resume["partial"]]

    def check_access(self) -> None:
        self.line.check()

    def close(self) -> None:
        self.line.meter.release(self.line)

    def _ask(self, job: Job, requests: int) -> None:
        if not self._connected:
            self._network.request(self.line, job, *self._handshake)
            self._connected = True
        self._network.request(self.line, job, requests, requests * self._requests.size_bytes)
