"""logrotate can put a log's generations in a subfolder, or give them an extension."""

import pytest

from opecd.watch.logs import locating
from tests.support.basics import program
from tests.support.lab import run
from tests.support.system import HOUR
from tests.support.watching import act

FAST = 10**7
HEADING = b"# time, reading\n"


def logrotate(log, options):
    rules = log.parent.with_name("logrotate.conf")
    rules.write_text("\n".join([f"{log} {{", "rotate 9", *options.split(", "), "}\n"]))
    rules.chmod(0o644)
    run(program("logrotate", "logrotate"), "-f", "-s", rules.with_suffix(".state"), rules)


def by_log(system):
    logs = {}
    for name, data in system.arrived().items():
        log = name.rpartition(".")[0]
        logs[log] = logs.get(log, b"") + data
    return logs


@pytest.mark.parametrize(
    "down", [(2, 3), pytest.param((0, 1, 2), marks=pytest.mark.slow)], ids=["later", "at first"]
)
@pytest.mark.parametrize(
    "options",
    [
        "create, olddir old, createolddir",
        "copytruncate, compress, olddir old, createolddir",
        "create, compress, extension .log",
        "copytruncate, extension .log",
        "nocreate, compress, delaycompress, addextension .old",
        "create, compress, addextension .log, olddir old, createolddir",
    ],
)
def test_each_line_arrives_once_and_under_its_log(on_ext4, options, down):
    system, written = on_ext4, bytearray()
    log = system.watch("in", in_parts=True) / "app.log"

    def write(lines):
        written.extend(lines)
        with log.open("ab") as file:
            file.write(lines)

    system.start().set_rates(wlan0=FAST)
    for generation in range(5):
        write(HEADING + b"%d, first\n" % generation)
        if system.engine:
            act(system)
        if generation in down:
            system.halt()
        if generation % 2 == 0:
            write(b"%d, not seen before the rotation\n" % generation)
        logrotate(log, options)
        if generation + 1 not in down or system.engine:
            act(system if system.engine else system.start())
    act(system.restart(), HOUR)

    assert by_log(system) == {"app.log": written}


@pytest.mark.parametrize("other", ["app.1.log", "app-20260115.log", "spare/app.log.1"])
def test_a_log_that_is_only_named_like_a_generation_keeps_its_own_lines(
    on_ext4, monkeypatch, other
):
    monkeypatch.setattr(locating, "COPYING_S", 0)  # it is measured in real time
    system, folder = on_ext4, on_ext4.watch("in", in_parts=True)
    (folder / "spare").mkdir()
    written = dict.fromkeys(("app.log", other), b"")
    system.start().set_rates(wlan0=FAST)
    for lines in (HEADING * 2, b"a line of NAME\n", b"another of NAME\n"):
        for name in written:
            written[name] += (own := lines.replace(b"NAME", name.encode()))
            system.write(folder / name, own, "ab")
        act(system)
        (folder / "app.log").unlink()
        act(system)
    act(system, HOUR)

    assert by_log(system) == written
