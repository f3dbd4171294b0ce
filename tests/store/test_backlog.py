"""The store's summaries and searches say what the scheduler's own tests of a file would."""

import math
from pathlib import Path

from hypothesis import given
from hypothesis import strategies as st

from opecd.model.lanes import Cargo, Search
from opecd.store.events import Event, EventKind
from opecd.store.store import Store
from opecd.store.uploads import Terms
from sim_backend.world.clock import VirtualClock
from tests.support.system import enqueue


def new(size_bytes, terms):
    return "name", size_bytes, terms


def in_memory():
    return Store.scratch_copy(Path("/nonexistent"), VirtualClock("boot", 0, 0))


terms = st.builds(
    lambda deadline_s, priority, newest: Terms("a", deadline_s, priority, newest_first=newest),
    st.sampled_from([0, 5, 3600, math.inf]),
    st.integers(0, 1),
    st.booleans(),
)
uploads = st.lists(st.builds(new, st.sampled_from([0, 10, 2000, 5000]), terms), max_size=8)
cargoes = st.builds(Cargo, st.sampled_from([-math.inf, 10, 4000]), st.booleans())


@given(uploads, cargoes, st.sampled_from([0, 3000, math.inf]))
def test_a_search_finds_what_the_plan_meant_in_the_lanes_order(added, cargo, largest):
    store = in_memory()
    enqueue(store, *added)
    for tally in store.backlog.tallies():
        found = store.backlog.next_in(Search(tally.lane, cargo, largest, largest, 99))
        meant = [
            u
            for u in store.queue.each()
            if u.lane == tally.lane.id and u.size_bytes <= largest and cargo.takes(u.bucket_s)
        ]
        assert found == sorted(
            meant, key=lambda u: (u.due_s, u.id), reverse=tally.lane.newest_first
        )


@given(uploads)
def test_a_lanes_load_has_all_its_bytes_and_shows_its_smallest_file(added):
    store = in_memory()
    enqueue(store, *added)
    for load in store.backlog.loads(store.backlog.tallies(), 0):
        sizes = [u.size_bytes for u in store.queue.each() if u.lane == load.lane.id]
        assert sum(group.size_bytes for group in load.groups) == sum(sizes)
        assert min(group.file_bytes for group in (*load.groups, *load.smallest)) == min(sizes)


def test_a_long_overdue_queue_is_summed_in_a_few_groups():
    store = in_memory()
    for _ in range(1000):
        store.timeline.clock.advance(60)
        enqueue(store, new(9, Terms("a", 600)))
    (first,), (second,) = (store.backlog.loads(store.backlog.tallies(), 60_000) for _ in range(2))

    assert [sum(group.size_bytes for group in load.groups) for load in (first, second)] == [
        9000,
        9000,
    ]
    assert len(second.groups) < 20


def test_the_last_arrival_is_found_without_reading_a_backlogs_entries():
    store, steps = in_memory(), []
    store.log.append(Event(EventKind.DONE, "sent", upload_id=1, details={"name": "first"}))
    store.log.extend(Event(EventKind.ADDED, "added", upload_id=n) for n in range(2, 2000))
    store.database._connection.set_progress_handler(lambda: steps.append(1), 1)

    assert store.log.last_arrival() == store.log.last_arrival(1) is not None
    assert len(steps) < 200
