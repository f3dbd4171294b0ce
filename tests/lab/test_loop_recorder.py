"""A recorder that makes more than its link carries, over a real shaped link."""

import time

import pytest

from tests.support.basics import content

CLIPS, CLIPS_KEPT, CLIP_BYTES, CLIP_S = 19, 4, 500_000, 0.5


@pytest.mark.slow
def test_whole_clips_arrive_and_the_rest_are_counted(lab, serve, opecd):
    server, clips = serve(), opecd.folder / "in"
    lab.shape("wlan0", "4mbit")
    lab.carrier("wwan0", False)
    opecd.configure(watch=[{"path": clips, "settle": "1s"}]).start()
    start_s = time.monotonic()
    for number in range(CLIPS):
        time.sleep(max(start_s + number * CLIP_S - time.monotonic(), 0))
        (clips / f"clip{number - CLIPS_KEPT}").unlink(missing_ok=True)
        opecd.file(f"clip{number}", CLIP_BYTES)
    opecd.until(lambda: f"clip{CLIPS - 1}" in (row["name"] for row in opecd.queue()))
    opecd.drains()

    assert len(server.stored()) > CLIPS_KEPT
    assert all(data == content(CLIP_BYTES, name) for name, data in server.stored())
    lost = f"{CLIPS - len(server.stored())} file"
    opecd.until(lambda: opecd.problems().get("files-lost", "").startswith(lost))
