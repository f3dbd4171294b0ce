"""What opecd costs beside moving bytes: idling, quick commands, a wake and a very long queue."""

import os
import subprocess
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from random import Random
from statistics import median
from typing import Any, NamedTuple

from benchmarks.report import Figure
from benchmarks.rig import Rig, context_switches, peak_memory_mib, rig
from opecd.config.load import load_config
from opecd.device.clock import SystemClock
from opecd.engine.survey import Survey
from opecd.policy.accounts import Accounts
from opecd.scheduler.retry.health import Health
from opecd.scheduler.schedule import schedule
from opecd.store.store import Store
from sim_backend.world.device import SimulatedDevice

IDLE_MINUTES = 2
PICTURE_BYTES = 2_000_000


def idling(rounds: int) -> Iterator[Figure]:
    """Both states at once, each with a watched folder. A wake-up is any thread leaving the CPU."""
    with rig() as idle, rig() as stranded:
        for link in ("wlan0", "wwan0"):
            stranded.lab.carrier(link, False)
        stranded.fill(10, 1000)
        daemons = {
            label: bench.fresh_opecd(watch=[{"path": bench.source, "settle": "0s"}]).start()
            for label, bench in (("Idle", idle), ("Backlog with no link", stranded))
        }
        time.sleep(5)
        before = {label: _activity(opecd.daemon.pid) for label, opecd in daemons.items()}
        time.sleep(60 * IDLE_MINUTES)
        for label, opecd in daemons.items():
            switches, writes = (
                b - a for a, b in zip(before[label], _activity(opecd.daemon.pid), strict=True)
            )
            rate = switches / IDLE_MINUTES
            yield Figure(f"{label}: wake-ups a minute", f"{rate:g}", "< 2", rate < 2)
            yield Figure(f"{label}: write calls", f"{writes}", "0", writes == 0)
            opecd.stop()


def _activity(pid: int) -> tuple[int, int]:
    writes = Path(f"/proc/{pid}/io").read_text().partition("syscw:")[2].split()[0]
    return context_switches(pid), int(writes)


def quick_commands(rounds: int) -> Iterator[Figure]:
    with rig() as bench:
        opecd = bench.fresh_opecd().start()
        opecd.prefix, path = [], opecd.file("clip", 100_000)
        for daemon in ("running", "stopped"):
            for words in (["status"], ["add", path]):
                command = opecd.command(*words)
                taken_s = _median_s(3 * rounds, lambda: subprocess.check_output(command))  # noqa: B023
                yield Figure(
                    f"opecd {words[0]}, daemon {daemon}",
                    f"{taken_s * 1e3:.0f} ms",
                    "< 200 ms",
                    taken_s < 0.2,
                )
            if opecd.daemon:
                opecd.stop()


def a_wake(rounds: int) -> Iterator[Figure]:
    """The whole process, with WiFi ready. The first wake makes the state folder and is not timed."""
    for label, watched in (("queued by `add`", False), ("just written to a watched folder", True)):
        with rig() as bench:
            opecd = bench.fresh_opecd(watch=[{"path": bench.source}] if watched else [])
            _, *times_s = (_wake_s(bench, opecd, watched) for _ in range(rounds + 1))
        taken_s = median(times_s)
        yield Figure(f"A wake for one picture {label}", f"{taken_s:.2f} s", "< 2 s", taken_s < 2)


def _wake_s(bench: Rig, opecd: Any, watched: bool) -> float:
    pictures = len(bench.server.stored())
    (path := bench.source / f"picture{pictures}.jpg").write_bytes(os.urandom(PICTURE_BYTES))
    if not watched:
        opecd.spawn("add", path)
    start_s = time.monotonic()
    opecd.spawn("run", "--once", "--next-wake", "1h")
    taken_s = time.monotonic() - start_s
    assert len(bench.server.stored()) == pictures + 1, "the picture did not arrive"
    return taken_s


class Scale(NamedTuple):
    add_s: float
    memory_mib: float
    drain_s: float


def long_queues(rounds: int) -> Iterator[Figure]:
    scales = {}
    for files in (0, 10_000, 100_000):
        with rig() as bench:
            scales[files] = _with_queue(bench, files)
    for files in (10_000, 100_000):
        more_mib = scales[files].memory_mib - scales[0].memory_mib
        yield Figure(
            f"{files:,} queued: memory above an empty queue",
            f"{more_mib:.1f} MiB",
            "≤ 10 MiB",
            more_mib <= 10,
        )
    for label, field in (("Adding", "add_s"), ("Draining", "drain_s")):
        small, large = (getattr(scales[files], field) / files * 1e3 for files in (10_000, 100_000))
        measured = f"{small:.2f} ms a file, then {large:.2f} ms"
        yield Figure(
            f"{label} 10,000 and 100,000", measured, "linear (≤ 1.5 ×)", large <= 1.5 * small
        )


def _with_queue(bench: Rig, files: int) -> Scale:
    """Memory is the daemon's peak up to the end of the draining, which includes deleting the copies."""
    opecd = bench.fresh_opecd()
    add_s = _queue(opecd, files)
    start_s = time.monotonic()
    opecd.start().until(lambda: not opecd.status()["queue"]["files"], 3600, 0.5)
    opecd.until(lambda: not any((opecd.state / "spool").iterdir()), 3600, 0.1)
    scale = Scale(add_s, peak_memory_mib(opecd.daemon.pid), time.monotonic() - start_s)
    opecd.stop()
    return scale


def _queue(opecd: Any, files: int) -> float:
    """With ten deadlines. Returns the time that the adding took."""
    for number in range(files):
        opecd.file(f"{number % 10}/{number // 1000}/{number}", b"reading")
    start_s = time.monotonic()
    for part in range(10 if files else 0):
        command = opecd.command("add", opecd.folder / f"in/{part}", "--deadline", f"{part + 1}h")
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    return time.monotonic() - start_s


def a_decision(rounds: int) -> Iterator[Figure]:
    for files in (10_000, 100_000):
        with rig() as bench:
            _queue(opecd := bench.fresh_opecd(), files)
            taken_ms = _decision_s(opecd) * 1e3
        yield Figure(f"{files:,} queued: a decision", f"{taken_ms:.2f} ms", "< 5 ms", taken_ms < 5)


def _decision_s(opecd: Any) -> float:
    """With both links up, and with all the queries that a decision makes."""
    config, device = load_config(opecd.config), SimulatedDevice()
    device.rates = {"wlan0": 1, "wwan0": 1}
    with Store.open(config.state_dir, SystemClock()) as store:
        survey = Survey(config, store, Accounts(store.timeline.now_s()), Health(Random(0)))
        return _median_s(50, lambda: schedule(survey.snapshot(device.observe())))


def _median_s(times: int, work: Callable[[], object]) -> float:
    def once() -> float:
        start_s = time.perf_counter()
        work()
        return time.perf_counter() - start_s

    return median(once() for _ in range(times))
