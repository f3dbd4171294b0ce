"""The two-link lab with a server in it, and one way to run each contestant."""

import json
import os
import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from operator import sub
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import psutil

from tests.support.basics import BIN
from tests.support.every_server import EVERY_SERVER
from tests.support.lab import RULES, Lab
from tests.support.opecd import Opecd
from tests.support.servers import SECRET, USER

MEMORY_RATIO_MAX = 0.62  # of rclone's


class Cost(NamedTuple):
    wall_s: float
    user_s: float
    system_s: float
    switches: float
    peak_mib: float
    first_s: float = 0  # until the first file has arrived

    @property
    def cpu_s(self) -> float:
        return self.user_s + self.system_s


class Rig:
    """WiFi holds the default route, so that programs that cannot bind use the same link."""

    def __init__(self, folder: Path, lab: Any, server: Any) -> None:
        self.folder, self.lab, self.server = folder, lab, server
        self.source = folder / "source"
        self.source.mkdir()
        self.destination_keys: Mapping[str, object] = {}

    def fill(self, files: int, size_bytes: int) -> None:
        for number in range(files):
            with (self.source / f"file{number}").open("wb") as file:
                for start in range(0, size_bytes, 2**24):
                    file.write(os.urandom(min(size_bytes - start, 2**24)))
        os.sync()

    def fresh_opecd(self, **settings: object) -> Any:
        """With the default policy and slot, an empty state and an empty destination."""
        self._clear_destination()
        shutil.rmtree(self.folder / "opecd", ignore_errors=True)
        opecd = Opecd(self.folder / "opecd")
        opecd.prefix, opecd.settings = self.lab.in_device, {}
        return opecd.configure(
            {**self.server.settings(), **self.destination_keys}, link=RULES, **settings
        )

    def opecd(self, already_running: bool = False) -> Cost:
        """Until the last file is confirmed, sending them from where they lie.

        The clock runs from the daemon's start or, if it is already running, from `resume`.
        """
        opecd = self.fresh_opecd(watch=[{"path": self.source, "settle": "0s"}])
        left = len(os.listdir(self.source))
        if already_running:
            opecd("pause")
        start_s, idle = time.monotonic(), (0.0, 0.0, 0.0)
        with subprocess.Popen(opecd.command("run"), stderr=subprocess.PIPE) as daemon:
            assert daemon.stderr
            if already_running:
                opecd.until(lambda: opecd.status()["running"] and len(opecd.queue()) == left)
                start_s, idle = time.monotonic(), _effort(daemon.pid)
                opecd("resume")
            first_s = 0.0
            while left:
                line = daemon.stderr.readline()
                assert line, "the daemon has died"
                if b" INFO    sent " in line:
                    left, first_s = left - 1, first_s or time.monotonic() - start_s
            wall_s = time.monotonic() - start_s
            user_s, system_s, switches = map(sub, _effort(daemon.pid), idle)
            cost = Cost(wall_s, user_s, system_s, switches, peak_memory_mib(daemon.pid), first_s)
            daemon.terminate()
        return self._checked(cost)

    def rclone(self, *options: str, timeout_s: float = 3600) -> Cost:
        """With no pacing, and as many transfers at once as opecd has."""
        self._clear_destination()
        server = self.server
        if server.settings()["url"].startswith("sftp"):
            remote = [
                f":sftp:{server.root}",
                "--sftp-host",
                server.host,
                "--sftp-port",
                str(server.port),
            ]
            remote += ["--sftp-user", "root", "--sftp-key-file", str(server.folder / "right")]
        else:
            hidden = subprocess.check_output([BIN / "rclone", "obscure", SECRET], text=True).strip()
            remote = [
                f":webdav:{server.place}",
                "--webdav-url",
                f"{server.scheme}://{server.authority()}",
            ]
            remote += [
                "--webdav-user",
                USER,
                "--webdav-pass",
                hidden,
                "--webdav-pacer-min-sleep",
                "0",
            ]
            remote += ["--ca-cert", str(server.certificate)] if server.certificate else []
        common = [
            "--config",
            os.devnull,
            "--quiet",
            "--transfers",
            "8",
            "--max-duration",
            f"{timeout_s}s",
        ]
        return self._timed(
            [str(BIN / "rclone"), "copy", str(self.source), *remote, *common, *options]
        )

    def curl(self) -> Cost:
        self._clear_destination()
        server = self.server
        server.root.mkdir()
        url = f"{server.scheme}://{server.authority()}/{server.place}/"
        trust = ["--cacert", str(server.certificate)] if server.certificate else []
        login = ["--user", f"{USER}:{SECRET}", "--noproxy", "*", "--header", "Expect:"]
        return self._timed(["curl", "-fsS", *login, *trust, "-T", str(self.source / "file0"), url])

    def _timed(self, command: Sequence[str]) -> Cost:
        # GNU time, because a child of ours would report our own memory as its peak.
        report = self.folder / "time"
        timed = ["/usr/bin/time", "-q", "-o", str(report), "-f", "[%U, %S, %w, %c, %M]", *command]
        start_s = time.monotonic()
        subprocess.run([*self.lab.in_device, *timed], check=True, capture_output=True)
        wall_s = time.monotonic() - start_s
        user_s, system_s, waits, preemptions, peak_kib = json.loads(report.read_text())
        return self._checked(Cost(wall_s, user_s, system_s, waits + preemptions, peak_kib / 1024))

    def _checked(self, cost: Cost) -> Cost:
        def sizes(paths: Iterator[Path]) -> list[int]:
            return sorted(p.stat().st_size for p in paths if p.is_file() and p.suffix != ".json")

        assert sizes(self.server.data.rglob("*")) == sizes(self.source.iterdir()), "not all arrived"
        return cost

    def _clear_destination(self) -> None:
        for path in self.server.data.iterdir():
            shutil.rmtree(path) if path.is_dir() else path.unlink()
        os.sync()


@contextmanager
def rig(kind: str = "webdav", tls: bool = False, round_trip_s: float = 0) -> Iterator[Rig]:
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="opecd-bench-")))
        # In memory, or flushing the device's disk would also wait for the server's writes.
        remote = stack.enter_context(tempfile.TemporaryDirectory(dir="/dev/shm"))
        os.chmod(remote, 0o755)  # Apache works as nobody
        lab = stack.enter_context(Lab(preferred="wlan0", whole_segments=False))
        if round_trip_s:
            lab.delay("wlan0", round_trip_s)
        server = stack.enter_context(EVERY_SERVER[kind](remote, lab.address, lab.in_server, tls))
        yield Rig(folder, lab, server)


def in_turns(rounds: int, *contestants: Callable[[], Cost]) -> list[Cost]:
    """Each one's medians. They take turns, so that a noisy minute hits all alike."""
    runs = [[contestant() for contestant in contestants] for _ in range(rounds)]
    return [Cost(*map(median, zip(*costs, strict=True))) for costs in zip(*runs, strict=True)]


def peak_memory_mib(pid: int) -> float:
    status = Path(f"/proc/{pid}/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) / 1024


def context_switches(pid: int) -> int:
    """Of the threads that are alive."""
    texts = ((task / "status").read_text() for task in Path(f"/proc/{pid}/task").iterdir())
    lines = (line for text in texts for line in text.splitlines())
    return sum(int(line.split()[1]) for line in lines if "ctxt_switches" in line)


def _effort(pid: int) -> tuple[float, float, float]:
    times = psutil.Process(pid).cpu_times()
    return times.user, times.system, context_switches(pid)
