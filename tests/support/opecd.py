"""opecd as a user meets it: a configuration file, commands, and a daemon in its own process."""

import json
import os
import signal
import subprocess
import sys
import threading
from contextlib import suppress
from pathlib import Path

from click.testing import CliRunner

from opecd.cli.main import main
from opecd.service import control
from opecd.state_folder import StateFolder
from opecd.store.pockets import Pockets
from tests.support.basics import beneath, content, eventually

COMMAND = [sys.executable, "-m", "opecd"]
STARTUP = Path(__file__).with_name("startup")
# CliRunner swaps the whole process's standard streams, and proxies call from their own threads.
_STREAMS = threading.Lock()
# With these rules, a test outside a lab passes even if this machine is on a phone's hotspot.
OWN_WIFI = [
    {"match": radio.parent.name, "metered": False}
    for radio in Path("/sys/class/net").glob("*/phy80211")
]


def forbid_real_dhcp(monkeypatch, network):
    """Keep commands from asking a DHCP server in this network namespace, whatever their rules."""
    monkeypatch.setenv("TESTS_REAL_NETWORK", network)
    monkeypatch.setenv("PYTHONPATH", str(STARTUP), prepend=os.pathsep)


def toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{json.dumps(k)} = {toml(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(toml, value)) + "]"
    return json.dumps(value, default=str, ensure_ascii=False)


def pocketed(state):
    return Pockets(StateFolder(state)).batches()


class Opecd:
    def __init__(self, folder):
        self.folder = folder
        self.config = folder / "opecd.toml"
        self.state = folder / "state"
        self.daemon = None
        self.prefix = []
        self.settings = {"policy": {"slot": "1s"}, "energy": {"battery_floor": "0%"}}
        (folder / "in").mkdir(parents=True)

    def configure(self, archive=None, **sections):
        """`archive` is the one destination's keys. Tables are merged with those given before."""
        for name, section in sections.items():
            merge = isinstance(section, dict)
            self.settings[name] = self.settings.get(name, {}) | section if merge else section
        if archive:
            self.settings["destination"] = {"archive": archive}
        settings = {"state_dir": self.state, **self.settings}
        if OWN_WIFI and not self.prefix:
            settings["link"] = [*settings.get("link", ()), *OWN_WIFI]
        lines = (f"{key} = {toml(value)}\n" for key, value in settings.items())
        self.config.write_text("".join(lines))
        return self

    def __call__(self, *arguments, status=0, stdin=None):
        """Run a command in this process, which is quicker than starting one."""
        words = ["-c", str(self.config), *map(str, arguments)]
        with _STREAMS:
            result = CliRunner().invoke(main, words, input=stdin, catch_exceptions=False)
        assert status in (None, result.exit_code), result.output
        return result

    def command(self, *arguments):
        return [*self.prefix, *COMMAND, "-c", str(self.config), *map(str, arguments)]

    def spawn(self, *arguments, status=0):
        """Run a command in a process of its own, where the daemon would run."""
        ended = subprocess.run(
            self.command(*arguments), capture_output=True, text=True, timeout=120
        )
        assert ended.returncode == status, ended.stdout + ended.stderr
        return ended.stdout + ended.stderr

    def start(self, wait=True, **environment):
        with (self.folder / "daemon.log").open("ab") as log:
            self.daemon = subprocess.Popen(
                self.command("run", "-v"), stdin=subprocess.DEVNULL, stdout=log, stderr=log,
                env=os.environ | environment,
            )  # fmt: skip
        if wait:
            self.until(lambda: control.call(self.state, "status"))
        return self

    def stop(self):
        self.daemon.terminate()
        assert self.daemon.wait(20) == 0, self.output
        self.daemon = None

    def kill(self):
        if self.daemon:
            self.daemon.kill()
            self.daemon.wait()
            self.daemon = None

    def reload(self):
        self.daemon.send_signal(signal.SIGHUP)

    @property
    def output(self):
        with suppress(FileNotFoundError):
            return (self.folder / "daemon.log").read_text()
        return ""

    def until(self, condition, timeout_s=60, every_s=0.1):
        def alive_and_true():
            assert self.daemon is None or self.daemon.poll() is None, self.output
            return condition()

        return eventually(
            alive_and_true, timeout_s, lambda: self.output[-4000:] + self("status").output, every_s
        )

    def file(self, name, size_or_data):
        data = content(size_or_data, name) if isinstance(size_or_data, int) else size_or_data
        path = self.folder / "in" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(data)
        return path

    def add(self, name, size_or_data, *options):
        """Make a file and queue it. Its content is `content(size, name)`."""
        return int(self("add", self.file(name, size_or_data), *options).stdout)

    def status(self):
        return json.loads(self("status", "--json").stdout)

    def link(self, name):
        return next((link for link in self.status()["links"] if link["name"] == name), None)

    def problems(self):
        return {problem["code"]: problem["message"] for problem in self.status()["problems"]}

    def queue(self):
        return json.loads(self("queue", "--all", "--json").stdout)

    def upload(self, upload_id):
        return next(row for row in self.queue() if row["id"] == upload_id)

    def events(self, *options):
        return [json.loads(line) for line in self("log", "--json", *options).stdout.splitlines()]

    def reaches(self, upload_id, state, timeout_s=60):
        self.until(lambda: self.upload(upload_id)["state"] == state, timeout_s)
        return self.upload(upload_id)

    def waits_for(self, upload_id, words):
        self.until(lambda: words in self.upload(upload_id)["reason"])

    def passes(self, upload_id, sent_bytes):
        self.until(lambda: self.upload(upload_id)["sent_bytes"] >= sent_bytes)

    def drains(self, timeout_s=60):
        self.until(lambda: self.status()["queue"]["files"] == 0, timeout_s)

    def spool(self):
        return [*pocketed(self.state), *beneath(self.state / "spool")]
