"""How long a wake lets the files that it finds settle."""

from contextlib import ExitStack

import pytest

from opecd.store.states import State
from tests.support.system import HOUR


@pytest.mark.parametrize(
    ("name", "settle_is_set", "still_open", "wake", "taken"),
    [
        ("fox.jpg", False, False, True, True),
        ("fox.jpg", True, False, True, False),
        ("fox.jpg", False, True, True, False),
        ("fox.jpg", False, False, False, False),
        ("table.csv", False, False, True, False),
    ],
)
def test_a_wake_hardly_waits_for_a_closed_picture(
    system, name, settle_is_set, still_open, wake, taken
):
    path = system.watch("camera", settle_s=50, settle_is_set=settle_is_set) / name
    system.write(path, b"a fox")
    with ExitStack() as stack:
        if still_open:
            stack.enter_context(path.open("ab"))
        system.start()
        if wake:
            system.watcher.flush(HOUR)
            system.look()
        system.run_for(1.5)

    assert bool(system.uploads(State.QUEUED)) == taken
