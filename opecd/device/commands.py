"""Runs the user's programs with a timeout, without a shell and without opecd's secrets."""

import os
import signal
import subprocess
from collections.abc import Sequence
from contextlib import suppress
from typing import BinaryIO

from opecd.errors import OpecdError, describe
from opecd.files import memory_file
from opecd.text import excerpt

OUTPUT_BYTES_MAX = 4096
_INHERITED = ("PATH", "HOME", "LANG", "TZ", "XDG_RUNTIME_DIR", "DBUS_SYSTEM_BUS_ADDRESS")


class CommandFailed(OpecdError):
    pass


def run_command(command: Sequence[str], timeout_s: float) -> str:
    """Run a command and return its output.

    The output goes to a file. A command such as pppd leaves a daemon behind, which would keep a
    pipe open.
    """
    program = command[0]
    try:
        with _scratch_file() as output, _scratch_file() as errors:
            process = subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=errors,
                env={name: os.environ[name] for name in _INHERITED if name in os.environ},
                start_new_session=True,
            )
            status = _wait(process, timeout_s)
            printed, complaint = (
                os.pread(file.fileno(), OUTPUT_BYTES_MAX, 0).decode(errors="replace")
                for file in (output, errors)
            )
    except OSError as error:
        raise CommandFailed(f"cannot run {describe(error)}") from None
    if status is None:
        raise CommandFailed(f"{program} timed out, and was killed after {timeout_s:g} s")
    if status:
        ending = f"ended with status {status}" if status > 0 else f"died of signal {-status}"
        last_line = excerpt((complaint.strip() or printed.strip()).rpartition("\n")[2])
        raise CommandFailed(f"{program} {ending}" + (f": {last_line}" if last_line else ""))
    return printed


def _scratch_file() -> BinaryIO:
    return open(memory_file("opecd-command"), "r+b")


def _wait(process: "subprocess.Popen[bytes]", timeout_s: float) -> int | None:
    try:
        return process.wait(timeout_s)
    except subprocess.TimeoutExpired:
        with suppress(OSError):  # we may not kill a command that runs under sudo
            os.killpg(process.pid, signal.SIGKILL)
        with suppress(subprocess.TimeoutExpired):
            process.wait(1)
        return None
