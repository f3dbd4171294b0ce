"""A TCP connection on a line: every byte counted from the kernel's own figures."""

import errno
import fcntl
import math
import os
import select
import socket
import struct
import termios
import threading
import time
from collections.abc import Mapping

from opecd.errors import describe
from opecd.model.failures import (
    CapReached,
    Interrupted,
    PathFailure,
    Stalled,
    TemporaryFailure,
    TransferError,
    Unreachable,
)
from opecd.net.drops import Drops
from opecd.net.line import Line
from opecd.net.resolver import forget, resolve
from opecd.net.segments import SegmentSize
from opecd.net.strays import guard_port_of
from opecd.policy.wire import WIRE_OVERHEAD
from opecd.units import format_duration

# WiFi that is silent for this long is probably dead; a modem may first have to wake up.
SILENCE_S = {False: 5.0, True: 15.0}
ADDRESSES_TRIED = 3
# How often a waiting socket reads the kernel's byte counters.
TICK_S = 0.25
# The same for a busy socket on a free link. On other links it reads them before every write.
FREE_COUNT_S = 0.01
# The kernel's limit on unsent data. It is under one block, so that our writes drive the sending.
UNSENT_BYTES_MAX = 128 * 1024
UNSENT_BYTES_MAX_METERED = 32 * 1024
_TCP_NOTSENT_LOWAT = 25  # conda-forge's builds of Python lack the name
# Under `max_rate`, bytes go in bursts of this long: too short for a login or a stream to notice.
BURST_S = 0.025
PACED_SEGMENT_BYTES_MAX = 1460  # loopback's are far larger
# While we wait for a slow reply, keepalives tell a busy server from a dead link.
KEEPALIVE_S = 15
KEEPALIVES_LOST_MAX = 2

# Ethernet, IP and TCP with timestamps. Operators bill less than this; none bills more.
HEADER_BYTES = {socket.AF_INET: 66, socket.AF_INET6: 86}
SACK_BYTES = 12
# Handshake options, neighbour discovery, the final reset, and a short reply still on its way.
CONNECTION_BYTES = 1000
# On a capped link a small receive window bounds what a server can send unasked.
WINDOW_BYTES_CAPPED = 16 * 1024
# A queued byte may be sent and then retransmitted before we next read the counters.
COST_PER_QUEUED_BYTE = 2 * WIRE_OVERHEAD
WRITE_BYTES_MIN = 512
READ_BYTES_MAX = 65536

# From struct tcp_info: the segment size, unacked segments, bytes acked and received, segments out
# and in, bytes not yet sent, microseconds with data to deliver and those of them that the peer's
# window held up, bytes handed to the link, and those of them that were retransmissions.
_TCP_INFO = struct.Struct("=16xI4xI92xQQIII20xQQ16xQQ")
RESET_ON_CLOSE = struct.pack("ii", 1, 0)
_NO_ROUTE = (errno.EHOSTUNREACH, errno.ENETUNREACH, errno.ENETDOWN, errno.ENODEV, errno.ETIMEDOUT)


def connect(
    line: Line, host: str, port: int, timeout_s: float, speaks_first: bool = False
) -> "Connection":
    """`speaks_first` says that the server only ever answers, as in HTTP."""
    failure: PathFailure = Unreachable(f"{host} has no address that {line.link.name} can reach")
    addresses = resolve(line, host)
    if line.privacy:
        line.privacy.check_route(line, host, addresses)
    for family, address in addresses[:ADDRESSES_TRIED]:
        connection = Connection(line, family, f"{host}:{port}", timeout_s)
        try:
            if line.privacy:
                line.privacy.check_network(line, host, address)
            connection.open(address, port, speaks_first)
            return connection
        except TransferError as error:
            connection.close()
            if not isinstance(error, PathFailure):
                raise
            failure = error
    forget(line, host)
    raise failure


