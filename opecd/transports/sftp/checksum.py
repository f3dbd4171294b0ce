"""Asking an SSH server to hash a file, where the account may run commands.

In the server's notes, "sha256sum" says whether that has worked. An account that allows only SFTP
is asked once.
"""

from contextlib import closing
from dataclasses import replace

from opecd.config.model import Destination
from opecd.model.failures import AccessRefused, PathFailure, PermanentFailure, TemporaryFailure
from opecd.model.jobs import Notes
from opecd.net.connection import connect
from opecd.net.line import Line
from opecd.transports.sftp.host_keys import wanted_algorithms
from opecd.transports.sftp.sessions import session_class

# The path goes to the command's input. So no login shell ever parses it, whatever its quoting rules.
COMMAND = """sh -c 'IFS= read -r path && sha256sum < "$path"'"""
# The server is silent while it hashes, and a slow NAS manages about this much.
HASHED_BYTES_A_SECOND = 10_000_000
_HEX_DIGITS = 64
_WORKS = "sha256sum"


def remote_sha256(
    destination: Destination,
    line: Line,
    notes: Notes,
    address: tuple[str, int],
    path: str,
    size_bytes: int,
) -> bytes | None:
    """None if the server gives no answer. That is no failure, even if it refuses this login."""
    if notes.get(_WORKS) is False or "\n" in path:
        return None
    timeout_s = destination.timeout_s + size_bytes / HASHED_BYTES_A_SECOND
    try:
        digest = _ask(replace(destination, timeout_s=timeout_s), line, notes, address, path)
    except PathFailure:
        return None
    except AccessRefused:
        notes[_WORKS] = False  # more refused logins could get this device banned
        return None
    except (TemporaryFailure, PermanentFailure, ValueError):
        notes.setdefault(_WORKS, False)  # where it has worked, only this file was the trouble
        return None
    notes[_WORKS] = True
    return digest


def _ask(
    destination: Destination, line: Line, notes: Notes, address: tuple[str, int], path: str
) -> bytes:
    new_session = session_class()
    connection = connect(line, *address, destination.timeout_s)
    with closing(
        new_session(connection, destination, wanted_algorithms(destination, notes))
    ) as session:
        session.start(*address, COMMAND)
        session.write(f"{path}\n".encode())
        return bytes.fromhex(session.read(_HEX_DIGITS).decode())
