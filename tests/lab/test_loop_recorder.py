"""A recorder that makes more than its link carries, over a real shaped link."""

import time

import pytest

from tests.support.basics import content

CLIPS, CLIPS_KEPT, CLIP_BYTES, CLIP_S = 19, 4, 500_000, 0.5


@pytest.mark.slow
def test_whole_clips_arrive_and_the_rest_are_counted(lab, serve, opecd):
    def wait_until_queued(number):
        opecd.until(lambda: f"clip{number}" in (row["name"] for row in opecd.queue()))

    server, clips = serve(), opecd.folder / "in"
    lab.shape("wlan0", "4mbit")
    lab.carrier("wwan0", False)
    opecd.configure(watch=[{"path": clips, "settle": "1s"}]).start()
    start_s = time.monotonic()
    for number in range(CLIPS):
        time.sleep(max(start_s + number * CLIP_S - time.monotonic(), 0))
        if number >= CLIPS_KEPT:
            wait_until_queued(number - CLIPS_KEPT)  # a clip that was never seen cannot be counted
            (clips / f"clip{number - CLIPS_KEPT}").unlink()
        opecd.file(f"clip{number}", CLIP_BYTES)
    wait_until_queued(CLIPS - 1)
    opecd.drains()

    assert len(server.stored()) > CLIPS_KEPT
    assert all(data == content(CLIP_BYTES, name) for name, data in server.stored())
    lost = f"{CLIPS - len(server.stored())} file"
    opecd.until(lambda: opecd.problems().get("files-lost", "").startswith(lost))
