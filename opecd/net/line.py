"""The only place where sockets are made: bound to one link, metered, and able to be cut."""

import errno
import os
import select
import socket
import threading
from collections.abc import Mapping
from typing import TYPE_CHECKING

from opecd.device.links.hosts import Addresses
from opecd.errors import describe
from opecd.model.failures import CapReached, Interrupted, Unreachable
from opecd.model.jobs import Notes
from opecd.model.links import Link
from opecd.net.meter import Meter

if TYPE_CHECKING:
    from opecd.net.privacy import Privacy


class Line:
    """One sender's use of a link. Any thread may cut it, and a cut is final."""

    def __init__(
        self,
        link: Link,
        meter: Meter,
        notes: Notes,
        placed: dict[str, Addresses] | None = None,
    ) -> None:
        # The addresses of hosts that turned out to be on the other side of a tunnel's edge. The
        # device shares this, and routes those hosts by their addresses.
        self.placed = {} if placed is None else placed
        self.privacy: Privacy | None = None  # set by whoever knows the line's destination
        self.link = link
        self.meter = meter
        self.notes = notes  # what has been learned about this network
        self.is_cut = False
        self._cut_signal: int | None = None
        self._lock = threading.Lock()

    @property
    def interface(self) -> str:
        return self.link.name

    def open_socket(self, family: int, kind: int) -> socket.socket:
        """A non-blocking socket that can use this link and no other. There is no fallback."""
        self.check()
        interface = self.interface
        if family == socket.AF_INET and self.link.translator and interface == self.link.name:
            interface = self.link.translator
        name = os.fsencode(interface)
        sock = None
        try:
            sock = socket.socket(family, kind | socket.SOCK_NONBLOCK)
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, name)
            # An empty name "succeeds" and binds to nothing, so believe only what is read back.
            bound = sock.getsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, 16).rstrip(b"\0")
            if not bound or bound != name:
                raise OSError(errno.ENODEV, "the socket stayed unbound")
        except OSError as error:
            if sock:
                sock.close()
            raise Unreachable(f"cannot bind to {interface}: {describe(error)}") from None
        return sock

    def allow(self, holder: object, least_bytes: float, wanted_bytes: float) -> float | None:
        """Ask to put more on the wire; see `Meter.claim`."""
        self.check()
        return self.meter.claim(holder, least_bytes, wanted_bytes)

    def require(self, holder: object, size_bytes: float) -> None:
        if self.allow(holder, size_bytes, size_bytes) is None:
            raise CapReached()

    def pace(self, wire_bytes: float) -> None:
        """Wait until these bytes may go without the link's sockets together passing `max_rate`."""
        if (wait_s := self.meter.take_turn(wire_bytes / self.link.max_rate)) > 0:
            self.wait(None, 0, wait_s)

    def wait(self, sock: socket.socket | None, events: int, timeout_s: float) -> bool:
        """Whether the socket became ready in time. A cut ends the wait at once."""
        return bool(self.wait_for_any({sock.fileno(): events} if sock else {}, timeout_s))

    def wait_for_any(self, wanted: Mapping[int, int], timeout_s: float) -> dict[int, int]:
        """The poll events of each descriptor that became ready."""
        poller = select.poll()
        for descriptor, events in wanted.items():
            poller.register(descriptor, events)
        with self._lock:
            self.check()
            if self._cut_signal is None:
                self._cut_signal = os.eventfd(0)
            poller.register(self._cut_signal, select.POLLIN)
        ready = dict(poller.poll(max(timeout_s, 0) * 1000))
        self.check()
        return ready

    def check(self) -> None:
        if self.is_cut:
            raise Interrupted()

    def cut(self) -> None:
        with self._lock:
            self.is_cut = True
            if self._cut_signal is not None:
                os.eventfd_write(self._cut_signal, 1)

    def close(self) -> None:
        self.cut()
        with self._lock:
            if self._cut_signal is not None:
                os.close(self._cut_signal)
                self._cut_signal = None
