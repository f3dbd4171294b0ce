"""The simulator's clock, executor and network, with the faults and records that tests need."""

from sim_backend.world.clock import VirtualClock
from sim_backend.world.executor import VirtualExecutor
from sim_backend.world.transport import SimulatedNetwork


class UnreliableClock(VirtualClock):
    """Can be suspended, rebooted, and set to a wrong date."""

    is_synced = has_hardware_clock = True
    _suspended_s = 0.0

    def suspended_s(self):
        return self._suspended_s

    def runs_while_off(self):
        return self.has_hardware_clock

    def synced(self):
        return self.is_synced

    def suspend(self, seconds):
        self._suspended_s += seconds
        self.advance(seconds)

    def set_calendar(self, wall_s, synced):
        self._wall_offset_s, self.is_synced = wall_s - self.elapsed_s, synced

    def reboot(self, boot, down_s):
        self.advance(down_s)
        self._boot, self._booted_s, self._suspended_s = boot, self.elapsed_s, 0.0


class KillableExecutor(VirtualExecutor):
    def abandon(self):
        """Drop all transfers and undelivered messages, as the death of the process would."""
        self._running.clear()
        self._inbox.clear()


class RecordingNetwork(SimulatedNetwork):
    """Keeps the content of each file. A test may set `before_reply` to a function that raises."""

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.files = {}  # by destination and name
        self.before_reply = lambda line, job: None

    def create(self, line, job):
        number = super().create(line, job)
        self.partials[number].size_bytes = 0  # unlike a dry run, every byte must arrive
        self.partials[number].content = bytearray()
        self.before_reply(line, job)
        return number

    def receive(self, line, job, partial):
        start = partial.size_bytes
        partial.content += b"".join(job.blocks(start, job.streamed_bytes - start))
        super().receive(line, job, partial)
        self.before_reply(line, job)

    def finish(self, line, job, destination, number, partial):
        is_new = partial.stored_as is None
        name = super().finish(line, job, destination, number, partial)
        if is_new:
            self.files[destination.name, name] = bytes(partial.content)
            partial.content.clear()
        self.before_reply(line, job)
        return name
