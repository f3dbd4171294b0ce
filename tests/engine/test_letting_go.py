"""Deleting thousands of sent copies must not keep the daemon from answering."""

from itertools import pairwise

from opecd.engine import housekeeping
from tests.support.system import System


def test_copies_go_a_page_at_a_time_with_answers_between(folder, monkeypatch):
    monkeypatch.setattr(housekeeping, "RELEASE_PAGE", 10)
    system = System(folder)
    system.set_rates(wlan0=10**7)
    for number in range(45):
        system.add(f"reading{number}", bytes(10_000))
    engine, left_bytes = system.start().engine, []
    system.before_each_wait(lambda: left_bytes.append(engine.store.sources.spooled_bytes()))
    system.run_for(60)
    system.halt()

    assert left_bytes[-1] == 0
    assert max(before - after for before, after in pairwise(left_bytes)) == 10 * 10_000
