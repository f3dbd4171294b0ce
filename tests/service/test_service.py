"""The daemon's dealings with the system around it. The real systemd is in tests/vm."""

import json
import logging
import socket
import struct
import sys
from dataclasses import replace
from pathlib import Path

import pytest

from opecd.config.model import Config, Watch
from opecd.service import control
from opecd.service.metrics import render
from opecd.service.systemd import JournalHandler
from opecd.setup import installer
from tests.support.basics import free_port

NASTY = "$(touch pwned)\n\x1b[2J\"<script>'`x`"


def test_a_second_daemon_on_the_same_state_is_refused(opecd, server):
    opecd.configure(server.settings()).start()

    assert "already running" in opecd.spawn("run", status=1)
    assert opecd.status()["running"]


def test_a_reload_takes_a_good_file_and_keeps_the_old_one_for_a_bad_file(opecd, server):
    opecd.configure(server.settings()).start().configure(cellular={"cap": "5GB"}).reload()
    opecd.until(lambda: opecd.status()["cellular"]["cap_bytes"] == 5e9)
    opecd.configure(cellular={"cap": "lots"}).reload()
    opecd.until(lambda: "keeping the old configuration" in opecd.output)
    opecd.configure(cellular={"cap": "1GB"})

    assert opecd.status()["cellular"]["cap_bytes"] == 5e9
    assert "cellular.cap" in opecd.problems()["bad-configuration"]


def test_an_upload_for_a_removed_destination_waits_and_says_so(opecd, server):
    upload = opecd.configure(server.settings()).add("clip", 10)
    opecd.settings["destination"] = {"other": server.settings()}
    opecd.configure().start().waits_for(upload, "not in the loaded configuration")

    assert "no-destination" in opecd.problems()


def test_systemd_hears_ready_status_and_the_watchdog(opecd, server, folder):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(str(folder / "notify"))
        systemd.settimeout(60)
        opecd.configure(server.settings()).start(
            False, NOTIFY_SOCKET=str(folder / "notify"), WATCHDOG_USEC="300000"
        )
        heard = [systemd.recv(1000).decode() for _ in range(6)]

    assert heard[0] == "READY=1"
    assert "STATUS=Waiting: nothing to send" in heard
    assert heard.count("WATCHDOG=1") == 4


def test_a_journal_value_cannot_forge_a_field(folder):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as journal:
        journal.bind(str(folder / "journal"))
        handler = JournalHandler(str(folder / "journal"))
        handler.send("hi", logging.WARNING, {"OPECD_NAME": "a\nPRIORITY=0"})
        handler.close()
        entry, fields = journal.recv(1000), {}
    while entry:
        key, _, entry = entry.partition(b"\n")
        (size,) = struct.unpack("<Q", entry[:8])
        fields[key], entry = entry[8 : 8 + size], entry[9 + size :]

    assert (fields[b"PRIORITY"], fields[b"OPECD_NAME"]) == (b"4", b"a\nPRIORITY=0")


def test_hooks_get_their_values_as_environment_and_no_secret(opecd, server, folder):
    script = f"import json, os; print(json.dumps(dict(os.environ)), file=open({str(folder / 'hook')!r}, 'a'))"
    hook = [sys.executable, "-c", script]
    destinations = {"good": server.settings(), "bad": server.settings(secret="wrong")}
    opecd.configure(destination=destinations, hooks={"on_done": hook, "on_blocked": hook})
    opecd.start(AWS_SECRET_ACCESS_KEY="private")
    opecd.reaches(opecd.add("a", 5, "--to", "good", "--name", NASTY), "done")
    opecd.waits_for(opecd.add("b", 5, "--to", "bad"), "401")
    opecd.until(
        lambda: (folder / "hook").exists() and (folder / "hook").read_text().count("\n") == 2
    )

    done, blocked = map(json.loads, (folder / "hook").read_text().splitlines())
    assert (done["OPECD_EVENT"], done["OPECD_NAME"], done["OPECD_SIZE_BYTES"]) == (
        "done",
        NASTY,
        "5",
    )
    assert (blocked["OPECD_EVENT"], "401" in blocked["OPECD_REASON"]) == ("blocked", True)
    assert "AWS_SECRET_ACCESS_KEY" not in done


def test_metrics_follow_the_queue(opecd, folder):
    opecd.configure({"url": f"http://127.0.0.1:{free_port()}/"}, metrics={"textfile_dir": folder})(
        "pause"
    )
    opecd.start().add("clip", 1234)
    path = folder / "opecd.prom"
    opecd.until(lambda: path.exists() and "opecd_queue_bytes 1234\n" in path.read_text())

    assert 'opecd_decision{link="",reason="paused"} 1\n' in path.read_text()
    opecd.stop()
    assert "opecd_running 0\n" in path.read_text()


def test_a_links_name_stays_a_label_in_the_metrics(opecd, server):
    status = opecd.configure(server.settings()).status()
    status["links"][0]["name"] = 'a"} 1\nopecd_forged{b="\\'

    assert (
        'opecd_link_usable{link="a\\"} 1\\\\nopecd_forged{b=\\"\\\\",kind="ethernet"} 1\n'
        in render(status)
    )


@pytest.mark.parametrize(
    "request_",
    [
        b"\xff\n",
        b"[]\n",
        b"[" * 50_000 + b"\n",
        b"x" * 70_000,
        b'{"command": "explain", "ids": [1e99]}\n',
        b'{"command": 1}\n',
    ],
    ids=range(6),
)
def test_a_bad_control_message_is_refused_and_harms_nothing(opecd, server, request_):
    opecd.configure(server.settings()).start()
    with socket.socket(socket.AF_UNIX) as silent, socket.socket(socket.AF_UNIX) as client:
        for peer in (silent, client):
            peer.connect(str(opecd.state / control.SOCKET_FILE))
        client.sendall(request_)

        assert "error" in json.loads(client.makefile("rb").readline())
        assert opecd.status()["running"]


def test_a_state_folder_too_long_for_a_socket_address_works(opecd, server):
    opecd.state = opecd.folder / ("long" * 40)

    assert opecd.configure(server.settings()).start().status()["running"]


def test_paths_reach_systemd_as_text():
    watches = tuple(
        Watch(Path(p), ("a",), 1, delete_after=True)
        for p in ('/data/50% "x"', "/media/pi/CARD/DCIM")
    )
    config = Config(
        Path("/var/lib/opecd"),
        watches=(*watches, replace(watches[0], path=Path("/kept"), delete_after=False)),
    )

    assert installer.drop_in_text(config).splitlines()[2:] == [
        'ReadWritePaths="-/data/50%% \\"x\\""',
        "ReadWritePaths=-/media",
    ]
    assert ' -c "/etc/$$a b.toml" run\n' in installer.unit_text(
        "opecd.service", Path("/etc/$a b.toml")
    )
