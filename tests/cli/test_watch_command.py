"""`opecd watch`."""

import os
import re
import tomllib

import pytest

from opecd.config.load import load_config
from opecd.setup import installer
from tests.support.basics import REPOSITORY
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
        (["in/sub", "--delete"], "never own"),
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


def test_it_can_write_every_key_of_every_recipe(opecd):
    page = (REPOSITORY / "docs/guides/recipes.md").read_text()
    for number, block in enumerate(re.findall(r"```toml\n(.*?)```", page, re.DOTALL)):
        watches = tomllib.loads(block)["watch"]
        for watch in watches:
            watch["path"] = f"{opecd.folder}/{number}{watch['path']}"
        expected = load_config(
            opecd.configure({"url": "http://127.0.0.1:1/"}, watch=watches).config
        )
        del opecd.settings["watch"]
        opecd.configure()
        for watch in watches:
            opecd("watch", watch.pop("path"), *flags_for(watch))
        assert load_config(opecd.config).watches == expected.watches


def flags_for(keys):
    for key, value in keys.items():
        for each in value if isinstance(value, list) else [value]:
            yield f"--{key.replace('_', '-')}" + ("" if each is True else f"={each}")


def test_doctor_and_watch_count_the_symlinks_that_are_skipped(opecd):
    opecd.configure({"url": "http://127.0.0.1:1/"})
    (opecd.folder / "in/link").symlink_to(opecd.config)

    assert "1 symlink skipped" in opecd("watch", opecd.folder / "in").output
    assert 'symlinks = "follow"' in opecd("doctor", status=None).output


def test_after_a_second_init_a_running_daemon_is_told_to_reload(opecd):
    opecd("init", "http://127.0.0.1:1/")
    opecd.state = load_config(opecd.config).state_dir
    advice = opecd.start()("init", "http://127.0.0.1:2/", "--force").stdout

    assert " reload\n" in advice
    assert " run" not in advice
    assert "USER@HOST:path" in opecd("init", "rsync://nas/clips", "--force", status=2).stderr