class Connection:
    """Blocking calls that give up when the line is cut, the cap is near or the peer stalls.

    One thread may send while another receives.
    """

    def __init__(self, line: Line, family: int, peer: str, timeout_s: float) -> None:
        self.peer = peer
        self._line = line
        self._timeout_s = timeout_s
        self._silence_s = min(SILENCE_S[line.link.metered], timeout_s)
        self._header_bytes = HEADER_BYTES[socket.AddressFamily(family)] + line.link.wrapping_bytes
        self._wire_bytes = self._acked_bytes = self._received_bytes = 0
        self._unacked_segments = self._unsent_bytes = self._written_bytes = 0
        self._segment_bytes_max = 1
        self._busy_s = self._counted_at_s = 0.0
        self._progress_at_s = time.monotonic()
        self._segments = SegmentSize(line.notes)
        self._drops = Drops(line.link)
        self._probing = False
        self._lock = threading.RLock()
        self._closed = False
        self._sock = sock = line.open_socket(family, socket.SOCK_STREAM)
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        if line.link.metered:  # or the kernel would keep sending, uncounted, if we were killed
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, RESET_ON_CLOSE)
        self._paced = line.link.max_rate != math.inf
        careful = line.link.metered or self._paced
        unsent_max = UNSENT_BYTES_MAX_METERED if careful else UNSENT_BYTES_MAX
        sock.setsockopt(socket.IPPROTO_TCP, _TCP_NOTSENT_LOWAT, unsent_max)
        # A caller that must also keep reading should send no more than this at a time.
        self.burst_bytes = unsent_max
        if line.link.metered or line.meter.limited:  # the kernel doubles the figure
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, WINDOW_BYTES_CAPPED // 2)
        if limit_bytes := self._segments.limit_bytes:
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG, limit_bytes)

    def open(self, address: str, port: int, speaks_first: bool = False) -> None:
        if speaks_first:  # our requests then carry the acknowledgements, which saves their packets
            self._sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 0)
        self._line.require(self, self._exposure_bytes())
        self._line.meter.record(CONNECTION_BYTES)
        code = self._sock.connect_ex((address, port))
        if code == errno.EINPROGRESS:
            if not self._line.wait(self._sock, select.POLLOUT, self._silence_s):
                raise Unreachable(f"no answer from {self.peer}")
            code = self._sock.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)
        if code:
            kind = PathFailure if code == errno.ECONNREFUSED else Unreachable
            raise kind(f"cannot connect to {self.peer}: {os.strerror(code)}")
        self._segments.size_bytes = self._sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG)

    def send(self, data: bytes | memoryview) -> None:
        whole = memoryview(data)
        if not self._paced:
            self._write(whole)
            return
        segment_bytes = min(self._segments.size_bytes, PACED_SEGMENT_BYTES_MAX)
        segments = max(int(self._line.link.max_rate * BURST_S / segment_bytes), 1)
        for start in range(0, len(whole), segments * segment_bytes):
            burst = whole[start : start + segments * segment_bytes]
            self._line.pace(len(burst) + math.ceil(len(burst) / segment_bytes) * self._header_bytes)
            self._write(burst)

    def finish_sending(self) -> None:
        """Wait until the peer has all that was sent, and then tell it that no more will come."""
        while self._acked_bytes < self._written_bytes:
            self._wait(0)
        try:
            with self._lock:
                self._check_open()
                self._line.check()
                self._sock.shutdown(socket.SHUT_WR)
        except OSError as error:
            raise self._broken(error) from None

    def try_smaller_segments(self) -> PathFailure | None:
        """After a stall, make later connections use smaller segments.

        Returns the failure to report, or None if the segments are already the smallest.
        """
        if not self._segments.shrink():
            return None
        return PathFailure(
            f"large packets seem to be lost on the way to {self.peer}; trying smaller ones"
        )

    def receive(self, timeout_s: float | None = None, grace_s: float = 0.0) -> bytes:
        """What has arrived; empty at the end of the stream.

        With a timeout, silence raises TimeoutError and is not held against the peer.
        A peer that has taken all that we sent may be silent for `grace_s` longer than usual.
        """
        started_s = time.monotonic()
        if timeout_s is None:
            self._progress_at_s = started_s
        if timeout_s != 0:  # a reply is rarely there already
            self._wait(select.POLLIN, grace_s if timeout_s is None else math.inf)
        while True:
            try:
                with self._lock:
                    data = self._sock.recv(self._readable_bytes())
                    if self._probing:
                        self._probe_path(False)
                    return data
            except BlockingIOError:
                pass
            except OSError as error:
                raise self._broken(error) from None
            if timeout_s is not None and time.monotonic() - started_s >= timeout_s:
                raise TimeoutError
            self._wait(select.POLLIN, grace_s if timeout_s is None else math.inf)

    def expect_progress(self) -> None:
        """Restart the stall timer. Call this before a series of `wait_beside` calls."""
        self._progress_at_s = time.monotonic()

    def wait_beside(self, others: Mapping[int, int], to_read: bool) -> tuple[bool, dict[int, int]]:
        """Wait a moment for data, or for poll events on other descriptors.

        Returns whether there is something to receive, and the events that came.
        """
        self._check_open()
        own = self._sock.fileno()
        ready = self._line.wait_for_any(
            {**others, own: select.POLLIN} if to_read else others, TICK_S
        )
        if not ready:
            self._tick(0.0)
        return own in ready, ready

    def has_hung_up(self) -> bool:
        self._check_open()
        return self._line.wait(self._sock, select.POLLRDHUP, 0)

    def close(self) -> None:
        with self._lock:
            if self._closed:
                return
            unread_bytes = self._unread_bytes()
            self._count()
            # What is still in flight will be answered, or arrive, after we have gone.
            late_bytes = self._unacked_segments * (2 * self._header_bytes + SACK_BYTES)
            if self._received_bytes > 4 * WINDOW_BYTES_CAPPED or unread_bytes:
                late_bytes += round(max(WINDOW_BYTES_CAPPED - unread_bytes, 0) * WIRE_OVERHEAD)
            self._line.meter.record(late_bytes)
            self._line.meter.release(self)
            self._closed = True
            if not self._line.link.metered and self._line.interface != "lo":
                guard_port_of(self._sock)
            # An ordinary close would go on sending whatever is queued.
            self._sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, RESET_ON_CLOSE)
            self._sock.close()

    def _write(self, rest: memoryview) -> None:
        self._progress_at_s = time.monotonic()
        while rest:
            try:
                with self._lock:
                    allowed = self._admit(len(rest))
                    written = self._sock.send(rest[:allowed], socket.MSG_NOSIGNAL) if allowed else 0
                    self._segments.note_write(self._written_bytes, written)
                    self._written_bytes += written
            except BlockingIOError:
                written = 0
            except OSError as error:
                raise self._broken(error) from None
            rest = rest[written:]
            if rest:
                # At the cap, only acknowledgements make room, and they wake no poll.
                self._wait(select.POLLOUT if allowed else 0)

    def _admit(self, wanted_bytes: int) -> int:
        """How many bytes may be written now."""
        self._check_open()
        free = not (self._line.link.metered or self._line.meter.limited)
        if not free or time.monotonic() - self._counted_at_s > FREE_COUNT_S:
            self._count()
        if free:
            self._line.check()
            return wanted_bytes
        held = self._exposure_bytes()
        least = held + min(wanted_bytes, WRITE_BYTES_MIN) * COST_PER_QUEUED_BYTE
        if self._line.link.metered:
            wanted_bytes = min(wanted_bytes, UNSENT_BYTES_MAX_METERED)
        granted = self._line.allow(self, least, held + wanted_bytes * COST_PER_QUEUED_BYTE)
        if granted is not None:
            return max(round((granted - held) / COST_PER_QUEUED_BYTE), 1)
        if self._written_bytes <= self._acked_bytes:
            raise CapReached()
        return 0

    def _readable_bytes(self) -> int:
        """How many bytes may be read now. Reading reopens the window, so that is claimed first."""
        if not self._line.meter.limited:
            return READ_BYTES_MAX
        self._check_open()
        unread_bytes = self._unread_bytes()
        if unread_bytes:
            self._count()
            self._line.require(self, self._exposure_bytes())
        return max(unread_bytes, 1)  # asking for none would look like the end of the stream

    def _exposure_bytes(self) -> float:
        """The most that this socket could still cost if we wrote nothing more."""
        unacked_bytes = max(self._written_bytes - self._acked_bytes - self._unsent_bytes, 0)
        return (
            (WINDOW_BYTES_CAPPED + unacked_bytes) * WIRE_OVERHEAD
            + self._unsent_bytes * COST_PER_QUEUED_BYTE
            + 2 * CONNECTION_BYTES
        )

    def _wait(self, events: int, grace_s: float = 0.0) -> None:
        self._check_open()
        if self._line.wait(self._sock, events, TICK_S if events else TICK_S / 10):
            if not events:  # then the poll can only have seen an error or a hang-up
                raise TemporaryFailure(f"{self.peer} hung up")
            return
        self._tick(grace_s)

    def _tick(self, grace_s: float) -> None:
        """After an idle wait, update the counts and check the cap and the stall timer."""
        with self._lock:
            self._count()
            self._line.require(self, self._exposure_bytes() - CONNECTION_BYTES)
        self._check_progress(grace_s)

    def _check_progress(self, grace_s: float) -> None:
        quiet_s = time.monotonic() - self._progress_at_s
        if self._unacked_segments:
            suspect = self._segments.may_be_lost(self._written_bytes, self._acked_bytes)
            if suspect and quiet_s > self._silence_s and (failure := self.try_smaller_segments()):
                raise failure
            if quiet_s > min(2 * self._silence_s, self._timeout_s):
                if suspect:
                    self._segments.forget()
                raise Unreachable(f"{self.peer} stopped answering")
        if quiet_s <= self._timeout_s or grace_s == math.inf:
            return
        stall = f"{self.peer} stalled for {format_duration(self._timeout_s)}"
        if not grace_s or self._unsent_bytes:
            raise Stalled(stall)
        if quiet_s > self._timeout_s + grace_s:
            raise Stalled(f"{stall}, and gave no reply in {format_duration(grace_s)} more")
        with self._lock:
            self._probe_path(True)

    def _probe_path(self, wanted: bool) -> None:
        if wanted != self._probing:
            self._check_open()
            self._probing = wanted
            self._sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPIDLE, KEEPALIVE_S)
            self._sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPINTVL, KEEPALIVE_S)
            self._sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPCNT, KEEPALIVES_LOST_MAX)
            self._sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, wanted)

    def _count(self) -> None:
        self._check_open()
        info = self._sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size)
        segment_bytes, unacked, acked, received, segments_out, segments_in, *rest = (
            _TCP_INFO.unpack(info)
        )
        unsent, busy_us, held_us, sent, resent = rest
        busy_s = max((busy_us - held_us) / 1e6, self._busy_s)
        acked = max(acked - 1, 0)  # the kernel counts the SYN as a byte
        dropped = self._drops.payload_bytes(sent, resent, self._written_bytes - unsent, acked)
        self._segment_bytes_max = max(segment_bytes, self._segment_bytes_max)
        segments_out -= dropped // self._segment_bytes_max
        wire = sent - dropped + received + (segments_out + segments_in) * self._header_bytes
        wire += segments_in * SACK_BYTES
        # A failed connect resets the kernel's counters, so only increases are recorded.
        self._line.meter.record(
            max(wire - self._wire_bytes, 0),
            max(acked - self._acked_bytes, 0),
            busy_s - self._busy_s,
        )
        self._busy_s = busy_s
        self._counted_at_s = time.monotonic()
        if acked > self._acked_bytes or received > self._received_bytes:
            self._progress_at_s = self._counted_at_s
        self._wire_bytes = max(wire, self._wire_bytes)
        self._acked_bytes = max(acked, self._acked_bytes)
        self._received_bytes, self._unacked_segments, self._unsent_bytes = received, unacked, unsent

    def _check_open(self) -> None:
        if self._closed:
            raise Interrupted()

    def _unread_bytes(self) -> int:
        return int(struct.unpack("i", fcntl.ioctl(self._sock, termios.FIONREAD, bytes(4)))[0])

    def _broken(self, error: OSError) -> TransferError:
        kind = Unreachable if error.errno in _NO_ROUTE else TemporaryFailure
        return kind(f"the connection to {self.peer} broke: {describe(error)}")
