"""Heartbeats, `fleet` and `on_problem`."""

import json
import os
import time
from dataclasses import replace

import pytest

from opecd.client.fleet import read_fleet
from opecd.config.model import Heartbeat
from opecd.service.heartbeat import Heartbeats
from opecd.store.events import EventKind
from opecd.store.states import UNFINISHED
from tests.support.basics import eventually
from tests.support.opecd import Opecd
from tests.support.servers import SECRET
from tests.support.system import DAY, DESTINATIONS, HOUR, System


def fleet(opecd, *folders, status=0):
    return json.loads(opecd("fleet", *folders, "--json", status=status).stdout)


def heartbeat(host, age_s=0, **changes):
    content = {
        "opecd_heartbeat": 1, "host": host, "id": "1", "made_at": time.time() - age_s,
        "every_s": 3600, "battery": {"percent": 80}, "queue": {"files": 2, "bytes": 10},
        "plans": [{"name": "cellular", "used_bytes": 1, "cap_bytes": 4}], "problems": [],
    }  # fmt: skip
    return json.dumps(content | changes)


def test_of_three_daemons_the_killed_one_comes_first(opecd, server, folder):
    devices = [Opecd(folder / name) for name in "abc"]
    try:
        for device, every in zip(devices, ("1h", "1s", "1h"), strict=True):
            device.configure(server.settings(), heartbeat={"every": every}).start(wait=False)
        devices[1].until(lambda: len(devices[1].events("--kind", "done")) >= 2)
        eventually(lambda: len(server.stored()) == 3)
        assert [row["state"] for row in fleet(opecd, server.root)] == ["ok"] * 3
        devices[1].kill()
        eventually(lambda: read_fleet([server.root], time.time())[0]["state"] != "ok")
    finally:
        for device in devices:
            device.kill()
    rows = fleet(opecd, server.root, status=1)

    assert [row["state"] for row in rows] == ["overdue", "ok", "ok"]
    assert rows[0]["file"].endswith(devices[1].events("--kind", "done")[0]["name"])
    assert not any(SECRET.encode() in content for _, content in server.stored())
    assert devices[1].status()["last_arrival"] is None


@pytest.mark.slow
@pytest.mark.parametrize("server", ["tus", "sftp", "put", "s3-rclone"], indirect=True)
def test_every_kind_of_server_gives_one_row_with_the_latest_word(opecd, server):
    opecd.configure(server.settings(), heartbeat={"every": "1s"}).start()
    opecd.reaches(opecd.add("clip", 10), "done")
    arrived_s, earlier = time.time(), len(opecd.events("--kind", "done"))
    opecd.until(lambda: len(opecd.events("--kind", "done")) >= earlier + 3)
    opecd.stop()
    (row,) = read_fleet([server.data], arrived_s)

    assert row["state"] == "ok"
    assert row["last_arrival"]["name"] == "clip"
    assert len(server.stored()) == 2 or "tus" in server.settings()["url"]


@pytest.mark.slow
def test_a_wake_reports_only_when_it_is_time_and_leaves_nothing_queued(opecd, server):
    opecd.configure({"url": "http://127.0.0.1:1/"}, heartbeat={"every": "6h"})
    opecd.spawn("run", "--once", "--for", "0.5s")
    assert (opecd.status()["queue"]["files"], opecd.spool()) == (0, [])

    opecd.configure(server.settings())
    for _ in range(2):
        assert "Sent 0 files" in opecd.spawn("run", "--once", "--next-wake", "1h")
    assert len(opecd.events("--kind", "done")) == len(server.stored()) == 1
    assert opecd.status()["wake_by"] == pytest.approx(time.time() + 6 * HOUR, abs=600)


@pytest.fixture
def system(tmp_path):
    """On virtual time, with a heartbeat every six hours."""
    destination = replace(DESTINATIONS["webdav"], overwrite=True)
    system = System(tmp_path, heartbeat=Heartbeat(6 * HOUR, destination, "cam")).start()
    engine = system.engine
    heartbeats = Heartbeats(engine, system.config, engine.store, system.status)
    system.before_each_wait(lambda: heartbeats.tick(engine.config))
    yield system
    system.halt()


