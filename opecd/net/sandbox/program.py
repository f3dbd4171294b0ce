"""One run of a program in a sandbox, with the proxy as its network, watched until it ends."""

import os
import select
import shutil
import signal
import socket
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, closing, suppress
from functools import partial
from typing import IO, cast

from opecd.config.model import Destination
from opecd.errors import describe
from opecd.model.failures import (
    AccessRefused,
    PathFailure,
    Rerouted,
    Stalled,
    TemporaryFailure,
    TransferError,
    UnusableSetting,
)
from opecd.model.jobs import Job
from opecd.net.connection import TICK_S
from opecd.net.credentials import reveal
from opecd.net.line import Line
from opecd.net.sandbox.namespace import Sandbox
from opecd.net.sandbox.output import Output, as_reason
from opecd.net.sandbox.proxy import BLOCK_BYTES, CONNECTIONS_MAX, Proxy, Target
from opecd.units import format_duration

# The network is the program's alone, so these ports are always free.
LOOPBACK, PROXY_PORT, FORWARD_PORT = "127.0.0.1", 3128, 3129
PROXY_URL = f"http://{LOOPBACK}:{PROXY_PORT}"
# The timeout is extended so that a server can process what it was sent at this rate.
SERVER_BYTES_A_SECOND = 10_000_000
# With loopback's own segments and buffers, a program would be megabytes ahead of a slow link,
# and would give up on the reply while its request was still being sent.
SEGMENT_BYTES = 4096
DELIVERY_TICK_S = 0.005
_PROXY_VARIABLES = ("http_proxy", "https_proxy", "ftp_proxy", "all_proxy")


def own_environment(destination: Destination) -> dict[str, str]:
    values = {name: reveal(secret) for name, secret in destination.env.items()}
    if unfit := next((name for name, value in values.items() if "\0" in value), None):
        raise AccessRefused(f"env.{unfit} holds a zero byte, which no variable can")
    return values


def find_program(name: str, environment: Mapping[str, str]) -> str | None:
    found = shutil.which(name, path=_search_path(environment))
    return found and os.path.abspath(found)


def _search_path(environment: Mapping[str, str]) -> str:
    return environment.get("PATH") or os.environ.get("PATH") or os.defpath


