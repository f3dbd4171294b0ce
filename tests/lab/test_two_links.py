"""The promises about links, over real kernel links and judged by the kernel's counters."""

import time
from pathlib import Path

import pytest

from tests.support.basics import content
from tests.support.lab import NOBODY
from tests.support.servers import ONE_OF_EACH, SERVERS

MB = 1_000_000


def test_the_daemon_has_no_privilege(serve, opecd):
    serve()
    facts = Path(f"/proc/{opecd.start().status()['pid']}/status").read_text()

    assert f"Uid:\t{NOBODY}\t{NOBODY}" in facts
    assert "CapEff:\t0000000000000000" in facts


@pytest.mark.parametrize(
    ("kind", "tls"),
    [("tus", True), *(pytest.param(kind, False, marks=pytest.mark.slow) for kind in ONE_OF_EACH)],
)
def test_wifi_only_puts_nothing_on_cellular_and_resumes(lab, serve, opecd, kind, tls):
    server = serve(SERVERS[kind], tls)
    lab.shape("wlan0", "20mbit")
    upload = opecd.start().add("clip", 10 * MB, "--wifi-only", "--deadline", "1s")
    opecd.passes(upload, 3 * MB)

    lab.carrier("wlan0", False)
    opecd.waits_for(upload, "--wifi-only")
    time.sleep(3)  # three slots in which to do the wrong thing
    assert server.stored() == []
    lab.carrier("wlan0", True)
    opecd.reaches(upload, "done")

    assert lab.wire_bytes("wwan0") == 0
    assert server.stored() == [("clip", content(10 * MB, "clip"))]
    assert not server.resumes or lab.counters("wlan0")[0] < 11.5 * MB


@pytest.mark.parametrize("lab", [{"preferred": "wwan0"}, {"preferred": "wlan0"}], indirect=True)
@pytest.mark.slow
def test_a_deadline_takes_cellular_and_a_file_without_one_stays(lab, serve, opecd):
    server = serve()
    lab.firewall('iifname "to-wlan0" drop')
    lab.carrier("wlan0", False)
    opecd.configure(policy={"slot": "10s"}).start()
    patient = opecd.add("patient", 50_000, "--deadline", "never")
    urgent = opecd.add("urgent", 50_000, "--deadline", "50s")
    assert "while there is time" in opecd.upload(urgent)["reason"]
    opecd.reaches(urgent, "done")

    (done,) = opecd.events("--kind", "done")
    assert (done["link"], done["late"]) == ("wwan0", False)
    opecd.waits_for(patient, "no deadline to meet (--deadline)")
    assert server.stored() == [("urgent", content(50_000, "urgent"))]
    assert 50_000 < lab.wire_bytes("wwan0") <= opecd.status()["cellular"]["used_bytes"] < 70_000


@pytest.mark.parametrize("kind", ["tus", "sftp"])
@pytest.mark.slow
def test_after_a_kill_one_copy_arrives_with_little_sent_twice(lab, serve, opecd, kind):
    server = serve(SERVERS[kind])
    lab.shape("wlan0", "80mbit")
    upload = opecd.start().add("clip", 100 * MB)
    opecd.passes(upload, 60 * MB)
    opecd.kill()
    opecd.start().reaches(upload, "done", 120)

    assert server.stored() == [("clip", content(100 * MB, "clip"))]
    assert server.unfinished() == []
    assert lab.wire_bytes("wlan0") < 1.1 * 100 * MB
    assert lab.wire_bytes("wwan0") < 500  # the kernel may reset the dead process's connection


@pytest.mark.parametrize(
    "kind", ["tus", *(pytest.param(kind, marks=pytest.mark.slow) for kind in ("sftp", "webdav"))]
)
def test_the_cap_holds_in_both_directions_across_kills(lab, serve, opecd, kind):
    serve(SERVERS[kind], tls=kind != "sftp")
    lab.carrier("wlan0", False)
    lab.shape("wwan0", "4mbit")
    opecd.configure(cellular={"cap": "3MB"})
    for number in range(12):
        opecd.add(f"photo{number}", 400_000, "--deadline", "1s")
    for kill_at in (0.6 * MB, 1.5 * MB):
        opecd.start().until(lambda: lab.wire_bytes("wwan0") > kill_at)  # noqa: B023
        opecd.kill()
        assert opecd.status()["cellular"]["used_bytes"] >= lab.wire_bytes("wwan0")
    opecd.start().until(lambda: opecd.status()["decision"]["reason_code"] == "cap-spent")

    assert 1.5 * MB < lab.wire_bytes("wwan0") <= opecd.status()["cellular"]["used_bytes"] <= 3 * MB
    assert "cellular.cap" in opecd.queue()[-1]["reason"]


def test_a_link_that_crawls_is_learned_as_slow(lab, serve, opecd):
    serve()
    lab.shape("wlan0", "200kbit")
    opecd.start().add("clip", 5 * MB, "--wifi-only")

    opecd.until(lambda: 0 < (opecd.link("wlan0")["learned_rate_bps"] or 0) < 300_000)


