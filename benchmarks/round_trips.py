"""What the modem is kept on for when a device wakes, sends one small file and sleeps."""

import os
import subprocess
import time
from collections.abc import Callable, Iterator
from functools import partial
from itertools import count
from statistics import median
from typing import NamedTuple

from benchmarks.report import Figure
from benchmarks.rig import RULES, Rig, rig
from tests.support.opecd import Opecd

FILE_BYTES = 20_000
EARLIER_WAKES = 3
# Long enough for a busy processor to add only a fraction of a round trip.
ROUND_TRIP_S = 0.5
_numbers = count()

Command = list[str]


class Case(NamedTuple):
    label: str
    kind: str
    tls: bool
    peers: tuple[str, ...]
    round_trips_max: int
    extra_bytes_max: int


CASES = (
    Case("WebDAV over TLS 1.3", "webdav", True, ("rclone", "curl"), 5, 6000),
    Case("S3 over HTTP", "minio", False, ("rclone",), 4, 5600),
    Case("SFTP", "sftp", False, ("rclone", "scp"), 15, 10_800),
)


class Wake(NamedTuple):
    wall_s: float
    extra_bytes: float


def one_small_file(rounds: int) -> Iterator[Figure]:
    """A client's round trips are the time that a delay adds, divided by that delay."""
    for case in CASES:
        near, far = _near_and_far(case, min(rounds, 3))
        trips = {name: round((far[name].wall_s - near[name].wall_s) / ROUND_TRIP_S) for name in far}
        work = f"One 20 kB file in a fourth wake, {case.label}"
        yield Figure(
            f"{work}: round trips",
            ", ".join(f"{name} {number}" for name, number in trips.items()),
            f"≤ {case.round_trips_max}",
            trips["opecd"] <= case.round_trips_max,
        )
        yield Figure(
            f"{work}: bytes beyond the file's",
            ", ".join(f"{name} {wake.extra_bytes / 1e3:.2f} kB" for name, wake in near.items()),
            f"≤ {case.extra_bytes_max / 1e3:g} kB",
            near["opecd"].extra_bytes <= case.extra_bytes_max,
        )


def _near_and_far(case: Case, rounds: int) -> tuple[dict[str, Wake], dict[str, Wake]]:
    with rig(case.kind, case.tls, in_memory=True) as bench:
        bench.lab.whole_segments("wlan0")
        bench.clear_destination()
        prepare: dict[str, Callable[[], Command]] = {"opecd": partial(_fourth_wake, bench)}
        prepare |= {peer: partial(_peer, bench, peer) for peer in case.peers}
        near, far = (
            {name: [command() for _ in range(rounds)] for name, command in prepare.items()}
            for _ in range(2)
        )
        without_delay = {name: _median(bench, commands) for name, commands in near.items()}
        bench.lab.delay("wlan0", ROUND_TRIP_S)
        bench.lab.fix_neighbours("wlan0", "far")
        return without_delay, {name: _median(bench, commands) for name, commands in far.items()}


def _new_file(bench: Rig) -> str:
    (path := bench.source / f"reading{next(_numbers)}.bin").write_bytes(os.urandom(FILE_BYTES))
    return str(path)


def _fourth_wake(bench: Rig) -> Command:
    opecd = Opecd(bench.folder / f"device{next(_numbers)}")
    opecd.prefix, opecd.settings = bench.in_device, {}
    opecd.configure(bench.server.settings(), link=RULES)
    for _ in range(EARLIER_WAKES):
        opecd.spawn("add", _new_file(bench))
        opecd.spawn("run", "--once")
    opecd.spawn("add", _new_file(bench))
    return list(opecd.command("run", "--once"))


def _peer(bench: Rig, name: str) -> Command:
    path = _new_file(bench)
    if name == "rclone":
        return bench.rclone_command(
            "copyto", "--s3-no-check-bucket", path, name=os.path.basename(path)
        )
    return bench.curl_command(path) if name == "curl" else bench.scp_command(path)


def _median(bench: Rig, commands: list[Command]) -> Wake:
    return Wake(*map(median, zip(*(_run(bench, command) for command in commands), strict=True)))


def _run(bench: Rig, command: Command) -> Wake:
    before_bytes, start_s = bench.lab.wire_bytes("wlan0"), time.monotonic()
    subprocess.run(command, check=True, capture_output=True)
    wall_s = time.monotonic() - start_s
    time.sleep(0.1)  # for the packets that close the connection
    extra_bytes = bench.lab.wire_bytes("wlan0") - before_bytes - FILE_BYTES
    assert extra_bytes > 0, "the file was not sent"
    return Wake(wall_s, extra_bytes)
