"""Events as sentences."""

import pytest

from opecd.cli.events import sentence
from opecd.history.recorder import _link_event
from opecd.store.events import Event, EventKind


@pytest.mark.parametrize(
    ("kind", "message", "details", "said"),
    [
        (EventKind.DONE, "sent a", {}, "opecd sent a."),
        (EventKind.STARTED, "sending a", {"action": "send"}, "opecd began sending a."),
        (EventKind.STARTED, "sent mail resumes at 1 MB", {}, "sent mail resumes at 1 MB."),
        (EventKind.CANCELLED, "cancelled a", {"action": "cancel"}, "opecd cancelled a."),
        (EventKind.CANCELLED, "found it.jpg: replaced", {}, "found it.jpg: replaced."),
    ],
)
def test_the_kind_and_details_choose_the_wording(kind, message, details, said):
    assert sentence(Event(kind, message, details=details)) == said


def test_a_link_that_is_no_longer_listed_has_gone():
    event = _link_event("wlan0", [])

    assert sentence(event) == "The link wlan0 has gone."