class Program:
    """Used by one thread. The proxy accepts connections only while that thread is in a wait."""

    def __init__(self, command: Sequence[str], line: Line, timeout_s: float) -> None:
        self.name = os.path.basename(command[0])
        self.output, self.errors = Output(), Output()
        self.secrets: list[str] = []  # to keep out of every message
        self._forward: Target | None = None
        self.proxy = Proxy(line, timeout_s)
        self._command = command
        self._line = line
        self._timeout_s = timeout_s
        self._handlers: dict[int, Callable[[], object]] = {}
        self._open_streams = 0
        self._job: Job | None = None
        self._sent_before_bytes = self._counted_bytes = 0
        self._resources = ExitStack()
        self._events = self._resources.enter_context(select.epoll())

    def hide(self, *secrets: str) -> None:
        self.secrets += secrets

    def forward_to(self, target: Target | None) -> None:
        """Choose where the program's connections to FORWARD_PORT go."""
        self._forward = target

    def prepare(self, environment: Mapping[str, str], folder: str = "/") -> None:
        """Set up the sandbox without starting the program, which shows whether it can run here."""
        if not (path := find_program(self._command[0], environment)):
            raise UnusableSetting(
                f"cannot run {self._command[0]}: it is missing, or opecd's user may not execute it"
            )
        self._path = path
        self._environment = {
            "PATH": _search_path(environment),
            **{case(name): PROXY_URL for name in _PROXY_VARIABLES for case in (str, str.upper)},
            **environment,
        }
        try:
            self.sandbox = self._resources.enter_context(closing(Sandbox(self._line, folder)))
            self.sandbox.confine()
            self._listen(PROXY_PORT, lambda: None)
            self._listen(FORWARD_PORT, lambda: self._forward)
        except OSError as error:
            raise TemporaryFailure(f"cannot start {self.name}: {describe(error)}") from None

    def start(self, environment: Mapping[str, str]) -> None:
        self.prepare(environment)
        self.launch({})

    def launch(self, more_environment: Mapping[str, str]) -> None:
        """Start the program in the sandbox that `prepare` has set up."""
        self._environment |= more_environment
        process = self.sandbox.process
        for pipe, output in ((process.stdout, self.output), (process.stderr, self.errors)):
            assert pipe
            self._watch(pipe.fileno(), partial(self._read, pipe, output))
            self._open_streams += 1
        with suppress(BrokenPipeError):  # `finish` tells how the launcher ended
            self.sandbox.start(self._path, self._command, self._environment)

    def count_for(self, job: Job) -> None:
        """From now on, add what the program sends to this job's progress."""
        self._job, job.streamed_bytes = job, 0
        self._sent_before_bytes = self._counted_bytes = self.proxy.sent_bytes

    @property
    def has_ended(self) -> bool:
        """The launcher holds both streams open until the program and its children are gone."""
        return not self._open_streams

    def finish(self) -> int:
        """Wait for its exit code. A success counts only once all that it wrote has arrived."""
        self.wait_until(lambda: self.has_ended)
        if (code := self.sandbox.process.wait()) == 0:
            self.wait_until(
                lambda: not (self._events.poll(0) or self.proxy.is_delivering), DELIVERY_TICK_S
            )
            if failure := self.proxy.fatal or self.proxy.unnoticed_failure:
                raise failure
        return code

    def wait_for(self, sock: socket.socket) -> None:
        """Wait until this socket is readable."""
        ready: list[bool] = []
        self._watch(sock.fileno(), lambda: ready.append(True))
        try:
            self.wait_until(lambda: bool(ready))
        finally:
            self._events.unregister(sock)

    def wait_until(self, condition: Callable[[], bool], tick_s: float = TICK_S) -> None:
        """Raises on a cut, at the cap, and when no byte has crossed for the timeout."""
        moved_bytes, moved_s = -1, 0.0
        while not condition():
            sent_bytes = self._count()
            if (total_bytes := sent_bytes + self.proxy.received_bytes) != moved_bytes:
                moved_bytes, moved_s = total_bytes, time.monotonic()
            if time.monotonic() - moved_s > self._timeout_s + sent_bytes / SERVER_BYTES_A_SECOND:
                quiet = format_duration(self._timeout_s)
                raise self.failure(f"moved no data for {quiet} (timeout), and was ended", Stalled)
            self._line.wait(cast(socket.socket, self._events), select.POLLIN, tick_s)
            for descriptor, _ in self._events.poll(0):
                self._handlers[descriptor]()
            if self.proxy.fatal:
                raise self.proxy.fatal

    def describe(self, what: str) -> str:
        """What the program did, with the end of its error output."""
        said = as_reason(self.errors.redacted(self.secrets))
        return f"{self.name} {what}" + (f": {said}" if said else "")

    def failure(self, what: str, kind: type[TransferError] = TemporaryFailure) -> TransferError:
        return self.with_cause(kind(self.describe(what)))

    def exit_failure(self, code: int) -> TransferError:
        if code == os.EX_NOPERM:
            return AccessRefused(self.describe("says that its credentials are refused"))
        number = -code if code < 0 else code - 128
        died = number in signal.valid_signals()
        return self.failure(f"died of signal {number}" if died else f"ended with status {code}")

    def with_cause(self, failure: TransferError) -> TransferError:
        """If the proxy could not reach the server, the link is to blame and another may do better."""
        if not (cause := self.proxy.failure):
            return failure
        if isinstance(cause, Rerouted):
            return cause
        kind = type(cause if isinstance(cause, PathFailure) else failure)
        return kind(f"{failure} ({cause})")

    def close(self) -> None:
        self.proxy.close()  # first, so that no server takes the program's death for a file's end
        self._resources.close()
        self._count()

    def _count(self) -> int:
        """Update the job's progress, and return the bytes sent for it, repeats included."""
        before_bytes, self._counted_bytes = self._counted_bytes, self.proxy.sent_bytes
        sent_bytes = self._counted_bytes - self._sent_before_bytes
        if job := self._job:
            job.streamed_bytes = min(sent_bytes, job.size_bytes)
            job.total_streamed_bytes += self._counted_bytes - before_bytes
        return sent_bytes

    def _listen(self, port: int, target: Callable[[], Target | None]) -> None:
        listener = self._resources.enter_context(self.sandbox.open_socket())
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, BLOCK_BYTES)
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG, SEGMENT_BYTES)
        listener.bind((LOOPBACK, port))
        listener.listen(CONNECTIONS_MAX)
        self._watch(listener.fileno(), lambda: self.proxy.serve(listener.accept()[0], target()))

    def _watch(self, descriptor: int, handler: Callable[[], object]) -> None:
        self._handlers[descriptor] = handler
        self._events.register(descriptor, select.EPOLLIN)

    def _read(self, pipe: IO[bytes], output: Output) -> None:
        if block := os.read(pipe.fileno(), BLOCK_BYTES):
            output.add(block)
        else:
            self._events.unregister(pipe)
            self._open_streams -= 1
