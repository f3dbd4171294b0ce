"""The control socket: one line of JSON in, one out. The state folder's permissions guard it."""

import errno
import json
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from opecd.errors import OpecdError, describe
from opecd.state_folder import StateFolder

Message = dict[str, Any]

SOCKET_FILE = "control.sock"
REQUEST_BYTES_MAX = 65_536
REPLY_BYTES_MAX = 16_000_000
CLIENTS_MAX = 16
TIMEOUT_S = 10.0
# Wait only briefly: the request arrives anyway, and a stuck daemon must not block the caller.
NUDGE_TIMEOUT_S = 1.0


def call(
    state_dir: Path, command: str, timeout_s: float = TIMEOUT_S, **arguments: object
) -> Message | None:
    """The daemon's answer; None if no daemon is running."""
    try:
        with socket.socket(socket.AF_UNIX) as client:
            client.settimeout(timeout_s)
            StateFolder(state_dir).connect(SOCKET_FILE, client.connect)
            _write(client, {"command": command, **arguments})
            reply = _read(client, REPLY_BYTES_MAX)
    except (FileNotFoundError, NotADirectoryError, ConnectionError, PermissionError):
        return None  # without permission, opening the store says so more helpfully
    except (OSError, ValueError) as error:
        raise OpecdError(f"the daemon does not answer: {describe(error)}") from None
    if "error" in reply:
        raise OpecdError(f"the daemon says: {reply['error']}")
    return reply


def nudge(state_dir: Path, command: str = "wake") -> bool:
    """Tell the daemon that the store has changed. It would notice within minutes anyway."""
    try:
        return call(state_dir, command, NUDGE_TIMEOUT_S) is not None
    except OpecdError:
        return True


@contextmanager
def serving(state_dir: Path, answer: Callable[[Message], Message]) -> Iterator[None]:
    """For the holder of the daemon's lock. `answer` raises ValueError for a bad request."""
    state = StateFolder(state_dir)
    with socket.socket(socket.AF_UNIX) as server:
        try:
            state.bind(SOCKET_FILE, server.bind)
        except OSError as error:
            raise OpecdError(
                f"cannot create {state_dir / SOCKET_FILE}: {describe(error)}"
            ) from None
        server.listen(socket.SOMAXCONN)  # a full backlog refuses a client with a timeout at once
        threading.Thread(target=_accept, args=(server, answer), name="control", daemon=True).start()
        try:
            yield
        finally:
            server.shutdown(socket.SHUT_RDWR)
            with suppress(OSError):
                state.remove(SOCKET_FILE)


def _accept(server: socket.socket, answer: Callable[[Message], Message]) -> None:
    seats = threading.Semaphore(CLIENTS_MAX)

    def serve(client: socket.socket) -> None:
        try:
            with client, suppress(OSError):
                client.settimeout(TIMEOUT_S)
                try:
                    reply = answer(_read(client, REQUEST_BYTES_MAX))
                except ValueError as error:
                    reply = {"error": str(error)}
                _write(client, reply)
        finally:
            seats.release()

    while seats.acquire():
        try:
            threading.Thread(
                target=serve, args=(server.accept()[0],), name="request", daemon=True
            ).start()
        except OSError as error:
            if error.errno in (errno.EINVAL, errno.EBADF):  # shut down: the daemon is stopping
                return
            seats.release()
            time.sleep(1)


def _write(peer: socket.socket, message: Message) -> None:
    peer.sendall(json.dumps(message).encode() + b"\n")


def _read(peer: socket.socket, bytes_max: int) -> Message:
    with peer.makefile("rb") as stream:
        line = stream.readline(bytes_max)
    if not line:
        raise ConnectionResetError
    if not line.endswith(b"\n"):
        raise ValueError(f"a message is one line of at most {bytes_max} bytes")
    try:
        message = json.loads(line)
    except RecursionError:
        message = None
    if not isinstance(message, dict):
        raise ValueError("a message is a JSON object")
    return message
