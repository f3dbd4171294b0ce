"""What the proxy costs a program: time against the same curl alone, and the daemon's memory."""

from collections.abc import Iterator

from benchmarks.report import Figure, ratio
from benchmarks.rig import Cost, in_turns, rig
from tests.support.servers import SECRET, USER

MB = 10**6
GROWTH_MIB_MAX = 2.0
CURL = f'curl -fsS --user {USER}:{SECRET} --header Expect: -T "$OPECD_FILE" "$URL/$OPECD_NAME"'


def through_the_proxy(rounds: int) -> Iterator[Figure]:
    small, _ = _costs(rounds, 1 * MB)
    large, curl = _costs(rounds, 100 * MB)
    work = "100 MB by curl as a command, 200 Mbit/s link"
    yield ratio(f"{work}: wall time", large.wall_s, curl.wall_s, "s", most=1.5, rival="curl")
    yield Figure(f"{work}: the daemon's CPU", f"{large.cpu_s:.2f} s")
    yield Figure(
        f"{work}: the daemon's peak memory",
        f"{large.peak_mib:.1f} MiB, against {small.peak_mib:.1f} for 1 MB",
        f"≤ {GROWTH_MIB_MAX:g} MiB more",
        large.peak_mib - small.peak_mib <= GROWTH_MIB_MAX,
    )


def _costs(rounds: int, size_bytes: int) -> list[Cost]:
    with rig("put") as bench:
        bench.lab.shape("wlan0", "200mbit")
        bench.fill(1, size_bytes)
        settings = {"command": ["sh", "-c", CURL], "env": {"URL": bench.server.settings()["url"]}}
        bench.server.settings = lambda: settings
        return in_turns(rounds, lambda: bench.opecd(already_running=True), bench.curl)
