"""Data plans, judged by the kernel's counters."""

import subprocess
import sys

import pytest

from tests.support.basics import program
from tests.support.lab import SERVER, run

pytestmark = pytest.mark.slow

MB = 1_000_000
SINK = f"""
import socket
with socket.create_server(("{SERVER}", 8082)) as listener:
    print(flush=True)
    client = listener.accept()[0]
    stream = client.makefile("rb")
    while stream.readline().strip():
        pass
    stream.read({6 * MB})
    client.sendall(b"HTTP/1.1 204 No Content\\r\\n\\r\\n")
"""


def add_more_than_fits(opecd, files):
    for number in range(files):
        opecd.add(f"photo{number}", 400_000, "--deadline", "1s")


def has_stopped(opecd):
    status = opecd.status()
    return status["decision"]["reason_code"] == "cap-spent" and not status["transfers"]


def test_what_other_programs_send_counts_against_the_plan(lab, serve, opecd):
    serve()
    lab.carrier("wlan0", False)
    opecd.configure(cellular={"cap": "10MB", "count": "device"}).start()
    lab.spawn(lab.in_server, sys.executable, "-c", SINK, stdout=subprocess.PIPE).stdout.readline()
    upload = ["--upload-file", opecd.file("video", 6 * MB), "--header", "Expect:"]
    run(
        *lab.in_device, program("curl", "curl"), "--noproxy", "*", *upload, f"http://{SERVER}:8082/"
    )
    add_more_than_fits(opecd, 20)
    opecd.until(lambda: has_stopped(opecd))

    assert 7.5 * MB <= lab.wire_bytes("wwan0") <= 10 * MB
    assert opecd.status()["cellular"]["used_bytes"] >= lab.wire_bytes("wwan0") - 1000


def test_two_plans_on_two_links_are_each_kept(lab, serve, opecd):
    serve()
    rules = [{"match": "wlan0", "kind": "wifi", "plan": "hotspot"}]
    opecd.configure(link=rules, cellular={"cap": "2MB"}, plan={"hotspot": {"cap": "4MB"}})
    add_more_than_fits(opecd, 20)
    opecd.start().until(lambda: has_stopped(opecd))

    assert 1 * MB < lab.wire_bytes("wwan0") <= 2 * MB
    assert 3 * MB < lab.wire_bytes("wlan0") <= 4 * MB
