"""Moving files: speed, processor time, memory and bytes on the wire."""

import subprocess
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count
from statistics import median

from benchmarks.report import Figure, ratio
from benchmarks.rig import MEMORY_RATIO_MAX, Rig, in_turns, rig
from tests.support.lab import NETWORKS

MIB, MB = 2**20, 10**6


def one_large_file(rounds: int) -> Iterator[Figure]:
    with rig(tls=True) as bench:
        bench.fill(1, 512 * MIB)
        ours, cold, rclone, curl = in_turns(
            rounds, lambda: bench.opecd(True), bench.opecd, bench.rclone, bench.curl
        )
    work = "512 MiB over HTTPS"
    yield ratio(f"{work}: wall time", ours.wall_s, rclone.wall_s, "s", most=1.0)
    yield ratio(f"{work}: wall time", ours.wall_s, curl.wall_s, "s", rival="curl")
    yield ratio(f"{work}: CPU", ours.cpu_s, rclone.cpu_s, "s", most=1.4)
    yield ratio(
        f"{work}: peak memory", cold.peak_mib, rclone.peak_mib, "MiB", most=MEMORY_RATIO_MAX
    )
    yield ratio(f"{work}, daemon start included: wall time", cold.wall_s, rclone.wall_s, "s")
    yield ratio(f"{work}, daemon start included: CPU", cold.cpu_s, rclone.cpu_s, "s")


def a_shaped_link(rounds: int) -> Iterator[Figure]:
    """Half a minute, so three slot boundaries. opecd's time includes starting the daemon."""
    size_bytes, rounds = 75 * MB, min(rounds, 3)
    with rig() as bench:
        bench.lab.shape("wlan0", "20mbit")
        bench.fill(1, size_bytes)
        curl, webdav = in_turns(rounds, bench.curl, bench.opecd)
    with rig("tus") as bench:
        bench.lab.shape("wlan0", "20mbit")
        bench.fill(1, size_bytes)
        (tus,) = in_turns(rounds, bench.opecd)
    for name, cost in (("WebDAV", webdav), ("tus", tus)):
        ours, theirs = (size_bytes * 8e-6 / run.wall_s for run in (cost, curl))
        yield ratio(
            f"20 Mbit/s link, {name}: goodput", ours, theirs, "Mbit/s", least=0.97, rival="curl"
        )


@contextmanager
def _flapping(bench: Rig, new_addresses: bool) -> Iterator[None]:
    done = threading.Event()

    def flap() -> None:
        present, hosts = True, count(3)
        while not done.wait(15):
            present = not present
            if present and new_addresses:
                bench.lab.device("addr flush dev wlan0")
                bench.lab.device(f"addr add {NETWORKS['wlan0']}.{next(hosts)}/24 dev wlan0")
                bench.lab.route("wlan0")
            bench.lab.carrier("wlan0", present)

    flapper = threading.Thread(target=flap)
    flapper.start()
    try:
        yield
    finally:
        done.set()
        flapper.join()
        bench.lab.carrier("wlan0", True)


def wifi_that_comes_and_goes(rounds: int) -> Iterator[Figure]:
    """One run each. All that the device sends counts, headers included."""
    for kind, contestant, new_addresses in (
        ("tus", "opecd", False),
        ("sftp", "opecd", False),
        ("sftp", "rclone", False),
        ("webdav-apache", "opecd", True),
        ("webdav-apache", "rclone", True),
    ):
        with rig(kind) as bench:
            bench.lab.carrier("wwan0", False)
            bench.lab.whole_segments("wlan0")
            bench.lab.shape("wlan0", "20mbit")
            bench.fill(1, 100 * MB)
            outcome = "did not arrive in 300 s"
            with _flapping(bench, new_addresses), suppress(subprocess.CalledProcessError):
                cost = bench.opecd() if contestant == "opecd" else bench.rclone(timeout_s=300)
                outcome = f"arrived in {cost.wall_s:.0f} s"
            factor = bench.lab.counters("wlan0")[0] / (100 * MB)
        work = f"100 MB, WiFi up 15 s in 30: {contestant}, {kind}"
        work += ", with a new address each time" if new_addresses else ""
        measured = f"{factor:.3f} × its size; {outcome}"
        yield Figure(work, measured, *(("≤ 1.1 ×", factor <= 1.1) if contestant == "opecd" else ()))


def a_short_contact(rounds: int) -> Iterator[Figure]:
    """From just before carrier returns until the link has sent more than requests alone could."""
    delays_s = []
    with rig("tus", tls=True) as bench:
        lab = bench.lab
        lab.carrier("wlan0", False)
        opecd = bench.fresh_opecd().start()
        for number in range(rounds):
            upload = opecd.add(f"clip{number}", MB, "--wifi-only")
            time.sleep(2)  # the kernel reports at most one change of carrier a second
            before, start_s = _sent_bytes(opecd.daemon.pid), time.monotonic()
            lab.carrier("wlan0", True)
            while _sent_bytes(opecd.daemon.pid) < before + 10_000:
                time.sleep(0.002)
            delays_s.append(time.monotonic() - start_s)
            opecd.reaches(upload, "done")
            lab.carrier("wlan0", False)
        opecd.stop()
    measured = f"{median(delays_s):.2f} s; at worst {max(delays_s):.2f} s"
    yield Figure("First payload byte after WiFi returns", measured, "≤ 0.5 s", max(delays_s) <= 0.5)


def _sent_bytes(pid: int) -> int:
    with open(f"/proc/{pid}/net/dev") as table:
        return next(int(row.split()[9]) for row in table if "wlan0:" in row)
