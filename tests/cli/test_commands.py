"""The commands, as a person types them."""

import json
import os
import re
import subprocess
from pathlib import Path

import click
import pytest

from opecd.cli.main import COMMANDS, main
from opecd.device.clock import SystemClock
from tests.support.basics import BIN, free_port, need_root
from tests.support.lab import NOBODY, as_user
from tests.support.opecd import COMMAND


@pytest.fixture
def offline(opecd):
    return opecd.configure({"url": f"tus+http://127.0.0.1:{free_port()}/files"})


@pytest.mark.parametrize(
    "url",
    [
        "tus+https://example.org/files",
        "s3://bucket/a b",
        "sftp://me@example.org/~/x",
        'webdav+http://[::1]:81/"é"',
    ],
)
def test_init_writes_a_configuration_that_loads_and_does_not_replace_one(opecd, url):
    opecd("init", url)

    assert opecd.queue() == []
    assert (opecd.folder / "opecd-state").is_dir()
    assert "--force" in opecd("init", url, status=1).stderr


def test_init_replaces_nothing_with_a_configuration_that_would_not_load(opecd):
    opecd("init", "tus+https://example.org/files")
    before = opecd.config.read_text()

    assert (
        "nothing was written" in opecd("init", "--force", "s3://id:key@bucket/x", status=2).stderr
    )
    assert opecd.config.read_text() == before
    assert not list(opecd.folder.glob("*.password"))


def test_a_hook_lies_beside_the_configuration_and_doctor_misses_it(opecd, server):
    opecd.configure(server.settings(), hooks={"on_done": ["./hook.sh"]})
    assert f"cannot run {opecd.folder}/hook.sh" in opecd("doctor").output

    (opecd.folder / "hook.sh").write_text(f"#!/bin/sh\ntouch {opecd.folder}/ran\n")
    (opecd.folder / "hook.sh").chmod(0o755)
    assert "cannot run" not in opecd("doctor").output
    opecd.start().add("clip", 10)
    opecd.until((opecd.folder / "ran").exists)


def test_doctor_blames_a_missing_ca_file_and_not_the_server(opecd, server):
    url = server.settings()["url"].replace("http://", "https://")
    opecd.configure(server.settings() | {"url": url, "ca_file": "nowhere.pem"})

    assert "correct that setting" in opecd("doctor", status=1).output


def test_a_percent_sign_in_a_url_is_taken_as_it_stands(opecd, server):
    opecd.configure(server.settings() | {"url": server.settings()["url"] + "/100% sure"}).start()
    opecd.reaches(opecd.add("clip", b"x"), "done")

    assert server.stored() == [("100% sure/clip", b"x")]


def test_init_keeps_a_password_out_of_the_configuration(opecd, server):
    settings = server.settings()
    opecd("init", settings["url"].replace("://", f"://{settings['user']}:{settings['password']}@"))

    assert settings["password"] not in opecd.config.read_text()
    assert (opecd.folder / "opecd.password").stat().st_mode & 0o777 == 0o600
    assert "accepts us" in opecd("doctor").output


def test_add_takes_a_snapshot_with_no_daemon_running(opecd, server):
    opecd.configure(server.settings())
    changed, moved = opecd.file("changed", b"as added"), opecd.file("trip/day 1/moved", b"moved")
    assert opecd("add", changed).stdout == "1\n"
    opecd("add", opecd.folder / "in/trip", "--move")
    opecd("add", "-", "--name", "logs/piped", stdin=b"piped")
    changed.write_bytes(b"too late")

    assert not moved.exists()
    assert "not running" in opecd.upload(1)["reason"]
    opecd.start().drains()
    assert server.stored() == [
        ("changed", b"as added"),
        ("logs/piped", b"piped"),
        ("trip/day 1/moved", b"moved"),
    ]


@pytest.mark.parametrize(
    ("words", "status", "says"),
    [
        (["good", "missing"], 1, "missing: No such file or directory"),
        (["/dev/null"], 1, "not a regular file"),
        (["empty"], 1, "no files to add"),
        (["good", "--to", "nowhere"], 2, "the configuration has: archive"),
        (["good", "--deadline", "90"], 2, "the unit is missing"),
        (["good", "--cellular-max-size", "1"], 2, "the unit is missing"),
        (["good", "--name", "../up"], 2, "relative path"),
        (["-"], 2, "needs --name"),
        ([""], 2, "empty"),
    ],
)
def test_a_bad_add_names_the_cause_and_harms_nothing(offline, monkeypatch, words, status, says):
    offline.add("good", 10)
    monkeypatch.chdir(offline.folder / "in")
    os.mkdir("empty")

    assert says in offline("add", *words, "--move", status=status).stderr
    assert [row["name"] for row in offline.queue()] == ["good"]
    assert os.path.exists("good")


