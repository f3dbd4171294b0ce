"""What the sockets put on a real link, by the kernel's counters."""

import time

import pytest

from tests.support.basics import content
from tests.support.servers import Nginx, Tus

pytestmark = pytest.mark.slow


def test_max_rate_holds_for_all_of_a_links_connections_together(lab, serve, opecd):
    server = serve()
    rules = [{"match": "wlan0", "kind": "wifi", "max_rate": "1Mbit/s"}, *opecd.settings["link"]]
    opecd.configure(link=rules, destination={name: server.settings() for name in "ab"})
    for number in range(14):
        opecd.add(f"photo{number}", 90_000, "--to", "ab"[number % 2], "--wifi-only")
    opecd.start().until(lambda: lab.counters("wlan0")[0] > 100_000)
    first_s, first_bytes = time.monotonic(), lab.counters("wlan0")[0]
    opecd.until(lambda: lab.counters("wlan0")[0] > 1_100_000)
    rate = (lab.counters("wlan0")[0] - first_bytes) / (time.monotonic() - first_s)
    opecd.drains()

    assert 0.5e6 < rate * 8 < 1.1e6  # a busy machine can only make it slower
    assert len(server.stored()) == 14


@pytest.mark.parametrize(
    ("kind", "tls", "hook"), [(Tus, False, "input"), (Nginx, True, "output")], ids=["up", "down"]
)
def test_smaller_segments_get_through_and_are_remembered(lab, serve, opecd, kind, tls, hook):
    server = serve(kind, tls)
    if tls:  # a certificate chain of the usual length
        server.stop()
        server.certificate.write_text(server.certificate.read_text() * 8)
        server.start()
    lab.firewall("meta length > 1400 drop", hook)
    opecd.configure(server.settings() | {"timeout": "5s"}).start()
    opecd.reaches(opecd.add("first", 300_000, "--wifi-only"), "done")
    failures = opecd.events("--kind", "failed")
    opecd.stop()
    opecd.start().reaches(opecd.add("second", 300_000, "--wifi-only"), "done")

    assert "large packets" in failures[0]["message"]
    assert opecd.events("--kind", "failed") == failures
    assert server.stored() == [(name, content(300_000, name)) for name in ("first", "second")]


@pytest.mark.parametrize("requests", [1, 2])
def test_what_a_small_file_costs_by_tus(lab, serve, opecd, requests):
    server = serve()
    for number in range(100):
        opecd.file(f"readings/{number}.csv", 500)
    opecd.configure(server.settings() | {"one_request": requests == 1})
    opecd("add", opecd.folder / "in/readings", "--wifi-only")
    opecd.start().drains()

    assert len(server.stored()) == 100
    sent_bytes, received_bytes = lab.counters("wlan0")
    assert sent_bytes / 100 - 500 <= 100 + 350 * requests
    assert received_bytes / 100 <= 200 + 650 * requests  # half of it the server's CORS headers
