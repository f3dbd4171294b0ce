"""`run --once`, as a timer runs it."""

import subprocess
import time

import pytest

from opecd.model.reasons import Reason
from tests.support.basics import content, free_port
from tests.support.proxies import TcpProxy

METERED = [{"match": "lo", "kind": "cellular"}]


def wake(opecd, *options, status=0):
    ended = subprocess.run(opecd.command("run", "--once", *options), capture_output=True, text=True)
    assert ended.returncode == status, ended.stdout + ended.stderr
    return ended.stdout


def test_a_wake_sends_a_fresh_picture_from_a_watched_folder(opecd, server):
    picture = opecd.file("camera/picture", 50_000)
    opecd.configure(server.settings(), watch=[{"path": picture.parent, "after": "delete"}])
    opecd.configure(hooks={"on_done": ["sh", "-c", f"sleep 0.3; touch {opecd.folder}/hooked"]})

    assert "Sent 1 file (50 kB)" in wake(opecd)
    assert server.stored() == [("picture", content(50_000, "camera/picture"))]
    assert not picture.exists()
    assert (opecd.folder / "hooked").exists()
    assert opecd.status()["wake_by"] is None


def test_cellular_carries_only_what_cannot_wait_for_the_next_wake(opecd, server):
    opecd.configure(server.settings(), link=METERED)
    opecd.add("soon", 1000, "--deadline", "2h")
    opecd.add("later", 30_000_000, "--deadline", "3d")
    assert "2 files can wait" in wake(opecd, "--next-wake", "1h")
    assert 3600 < opecd.status()["wake_by"] - time.time() < 7200

    assert "1 file can wait" in wake(opecd, "--next-wake", "3h")
    assert [name for name, _ in server.stored()] == ["soon"]


def test_the_exit_code_tells_when_something_due_is_stuck(opecd):
    opecd.configure({"url": f"tus+http://127.0.0.1:{free_port()}/files"})
    opecd.add("clip", 1000, "--deadline", "2h")

    assert "can wait" in wake(opecd, "--for", "1s")
    assert "Due and stuck: 1 file" in wake(opecd, "--for", "1s", "--next-wake", "3h", status=3)


def test_between_wakes_the_owner_reads_what_the_last_one_found(opecd, server):
    opecd.configure(server.settings(secret="wrong"), link=METERED)
    opecd.add("due", 1000, "--deadline", "0s")
    held = opecd.add("held", 1000, "--wifi-only")
    wake(opecd, "--for", "2s", status=3)

    assert opecd.problems()["destination-failing"].startswith("when opecd last ran: archive")
    assert f"last decision: {Reason.WIFI_ONLY.value}" in opecd("queue", held).output

    opecd.configure(server.settings())
    assert "Sent 1 file" in wake(opecd)
    assert "destination-failing" not in opecd.problems()


def test_a_bounded_wake_does_not_spend_its_time_on_a_file_that_is_settling(opecd, server):
    table = opecd.file("watched/table.csv", 100)
    opecd.configure(server.settings(), watch=[{"path": table.parent, "settle": "50s"}])
    opecd.add("queued", 100)
    opecd.spawn("run", "--once", "--for", "6s")

    assert [name for name, _ in server.stored()] == ["queued"]


@pytest.mark.parametrize("server", ["tus"], indirect=True)
def test_a_bounded_wake_keeps_its_progress(opecd, server):
    with TcpProxy(server.port) as proxy:
        proxy.trip_at, proxy.stalls = 8_000_000, True
        opecd.configure(server.settings(port=proxy.port)).add(
            "clip", 10_000_000, "--deadline", "0s"
        )
        while not proxy.tripped.is_set():
            assert "(--for)" in wake(opecd, "--for", "2s", status=3)
        wake(opecd)

    assert server.stored() == [("clip", content(10_000_000, "clip"))]
    assert proxy.sent_bytes < 14_000_000


@pytest.mark.parametrize(
    "options", [["--next-wake", "1h"], ["--for", "1m"], ["--once", "--dry-run"]]
)
def test_options_that_do_not_go_together_are_named(opecd, server, options):
    assert "--once" in opecd.configure(server.settings())("run", *options, status=2).stderr
