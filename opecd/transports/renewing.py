"""Secrets that a program prints, such as a token that expires.

The protocols know nothing of this. Each is given a destination with the values filled in, and is
opened anew with fresh values when the server refuses the old ones.
"""

import threading
from collections.abc import Callable, Mapping
from contextlib import closing
from dataclasses import dataclass, field, fields, replace
from typing import Any, TypeVar

from opecd.config.model import Destination
from opecd.config.secrets import SECRET_BYTES_MAX, Secret
from opecd.model.failures import PermanentFailure, TemporaryFailure
from opecd.model.jobs import Job, Notes, Sending
from opecd.net.line import Line
from opecd.net.sandbox.program import Program
from opecd.transports.base import Examination, HostKey, Transport
from opecd.transports.comparison import Stored
from opecd.units import format_size

T = TypeVar("T")
Command = tuple[str, ...]

LOCK_TICK_S = 0.05


@dataclass
class _Credentials:
    """One destination's values, shared by its connections and kept only in memory."""

    values: dict[Command, str] | None = None
    # True if nothing has succeeded since the last refusal. Then expiry does not explain the next.
    were_refused: bool = False
    lock: threading.Lock = field(default_factory=threading.Lock)


_credentials: dict[tuple[str, tuple[Command, ...]], _Credentials] = {}


class RenewingTransport(Transport):
    def __init__(
        self, destination: Destination, line: Line, notes: Notes, protocol: type[Transport]
    ) -> None:
        super().__init__(destination, line, notes)
        self._protocol = protocol
        self._commands = tuple(dict.fromkeys(s.command for s in destination.secrets if s.command))
        self._shared = _credentials.setdefault((destination.name, self._commands), _Credentials())
        self._values: dict[Command, str] | None = None
        self._inner: Transport | None = None

    def send(self, job: Job) -> Sending:
        resume, most_bytes = job.resume, job.streamed_bytes
        while True:
            inner = self._current()
            try:
                with closing(inner.send(job)) as sending:
                    while True:
                        checkpoint = next(sending)
                        resume = checkpoint.resume
                        if checkpoint.confirmed_bytes > most_bytes:
                            most_bytes = checkpoint.confirmed_bytes
                            self._shared.were_refused = False
                        yield checkpoint
            except StopIteration as finished:
                self._shared.were_refused = False
                return str(finished.value)
            except PermanentFailure:
                if not self._renew():
                    raise
            job.resume = resume

    def probe(self) -> None:
        self._call(lambda inner: inner.probe())

    def examine(self) -> Examination:
        return self._call(lambda inner: inner.examine())

    def check_access(self) -> None:
        self._call(lambda inner: inner.check_access())

    def discard(self, job: Job) -> None:
        self._call(lambda inner: inner.discard(job))

    def look_up(self, stored_as: str, just_sent: bool = False) -> Stored | None:
        return self._call(lambda inner: inner.look_up(stored_as, just_sent))

    def sha256(self, stored_as: str, size_bytes: int) -> bytes | None:
        return self._call(lambda inner: inner.sha256(stored_as, size_bytes))

    def remove(self, stored_as: str) -> None:
        self._call(lambda inner: inner.remove(stored_as))

    def has_file(self, name: str) -> bool:
        return self._call(lambda inner: inner.has_file(name))

    def host_key(self) -> HostKey | None:
        return self._current().host_key()

    def close(self) -> None:
        inner, self._inner = self._inner, None
        if inner:
            inner.close()

    def _call(self, request: Callable[[Transport], T]) -> T:
        inner = self._current()
        try:
            return request(inner)
        except PermanentFailure:
            if not self._renew():
                raise
        return self._call(request)

    def _renew(self) -> bool:
        """Fetch new secrets after any refusal: servers answer an expired token with 400, 401 or 403.

        True if there are other values to try at once. If not, the next attempt gets fresh ones.
        """
        shared, refused = self._shared, self._values
        if shared.values is refused:  # or else another connection has met the refusal first
            was_expected, shared.were_refused, shared.values = shared.were_refused, True, None
            if was_expected:
                return False
        self._current()
        return self._values != refused

    def _current(self) -> Transport:
        values = self._fetch()
        if self._inner is None or values is not self._values:
            self.close()
            self._values = values
            self._inner = self._protocol(
                _filled_in(self.destination, values), self.line, self.notes
            )
        return self._inner

    def _fetch(self) -> dict[Command, str]:
        """One connection runs the programs, and the others wait for its values."""
        shared = self._shared
        while not shared.lock.acquire(timeout=LOCK_TICK_S):
            self.line.check()
        try:
            if (values := shared.values) is None:
                values = shared.values = {each: self._printed_by(each) for each in self._commands}
            return values
        finally:
            shared.lock.release()

    def _printed_by(self, command: Command) -> str:
        with closing(Program(command, self.line, self.destination.timeout_s)) as program:
            program.start({})
            code = program.finish()
            program.hide(value := program.output.text.rstrip("\r\n"))
            if code:
                raise program.exit_failure(code)
            if not value.strip():
                raise program.failure("printed no secret")
            if len(value) > SECRET_BYTES_MAX or not program.output.is_whole:
                limit = format_size(SECRET_BYTES_MAX)
                raise TemporaryFailure(f"{program.name} printed a secret of over {limit}")
        return value


def _filled_in(destination: Destination, values: Mapping[Command, str]) -> Destination:
    def fill(value: Any) -> Any:
        if isinstance(value, Mapping):
            return {key: fill(item) for key, item in value.items()}
        is_printed = isinstance(value, Secret) and value.command
        return Secret("inline", values[value.command]) if is_printed else value

    filled = {each.name: fill(getattr(destination, each.name)) for each in fields(destination)}
    return replace(destination, **filled)