@pytest.mark.slow
def test_the_cap_holds_when_a_third_of_the_packets_must_be_sent_again(lab, serve, opecd):
    serve()
    lab.carrier("wlan0", False)
    lab.firewall("meta length > 1000 numgen inc mod 3 == 0 drop")
    # One long slot, so that the meter stops it and not the next decision.
    opecd.configure(cellular={"cap": "600kB"}, policy={"slot": "4min"}).start()
    upload = opecd.add("clip", 480_000, "--deadline", "1s")
    opecd.until(lambda: "stopped at the data cap" in opecd.output, 200)
    opecd.waits_for(upload, "cellular.cap")

    assert 400_000 < lab.wire_bytes("wwan0") <= 600_000


@pytest.mark.parametrize("kind", ONE_OF_EACH)
@pytest.mark.parametrize(
    ("lab", "chosen", "other"),
    [({"preferred": "wwan0"}, "wlan0", "wwan0"), ({"preferred": "wlan0"}, "wwan0", "wlan0")],
    indirect=["lab"],
)
def test_every_transport_uses_only_the_chosen_link(lab, serve, opecd, kind, chosen, other):
    server = serve(SERVERS[kind])
    if chosen == "wwan0":
        opecd.configure(link=[{"match": "wlan0", "kind": "ignore"}])
    opecd.start().reaches(opecd.add("clip", 6 * MB, "--deadline", "1s"), "done")

    assert lab.wire_bytes(other) == 0
    assert lab.wire_bytes(chosen) > 6 * MB
    assert server.stored() == [("clip", content(6 * MB, "clip"))]


@pytest.mark.parametrize(
    ("kind", "most"), [("tus", 110 * MB), ("sftp", 110 * MB), ("s3-rclone", 122 * MB)]
)
@pytest.mark.slow
def test_three_interruptions_of_100_mb_cost_little(lab, serve, opecd, kind, most):
    """Headers alone are 4.6%. S3 may also lose its three 5 MiB parts in flight."""
    server = serve(SERVERS[kind])
    lab.shape("wlan0", "100mbit")
    upload = opecd.start().add("clip", 100 * MB, "--wifi-only")
    for share in (0.2, 0.5, 0.75):
        opecd.passes(upload, share * 100 * MB)
        lab.carrier("wlan0", False)
        opecd.waits_for(upload, "--wifi-only")
        lab.carrier("wlan0", True)
    opecd.reaches(upload, "done", 120)

    assert len(opecd.events("--kind", "interrupted")) == 3
    assert server.stored() == [("clip", content(100 * MB, "clip"))]
    assert lab.counters("wlan0")[0] < most
    assert lab.wire_bytes("wwan0") == 0


def test_bytes_stop_on_cellular_when_wifi_returns(lab, serve, opecd):
    server = serve()
    lab.carrier("wlan0", False)
    lab.shape("wwan0", "4mbit")
    upload = opecd.start().add("clip", 8 * MB, "--deadline", "45s")
    opecd.until(lambda: lab.wire_bytes("wwan0") > 500_000)
    lab.carrier("wlan0", True)
    opecd.reaches(upload, "done")

    assert lab.wire_bytes("wwan0") < 2 * MB
    assert server.stored() == [("clip", content(8 * MB, "clip"))]


def test_pause_stops_the_bytes(lab, serve, opecd):
    serve()
    lab.shape("wlan0", "4mbit")
    upload = opecd.start().add("clip", 3 * MB)
    opecd.passes(upload, 500_000)
    opecd("pause")
    opecd.waits_for(upload, "paused")
    time.sleep(0.5)  # what the shaper already holds
    before = lab.wire_bytes("wlan0")
    time.sleep(2)
    assert lab.wire_bytes("wlan0") == before
    opecd("resume")
    opecd.reaches(upload, "done")


def test_a_chunk_is_not_cut_when_the_decision_changes(lab, serve, opecd):
    server = serve(SERVERS["webdav"])
    lab.carrier("wlan0", False)
    lab.shape("wwan0", "4mbit")
    upload = opecd.start().add("clip", 2 * MB, "--deadline", "10s")
    opecd.until(lambda: lab.wire_bytes("wwan0") > 300_000)
    lab.carrier("wlan0", True)
    opecd.reaches(upload, "done")

    assert "finishing-piece" in [
        event["reason_code"] for event in opecd.events("--kind", "decision")
    ]
    assert lab.wire_bytes("wwan0") + lab.wire_bytes("wlan0") < 2.3 * MB
    assert server.stored() == [("clip", content(2 * MB, "clip"))]


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["webdav", "s3-rclone", "sftp"])
def test_wifi_that_is_too_slow_does_not_keep_a_file(lab, serve, opecd, kind):
    """A dashcam's locked clip, with a fifteenth of its size and of its ten minutes."""
    server = serve(SERVERS[kind])
    lab.shape("wlan0", "300kbit")
    lab.shape("wwan0", "8mbit")
    opecd.start().reaches(
        opecd.add("clip", 2_700_000, "--deadline", "40s", "--priority", "9"), "done"
    )

    (done,) = opecd.events("--kind", "done")
    assert not done["late"]
    assert lab.wire_bytes("wwan0") > 1.3 * MB  # WiFi may finish a file that can resume
    assert server.stored() == [("clip", content(2_700_000, "clip"))]
