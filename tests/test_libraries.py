"""Each library does its real work once. CI runs this on their lowest allowed versions too."""

import pytest

from opecd.cli.main import COMMANDS
from tests.support.basics import content


@pytest.mark.parametrize("name", COMMANDS)
def test_every_command_loads(opecd, name):
    assert f" {name} [OPTIONS]" in opecd(name, "--help").stdout


@pytest.mark.parametrize("server", ["webdav", "sftp"], indirect=True)
def test_a_watched_file_reaches_a_server_by_name(opecd, server):
    watch = {"path": opecd.folder / "in", "settle": "0s"}
    opecd.configure(server.settings(host="localhost"), watch=[watch]).start()
    opecd.file("clip", 100_000)

    opecd.until(lambda: server.stored() == [("clip", content(100_000, "clip"))])


def test_a_comparison_is_bounded_and_plotted(opecd):
    plot = opecd.folder / "plot.png"
    opecd("simulate", "paper", "--hindsight", "--slots", 200, "--plot", plot)

    assert plot.read_bytes().startswith(b"\x89PNG")
