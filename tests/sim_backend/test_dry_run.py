"""What a dry run says beyond what was sent."""

import re
from datetime import UTC, datetime

import pytest

from opecd.device.clock import SystemClock
from opecd.history.problems import ProblemLog
from opecd.model.problems import Problem
from opecd.store.store import Store

SERVER = {"url": "tus+http://127.0.0.1:1/"}


@pytest.fixture
def modem(tmp_path):
    (tmp_path / "modem.toml").write_text(
        '[[link]]\nname = "wwan0"\nkind = "cellular"\nrate = "8Mbit/s"\n'
    )
    return tmp_path / "modem.toml"


def test_a_mistyped_folder_is_warned_of(opecd):
    opecd.configure(SERVER, watch=[{"path": opecd.folder / "clpis"}])

    assert re.search("Problem: .*clpis", opecd("run", "--dry-run").output)


def test_deleting_is_mentioned_and_not_done(opecd):
    clip = opecd.file("watched/clip", 1000)
    opecd.configure(SERVER, watch=[{"path": clip.parent, "after": "delete"}])

    assert "Deleted  1 file would be" in opecd("run", "--dry-run").output
    assert clip.exists()


def test_cellular_data_is_given_by_billing_period(opecd, modem, monkeypatch):
    evening_s = datetime(2026, 6, 30, 22, tzinfo=UTC).timestamp()
    monkeypatch.setattr(SystemClock, "wall_s", lambda self: evening_s)
    opecd.configure(SERVER, cellular={"cap": "10MB"}, policy={"slot": "10s", "deadline": "10m"})
    words = ("--scenario", modem, "--workload", "4MB/30m", "--for", "4h")

    assert re.findall(
        r"Cellular ([0-9])\S* MB \(cap: 10 MB\) in the period that ends on (\S+)",
        opecd("run", "--dry-run", *words).output,
    ) == [("8", "2026-07-01"), ("8", "2026-08-01")]


def test_the_users_rule_for_a_link_applies_to_the_scenarios(opecd, modem):
    opecd.configure(SERVER, link=[{"match": "wwan0", "idle_power": "0.5W"}])
    words = ("--scenario", modem, "--workload", "1kB/1h", "--for", "1000s")

    assert "Idle     500 J" in opecd("run", "--dry-run", *words).output


def test_problems_that_would_come_about_are_told_as_they_begin(opecd, modem):
    opecd.configure(SERVER, cellular={"cap": "10MB"}, policy={"slot": "10s", "deadline": "10m"})
    output = opecd("run", "--dry-run", "--scenario", modem, "--workload", "4MB/30m", "--for", "2h")

    assert re.search("1:[12].:00.*Problem: file-3 is past the deadline: too little", output.output)


def test_a_problem_of_the_real_device_is_not_said_to_have_ended(opecd):
    opecd.configure(SERVER).add("clip", 1000)
    with Store.open(opecd.state, SystemClock()) as store:
        problems = ProblemLog(store)
        problems.note([Problem("switch-failed", "warning", "the modem does not start", "wwan0")])
        problems.save()

    assert "no longer a problem" not in opecd("run", "--dry-run").output


def test_a_small_mean_power_is_given_in_milliwatts(opecd, modem):
    words = ("--scenario", modem, "--workload", "1kB/2d", "--for", "2d")
    opecd.configure(SERVER, policy={"slot": "10s"})

    assert re.search(r", 0\.0[0-9]+ mW on average", opecd("run", "--dry-run", *words).output)