def beats(system):
    return [
        e for e in system.events if e.kind is EventKind.DONE and "heartbeat" in e.details["name"]
    ]


def test_heartbeats_keep_their_interval_and_do_not_pile_up(system):
    system.set_rates(wwan0=100_000)
    system.run_for(DAY - HOUR)
    assert len(beats(system)) == 4

    system.set_rates(wwan0=0)
    system.run_for(DAY / 2)
    system.engine.store.settings.set("heartbeat", None)  # as after a power cut
    system.run_for(DAY / 2)
    assert len(list(system.engine.store.queue.each(*UNFINISHED))) == 1
    assert not system.problems()


def test_a_heartbeat_goes_along_with_other_uploads(system):
    system.set_rates(wwan0=100_000)
    for number in range(1, 6):
        system.after(number * 4 * HOUR, lambda: system.add("clip", bytes(200_000), deadline_s=60))
    system.run_for(23 * HOUR)

    assert len(beats(system)) == 6
    assert system.wake_ups == 6  # one at the start, and one for each clip


def test_a_heartbeat_takes_wifi(system):
    system.set_rates(wwan0=1_000_000, wlan0=100_000)
    system.run_for(13 * HOUR)

    assert [event.link for event in beats(system)] == ["wlan0"] * 3


def test_fleet_puts_the_worst_first_and_a_bad_file_is_one_row(opecd, folder):
    error = {"code": "blocked", "severity": "error", "message": "\x1b[2J\udc80"}
    files = {
        "fine": heartbeat("fine"),
        "quiet": heartbeat("quiet", DAY),
        "quieter": heartbeat("quieter", 9 * DAY),
        "future": heartbeat("future", -900 * DAY),
        "failing": heartbeat("failing", problems=[error]),
        "warned": heartbeat("warned", problems=[error | {"severity": "warning"}]),
        "x-cut": heartbeat("cut")[:40],
        "x-deep": "[" * 60_000,
        "x-huge": heartbeat("huge") + " " * 70_000,
        "x-nan": heartbeat("nan", every_s=float("nan")),
        "x-types": heartbeat("types", plans=[7]),
    }
    root = folder / "in"
    for name, text in files.items():
        (root / f"opecd-heartbeat-{name}.json").write_text(text)
    os.utime(root / "opecd-heartbeat-future.json", (0, time.time() - 2 * DAY))
    os.mkfifo(root / "opecd-heartbeat-x-fifo.json")
    (root / "opecd-heartbeat-x-link.json").symlink_to(root / "opecd-heartbeat-fine.json")
    (root / "readings.json").write_text("[1, 2")
    rows = fleet(opecd, root, status=1)
    shown = opecd("fleet", root, status=1).stdout

    assert [row["host"] for row in rows if row["state"] != "unreadable"] == [
        *("quieter", "future", "quiet", "failing", "warned", "fine")
    ]
    assert [row["state"] for row in rows[4:11]] == ["unreadable"] * 7
    assert len(shown.splitlines()) == 1 + len(rows)
    assert "\\x1b[2J" in shown


def test_fleet_fails_where_it_finds_nothing(opecd, folder):
    assert "no heartbeat" in opecd("fleet", folder / "in", status=1).stderr
    assert "No such file" in opecd("fleet", folder / "typo", status=2).stderr


def test_on_problem_runs_once_as_it_begins_and_once_as_it_ends(opecd, server, folder):
    told = folder / "told"
    hook = ["sh", "-c", f'echo "$OPECD_PHASE $OPECD_CODE $OPECD_MESSAGE" >> {told}']
    opecd.configure(
        server.settings(), hooks={"on_problem": hook}, watch=[{"path": folder / "card"}]
    )
    opecd.start().until(told.exists)
    opecd.stop()
    opecd.start().until(opecd.problems)
    (folder / "card").mkdir()
    opecd("reload")
    opecd.until(lambda: "ended" in told.read_text())

    began, ended = told.read_text().splitlines()
    assert began.startswith("began watch-missing")
    assert ended.startswith("ended watch-missing no longer a problem")
    assert str(folder / "card") in began
