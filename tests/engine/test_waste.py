"""A server that takes files and then drops them costs a fifth of the cap, however they overlap."""

import pytest

from opecd.model.failures import AccountFull
from opecd.store.states import State
from tests.support.system import DAY, HOUR

CAP_BYTES = 10e6


def drop_files(system, larger_than=0, answer_s=0.0):
    """The server takes every byte, thinks for a while, and then keeps nothing."""
    open_transport = system.open_transport

    def open_dropping(destination, line, notes):
        transport = open_transport(destination, line, notes)
        send = transport.send

        def send_and_drop(job):
            if job.size_bytes <= larger_than:
                return (yield from send(job))
            for checkpoint in send(job):
                yield checkpoint
                if checkpoint.confirmed_bytes == job.size_bytes:
                    break
            answer_at_s = system.clock.elapsed_s + answer_s
            while system.clock.elapsed_s < answer_at_s:
                system.clock.advance(0.05)
                yield checkpoint._replace(durable=False)
            del system.network.partials[checkpoint.resume["partial"]]
            raise AccountFull("the quota is reached")

        transport.send = send_and_drop
        return transport

    system.open_transport = open_dropping
    system.limit(cap_bytes=CAP_BYTES).start().set_rates(wwan0=3e5)


@pytest.mark.parametrize("protocol", ["tus", "webdav"])
@pytest.mark.parametrize("answer_s", [0, 0.5, 2, 30])
@pytest.mark.parametrize("size_bytes", [60_000, 450_000, 700_000, 1_200_000])
def test_files_that_overlap_stay_within_the_fifth(system, protocol, answer_s, size_bytes):
    drop_files(system, answer_s=answer_s)
    for number in range(min(int(CAP_BYTES / size_bytes), 40)):
        system.add(f"clip{number}", bytes(size_bytes), deadline_s=1, destination=protocol)
    system.run_for(HOUR)

    assert size_bytes <= sum(system.metered_bytes.values()) <= CAP_BYTES / 5


def test_small_files_that_arrive_do_not_buy_a_dropped_file_another_try(system):
    drop_files(system, larger_than=100_000)
    system.add("clip", bytes(1_200_000), deadline_s=1, destination="webdav")
    for number in range(6):
        system.run_for(HOUR)
        alert = system.add(f"alert{number}", bytes(1000), deadline_s=1, destination="webdav")
    system.run_for(HOUR)

    assert system.state_of(alert) is State.DONE
    assert sum(system.metered_bytes.values()) <= CAP_BYTES / 5


def test_small_files_go_again_after_one_drop_that_was_larger_than_the_fifth(system):
    drop_files(system, larger_than=100_000)
    system.add("clip", bytes(2_500_000), deadline_s=1, destination="webdav")
    system.run_for(HOUR)
    alert = system.add("alert", bytes(100), deadline_s=1, destination="webdav")
    system.run_for(DAY / 2)

    assert system.state_of(alert) is State.DONE
    assert sum(system.metered_bytes.values()) < 2_900_000


def test_an_alert_goes_beside_a_file_that_is_larger_than_the_fifth(system):
    system.limit(cap_bytes=CAP_BYTES).start().set_rates(wwan0=2e4)
    clip = system.add("clip", bytes(3_000_000), deadline_s=1, destination="webdav")
    system.run_for(20)
    alert = system.add("alert", bytes(1000), deadline_s=1, destination="webdav", priority=1)
    system.run_for(30)

    assert (system.state_of(alert), system.state_of(clip)) == (State.DONE, State.SENDING)
