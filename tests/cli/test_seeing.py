"""The dry run, the log and the report."""

import json
import re
import subprocess
from dataclasses import replace
from html.parser import HTMLParser

import pytest

from opecd.device.clock import SystemClock
from sim_backend.scenarios.traces import read_trace
from tests.support.basics import eventually
from tests.support.proxies import HttpProxy
from tests.support.system import HOUR, System

NASTY = "<script>alert(1)<\\script>\x1b[2J\u202e"


def on_disk(folder):
    return {
        path: (path.stat().st_mtime_ns, path.is_file() and path.read_bytes())
        for path in folder.rglob("*")
    }


@pytest.mark.parametrize("scenario", ["commute", "live"])
def test_a_dry_run_sends_nothing_and_changes_nothing(opecd, scenario):
    with HttpProxy() as bystander:
        watch = {"path": opecd.file("watched/clip", 200_000).parent, "after": "delete"}
        opecd.configure({"url": f"tus+http://127.0.0.1:{bystander.port}/"}, watch=[watch]).add(
            "queued", 300_000, "--move"
        )
        before = on_disk(opecd.folder)
        output = opecd("run", "--dry-run", "--scenario", scenario, "--speed", "1000").output

    assert "Sent     2 files, 500 kB" in output
    assert on_disk(opecd.folder) == before
    assert bystander.requests == []


def test_a_dry_run_needs_no_state_folder_and_makes_none(opecd):
    opecd.configure(
        {"url": "s3://bucket/x"},
        cellular={"cap": "30MB"},
        policy={"slot": "10s", "deadline": "10m"},
    )
    output = opecd("run", "--dry-run", "--workload", "12MB/5m", "--for", "3h").output

    assert "Summary after 3h" in output
    assert "too little of the data cap is left" in output
    assert not opecd.state.exists()


def test_the_default_dry_run_shows_waiting_and_then_cellular(opecd):
    opecd.configure({"url": "http://127.0.0.1:1/"}, policy={"slot": "10s"}).add("clip", 3_000_000)
    output = opecd("run", "--dry-run").output

    assert re.search("(?s)wlan0 is WiFi.*waiting for WiFi.*Sending over wwan0.*a burst of", output)
    assert "Late     0 files" in output


def test_a_dry_run_works_beside_the_daemon(opecd, server):
    opecd.configure(server.settings(), link=[{"match": "lo", "kind": "cellular"}]).start()
    upload = opecd.add("clip", 1000)

    assert "Sent     1 file" in opecd("run", "--dry-run").output
    assert opecd.upload(upload)["state"] == "queued"


@pytest.fixture
def history(opecd):
    """Two hours in the log: an hour on cellular alone, then WiFi for ten minutes."""
    system = System(opecd.folder, SystemClock().wall_s() - 2 * HOUR)
    system.config = replace(system.config, state_dir=opecd.state)
    system.start().set_rates(wwan0=100_000)
    system.add(NASTY, bytes(2_000_000), deadline_s=1800)
    system.add("patient", bytes(20_000_000), deadline_s=9 * HOUR)
    system.after(HOUR, lambda: system.set_rates(wlan0=1_000_000))
    system.after(HOUR + 600, lambda: system.set_rates(wlan0=0))
    system.run_for(2 * HOUR)
    system.engine.note(NASTY, level=30)
    system.engine.recorder.stopping()
    system.halt()
    return opecd.configure({"url": "http://127.0.0.1:1/"})


def test_the_log_tells_one_files_story(history):
    story = [(e["kind"], e.get("reason_code")) for e in history.events("--upload", 1)]

    assert story[:2] == [("added", None), ("decision", "waiting-for-wifi")]
    assert ("decision", "deadline") in story
    assert story[-1] == ("done", None)
    assert history("log", "patient").output == history("log", "--upload", 2).output


def test_the_verbose_log_shows_the_weights_behind_the_scores(history):
    output = history("log", "-v", 1).output
    wait, modem, v, q = map(
        float, re.search(r"\[wait (\S+), wwan0 (\S+); V=(\S+) Q=(\S+) Z=0", output).groups()
    )

    assert (wait, modem) == (-v, pytest.approx(-q, rel=0.9))


def test_what_arrived_is_told_afterwards(history):
    first, second = history("queue", "--all").output.splitlines()[1:]

    assert re.search(r"arrived .*at \d\d:\d\d over wwan0$", first)
    assert second.endswith("over wlan0")
    assert re.search(r"Arrived +patient, .* ago, .*over wlan0", history("status").output)


def test_the_log_is_filtered(history):
    assert {e["link"] for e in history.events("--link", "wlan0")} == {"wlan0"}
    assert [e["name"] for e in history.events("--kind", "done", "--since", "70m")] == ["patient"]
    assert [e["message"] for e in history.events("--problems")] == [NASTY]
    assert [e["name"] for e in history.events("--kind", "done", "--until", "70m ago")] == [NASTY]
    assert history.events("-n", 2) == history.events()[-2:]


def test_names_stay_text_in_the_terminal(history):
    for words in (["log"], ["queue", "--all"]):
        output = history(*words).output
        assert "\\x1b[2J\\u202e" in output
        assert "\u202e" not in output


def test_the_log_can_be_followed(opecd, folder):
    opecd.configure({"url": "http://127.0.0.1:1/"}).add("first", 1)
    with (
        (folder / "out").open("w") as out,
        subprocess.Popen(opecd.command("log", "-f"), stdout=out) as follower,
    ):
        try:
            eventually(lambda: "first" in (folder / "out").read_text())
            opecd.add("second", 1)
            eventually(lambda: "second" in (folder / "out").read_text())
        finally:
            follower.kill()

    assert (folder / "out").read_text().count("first") == 1


def test_what_the_device_saw_can_be_replayed(history, folder):
    (folder / "seen.csv").write_text(history("log", "--trace").stdout)
    cellular, wifi = read_trace(folder / "seen.csv").draw(0).rates

    assert (wifi > 0).sum() == pytest.approx(60, abs=1)
    assert wifi[365] == pytest.approx(1e6, rel=0.1)
    assert (len(cellular), cellular[-2]) == (pytest.approx(720, abs=1), pytest.approx(1e5, rel=0.1))
    (run,) = json.loads(
        history("simulate", folder / "seen.csv", "--v", 5, "--workload", "1MB/10m", "--json").stdout
    )
    assert run["delivered_bytes"] == 6e6


def test_the_report_is_one_page_that_loads_nothing(history, folder):
    tags, text = [], []

    class Reader(HTMLParser):
        def handle_starttag(self, tag, attributes):
            tags.append(tag)
            assert not {"src", "href"} & dict(attributes).keys()

        def handle_data(self, data):
            text.append(data)

    history("report", "-o", folder / "report.html")
    Reader().feed((folder / "report.html").read_text())

    assert (tags.count("svg"), tags.count("script")) == (5, 0)
    assert {"Link availability", "Decisions", "Backlog", "22 MB"} <= set(text)
    assert any(line.startswith("<script>alert(1)") for line in text)
