"""Installed outside the checkout, as users will."""

import gzip
import os
import subprocess
import sys
from pathlib import Path

import pytest

import opecd as package
from opecd.cli.main import COMMANDS
from opecd.config.model import Config, LinkRule
from opecd.setup import unit_files
from tests.support.basics import BIN, SEARCH_PATH, content, program
from tests.support.lab import run
from tests.support.packages import build_deb, build_git_url, build_wheel

# Each way to install, as a script; $HOME/.local/bin/opecd is the result.
INSTALLERS = {
    "pip": '"$PYTHON" -m venv ~/.local && ~/.local/bin/pip install "$WHEEL"',
    "pipx": 'pipx install --python "$PYTHON" "$GIT_URL"',
    "uv tool": 'uv tool install --python "$PYTHON" "$GIT_URL"',
}


def interpreters():
    """This one, and the later versions that the machine has."""
    later = (
        path
        for minor in (12, 13)
        for pattern in (f"usr/bin/python3.{minor}", f"{Path(sys.base_prefix).parent}/3.{minor}.*/bin/python3")
        for path in Path("/").glob(pattern.lstrip("/"))
    )  # fmt: skip
    return [Path(sys.base_prefix, "bin/python3"), *later]


@pytest.fixture(scope="module")
def sources(tmp_path_factory):
    return {
        "WHEEL": str(build_wheel(tmp_path_factory.mktemp("wheel"))),
        "GIT_URL": build_git_url(tmp_path_factory.mktemp("git")),
    }


@pytest.fixture
def install(sources, tmp_path, monkeypatch):
    """Into a home of the test's own. The installers share the Pythons between them."""

    def install(installer):
        pythons = interpreters()
        python = pythons[list(INSTALLERS).index(installer) % len(pythons)]
        monkeypatch.setenv("UV_CACHE_DIR", run(BIN / "uv", "cache", "dir").strip())
        for name in [name for name in os.environ if name.startswith(("XDG_", "PIPX_"))]:
            monkeypatch.delenv(name)
        given = {"HOME": tmp_path, "PYTHON": python, "PATH": SEARCH_PATH, **sources}
        for name, value in (given | {"UV_PYTHON_DOWNLOADS": "never"}).items():
            monkeypatch.setenv(name, str(value))
        monkeypatch.chdir("/")
        run("bash", "-c", INSTALLERS[installer])
        return tmp_path / ".local/bin/opecd"

    return install


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_the_demo_runs_from_an_installed_copy(install, tmp_path):
    said = run(install("uv tool"), "demo")

    for scene in (
        "waiting for WiFi",
        "interrupted near",
        "switching a link on",
        "incident.mp4 is held",
        "incident.jpg (400 kB) over wwan0",
        "incident.mp4 (6.9 MB) over wlan0",
        "resumes at",
        "All hashes match",
    ):
        assert scene in said
    assert list(tmp_path.glob(".local/**/site-packages/opecd/systemd/opecd.service"))


@pytest.mark.slow
@pytest.mark.timeout(900)
@pytest.mark.parametrize("server", ["sftp"], indirect=True)
@pytest.mark.parametrize("installer", ["pip", "pipx"])
def test_the_command_named_for_a_missing_extra_mends_it_and_nothing_warns(
    install, installer, opecd, server, monkeypatch
):
    command = [install(installer), "-c", opecd.configure(server.settings()).config]
    assert "accepts us" in run(*command, "doctor")  # by ssh, which needs no extra
    opecd.command = lambda *words: list(map(str, ["env", "PATH=/nowhere", *command, *words]))

    advice = opecd.spawn("run", status=1).partition("Run: ")[2]
    run("bash", "-c", advice)

    monkeypatch.setenv("PYTHONWARNINGS", "default")
    said = opecd.spawn("status") + opecd.spawn("simulate", "paper")
    opecd.start()
    said += opecd.spawn("add", opecd.file("clip", 100_000), "--wait")
    said += "".join(opecd.spawn(name) for name in ("status", "queue", "log"))
    opecd.stop()
    assert server.stored() == [("clip", content(100_000, "clip"))]
    assert "Warning" not in said + opecd.output


@pytest.mark.slow
def test_the_debian_package_suits_any_processor_and_documents_every_command(tmp_path):
    deb = build_deb(tmp_path)
    run("dpkg", "-x", deb, tree := tmp_path / "tree")
    page = gzip.decompress((tree / "usr/share/man/man1/opecd.1.gz").read_bytes())
    shown = subprocess.run(
        [program("groff", "groff-base"), "-man", "-Tascii", "-ww", "-P-cbou"],
        input=page.decode(), capture_output=True, text=True, check=True,
    )  # fmt: skip

    assert deb.name == f"opecd_{package.__version__}_all.deb"
    assert not [path for path in tree.rglob("*") if path.suffix in (".so", ".pyc")]
    assert not list(tree.rglob("paramiko"))
    assert "openssh-client" in run("dpkg-deb", "--field", deb, "Depends")
    assert shown.stderr == ""
    for words in (*COMMANDS, "service install"):
        assert f"opecd {words} [OPTIONS]" in shown.stdout
    assert "_OPECD_COMPLETE" in (tree / "usr/share/bash-completion/completions/opecd").read_text()


def test_a_wake_has_the_daemons_sandbox():
    def sandbox(name):
        section = unit_files.shipped(name).partition("User=")[2].partition("[Install]")[0]
        return [line for line in section.splitlines() if line and not line.startswith("#")]

    assert "NoNewPrivileges=yes" in sandbox("opecd.service")
    assert sandbox("opecd-once.service") == sandbox("opecd.service")


@pytest.mark.parametrize(
    ("settings", "opened"),
    [
        ({}, False),
        ({"links": (LinkRule(on_demand=True),)}, False),
        ({"links": (LinkRule(on_demand=True, up=("on",), down=("off",)),)}, True),
        ({"battery_command": ("charge",)}, True),
    ],
)
def test_hardware_is_opened_only_for_a_users_commands(settings, opened):
    text = unit_files.drop_in_text(Config(Path("/var/lib/opecd"), **settings))

    assert ("PrivateDevices=no" in text) == opened
