"""Prints the CPU seconds of a bare Python, of `add` and of `run --once`, as JSON.

    wakes.py ROUNDS FOLDER OPECD...

It needs only the standard library, so that it also runs in the ARM guest.
"""

import json
import os
import resource
import subprocess
import sys
from pathlib import Path
from statistics import median

FILE_BYTES = 20_000
# The first wakes make the state folder and learn about the server.
WARM_UP_WAKES = 3


def cpu_s(*command: str | Path) -> float:
    """Of the whole process and its children, in user space and in the kernel."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run(command, check=True, capture_output=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def one_wake(picture: Path, opecd: list[str]) -> tuple[float, float, float]:
    picture.write_bytes(os.urandom(FILE_BYTES))
    return (
        cpu_s(sys.executable, "-c", "pass"),
        cpu_s(*opecd, "add", picture),
        cpu_s(*opecd, "run", "--once"),
    )


if __name__ == "__main__":
    rounds, folder, *opecd = sys.argv[1:]
    pictures = (Path(folder, f"picture{n}") for n in range(WARM_UP_WAKES + int(rounds)))
    wakes = [one_wake(picture, opecd) for picture in pictures][WARM_UP_WAKES:]
    print(json.dumps([median(column) for column in zip(*wakes, strict=True)]))
