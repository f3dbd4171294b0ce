"""The quick batch of the soak's lives among writers, and proof that it can fail."""

import pytest

from opecd.store.watched import Watched
from tests.support.writers import live_among_writers


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 8))]
)
def test_no_byte_is_lost_doubled_or_mixed_whatever_the_writers_and_the_faults(seed):
    life = live_among_writers(seed)

    assert life.logged
    assert life.measured


def forget_how_far_a_log_was_cut(monkeypatch):
    monkeypatch.setattr(Watched, "set_cursor", lambda *_: None)


def forget_what_a_bundle_holds(monkeypatch):
    monkeypatch.setattr(Watched, "bundled", lambda *_: [])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("plant", "caught_as"),
    [
        (forget_how_far_a_log_was_cut, "a log lost or doubled bytes"),
        (forget_what_a_bundle_holds, "a reading is lost or doubled"),
    ],
)
def test_a_planted_bug_is_caught(monkeypatch, plant, caught_as):
    plant(monkeypatch)

    with pytest.raises(AssertionError, match=caught_as):
        list(map(live_among_writers, range(20)))
