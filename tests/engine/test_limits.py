"""The cap and the energy bound, in the running daemon."""

import pytest

from tests.support.proxies import HttpProxy
from tests.support.servers import ONE_OF_EACH

METERED = [{"match": "lo", "kind": "cellular"}]


@pytest.mark.parametrize("server", ONE_OF_EACH, indirect=True)
def test_a_small_file_passes_one_that_the_cap_cannot_cover(opecd, server):
    opecd.configure(
        server.settings(), link=METERED, cellular={"cap": "1MB"}, policy={"deadline": "1s"}
    )
    large, small = opecd.add("large", 5_000_000), opecd.add("small", 5000)
    opecd.start().reaches(small, "done")

    opecd.waits_for(large, "larger than the whole data cap")
    assert opecd.upload(large)["sent_bytes"] == 0
    assert opecd.status()["cellular"]["used_bytes"] < 50_000


def test_a_chunk_that_the_burst_could_never_cover_is_not_started(opecd, server):
    with HttpProxy(server.port) as proxy:
        opecd.configure(server.settings(port=proxy.port), energy={"budget": "1mW", "burst": "2J"})
        large = opecd.start().add("large", 20_000_000)
        opecd.waits_for(large, "more energy at once than is ever allowed (energy.burst)")
        assert sum(len(request.body) for request in proxy.requests) < 1000  # it asked how
        opecd.reaches(opecd.add("small", 1000), "done")


def test_the_energy_debt_and_the_learned_rate_survive_a_kill(opecd, server):
    opecd.configure(server.settings(), link=METERED, energy={"budget": "1mW"}).start()
    opecd.reaches(opecd.add("clip", 500_000, "--deadline", "1s"), "done")
    opecd.until(lambda: opecd.status()["decision"]["reason_code"] == "empty")
    rate = opecd.link("lo")["learned_rate_bps"]
    opecd.kill()

    assert opecd.start().status()["energy"]["debt_j"] > 12.5
    assert opecd.link("lo")["learned_rate_bps"] == rate > 0


def test_priority_and_then_deadline_set_the_order(opecd, server):
    opecd.configure(server.settings(), network={"parallel": 1})
    opecd.add("fourth", 10, "--deadline", "never")
    opecd.add("third", 10, "--deadline", "2h")
    opecd.add("second", 10, "--deadline", "1h", "--wifi-only")
    opecd.add("first", 10, "--deadline", "never", "--priority", 1)
    opecd.start().drains()

    assert [e["name"] for e in opecd.events("--kind", "done")] == [
        "first",
        "second",
        "third",
        "fourth",
    ]
