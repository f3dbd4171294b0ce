"""The heartbeat that says why a device goes quiet, and the id that tells clones apart."""

import json
import shutil
import time

import pytest

from opecd.config.load import load_config
from opecd.device import hardware
from opecd.model.energy import Battery
from opecd.service.heartbeat import Heartbeats
from opecd.store.events import EventKind
from tests.service.test_monitoring import fleet, heartbeat
from tests.support.basics import content
from tests.support.system import DAY, HOUR, System

MB = 10**6


class Reporting(System):
    def __init__(self, folder, cap="1GB", **heartbeat):
        super().__init__(folder)
        values = {"destination": {"webdav": {"url": "webdav+http://127.0.0.1/"}}}
        values |= {"state_dir": "state", "cellular": {"cap": cap}, "heartbeat": heartbeat}
        self.config = load_config(folder / "c.toml", values)

    def start(self):
        engine = super().start().engine
        heartbeats = Heartbeats(engine, self.config, engine.store, self.status)
        self.before_each_wait(lambda: heartbeats.tick(engine.config))
        self.set_rates(wwan0=MB)
        return self

    def sent(self):
        return [event.details["name"] for event in self.events if event.kind is EventKind.DONE]

    def latest(self):
        name = next(filter(self.config.is_heartbeat, reversed(self.sent())))
        return json.loads(self.network.files["webdav", name])


@pytest.fixture
def system(folder):
    instance = Reporting(folder)
    yield instance
    instance.halt()


def silence(system, code, begins=True):
    if code == "paused":
        system.engine.store.settings.pause(begins)
    else:
        system.device.battery = Battery(12 if begins else 60, False)
    system.wake()


@pytest.mark.parametrize("on_demand", [False, True])
@pytest.mark.parametrize("code", ["paused", "battery-low"])
def test_one_heartbeat_says_why_and_nothing_else_goes(system, code, on_demand):
    system.device.battery = Battery(60, False)
    system.start().change_link("wwan0", switch="modem" if on_demand else None)
    system.run_for(HOUR)
    system.add("clip", b"clip", deadline_s=1, destination="webdav", priority=1000)
    silence(system, code)
    system.run_for(120)
    assert system.latest()["quiet"]["code"] == code
    assert ("battery-low" in system.problems()) == (code == "battery-low")

    system.run_for(7 * HOUR)
    system.halt()
    system.start().run_for(HOUR)
    assert len(system.sent()) == 2
    assert not system.device.on_since_s

    silence(system, code, begins=False)
    system.run_for(120)
    assert system.sent()[2] == "clip"
    assert "quiet" not in system.latest()


def test_the_cap_keeps_enough_for_it_however_files_fill_the_rest(folder):
    system = Reporting(folder, cap="2MB").start()
    for number in range(400):
        system.add(
            str(number), content(5000, number), deadline_s=1, destination="webdav", priority=9
        )
    system.run_for(13 * HOUR)
    system.halt()

    words = [json.loads(data) for (_, name), data in system.network.files.items() if "beat" in name]
    assert words[0]["quiet"] == {"code": "cap-spent", "until": pytest.approx(1_782_864_000)}
    assert 1.9 * MB < sum(system.metered_bytes.values()) <= 2 * MB


def test_it_comes_when_the_rest_of_the_cap_is_held_for_other_files(folder):
    system = Reporting(folder, cap="2MB").start()
    for number in range(4):
        system.add(str(number), content(250_000, number), 1, "webdav", priority=9)
        system.run_for(60)
    system.run_for(7 * HOUR)
    assert system.latest()["quiet"]["code"] == "cap-reserved"
    sent = len(system.sent())
    system.run_for(7 * HOUR)
    assert len(system.sent()) == sent

    system.set_rates(wlan0=MB)
    system.run_for(60)
    system.halt()
    assert len(system.sent()) == sent + 1
    assert "quiet" not in system.latest()


