"""The daemon of any checkout, reached only through its commands, and what it reports as lost."""

import json
import re
import subprocess
from collections import Counter
from contextlib import suppress
from pathlib import Path

from tests.support.basics import eventually
from tests.support.opecd import Opecd

COMMAND_TIMEOUT_S = 60


class Daemon:
    def __init__(self, folder, state, lab, source, journal):
        self.state, self._journal = state, journal
        self._opecd = Opecd(folder)
        self._opecd.state = state
        self._opecd.prefix = [
            *lab.in_device,
            *("env", f"--chdir={source}", f"PYTHONPATH={source}"),
            "DBUS_SYSTEM_BUS_ADDRESS=unix:path=/nonexistent/bus",
        ]
        self.configure = self._opecd.configure
        self._losses_before_damage, self._losses = Counter(), Counter()

    @property
    def output(self):
        return self._opecd.output

    @property
    def is_started(self):
        return self._opecd.daemon is not None

    def start(self):
        self._opecd.start(wait=False)
        self._journal.daemon_event("start")

    def wait_until_it_answers(self):
        eventually(lambda: self.status().get("running"), 120, lambda: self.output, every_s=1)

    def kill(self):
        self._opecd.kill()
        self._journal.daemon_event("kill")

    def stop(self):
        """Ask it to stop, so that it moves its write-ahead log into queue.db."""
        self._opecd.daemon.terminate()
        with suppress(subprocess.TimeoutExpired):
            self._opecd.daemon.wait(20)
        self._opecd.kill()
        self._journal.daemon_event("stop")

    def restart_if_it_exited(self):
        """As systemd would."""
        if self.is_started and self._opecd.daemon.poll() is not None:
            self._journal.daemon_event("exit")
            self.start()

    def status(self):
        """`status --json`, or an empty table if that gives no answer."""
        try:
            status = json.loads(self._ask("status", "--json"))
        except ValueError:
            return {}
        self._count_losses(status["problems"])
        return status

    @property
    def losses(self):
        """How many files it has reported as lost, by the name of the watched folder."""
        return self._losses_before_damage + self._losses

    def remember_losses(self):
        """Call this before the queue is damaged, because the damage may erase the count."""
        self.status()
        self._count_losses(map(json.loads, self._ask("log", "--json", "--problems").splitlines()))
        self._losses_before_damage, self._losses = self.losses, Counter()

    def save_reports(self):
        for words in (["status"], ["queue", "--all"], ["log", "--since", "yesterday"]):
            (self._opecd.folder / f"opecd-{words[0]}.txt").write_text(self._ask(*words))

    def _count_losses(self, problems):
        for problem in problems:
            if problem.get("code") == "files-lost":
                number = re.match(r"\d[\d,]*", problem["message"])
                files = int(number[0].replace(",", "")) if number else 1
                self._losses |= Counter({Path(problem["subject"]).name: files})

    def _ask(self, *words):
        command = self._opecd.command(*words)
        try:
            ended = subprocess.run(
                command, capture_output=True, text=True, timeout=COMMAND_TIMEOUT_S
            )
        except subprocess.TimeoutExpired:
            self._journal.note("no answer", words[0])
            return ""
        if ended.stderr:
            self._journal.note("complaint", f"{words[0]}: {ended.stderr}")
        return ended.stdout
