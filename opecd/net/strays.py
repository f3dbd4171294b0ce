"""Keeping late packets from being answered over another link.

A packet for a socket that is gone is answered with a reset or an ICMP error, and that answer
follows the default route. So a WiFi upload that is cut would wake the modem. While a socket
that is bound to the link holds the port, any answer goes out on that link.
"""

import socket
import threading
from collections import deque
from contextlib import suppress

# Late packets stop within minutes, and connections are rarely closed faster than this.
PORTS_HELD = 64

_held: deque[socket.socket] = deque()
_lock = threading.Lock()


def hold(sock: socket.socket) -> None:
    """Keep a socket open for a while, instead of closing it."""
    with _lock:
        _held.append(sock)
        if len(_held) > PORTS_HELD:
            _held.popleft().close()


def guard_port_of(connection: socket.socket) -> None:
    """Hold the port of a connection that has SO_REUSEADDR. Call this just before closing it.

    The kernel matches a stray packet only to a listening socket, so the guard listens. It never
    accepts or reads.
    """
    with suppress(OSError), socket.socket(connection.family) as guard:
        link = connection.getsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, 16)
        guard.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, link)
        guard.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        if link and (port := connection.getsockname()[1]):
            guard.bind(("", port))
            guard.listen(0)
            hold(guard.dup())
