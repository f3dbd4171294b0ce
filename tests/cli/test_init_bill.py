"""What `init` asks and writes about the cost of data."""

import tomllib

import pytest

from tests.cli.terminal import on_terminal
from tests.support.servers import SECRET, USER

URL = "tus+https://example.org/files"


def written(opecd):
    values = tomllib.loads(opecd.config.read_text())
    return {key: values[key] for key in values.keys() - {"state_dir", "destination"} if values[key]}


def test_a_script_gets_no_value_that_it_did_not_give(opecd):
    opecd("init", URL)

    assert written(opecd) == {}


def test_flags_describe_the_plan_and_the_links(opecd):
    links = ("--metered", "eth0", "--unmetered", 'ssid=Ada\'s "home"')
    opecd("init", URL, "--cap", "2 GB", "--reset-day", "17", *links)

    assert written(opecd) == {
        "cellular": {"cap": "2 GB", "reset_day": 17},
        "link": [{"match": "eth0", "metered": True}, {"ssid": 'Ada\'s "home"', "metered": False}],
    }


@pytest.mark.parametrize(
    "flags",
    [
        ["--cap", "lots"],
        ["--cap", "5"],
        ["--reset-day", "32"],
        ["--metered", "My phone"],
        ["--metered", "eth0", "--unmetered", "eth0"],
    ],
)
def test_a_bad_flag_writes_nothing(opecd, flags):
    assert flags[-1] in opecd("init", URL, *flags, status=2).stderr
    assert not opecd.config.exists()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("turns", "expected"),
    [
        ([("data plan", ""), ("renews", "")], {}),
        ([("data plan", "Unlimited")], {"cellular": {"cap": "Unlimited"}}),
        (
            [("data plan", "5"), ("data plan", "5gb"), ("renews", "40"), ("renews", "3rd")],
            {"cellular": {"cap": "5gb", "reset_day": 3}},
        ),
    ],
)
def test_a_terminal_is_asked_and_only_answers_are_written(opecd, server, turns, expected):
    login = [("User name", USER), ("Password", SECRET)]
    on_terminal(opecd, "init", server.settings()["url"], turns=[*login, *turns])

    assert written(opecd) == expected
