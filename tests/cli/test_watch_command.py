"""`opecd watch`."""

import os

import pytest

from opecd.config.load import load_config
from opecd.setup import installer
from tests.support.servers import SECRET, USER


@pytest.fixture
def camera(opecd, server):
    opecd("init", server.settings()["url"].replace("://", f"://{USER}:{SECRET}@"))
    opecd.state = opecd.folder / "opecd-state"
    return opecd


def test_two_commands_make_a_working_camera(camera, server):
    camera.config.chmod(0o640)
    before = camera.config.read_text()
    words = ("--delete", "--settle", "0s", "--include", "*.mp4", "--prefix", 'a "b"')
    assert "Reloaded" in camera.start()("watch", camera.folder / "in", *words).stdout
    note, clip = camera.file("note.txt", b"stays"), camera.file("clip.mp4", b"goes")
    camera.until(lambda: not clip.exists())

    assert (server.stored(), note.exists()) == ([('a "b"/clip.mp4', b"goes")], True)
    assert camera.config.read_text().startswith(before)
    assert camera.config.stat().st_mode & 0o777 == 0o640


@pytest.mark.parametrize(
    ("words", "says"),
    [
        (["in"], "watched already"),
        ([""], "empty"),
        (["opecd.toml"], "is a file"),
        (["in/sub", "--delete"], "overlaps"),
        (["other", "--deadline", "6"], "the unit is missing"),
        (["other", "--to", "nsa"], 'no destination is named "nsa"'),
        ([os.fsdecode(b"\xff")], "UTF-8"),
    ],
)
def test_a_bad_watch_changes_nothing(camera, monkeypatch, words, says):
    monkeypatch.chdir(camera.folder)
    camera("watch", "in")
    before = camera.config.read_bytes()

    assert says in camera("watch", *words, status=2).stderr
    assert camera.config.read_bytes() == before


def test_a_missing_folder_is_added_with_a_warning(camera):
    assert "folder is missing" in camera("watch", camera.folder / "card").stdout
    assert load_config(camera.config).watches[0].path == camera.folder / "card"


@pytest.mark.parametrize("user_id", [0, 1000])
def test_the_sandbox_is_opened_for_deleting_or_the_command_is_given(camera, monkeypatch, user_id):
    (camera.folder / "opecd.service").write_text(f"ExecStart=opecd -c {camera.config} run")
    monkeypatch.setattr(installer, "SYSTEM_UNITS", camera.folder)
    monkeypatch.setattr(installer, "_systemd_runs", lambda: True)
    monkeypatch.setattr(installer, "install_for_system", lambda path: [f"Installed for {path}"])
    monkeypatch.setattr(os, "geteuid", lambda: user_id)
    said = camera("watch", camera.folder / "in", "--delete").stdout

    assert (f"Installed for {camera.config}" in said) == (user_id == 0)
    assert (f"sudo opecd -c {camera.config} service install" in said) == (user_id != 0)
