"""The quick batch of the soak's lives among writers, and proof that it can fail."""

import pytest

from opecd.engine import engine
from opecd.store.watched import Watched
from opecd.uploads.lifecycle import Lifecycle
from opecd.watch import cleanup
from tests.support.chaos import Broken
from tests.support.owners import live_among_owners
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
    monkeypatch.setattr(Lifecycle, "remember", lambda *_: None)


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


@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 10))]
)
def test_no_byte_is_deleted_unsent_whoever_holds_or_changes_the_files(seed):
    assert live_among_owners(seed).left


def take_a_closed_log_to_stay_closed(monkeypatch):
    monkeypatch.setattr(cleanup, "UNKNOWN_WRITER_KEPT_S", 0)


def ignore_a_reload(monkeypatch):
    monkeypatch.setattr(engine, "follow_watches", lambda *_: None)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("plant", "caught_as"),
    [
        (take_a_closed_log_to_stay_closed, "the bytes of a log were deleted"),
        (ignore_a_reload, "a WiFi-only watch used cellular"),
    ],
)
def test_a_planted_bug_is_caught_among_owners(monkeypatch, plant, caught_as):
    plant(monkeypatch)
    caught = []
    for seed in range(40):
        try:
            live_among_owners(seed)
        except (AssertionError, Broken) as error:
            caught.append(str(error))
            if caught_as in caught[-1]:
                return

    pytest.fail(f"only {caught}")
