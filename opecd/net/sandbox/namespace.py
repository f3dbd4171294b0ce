"""The daemon's end of `launcher.py`: a private network with no way out, for one program."""

import marshal
import os
import select
import socket
import subprocess
import sys
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from opecd.errors import describe
from opecd.model.failures import TemporaryFailure, UnusableSetting
from opecd.net.line import Line
from opecd.net.sandbox import launcher

# The launcher answers at once, unless the device is badly overloaded.
ANSWER_WAIT_S = 60.0
# A killed process may be stuck in a read from a bad card, and must not hold up the daemon.
END_WAIT_S = 2.0
# Each sysctl that can forbid the namespaces, the value that forbids, and a value that allows.
_SYSCTLS = (
    ("kernel.apparmor_restrict_unprivileged_userns", "1", "0"),
    ("kernel.unprivileged_userns_clone", "0", "1"),
    *((f"user.max_{kind}_namespaces", "0", "1000") for kind in ("user", "net", "pid", "mnt")),
)


class Sandbox:
    """The launcher's process. Call `confine` before `start`; if it fails, nothing runs."""

    def __init__(self, line: Line, folder: str) -> None:
        self._line = line
        self._control, theirs = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        with theirs:
            self.process = subprocess.Popen(
                [sys.executable, "-I", "-S", launcher.__file__, str(theirs.fileno())],
                stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.PIPE,
                env={name: value for name, value in os.environ.items() if name == "LD_LIBRARY_PATH"},
                cwd=folder, pass_fds=[theirs.fileno()], start_new_session=True,
            )  # fmt: skip

    def confine(self) -> None:
        answer = self._answer()[0]
        if answer != launcher.READY:
            raise _forbidden(answer.decode(errors="replace") or "the launcher was killed")
        try:
            _map_ids(self.process.pid)
        except OSError as error:
            raise _forbidden(describe(error)) from None

    def open_socket(self) -> socket.socket:
        """A TCP socket in the program's network. Raises OSError if the program has ended."""
        self._control.send(launcher.NEW_SOCKET, socket.MSG_NOSIGNAL)
        if not (descriptors := self._answer()[1]):
            raise BrokenPipeError("the program has ended")
        os.set_inheritable(descriptors[0], False)
        return socket.socket(fileno=descriptors[0])

    def show(self, descriptor: int, place: Path) -> bool:
        """Let the program read an open file at `place`, until that name is removed.

        The program can neither change nor remove the file. False if the file has no path that the
        sandbox can reach, as when it has been erased.
        """
        path, facts = os.readlink(b"/proc/self/fd/%d" % descriptor), os.fstat(descriptor)
        place.touch(exist_ok=False)
        request = marshal.dumps((path, bytes(place), facts.st_dev, facts.st_ino))
        self._control.send(request, socket.MSG_NOSIGNAL)
        if not (shown := self._answer()[0] == launcher.READY):
            place.unlink()
        return shown

    def start(self, path: str, command: Sequence[str], environment: Mapping[str, str]) -> None:
        """The environment goes through a pipe, so only the program itself has it."""
        assert self.process.stdin
        with self.process.stdin as pipe:
            pipe.write(marshal.dumps((path, list(command), dict(environment))))

    def close(self) -> None:
        """Kill the program and all its children."""
        self._control.close()
        for pipe in filter(None, (self.process.stdin, self.process.stdout, self.process.stderr)):
            with suppress(OSError):
                pipe.close()
        with suppress(subprocess.TimeoutExpired):
            self.process.wait(END_WAIT_S)

    def _answer(self) -> tuple[bytes, list[int]]:
        if not self._line.wait(self._control, select.POLLIN, ANSWER_WAIT_S):
            raise TemporaryFailure("the device is too busy to start a program")
        return socket.recv_fds(self._control, 1024, 1)[:2]


def _map_ids(pid: int) -> None:
    """Run the program as our own user. Root maps every id, so that it keeps its access."""
    process = Path(f"/proc/{pid}")
    (process / "setgroups").write_text("deny")
    for name, own in (("uid_map", os.geteuid()), ("gid_map", os.getegid())):
        ranges = map(str.split, Path("/proc/self", name).read_text().splitlines())
        try:
            (process / name).write_text("".join(f"{id_} {id_} {n}\n" for id_, _, n in ranges))
        except PermissionError:
            (process / name).write_text(f"{own} {own} 1\n")


def _forbidden(cause: str) -> UnusableSetting:
    return UnusableSetting(
        f"cannot make the namespaces that keep a program on its link ({cause}), "
        f"so it was not run; {_fix()}"
    )


def _fix() -> str:
    for name, forbidding, allowing in _SYSCTLS:
        with suppress(OSError):
            if Path("/proc/sys", *name.split(".")).read_text().strip() == forbidding:
                return f"run: sudo sysctl {name}={allowing}, and keep that in /etc/sysctl.d/"
    if "INVOCATION_ID" in os.environ:
        return "to let the service make them, run `opecd service install` again"
    return "allow unprivileged user namespaces; in a container, by its seccomp profile"
