"""Commands on a real terminal."""

import fcntl
import os
import pty
import re
import struct
import subprocess
import termios
from contextlib import suppress

# `init` asks these of everyone, and the last once for each of this machine's uplinks.
ABOUT_THE_BILL = ("Size of the data plan", "Day of the month", "Is data over")


def converse_on(descriptor, turns):
    """Answer each turn's question, and give no answer to other questions about the bill."""
    shown, seen, turns = b"", 0, list(turns)
    with open(descriptor, "r+b", buffering=0) as terminal, suppress(OSError):  # the end, on a pty
        while data := terminal.read(4096):
            shown += data
            asked = shown[seen:].decode(errors="replace") if shown.endswith(b": ") else ""
            if turns and turns[0][0] in asked:
                answer = turns.pop(0)[1]
            elif any(question in asked for question in ABOUT_THE_BILL):
                answer = ""
            else:
                continue
            seen = len(shown)
            terminal.write(f"{answer}\n".encode())
    return shown.decode()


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
        shown = converse_on(ours, turns)
    assert process.returncode == status, shown
    return shown.replace("\r\n", "\n")


def unstyled(text):
    return re.sub(r"\x1b\[[0-9;]*[mK]", "", text)
