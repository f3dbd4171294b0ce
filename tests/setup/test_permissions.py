"""A configuration may hold a password, so only those who need it can read it."""

import os
import subprocess

import pytest

from opecd.setup import checks
from tests.support.basics import need_root, program
from tests.support.lab import NOBODY, as_user
from tests.support.program_servers import script

GROUP = 54321


def can_read(path, groups=()):
    reading = subprocess.run([*as_user(groups=groups), "cat", path], capture_output=True)
    return reading.returncode == 0


@pytest.mark.parametrize("replacing", [False, True])
def test_init_writes_a_file_that_others_cannot_read(opecd, replacing):
    if replacing:
        opecd.config.touch()
        opecd.config.chmod(0o644)
    opecd("init", "--force", "http://127.0.0.1:1/")

    assert opecd.config.stat().st_mode & 0o007 == 0


@pytest.mark.slow
def test_watch_closes_a_file_with_a_password_and_the_group_can_still_add(opecd):
    need_root()
    opecd.configure({"url": "http://127.0.0.1:1/", "user": "camera", "password": "open-sesame"})
    opecd.state.mkdir()
    os.chown(opecd.state, NOBODY - 1, GROUP)
    opecd.state.chmod(0o2770)
    assert can_read(opecd.config)
    (opecd.folder / "clips").mkdir()
    opecd("watch", opecd.folder / "clips")

    assert not can_read(opecd.config)
    opecd.prefix = as_user(groups=[GROUP])
    assert opecd.spawn("add", opecd.file("clip", 1000)).startswith("1\n")


def test_the_advice_for_another_users_folder_works_where_setfacl_is_missing(folder, monkeypatch):
    need_root()
    (tools := folder / "tools").mkdir()
    (clips := folder / "my clips").mkdir()
    setfacl = program("setfacl", "acl")
    script(tools, 'exec "$@"', "sudo")
    script(tools, f'[ "$*" != "install -y acl" ] || /bin/ln -s {setfacl} {tools}', "apt-get")
    monkeypatch.setenv("PATH", str(tools))
    monkeypatch.setattr(checks, "user_name", lambda: "nobody")
    advice = checks._grant(clips, write=True)
    monkeypatch.undo()
    subprocess.run(["/bin/sh", "-c", advice], env={"PATH": tools}, check=True)

    subprocess.run([*as_user(), "touch", clips / "clip"], check=True)
