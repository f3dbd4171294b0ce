"""The daemon's CPU for one small change, with no backlog and with a large one."""

import os
import subprocess
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from statistics import median
from typing import Any
from unittest.mock import patch

from benchmarks.report import Figure
from benchmarks.rig import Rig, cpu_s, rig
from opecd.uploads import intake

BACKLOG = 50_000
FILES_A_FOLDER = 50
# Longer than the watcher lets events gather.
QUIET_S = 0.4

Change = Callable[[int], object]


def one_add(rounds: int) -> Iterator[Figure]:
    none, many = (_add_ms(files, rounds) for files in (0, BACKLOG))
    yield _compared("The daemon's CPU for one `add` while offline", "waiting", none, many)


def _add_ms(files: int, rounds: int) -> float:
    with rig(in_memory=True) as bench:
        _go_offline(bench)
        _fill(bench.source, files)
        opecd = bench.fresh_opecd()
        if files:  # as if each had come by an `add` of its own, which is the costly way
            with patch.object(intake, "BATCH_FILES_MAX", 1):
                opecd("add", bench.source)
        opecd.start()

        def add(number: int) -> None:
            command = opecd.command("add", opecd.file(f"new{number}", 2000))
            subprocess.run(command, check=True, stdout=subprocess.DEVNULL)

        try:
            assert opecd.status()["queue"]["files"] == files
            return _median_ms(opecd, add, 2 * rounds)
        finally:
            opecd.stop()


def one_change(rounds: int) -> Iterator[Figure]:
    """In a watched folder whose files all wait, or have all been sent and are being kept."""
    for state, offline in (("waiting", True), ("sent and kept", False)):
        none, many = (_change_ms(files, offline, rounds) for files in (0, BACKLOG))
        for change in none:
            yield _compared(f"The daemon's CPU for {change}", state, none[change], many[change])


def _change_ms(files: int, offline: bool, rounds: int) -> dict[str, float]:
    with rig(in_memory=True) as bench:
        if offline:
            _go_offline(bench)
        _fill(top := bench.source, files)
        watch = {"path": top, "settle": "0s", "after": "delete", "keep_for": "7d"}
        opecd = bench.fresh_opecd(watch=[watch]).start()

        def write(number: int) -> None:
            (top / f"new{number}").mkdir()
            (top / f"new{number}/clip").write_bytes(os.urandom(2000))

        changes: dict[str, Change] = {
            "a new watched file": write,
            "a folder's rename": lambda n: (top / f"new{n}").rename(top / f"old{n}"),
            "an erased file": lambda n: (top / f"old{n}/clip").unlink(),
            "`status`": lambda n: opecd.status(),
        }
        try:
            opecd.until(lambda: _is_done(opecd, bench, files, offline), 900, 1)
            return {name: _median_ms(opecd, change, rounds) for name, change in changes.items()}
        finally:
            opecd.stop()


def _is_done(opecd: Any, bench: Rig, files: int, offline: bool) -> bool:
    if offline:
        return bool(opecd.status()["queue"]["files"] == files)
    return not opecd.status()["queue"]["files"] and len(bench.server.stored()) == files


def _go_offline(bench: Rig) -> None:
    for link in ("wlan0", "wwan0"):
        bench.lab.carrier(link, False)


def _fill(top: Path, files: int) -> None:
    for number in range(files):
        (folder := top / str(number // FILES_A_FOLDER)).mkdir(exist_ok=True)
        (folder / str(number)).write_bytes(b"reading %d" % number)


def _median_ms(opecd: Any, change: Change, times: int) -> float:
    costs_s, before_s = [], _cpu_s_at_rest(opecd.daemon.pid)
    for number in range(times):
        change(number)
        after_s = _cpu_s_at_rest(opecd.daemon.pid)
        costs_s.append(after_s - before_s)
        before_s = after_s
    return median(costs_s) * 1e3


def _cpu_s_at_rest(pid: int) -> float:
    earlier_s = -1.0
    while (used_s := cpu_s(pid)) != earlier_s:
        earlier_s = used_s
        time.sleep(QUIET_S)
    return used_s


def _compared(work: str, state: str, none_ms: float, many_ms: float) -> Figure:
    measured = f"{many_ms:.1f} ms, against {none_ms:.1f} with none"
    return Figure(f"{work}, with {BACKLOG:,} {state}", measured, "≤ 2 ×", many_ms <= 2 * none_ms)
