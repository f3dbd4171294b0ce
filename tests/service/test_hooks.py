"""Hooks that are still waiting when the daemon ends."""

from opecd.config.model import Config
from opecd.service.announce import Hooks
from opecd.store.events import Event, EventKind


def hooks_running(folder, script, times):
    hooks = Hooks(lambda: Config(folder, on_done=("sh", "-c", f"cd {folder}; {script}")))
    for upload_id in range(1, times + 1):
        hooks(Event(EventKind.DONE, "sent", upload_id=upload_id))
    return hooks


def test_finishing_waits_for_every_hook(folder):
    hooks_running(folder, "sleep 0.05; echo $OPECD_UPLOAD_ID >> ran", 3).finish(60)

    assert (folder / "ran").read_text().split() == ["1", "2", "3"]


def test_a_hook_that_hangs_does_not_hold_up_the_end(folder, caplog):
    hooks = hooks_running(folder, "until [ -e go ]; do sleep 0.05; done", 2)
    hooks.finish(0.01)
    (folder / "go").touch()
    hooks.finish(60)

    assert caplog.messages == ["stopping with 2 hooks unfinished"]