def test_a_file_that_is_being_written_is_not_moved(offline):
    with offline.file("recording", 10).open("ab") as recorder:
        assert "still writing" in offline("add", recorder.name, "--move", status=1).stderr


def test_add_queues_only_what_its_caller_may_read(offline):
    need_root()
    offline.state.mkdir()
    os.chown(offline.state, NOBODY, NOBODY)
    offline.file("private", 10).chmod(0o600)
    offline.prefix = as_user()

    assert "Permission denied" in offline.spawn("add", offline.folder / "in/private", status=1)
    assert offline.spawn("add", offline.file("public", 10)) == "1\n"


def test_add_wait_follows_an_upload_to_its_end(opecd, server):
    opecd.configure(
        destination={"good": server.settings(), "bad": server.settings(secret="wrong")}
    ).start()

    assert (
        "Sent 1 file, 3 MB"
        in opecd("add", opecd.file("a", 3_000_000), "--to", "good", "--wait").stderr
    )
    assert (
        "b is blocked"
        in opecd("add", opecd.file("b", 10), "--to", "bad", "--wait", status=1).stderr
    )


def test_a_bad_configuration_is_a_short_message(offline):
    offline.add("clip", 10)
    for command in ("run", "status"):
        said = offline.configure(cellular={"cap": "lots"}).spawn(command, status=2)
        assert said.count("\n") == 1
        assert 'cellular.cap: expected a size such as "200MB"' in said

    assert len(offline.configure(cellular={"cap": "1GB"}).queue()) == 1


def test_an_unreachable_server_is_named_and_the_queue_waits(offline):
    upload = offline.start().add("clip", 10)
    offline.waits_for(upload, "Connection refused")

    assert re.search(
        r"! archive over lo: cannot connect to 127.0.0.1:\d+: Connection refused",
        offline("status").output,
    )


@pytest.mark.parametrize("running", [False, True])
def test_status_and_queue_have_the_promised_keys(offline, running):
    offline("pause")
    offline.add("clip", 10)
    status = offline.start().status() if running else offline.status()

    assert status["running"] is running
    assert {"energy", "battery", "decision", "problems"} <= set(status)
    assert {"name", "kind", "usable", "metered", "reason"} <= set(status["links"][0])
    assert (status["queue"]["files"], status["queue"]["bytes"]) == (1, 10)
    assert (status["cellular"]["used_bytes"], status["cellular"]["cap_bytes"]) == (0, 10**9)
    assert {"id", "name", "destination", "state", "size_bytes", "sent_bytes", "reason"} <= set(
        offline.upload(1)
    )
    assert "opecd resume" in offline("status").output.splitlines()[0]


def test_cancel_can_be_undone_until_the_copy_is_discarded(offline):
    upload = offline.add("clip", 10, "--move")
    offline("cancel", upload)
    assert json.loads(offline("queue", "--json").stdout) == []
    offline("retry", upload)
    assert offline.upload(upload)["state"] == "queued"

    assert "no upload has the id 9" in offline("cancel", upload, 9, status=1).stderr
    offline("cancel", "--all", "--discard")
    assert offline.spool() == []
    assert "add it again" in offline("retry", upload, status=1).stderr


def test_doctor_finds_a_wrong_clock_and_a_folder_that_it_may_not_read(offline, monkeypatch):
    monkeypatch.setattr(SystemClock, "wall_s", lambda self: 100.0)
    assert "fix: sudo timedatectl set-ntp true" in offline("doctor", status=1).output

    need_root()
    offline.file("private/clip", 10).chmod(0o600)
    offline.configure(watch=[{"path": offline.folder / "in"}]).prefix = as_user()
    assert f"setfacl -R -m u:nobody:rX,d:u:nobody:rX {offline.folder}/in" in offline.spawn(
        "doctor", status=1
    )


def test_every_command_has_an_example_in_its_help(opecd):
    for words in [*([name] for name in COMMANDS), ["service", "install"], ["service", "uninstall"]]:
        assert re.search(rf"Example:\n.*opecd {' '.join(words)}", opecd(*words, "--help").output), (
            words
        )
    assert main.list_commands(click.Context(main)) == list(COMMANDS)


