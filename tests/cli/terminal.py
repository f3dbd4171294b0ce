"""Commands on a real terminal."""

import fcntl
import os
import pty
import re
import struct
import subprocess
import termios
from contextlib import suppress


def on_terminal(opecd, *words, columns=80, turns=(), status=0, **environment):
    """What the command writes. Each turn is a question to wait for, and the answer to type."""
    ours, theirs = pty.openpty()
    fcntl.ioctl(theirs, termios.TIOCSWINSZ, struct.pack("HHHH", 50, columns, 0, 0))
    inherited = {k: v for k, v in os.environ.items() if k not in ("COLUMNS", "NO_COLOR")}
    with subprocess.Popen(
        ["setsid", "--ctty", "--wait", *opecd.command(*words)],
        stdin=theirs, stdout=theirs, stderr=theirs,
        env=inherited | {"TERM": "xterm", "LC_ALL": "C.UTF-8"} | environment,
    ) as process:  # fmt: skip
        os.close(theirs)
        shown, seen = b"", 0
        with open(ours, "r+b", buffering=0) as terminal, suppress(OSError):  # the end, on a pty
            for question, answer in turns:
                while question.encode() not in shown[seen:] or not shown.endswith(b": "):
                    shown += terminal.read(4096)
                seen = len(shown)
                terminal.write(f"{answer}\n".encode())
            while data := terminal.read(4096):
                shown += data
    assert process.returncode == status, shown.decode()
    return shown.decode().replace("\r\n", "\n")


def unstyled(text):
    return re.sub(r"\x1b\[[0-9;]*[mK]", "", text)
