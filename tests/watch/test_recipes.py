"""Each recipe in the manual does what its page says."""

import os
import re
from dataclasses import replace

from opecd.config.load import load_config
from tests.support.basics import REPOSITORY, content
from tests.support.system import DAY, HOUR
from tests.support.watching import unpacked

MB = 10**6
PAGE = (REPOSITORY / "docs/guides/recipes.md").read_text()


def follow(system, title):
    """Load it with its folders moved into the test's own, and return them."""
    root = system.config.state_dir.parent
    recipe = re.search(rf"## {title}\n.*?```toml\n(.*?)```", PAGE, re.DOTALL)[1]
    ours = 'state_dir = "state"\n[destination.tus]\nurl = "tus+http://127.0.0.1/"\n'
    (root / "opecd.toml").write_text(ours + recipe.replace('path = "/', 'path = "'))
    system.config = replace(load_config(root / "opecd.toml"), keep_free_bytes=0)
    for watch in system.config.watches:
        watch.path.mkdir(parents=True)
    return [watch.path for watch in system.config.watches]


def test_dashcam(system):
    locked, loop = follow(system, "Dashcam")
    system.start().set_rates(wwan0=MB)
    system.every(60, 3, lambda number: system.write(loop / f"{number}.mp4", content(MB, number)))
    system.every(1, 1, lambda _: system.write(locked / "crash.mp4", content(MB)))
    system.run_for(600)
    assert list(system.arrived()) == ["crash.mp4"]

    system.set_rates(wlan0=100_000)
    system.run_for(15)
    assert list(system.arrived()) == ["2.mp4", "crash.mp4"]


def test_wildlife_camera(system):
    (card,) = follow(system, "Wildlife camera")
    system.start().set_rates(wwan0=MB)
    system.write(card / "fox.jpg", content(MB))
    system.write(card / "fox.mp4", content(6 * MB))
    system.look()
    system.run_for(HOUR)

    (name,) = system.arrived()
    assert re.fullmatch(rf"{re.escape(os.uname().nodename)}/\d{{4}}-\d\d-\d\d/fox.jpg", name)
    assert (card / "fox.jpg").exists()
    system.clock.suspend(7 * DAY)
    system.run_for(60)
    assert [path.name for path in card.iterdir()] == ["fox.mp4"]


def test_logger(system):
    logs, readings = follow(system, "Logger")
    system.start().set_rates(wwan0=MB)

    def measure(number):
        system.write(logs / "station.log", b"%d\n" % number, "ab")
        system.write(readings / f"{number}.json", b"{}")
        if number == 10:
            system.rotate(logs / "station.log", "truncation")

    system.every(60, 20, measure)
    system.run_for(HOUR + 20 * 60)

    assert b"".join(system.arrived("station").values()) == b"".join(b"%d\n" % n for n in range(20))
    assert [len(unpacked(archive)) for archive in system.arrived("bundle").values()] == [20]
    assert not list(readings.iterdir())


def test_laptop(system):
    (outbox,) = follow(system, "Laptop")
    system.write(outbox / "from before", b"old")
    system.start().set_rates(wwan0=MB)
    system.write(outbox / "letter", b"new")
    system.write(outbox / "film", content(3 * MB))
    system.look()
    system.run_for(DAY)
    assert list(system.arrived()) == ["letter"]

    system.set_rates(wlan0=MB)
    system.run_for(60)
    assert list(system.arrived()) == ["film", "letter"]