def test_bash_completes_commands_and_options():
    script = """eval "$(opecd completion bash)"
        try() { COMPREPLY=(); COMP_WORDS=("$@"); COMP_CWORD=$(($# - 1))
                _opecd_completion opecd; echo "${COMPREPLY[@]}"; }
        try opecd sta; try opecd add --wi"""
    said = subprocess.check_output(
        ["bash", "-c", script], env={"PATH": f"{BIN}:/usr/bin:/bin"}, text=True
    )

    assert said == "status\n--wifi-only\n"


@pytest.mark.parametrize(
    ("module", "words"),
    [
        ("paramiko", ["run"]),
        ("matplotlib", ["simulate", "paper", "--plot", "x.png"]),
    ],
)
def test_a_missing_extra_gives_the_install_command(opecd, module, words):
    opecd.configure({"url": "sftp://me@127.0.0.1/x"})
    script = f"import sys; sys.modules['{module}'] = None; from opecd.cli.main import main; main()"
    ended = subprocess.run(
        [COMMAND[0], "-c", script, "-c", opecd.config, *words],
        capture_output=True,
        text=True,
        env={"PATH": "/nowhere"},  # with no ssh
    )

    assert (ended.returncode, f"pip install {module}" in ended.stderr) == (1, True)


def test_a_changed_configuration_is_noticed_checked_and_reloaded(opecd, server):
    opecd.configure(server.settings()).start().configure(server.settings(secret="wrong"))

    assert "opecd reload" in opecd.problems()["configuration-changed"]
    assert "check the credentials" in opecd("doctor", status=1).output
    opecd("reload")
    assert "configuration-changed" not in opecd.problems()
    assert "check the credentials" in opecd.until(
        lambda: opecd.problems().get("destination-failing")
    )


def test_a_waiting_file_can_be_given_a_new_deadline_and_lateness_is_shown(opecd, server):
    opecd.configure(server.settings(), link=[{"match": "lo", "kind": "cellular"}])("pause")
    upload = opecd.start().add("clip", 10, "--deadline", "never", "--name", "videos/")
    opecd("retry", upload, "--deadline", "0s")
    assert "clip is past the deadline: paused" in opecd.problems()["late"]
    opecd("resume")

    assert opecd.reaches(upload, "done")["name"] == "videos/clip"


def test_the_only_copy_of_a_cancelled_file_can_be_found(offline):
    offline("cancel", offline.add("clip", b"precious", "--move"))

    assert "cancelled-copies" in offline.problems()
    assert (
        Path(re.search(r"only copy is (\S+)", offline.upload(1)["reason"])[1]).read_bytes()
        == b"precious"
    )


@pytest.mark.parametrize(
    ("words", "says"),
    [
        (["stauts"], 'did you mean "status"'),
        (["status", "-c", "x"], "goes before the command"),
        (["upload", "clip.mp4"], 'did you mean "add"'),
        (["help", "stauts"], 'did you mean "status"'),
        (["init", "webdav+htps://example.org"], 'did you mean "webdav+https"'),
        (["init", "smb://nas/clips"], "opecd init rclone:REMOTE:path"),
        (["init", "\\\\nas\\clips"], "opecd init rclone:REMOTE:path"),
        (["log", "--since", "8"], '"08:00"'),
        (["log", "--since", "today", "--until", "yesterday"], "earlier than --since"),
        (["pause", "--for", "yesterday"], "has passed already"),
        (["report", "-o", "r.pdf"], "write it to r.html"),
    ],
)
def test_a_slip_gets_a_hint(offline, words, says):
    assert says in offline(*words, status=2).stderr


def test_add_keeps_what_is_too_large_for_cellular_until_there_is_wifi(opecd, server):
    opecd.configure(server.settings(), link=[{"match": "lo", "kind": "cellular"}]).start()
    terms = ("--cellular-max-size", "10kB", "--deadline", "0s")
    large, small = opecd.add("large", 10_001, *terms), opecd.add("small", 10_000, *terms)

    opecd.reaches(small, "done")
    opecd.until(lambda: opecd.upload(large)["reason_code"] == "too-large-for-cellular")
    assert [name for name, _ in server.stored()] == ["small"]

    opecd.configure(link=[{"match": "lo", "kind": "wifi"}])("reload")
    opecd.reaches(large, "done")


def test_status_names_a_missing_folder_with_no_daemon_running(offline):
    offline.configure(watch=[{"path": offline.folder / name} for name in ("in", "clpis")])

    assert [p["subject"] for p in offline.status()["problems"] if p["code"] == "watch-missing"] == [
        str(offline.folder / "clpis")
    ]
