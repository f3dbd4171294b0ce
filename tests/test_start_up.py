"""What the commands must not load. On a small board, a wake's CPU goes mostly to imports."""

import subprocess

import pytest

NEVER = {
    *("opecd.model.requests", "opecd.uploads.symlinks"),
    *("asyncio", "calendar", "dns", "email", "http", "numpy", "paramiko", "sim_backend"),
    *("tempfile", "urllib.request", "opecd.report", "opecd.setup", "opecd.transports.s3"),
}
ONLY_FOR_SENDING = {
    *("base64", "concurrent", "jeepney", "logging", "mimetypes", "psutil", "pyroute2", "random"),
    *("shutil", "ssl", "subprocess", "xml", "opecd.engine", "opecd.net", "opecd.policy.cap"),
    *("opecd.transports", "opecd.watch"),
}


def imported(report):
    """The modules in what PYTHONPROFILEIMPORTTIME makes Python print."""
    lines = (line for line in report.splitlines() if line.startswith("import time:"))
    return {line.rpartition("|")[2].strip() for line in lines}


def loaded_by(opecd, *words):
    command = ["env", "PYTHONPROFILEIMPORTTIME=1", *opecd.command(*words)]
    loaded = imported(subprocess.run(command, capture_output=True, text=True, check=True).stderr)
    assert "opecd.cli.main" in loaded
    return loaded


@pytest.mark.parametrize("server", ["tus"], indirect=True)
def test_the_daemon_and_the_commands_that_talk_to_it(opecd, server):
    opecd.configure(server.settings()).start(PYTHONPROFILEIMPORTTIME="1")
    assert not loaded_by(opecd, "add", opecd.file("clip", 10)) & (NEVER | ONLY_FOR_SENDING)
    opecd.drains()
    assert not loaded_by(opecd, "status") & (NEVER | ONLY_FOR_SENDING)

    by_daemon = imported(opecd.output)
    assert "opecd.net.http.client" in by_daemon
    assert not by_daemon & (NEVER | {"opecd.cli.render"})


def test_a_wake_for_one_small_file(opecd, server):
    opecd.configure(server.settings()).spawn("run", "--once")

    by_add = loaded_by(opecd, "add", opecd.file("picture", 20_000))
    by_run = loaded_by(opecd, "run", "--once")

    assert [name for name, _ in server.stored()] == ["picture"]
    assert not by_add & (NEVER | ONLY_FOR_SENDING)
    assert not by_run & (NEVER | {"shutil", "ssl", "opecd.client.client", "opecd.watch.watcher"})
