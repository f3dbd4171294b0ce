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

from tests.support.basics import BIN, REPOSITORY, program
from tests.support.every_server import EVERY_SERVER
from tests.support.lab import Lab
from tests.support.opecd import Opecd
from tests.support.servers import S3, SECRET, USER, Sshd

MEMORY_RATIO_MAX = 0.62  # of rclone's
# If WiFi's cost is not given, opecd asks the DHCP server, and waits in vain since the lab has none.
RULES = [
    {"match": "wlan0", "kind": "wifi", "metered": False},
    {"match": "wwan0", "kind": "cellular"},
]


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


class Minio(S3):  # type: ignore[misc]
    def command(self) -> list[object]:
        built = REPOSITORY / "build/conda/bin/minio"
        minio = built if built.exists() else program("minio", "minio-server of conda-forge")
        settings = {"ROOT_USER": USER, "ROOT_PASSWORD": SECRET, "UPDATE": "off", "BROWSER": "off"}
        variables = (f"MINIO_{name}={value}" for name, value in settings.items())
        options = ["--address", self.authority(), "--certs-dir", self.folder / "certificates"]
        return ["env", *variables, minio, "server", *options, self.data]


class Rig:
    """WiFi holds the default route, so that programs that cannot bind use the same link."""

    def __init__(self, folder: Path, lab: Any, server: Any, in_device: list[str]) -> None:
        self.in_device = in_device  # the prefix of a command that runs there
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
        self.clear_destination()
        shutil.rmtree(self.folder / "opecd", ignore_errors=True)
        opecd = Opecd(self.folder / "opecd")
        opecd.prefix, opecd.settings = self.in_device, {}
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

    def opecd_once(self) -> Cost:
        """The whole of `run --once` with its children, after the files have been added."""
        return self._timed(self.add_all().command("run", "--once"))

    def add_all(self) -> Any:
        opecd = self.fresh_opecd()
        subprocess.run(opecd.command("add", self.source), check=True, stdout=subprocess.DEVNULL)
        os.sync()
        return opecd

    def rclone(self, *options: str, timeout_s: float = 3600) -> Cost:
        """With no pacing, and as many transfers at once as opecd's `parallel` allows."""
        self.clear_destination()
        limits = ("--transfers", "8", "--max-duration", f"{timeout_s}s")
        return self._timed(self.rclone_command("copy", str(self.source), *limits, *options))

    def rclone_command(self, verb: str, *words: str, name: str = "") -> list[str]:
        """A command whose last argument is the destination, or this name in it."""
        server, flags = self.server, dict[str, object](config=os.devnull)
        endpoint = f"{server.scheme}://{server.authority()}"
        if isinstance(server, Sshd):
            remote = f":sftp:{server.root}"
            flags |= {"sftp-host": server.host, "sftp-port": server.port, "sftp-user": "root"}
            flags |= {"sftp-key-file": server.folder / "right"}
            # Or it would also run md5sum on the server for each file, which opecd does not.
            flags |= {"sftp-shell-type": "none"}
        elif isinstance(server, Minio):
            remote = f":s3:bucket/{server.place}"
            flags |= {"s3-provider": "Minio", "s3-endpoint": endpoint}
            flags |= {"s3-access-key-id": USER, "s3-secret-access-key": SECRET}
        else:
            remote = f":webdav:{server.place}"
            hidden = subprocess.check_output([BIN / "rclone", "obscure", SECRET], text=True).strip()
            flags |= {"webdav-url": endpoint, "webdav-user": USER, "webdav-pass": hidden}
            flags |= {"webdav-pacer-min-sleep": 0}
        flags |= {"ca-cert": server.certificate} if server.certificate else {}
        options = (f"--{flag}={value}" for flag, value in flags.items())
        remote += f"/{name}" if name else ""
        return [*self.in_device, str(BIN / "rclone"), verb, "--quiet", *options, *words, remote]

    def curl(self) -> Cost:
        self.clear_destination()
        self.server.root.mkdir()
        return self._timed(self.curl_command(str(self.source / "file0")))

    def curl_command(self, path: str) -> list[str]:
        server = self.server
        url = f"{server.scheme}://{server.authority()}/{server.place}/"
        trust = ["--cacert", str(server.certificate)] if server.certificate else []
        login = ["--user", f"{USER}:{SECRET}", "--noproxy", "*", "--header", "Expect:"]
        return [*self.in_device, "curl", "-fsS", *login, *trust, "-T", path, url]

    def scp_command(self, path: str) -> list[str]:
        server, known_hosts, key = self.server, self.folder / "known_hosts", self.folder / "key"
        known_hosts.write_text(f"* {server.host_key}\n")
        shutil.copyfile(server.folder / "right", key)
        key.chmod(0o600)
        login = ["-i", str(key), "-oIdentitiesOnly=yes", f"-oUserKnownHostsFile={known_hosts}"]
        target = f"scp://root@{server.authority()}/{server.root}/"
        return [*self.in_device, "scp", "-qBF", os.devnull, *login, path, target]

    def _timed(self, command: Sequence[str]) -> Cost:
        # GNU time, because a child of ours would report our own memory as its peak.
        report = self.folder / "time"
        timed = ["/usr/bin/time", "-q", "-o", str(report), "-f", "[%U, %S, %w, %c, %M]", *command]
        start_s = time.monotonic()
        subprocess.run(timed, check=True, capture_output=True)
        wall_s = time.monotonic() - start_s
        user_s, system_s, waits, preemptions, peak_kib = json.loads(report.read_text())
        return self._checked(Cost(wall_s, user_s, system_s, waits + preemptions, peak_kib / 1024))

    def _checked(self, cost: Cost) -> Cost:
        if isinstance(self.server, Minio):  # whose files are in a format of its own
            listed = subprocess.check_output(
                self.rclone_command("lsjson", "--recursive", "--files-only")
            )
            stored = sorted(entry["Size"] for entry in json.loads(listed))
        else:
            stored = _sizes(self.server.data)
        assert stored == _sizes(self.source), "not all arrived"
        return cost

    def clear_destination(self) -> None:
        if isinstance(self.server, Minio):
            for verb in ("mkdir", "delete"):
                subprocess.run(self.rclone_command(verb), check=True)
        else:
            for path in self.server.data.iterdir():
                shutil.rmtree(path) if path.is_dir() else path.unlink()
        os.sync()


