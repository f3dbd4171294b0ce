"""The scheduler alone keeps the cap and the energy bound, whatever it is given.

The meter would also stop a transfer at the cap, but only after wasting all that it had sent.
"""

import math
from dataclasses import replace
from itertools import product

import pytest

from opecd.model.energy import Limits
from opecd.model.reasons import Reason
from opecd.policy.catalogue import make_policy
from opecd.policy.rates import RateEstimate
from opecd.scheduler import constraints
from opecd.scheduler.dispatch import Dispatcher
from opecd.scheduler.schedule import schedule
from opecd.scheduler.snapshot import Abilities, Flight
from sim_backend.world.device import CELLULAR
from tests.support.snapshots import HOUR, LANE, MB, NOW, file, snapshot

SIZES = (0, 1e3, 7e5, 6 * MB, 90 * MB)
FILES = [[file(size)] * number for size in SIZES for number in (1, 4)]
FILES.append([file(size, due_in) for size in SIZES for due_in in (30, HOUR)])
POLICIES = [make_policy("opec", 1), make_policy("opec", 60), make_policy("paper", 10)]
CHUNKS = (0, 5 * MB, math.inf)
SHARES = (0, 0.5, 0.9, 0.99, 1)


def for_all(*choices):
    """Makes a test of a property, which tries every combination."""

    def decorate(holds):
        def test():
            for values in product(*choices):
                holds(*values)

        return test

    return decorate


def started(slot, files):
    """What a sender would start in this slot, given a connection for each file."""
    if not slot.link:
        return []
    dispatcher, flights = Dispatcher(slot, [], 0, 0), []
    for number, group in enumerate(files):
        chunk_bytes = min(slot.snapshot.destinations["nas"].chunk_bytes, group.size_bytes)
        if dispatcher.admits(flight := Flight(number, LANE, group, chunk_bytes)):
            dispatcher.add(flight)
            flights.append(flight)
    return flights


@for_all(FILES, POLICIES, CHUNKS, (1e5, 10 * MB, 200 * MB), SHARES)
def test_what_is_started_fits_in_the_rest_of_the_cap(files, policy, chunk_bytes, cap, used):
    values = {"plan": {"cap_bytes": cap}, "cap": {"used_bytes": used * cap}, "policy": policy}
    slot = schedule(snapshot(files, destinations={"nas": Abilities(chunk_bytes)}, **values))

    # Headers add at least 5%, and a request at least a kilobyte.
    least_bytes = sum(1.05 * flight.file.size_bytes + 1000 for flight in started(slot, files))
    assert used * cap + least_bytes <= cap


@for_all(
    FILES,
    POLICIES,
    CHUNKS,
    (Limits(0.02, 10), Limits(0.02, 60), Limits(0.8, 900)),
    SHARES,
    (3e4, 5e6),
    (False, True),
)
def test_no_slot_or_chunk_takes_the_debt_past_the_burst(
    files, policy, chunk_bytes, limits, spent, rate, is_sending
):
    accounts = {
        "debt_j": spent * limits.burst_j,
        "rates": {CELLULAR.network: RateEstimate(rate, 100, rate, NOW)},
        "idle_since_s": {CELLULAR.network: NOW} if is_sending else {},
    }
    values = {"policy": policy, "limits": limits, "destinations": {"nas": Abilities(chunk_bytes)}}
    given = snapshot(files, accounts=accounts, **values)
    if is_sending:
        given = replace(given, busy="wwan0", flights=[Flight(99, LANE, files[0], chunk_bytes=1)])
    slot = schedule(given)

    if slot.link:
        uncut_s = sum(flight.chunk_bytes for flight in started(slot, files)) / rate
        sending_s = max(slot.for_s, uncut_s, 0.01)
        waking_j = 0 if is_sending else CELLULAR.wake_j
        added_j = waking_j + (CELLULAR.power_w - limits.budget_w) * sending_s
        assert accounts["debt_j"] + added_j <= limits.burst_j


@pytest.mark.parametrize(
    ("reason", "cuts", "holds"),
    [
        (Reason.CAP_SPENT, False, test_what_is_started_fits_in_the_rest_of_the_cap),
        (Reason.ENERGY_SPENT, False, test_no_slot_or_chunk_takes_the_debt_past_the_burst),
        (Reason.ENERGY_SPENT, True, test_no_slot_or_chunk_takes_the_debt_past_the_burst),
    ],
)
def test_a_fault_in_a_row_of_the_constraints_breaks_its_property(monkeypatch, reason, cuts, holds):
    broken = [
        row._replace(test=lambda case: False) if (row.reason, row.cuts) == (reason, cuts) else row
        for row in constraints.CONSTRAINTS
    ]
    monkeypatch.setattr(constraints, "CONSTRAINTS", broken)

    with pytest.raises(AssertionError):
        holds()
