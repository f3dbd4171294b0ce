"""Names, times and addresses as people type them, and a configuration with a typo."""

import json
import time
from datetime import datetime

import pytest

from opecd import Client, InputError
from opecd.cli.times import parse_past, parse_time_left
from opecd.setup.addresses import parse_pasted, written
from sim_backend.scenarios.traces import read_trace
from tests.cli.terminal import on_terminal
from tests.support.servers import SECRET, USER, Nginx

THURSDAY_AT_TEN = datetime(2026, 12, 24, 10).timestamp()


@pytest.fixture
def offline(opecd):
    return opecd.configure({"url": "http://127.0.0.1:1/"})


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("2h", "24 08:00"),
        ("2 hours ago", "24 08:00"),
        ("an hour ago", "24 09:00"),
        ("1 hour and 30 minutes ago", "24 08:30"),
        ("Today", "24 00:00"),
        ("yesterday", "23 00:00"),
        ("yesterday at 6pm", "23 18:00"),
        ("08:00", "24 08:00"),
        ("8:15 AM", "24 08:15"),
        ("noon", "23 12:00"),
        ("last Monday", "21 00:00"),
        ("2026-12-20 8:00", "20 08:00"),
        ("2026-12-20T08:00", "20 08:00"),
    ],
)
def test_a_past_time_is_read_as_it_is_said(monkeypatch, typed, meant):
    monkeypatch.setattr(time, "time", lambda: THURSDAY_AT_TEN)

    assert f"{datetime.fromtimestamp(parse_past(typed)):%d %H:%M}" == meant


@pytest.mark.parametrize("typed", ["", "8", "25:00", "13pm", "01/02/2026", "never", "someday"])
def test_an_unclear_time_is_refused(typed):
    with pytest.raises(ValueError, match="expected a time such as"):
        parse_past(typed)


@pytest.mark.parametrize(
    ("typed", "hours"), [("in 2 hours", 2), ("18:00", 8), ("9am", 23), ("friday 10:00", 24)]
)
def test_a_coming_time_counts_from_now(monkeypatch, typed, hours):
    monkeypatch.setattr(time, "time", lambda: THURSDAY_AT_TEN)

    assert parse_time_left(typed) == hours * 3600


def test_a_name_does_for_an_id(offline):
    front, rear = (offline.add("clip.mp4", 10, "--name", f"{side}/") for side in ("front", "rear"))
    listed = json.loads(offline("queue", "clip.mp4", "--json").stdout)
    assert [row["id"] for row in listed] == [front, rear]
    assert "front/clip.mp4, rear/clip.mp4" in offline("cancel", "clip.mp4", status=2).stderr

    offline("cancel", "rear/clip.mp4")
    assert [row["state"] for row in offline.queue()] == ["queued", "cancelled"]
    assert "is cancelled" in offline("wait", "rear/clip.mp4", status=1).stderr
    offline("retry", "rear/clip.mp4")
    assert offline.upload(rear)["state"] == "queued"
    assert 'the id or name "other.mp4"' in offline("retry", "other.mp4", status=1).stderr


def test_help_is_a_command(opecd):
    assert opecd("help").stdout == opecd("--help").stdout
    assert opecd("help", "service", "install").stdout == opecd("service", "install", "-h").stdout


def test_a_key_is_suggested_by_its_meaning(offline):
    said = offline.configure(watch=[{"folder": "/data"}])("status", status=2).stderr

    assert 'folder: unknown key; did you mean "path"?' in said


def test_add_warns_of_a_file_that_the_cap_can_never_carry(offline):
    offline.configure(cellular={"cap": "1MB"})
    large, small = offline.file("large", 2_000_000), offline.file("small", 1000)
    said = offline("add", large, small)

    assert said.stdout == "1\n2\n"
    assert "large (2 MB) needs more than the whole data cap of 1 MB" in said.stderr
    assert offline("add", small).stderr == offline("add", large, "--wifi-only").stderr == ""


def test_a_pause_ends_by_itself(opecd, server):
    opecd.configure(server.settings()).start()("pause", "--for", "2h")
    upload = opecd.add("clip", 10)
    opecd.waits_for(upload, "paused")
    assert opecd.status()["resumes_at"] == pytest.approx(time.time() + 7200, abs=600)

    opecd("pause", "--for", "0.5s")
    opecd.until(server.stored)  # asking the daemon would wake it
    assert not opecd.status()["paused"]


