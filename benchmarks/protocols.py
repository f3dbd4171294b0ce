"""Each protocol beside rclone: the files are added beforehand, and `run --once` is timed whole."""

import subprocess
import time
from collections.abc import Iterator
from contextlib import suppress

import psutil

from benchmarks.report import Figure, ratio
from benchmarks.rig import MEMORY_RATIO_MAX, Cost, Rig, in_turns, rig

LARGE_BYTES, SMALL_BYTES = 300_000_000, 10_000


def sftp(rounds: int) -> Iterator[Figure]:
    with rig("sftp", one_core=True) as bench:
        ours, rclone = _race(bench, rounds, 1, LARGE_BYTES)
        yield ratio("SFTP, 300 MB: CPU, children included", ours.cpu_s, rclone.cpu_s, "s", most=2)
        large_mib = _peak_pss_mib(bench)
        ours, rclone = _race(bench, rounds, 1000, SMALL_BYTES)
        yield ratio("SFTP, 1,000 files of 10 kB: CPU", ours.cpu_s, rclone.cpu_s, "s", most=2.5)
        small_mib = _peak_pss_mib(bench)
    yield Figure(
        "SFTP: memory, the daemon and its children (PSS)",
        f"{large_mib:.0f} MiB with the one file, {small_mib:.0f} with the 1,000",
        "≤ 45 MiB",
        max(large_mib, small_mib) <= 45,
    )


def webdav(rounds: int) -> Iterator[Figure]:
    with rig(one_core=True) as bench:
        ours, rclone = _race(bench, rounds, 1, LARGE_BYTES)
    yield ratio("WebDAV, 300 MB: wall time", ours.wall_s, rclone.wall_s, "s", most=1.5)
    yield ratio("WebDAV, 300 MB: CPU", ours.cpu_s, rclone.cpu_s, "s", most=2)
    with rig(one_core=True) as bench:
        ours, rclone = _race(bench, rounds, 1000, SMALL_BYTES)
    work = "WebDAV, 1,000 files of 10 kB"
    yield ratio(f"{work}: CPU", ours.cpu_s, rclone.cpu_s, "s", most=2)
    yield ratio(
        f"{work}: peak memory", ours.peak_mib, rclone.peak_mib, "MiB", most=MEMORY_RATIO_MAX
    )
    with rig() as bench:
        ours, rclone = _race(bench, rounds, 3000, SMALL_BYTES)
    work = "WebDAV, 3,000 files of 10 kB, both cores"
    yield ratio(f"{work}: wall time", ours.wall_s, rclone.wall_s, "s", most=2)
    yield ratio(f"{work}: CPU", ours.cpu_s, rclone.cpu_s, "s")


def s3(rounds: int) -> Iterator[Figure]:
    with rig("minio", one_core=True) as bench:
        ours, rclone = _race(bench, rounds, 1, LARGE_BYTES)
    yield ratio("S3 on MinIO, 300 MB: wall time", ours.wall_s, rclone.wall_s, "s", most=1.3)
    yield ratio("S3 on MinIO, 300 MB: CPU", ours.cpu_s, rclone.cpu_s, "s")


def _race(bench: Rig, rounds: int, files: int, size_bytes: int) -> list[Cost]:
    bench.fill(files, size_bytes)
    return in_turns(rounds, bench.opecd_once, bench.rclone)


def _peak_pss_mib(bench: Rig) -> float:
    """In a run of its own, since looking takes time."""
    peak_bytes, command = 0, bench.add_all().command("run", "--once")
    with psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as daemon:
        while daemon.poll() is None:
            with suppress(psutil.NoSuchProcess):
                family = [daemon, *daemon.children(recursive=True)]
                peak_bytes = max(peak_bytes, sum(each.memory_full_info().pss for each in family))
            time.sleep(0.02)
    assert daemon.returncode == 0, "the run failed"
    return peak_bytes / 2**20