def _sizes(folder: Path) -> list[int]:
    files = (path for path in folder.rglob("*") if path.is_file() and path.suffix != ".json")
    return sorted(path.stat().st_size for path in files)


@contextmanager
def rig(
    kind: str = "webdav",
    tls: bool = False,
    round_trip_s: float = 0,
    one_core: bool = False,
    in_memory: bool = False,
) -> Iterator[Rig]:
    """With `one_core` the client has a single core, as on a Pi Zero, and the server another.

    `in_memory` keeps the device's files off the disk, where only CPU time is measured.
    """
    with ExitStack() as stack:
        local = tempfile.TemporaryDirectory("", "opecd-bench-", "/dev/shm" if in_memory else None)
        folder = Path(stack.enter_context(local))
        # In memory, or flushing the device's disk would also wait for the server's writes.
        remote = stack.enter_context(tempfile.TemporaryDirectory(dir="/dev/shm"))
        os.chmod(remote, 0o755)  # Apache works as nobody
        lab = stack.enter_context(Lab(preferred="wlan0", whole_segments=False))
        if round_trip_s:
            lab.delay("wlan0", round_trip_s)
        in_device, in_server = lab.in_device, lab.in_server
        if one_core:
            cores = os.sched_getaffinity(0)
            in_device = [*in_device, "taskset", "-c", str(max(cores))]
            in_server = [*in_server, "taskset", "-c", str(min(cores))]
        new_server = Minio if kind == "minio" else EVERY_SERVER[kind]
        server = new_server(remote, lab.address, in_server, tls)
        if kind == "webdav" and tls:  # which nginx offers unasked only from 1.23.4 on
            server.options += "ssl_protocols TLSv1.3;"
        yield Rig(folder, lab, stack.enter_context(server), in_device)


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


def cpu_s(pid: int) -> float:
    """Of all its threads, to the nanosecond. This is the clock of clock_getcpuclockid(3)."""
    return time.clock_gettime(~pid << 3 | 2)


def _effort(pid: int) -> tuple[float, float, float]:
    times = psutil.Process(pid).cpu_times()
    return times.user, times.system, context_switches(pid)
