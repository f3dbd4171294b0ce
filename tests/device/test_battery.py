"""`battery_command`, and the running of commands."""

import queue
import threading
import time
from pathlib import Path

import pytest

from opecd.device.commands import CommandFailed, run_command
from opecd.device.memory import Memory
from opecd.device.power import battery as module
from opecd.device.power.battery import BatteryMonitor, parse_reading
from opecd.model.energy import Limits
from opecd.policy.accounts import Accounts
from tests.support.basics import eventually


@pytest.mark.parametrize(
    ("printed", "expected"),
    [
        ("87\n", (87, False)),
        (" 87.5 % Charging\r\n", (87.5, True)),
        ("87,5\ncharging\n", (87.5, True)),
        ("12, discharging", (12, False)),
        ("12 NOT_CHARGING", (12, False)),
        ("103 full", (100, True)),
    ],
)
def test_a_reading_is_a_percentage_and_perhaps_a_word(printed, expected):
    assert parse_reading(printed) == expected


@pytest.mark.parametrize(
    "printed", ["", "nan", "-1", "3700", "3.7V", "50 60", "charging", "\x1b[2J"]
)
def test_anything_else_is_refused(printed):
    with pytest.raises(CommandFailed, match="expected a percentage") as refusal:
        parse_reading(printed)
    assert str(refusal.value).isprintable()


@pytest.fixture
def wait(monkeypatch):
    """Moves both clocks on."""
    elapsed_s, wall_s = [0.0], time.time()
    monkeypatch.setattr(module, "_uptime_s", lambda: sum(elapsed_s))
    monkeypatch.setattr(module.time, "time", lambda: wall_s + sum(elapsed_s))
    monkeypatch.setattr(module, "read_battery", lambda: None)
    return elapsed_s.append


def test_a_failing_command_is_a_problem_and_its_last_reading_stands_a_while(tmp_path, wait):
    gauge, monitor = tmp_path / "gauge", BatteryMonitor(Memory(tmp_path), lambda: None)
    command = ("cat", str(gauge))

    def read():
        monitor.read(command)
        monitor.finish_reading()
        return monitor.read(command)

    gauge.write_text("9 charging")
    assert read() == (9, True)

    gauge.unlink()
    assert (read(), monitor.problems) == ((9, True), [])
    wait(10)
    assert read() == (9, False)
    assert "cat ended with status 1: cat: " in monitor.problems[0].message
    wait(module.LAST_READING_STANDS_S)
    assert read() is None

    gauge.write_text("50")
    wait(10)
    assert (read(), monitor.problems) == ((50, False), [])


def test_only_a_first_reading_is_waited_for_and_news_is_announced(tmp_path, wait, monkeypatch):
    answers, news = queue.Queue(), threading.Event()
    monkeypatch.setattr(module, "run_command", lambda *_: answers.get(timeout=30))
    monitor, command = BatteryMonitor(Memory(tmp_path), news.set), ("gauge",)
    answers.put("50")
    assert monitor.read(command) == (50, False)

    for _ in range(3):  # it hangs, and is not run a second time meanwhile
        wait(module.FRESH_S_MAX)
        assert monitor.read(command) == (50, False)
    assert [thread.name for thread in threading.enumerate()].count("battery") == 1
    assert not news.is_set()
    answers.put("9")
    assert news.wait(30)
    answers.put("9")
    assert monitor.read(command) == (9, False)
    monitor.finish_reading()


def test_after_a_long_rest_a_command_is_waited_for_unless_it_was_failing(tmp_path, wait):
    gauge, monitor = tmp_path / "gauge", BatteryMonitor(Memory(tmp_path), lambda: None)
    command = ("cat", str(gauge))
    for printed, percent in (("90", 90), ("9", 9), ("broken", 9), ("50", 9)):
        gauge.write_text(printed)
        wait(3600)
        assert monitor.read(command).percent == percent
    monitor.finish_reading()


def test_a_battery_that_charges_for_an_hour_and_stays_flat_is_dead(tmp_path, wait):
    def is_held(printed):
        memory, accounts = Memory(tmp_path), Accounts()
        memory.allow_saving()
        battery = BatteryMonitor(memory, lambda: None).read(("echo", printed))
        accounts.note_battery(battery, Limits(battery_floor_percent=15))
        return accounts.battery_low

    assert is_held("0 charging")
    wait(12 * 3600)  # dusk, and then dawn
    assert is_held("0 charging")
    for _ in range(60):
        wait(60)
        is_held("0 charging")
    assert not is_held("0 charging")
    assert is_held("2 charging")
    assert is_held("0 charging")


def test_a_command_gets_no_secrets_and_may_leave_a_daemon_behind(monkeypatch):
    monkeypatch.setenv("ARCHIVE_TOKEN", "sesame")

    assert "sesame" not in run_command(["env"], 30)
    pid = int(run_command(["sh", "-c", "sleep 100 & echo $!"], 30))
    run_command(["sh", "-c", f"kill {pid}"], 30)


def test_a_command_that_hangs_is_killed_with_its_children(tmp_path):
    with pytest.raises(CommandFailed, match="sh timed out"):
        run_command(["sh", "-c", f"sleep 100 & echo $! > {tmp_path}/pid; wait"], 2)

    child = Path("/proc", (tmp_path / "pid").read_text().strip(), "cwd")
    eventually(lambda: not child.exists())


def test_the_daemon_keeps_to_the_floor_by_the_command(opecd, server):
    gauge = opecd.file("gauge", b"9\n")
    energy = {"battery_floor": "15%", "battery_command": ["cat", gauge]}
    upload = opecd.configure(server.settings(), energy=energy).start().add("clip", 10)
    opecd.waits_for(upload, "the battery is low")

    gauge.write_text("60 charging\n")
    opecd.reaches(upload, "done")
