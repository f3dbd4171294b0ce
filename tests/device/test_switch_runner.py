"""Switching by real commands. A file stands for the link: it is up while that exists."""

from dataclasses import replace

import pytest

from opecd.config.model import Config, LinkRule
from opecd.device.radios import runner as switch_runner
from opecd.device.radios.rights import CONNECT, SWITCH_MODEM, SWITCH_WIFI, polkit_actions
from opecd.device.radios.runner import SwitchRunner
from opecd.device.radios.switches import CommandSwitch
from opecd.model.links import Link, LinkKind
from opecd.model.reasons import Reason
from tests.support.basics import eventually

OFF = Link("ppp0", LinkKind.CELLULAR, "modem", True, 2.5, held=Reason.STANDBY, switch="ppp0")


class Modem:
    def __init__(self, folder):
        self.folder = folder
        self.up, self.down = "touch link", "rm -f link"
        self.board = SwitchRunner(lambda _: self._link(), lambda: None)
        (folder / "log").touch()

    def _link(self):
        return replace(OFF, held=None) if (self.folder / "link").exists() else OFF

    @property
    def held(self):
        return self.board.show(self._link()).held

    @property
    def commands(self):
        return (self.folder / "log").read_text().split()

    @property
    def problem(self):
        return "".join(problem.message for problem in self.board.problems())

    def turn(self, on):
        up, down = (
            ("sh", "-c", f"cd {self.folder}; echo {name} >> log; {script}")
            for name, script in (("up", self.up), ("down", self.down))
        )
        self.board.turn(OFF, CommandSwitch(LinkRule(up=up, down=down)), on)


@pytest.fixture
def modem(tmp_path, monkeypatch):
    monkeypatch.setattr(switch_runner, "POLL_S", 0.01)
    instance = Modem(tmp_path)
    yield instance
    instance.board.close()


def test_each_command_runs_once_however_often_it_is_asked_for(modem):
    modem.up = "until [ -e coverage ]; do sleep 0.01; done; touch link"
    modem.turn(True)
    modem.turn(True)
    assert modem.held is Reason.CONNECTING
    (modem.folder / "coverage").touch()
    eventually(lambda: modem.held is None)
    modem.turn(True)

    modem.turn(False)
    modem.turn(False)
    assert modem.held is Reason.STANDBY
    modem.board.close()
    modem.turn(False)
    modem.board.close()
    assert modem.commands == ["up", "down"]


def test_a_radio_left_on_by_a_killed_daemon_is_lowered_though_it_is_not_connected(modem):
    modem.turn(False)
    modem.board.close()

    assert modem.commands == ["down"]


@pytest.mark.parametrize(
    ("up", "cause"),
    [("echo no SIM >&2; exit 3", "sh ended with status 3: no SIM"), ("true", "still connecting")],
)
def test_a_failed_raise_is_undone_and_named_until_one_works(modem, monkeypatch, up, cause):
    monkeypatch.setattr(switch_runner, "CONNECT_WAIT_S", 0.1)
    modem.up = up
    modem.turn(True)
    eventually(lambda: modem.held is Reason.STANDBY)
    assert modem.commands == ["up", "down"]
    assert modem.problem.startswith("cannot raise ppp0")
    assert modem.problem.endswith(cause)

    modem.up = "touch link"
    modem.turn(True)
    eventually(lambda: not modem.problem)


def test_a_link_that_stays_up_after_its_down_command_is_a_problem(modem, monkeypatch):
    monkeypatch.setattr(switch_runner, "DISCONNECT_WAIT_S", 0.1)
    (modem.folder / "link").touch()
    modem.down = "true"
    modem.turn(False)
    modem.board.close()

    assert (modem.held, modem.problem) == (None, "cannot lower ppp0: it is still connected")


def test_closing_lowers_a_link_that_is_still_coming_up(modem):
    modem.up = "true"
    modem.turn(True)
    modem.board.close()

    assert (modem.commands, modem.problem) == (["up", "down"], "")


@pytest.mark.parametrize(
    ("rule", "actions"),
    [
        (LinkRule(match="wwan0"), set()),
        (LinkRule(match="ppp0", on_demand=True, up=("pon",), down=("poff",)), set()),
        (LinkRule(match="wwan0", on_demand=True), {CONNECT, SWITCH_MODEM}),
        (LinkRule(match="wlan0", on_demand=True), {CONNECT, SWITCH_WIFI}),
    ],
)
def test_polkit_is_asked_for_no_more_than_the_links_need(tmp_path, rule, actions):
    assert set(polkit_actions(Config(tmp_path, links=(rule,)))) == actions
