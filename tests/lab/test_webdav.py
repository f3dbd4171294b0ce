"""WebDAV resumes on Apache, judged by the kernel's counters."""

import pytest

from tests.support.attempts import hashes
from tests.support.basics import content
from tests.support.folder_servers import Apache

MB = 1_000_000


@pytest.mark.slow
@pytest.mark.parametrize("cut", ["kill", "carrier"])
def test_a_file_cut_at_60_percent_crosses_the_link_little_more_than_once(lab, serve, opecd, cut):
    server = serve(Apache)
    lab.shape("wlan0", "80mbit")
    upload = opecd.start().add("clip", 60 * MB, "--wifi-only")
    opecd.until(lambda: lab.counters("wlan0")[0] > 0.6 * 60 * MB)
    if cut == "kill":
        opecd.kill()
        opecd.start()
    else:
        lab.carrier("wlan0", False)
        opecd.waits_for(upload, "--wifi-only")
        lab.carrier("wlan0", True)
    opecd.reaches(upload, "done", 120)

    assert hashes(server.stored()) == hashes([("clip", content(60 * MB, "clip"))])
    assert server.unfinished() == []
    assert lab.wire_bytes("wlan0") < 1.2 * 60 * MB