def test_a_modem_that_comes_and_goes_does_not_repeat_it(folder):
    system = Reporting(folder, cap="2MB").start()
    system.run_for(60)
    system.engine.accounts.cap_of("cellular").used_bytes = 1.94 * MB
    system.wake()
    links = system.device.links
    for _ in range(4):
        system.run_for(600)
        system.device.links = type(links)()
        system.wake()
        system.run_for(600)
        system.device.links = links
        system.wake()
    system.halt()
    assert len(system.sent()) == 2
    assert system.latest()["quiet"]["code"] == "cap-spent"


def test_with_no_coverage_it_is_given_up_and_spares_the_battery(system):
    system.device.battery = Battery(60, False)
    system.start().change_link("wwan0", switch="modem")
    system.run_for(HOUR)
    system.set_rates(wwan0=0)
    silence(system, "battery-low")
    system.run_for(13 * HOUR)

    assert 2 <= system.device.times_switched_on["wwan0"] <= 5
    assert not system.device.on_since_s


def board(folder, monkeypatch, serial):
    path = folder / "sys/firmware/devicetree/base/serial-number"
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(serial)
    monkeypatch.setattr(hardware, "SYSFS", folder / "sys")


def name_after_a_start(system):
    system.start().run_for(60)
    system.halt()
    return system.sent()[-1]


def test_a_card_that_is_cloned_before_or_after_its_first_boot_gets_a_name_of_its_own(
    system, folder, monkeypatch
):
    board(folder, monkeypatch, "1")
    first = name_after_a_start(system)
    assert name_after_a_start(system) == first

    board(folder, monkeypatch, "2")
    second = name_after_a_start(system)
    shutil.rmtree(system.config.state_dir)
    assert len({first, second, name_after_a_start(system)}) == 3
    assert "former" not in system.latest()


def test_after_an_upgrade_fleet_shows_the_device_once(system, opecd, folder):
    host, root = system.config.heartbeat.host, folder / "in"
    old = f"opecd-heartbeat-{host}-0123abcd.json"
    system.start().engine.store.settings.set("heartbeat", {"id": 0, "name": old, "made_s": 0})
    system.halt()
    (root / name_after_a_start(system)).write_text(json.dumps(system.latest()))
    for seen_at, rows in ((system.true_start_s - 60, 1), (time.time(), 2)):
        (root / old).write_text(heartbeat(system.latest()["host"], id="0123abcd", made_at=seen_at))
        assert len(fleet(opecd, root, status=None)) == rows


def test_fleet_says_why_a_device_went_quiet_and_ignores_unknown_roaming(opecd, folder):
    roaming = {"code": "roaming-unknown", "severity": "warning", "message": "no ModemManager"}
    quiet = {"code": "battery-low", "until": None}
    files = {
        "flat": heartbeat("flat", DAY, quiet=quiet, battery={"percent": 12}),
        "resting": heartbeat("resting", quiet={"code": "paused", "until": time.time() + HOUR}),
        "usual": heartbeat("usual", problems=[roaming]),
    }
    for name, text in files.items():
        (folder / f"in/opecd-heartbeat-{name}.json").write_text(text)
    _, flat, resting, usual = opecd("fleet", folder / "in", status=1).stdout.splitlines()

    assert all(words in flat for words in ("overdue", "12%", "quiet: its battery is low"))
    assert all(words in resting for words in ("warning", "quiet until", "it was paused"))
    assert usual.split()[1] == "ok"


@pytest.mark.slow
def test_a_wake_on_a_low_battery_says_so_once_and_runs_the_hook(opecd, server, folder):
    hook = ["sh", "-c", f'echo "$OPECD_CODE" >> {folder}/told']
    energy = {"battery_floor": "15%", "battery_command": ["cat", folder / "percent"]}
    opecd.configure(server.settings(), heartbeat={}, energy=energy, hooks={"on_problem": hook})
    for percent in ("60", "12", "11"):
        (folder / "percent").write_text(percent)
        opecd.spawn("run", "--once", "--next-wake", "1h")
    (row,) = fleet(opecd, server.root)

    assert (row["battery_percent"], row["quiet"]["code"]) == (12, "battery-low")
    assert (folder / "told").read_text().split() == ["battery-low"]