def test_commands_go_on_with_the_last_good_configuration(opecd, server, caplog):
    opecd.configure(server.settings()).start()
    good = opecd.config.read_text()
    for right, typo in (('"1s"', "1s"), ("slot", "slto"), ("state_dir", "state_dri")):
        opecd.config.write_text(good.replace(right, typo))
        for words in (["add", opecd.file("clip", 10)], ["pause"], ["status"], ["queue"], ["log"]):
            assert "using the last good configuration" in opecd(*words).stderr
        opecd("resume")
        opecd("reload", status=2)
    with Client(opecd.config) as client:
        client.wait(client.add(b"x", name="from Python"), "1m")

    assert "state_dri" in caplog.text
    assert SECRET not in (opecd.state / "config.json").read_text()


@pytest.mark.parametrize(
    ("pasted", "url", "user"),
    [
        ("camera@nas:/srv/clips", "sftp://nas/srv/clips", "camera"),
        ("camera@nas:clips", "sftp://nas/~/clips", "camera"),
        ("nas:~/my clips", "sftp://nas/~/my%20clips", None),
        ("ssh://camera@nas:2222/srv", "sftp://nas:2222/srv", "camera"),
        ("davs://nas/clips", "webdav+https://nas/clips", None),
        (" <https://example.org/in> ", "https://example.org/in", None),
        ("example.org:8443/in", "https://example.org:8443/in", None),
        (
            "https://c.org/remote.php/dav/files/a",
            "webdav+https://c.org/remote.php/dav/files/a",
            None,
        ),
        (
            "https://c.org/apps/files/files/7?dir=/A",
            "webdav+https://c.org/remote.php/webdav/A",
            None,
        ),
    ],
)
def test_init_recognises_what_people_paste(pasted, url, user):
    address = parse_pasted(pasted)

    assert (written(address), address.user) == (url, user)


def test_init_mends_the_scheme_and_the_password_and_notices_webdav(opecd, server):
    url = server.settings()["url"]
    turns = [
        *(("User name", USER), ("Password", "wrong"), ("http://", "y")),
        *(("User name", ""), ("Password", SECRET)),
    ]
    shown = on_terminal(opecd, "init", url.replace("webdav+http", "https"), turns=turns)

    assert "accepts us" in shown
    assert f'url = "{url}"' in opecd.config.read_text()
    assert SECRET not in shown + opecd.config.read_text()


@pytest.mark.slow
def test_init_writes_nothing_after_three_wrong_passwords(opecd, server):
    turns = [("User name", USER), ("Password", "wrong")] * 3
    on_terminal(opecd, "init", server.settings()["url"], turns=turns, status=1)

    assert not list(opecd.folder.glob("opecd.*"))


@pytest.mark.slow
def test_init_asks_for_another_address_and_before_replacing(offline, server):
    turns = [
        *(("Replace it?", "y"), ("User name", ""), ("Token", "")),
        *(("Another address", server.settings()["url"]), ("User name", USER), ("Password", SECRET)),
    ]

    assert "accepts us" in on_terminal(offline, "init", "http://127.0.0.1:1/", turns=turns)


def test_doctor_names_the_fix_for_https_on_a_plain_port(opecd, server):
    opecd.configure({"url": server.settings()["url"].replace("http:", "https:")})

    assert "write http:// in place of https://" in opecd("doctor", status=1).stdout


def test_a_trace_may_have_a_row_of_units_and_empty_cells(tmp_path):
    path, header = tmp_path / "t.csv", "time_s,wifi_mbps,cellular_mbps\n"
    path.write_text(f"{header}s,Mbit/s,[Mbps]\n0,8,16\n10,,8\n20,0,\n")

    assert (read_trace(path).draw(0).rates / 1e6).tolist() == [[2, 1, 1], [1, 1, 0]]
    path.write_text(f"{header}s,kbit/s,kbit/s\n0,8,16\n10,8,8\n")
    with pytest.raises(InputError, match='line 2: wifi_mbps is given in "kbit/s"'):
        read_trace(path)


def test_init_offers_the_fingerprint_of_a_certificate_that_nobody_signed(opecd):
    with Nginx(opecd.folder / "nas", tls=True) as server:
        turns = [("User name", USER), ("Password", SECRET), ("certificate?", "y")]
        shown = on_terminal(opecd, "init", server.settings()["url"], turns=turns)

    assert "accepts us" in shown
    assert 'server_cert = "SHA256:' in opecd.config.read_text()
