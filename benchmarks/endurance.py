"""The daemon's memory over an hour of steady writers, renames and link flaps."""

import os
import time
from collections.abc import Iterator
from pathlib import Path

import psutil

from benchmarks.report import Figure
from benchmarks.rig import Rig, rig
from tests.support.lab import NETWORKS

WORK = "Resident memory under steady writers, renames and link flaps"
MINUTES = 60
WARM_MINUTES = 5
STEPS_A_SECOND = 5
FLAP_EVERY_S = 5
FOLDERS = ("clips", "state", "logs", "readings")


def left_out() -> Iterator[Figure]:
    yield Figure(WORK, "not run: `--hour` measures it")


def an_hour() -> Iterator[Figure]:
    by_minute_mb = list(resident_mb(MINUTES))
    first, *later = by_minute_mb[WARM_MINUTES - 1 :]
    yield Figure(
        WORK,
        f"{first:.1f} MB at minute {WARM_MINUTES}, {later[-1]:.1f} at minute {MINUTES}, "
        f"at most {max(later):.1f}",
        "flat within 10%",
        max(later) <= 1.1 * first,
    )


def resident_mb(minutes: int) -> Iterator[float]:
    """At the end of each minute."""
    with rig(tls=True) as bench:
        clips, state, logs, readings = (bench.source / name for name in FOLDERS)
        for folder in (clips, state, logs, readings):
            folder.mkdir()
        watches = [
            {"path": clips, "settle": "1s", "after": "delete"},
            {"path": state, "settle": "0s", "deadline": "10s"},
            {"path": logs, "growing": "parts", "deadline": "10s"},
            {"path": readings, "settle": "0s", "after": "delete", "bundle": "10s"},
        ]
        opecd = bench.fresh_opecd(watch=watches).start()
        start_s = time.monotonic()
        try:
            for step in range(1, minutes * 60 * STEPS_A_SECOND + 1):
                time.sleep(max(start_s + step / STEPS_A_SECOND - time.monotonic(), 0))
                _record_clip(clips, step)
                _replace_status(state, step)
                _append_to_log(logs, step)
                (readings / f"reading{step}").write_bytes(os.urandom(100))
                if step % (FLAP_EVERY_S * STEPS_A_SECOND) == 0:
                    _flap(bench, step // (FLAP_EVERY_S * STEPS_A_SECOND))
                if step % (60 * STEPS_A_SECOND) == 0:
                    yield psutil.Process(opecd.daemon.pid).memory_info().rss / 1e6
            waiting = opecd.status()["queue"]["files"]
            assert waiting < 60 * STEPS_A_SECOND, f"the daemon fell behind by {waiting} files"
        finally:
            opecd.stop()


def _record_clip(folder: Path, step: int) -> None:
    """Each file gets its name when it is whole, and each folder when it has a hundred files."""
    current = folder / "current"
    current.mkdir(exist_ok=True)
    (draft := current / f"clip{step}.tmp").write_bytes(os.urandom(2000))
    draft.rename(draft.with_suffix(".jpg"))
    if step % 100 == 0:
        current.rename(folder / f"trip{step}")


def _replace_status(folder: Path, step: int) -> None:
    (draft := folder / "status.tmp").write_text(f"step {step}\n")
    draft.rename(folder / "status.txt")


def _append_to_log(folder: Path, step: int) -> None:
    with (folder / "app.log").open("a") as log:
        log.write(f"step {step}\n")
    if step % 300 == 0:
        (folder / "app.log").rename(folder / "app.log.1")


def _flap(bench: Rig, number: int) -> None:
    """WiFi goes, and comes back with another address."""
    present = number % 2 == 0
    if present:
        bench.lab.device("addr flush dev wlan0")
        bench.lab.device(f"addr add {NETWORKS['wlan0']}.{3 + number % 250}/24 dev wlan0")
        bench.lab.route("wlan0")
    bench.lab.carrier("wlan0", present)
