"""What the accounts learn, and how they are stored."""

import pytest

from opecd.model.energy import Limits
from opecd.model.links import Radio
from opecd.policy.accounts import Accounts, Usage

WIFI = Radio("wlan0", "home", False, 1.0, rate_guess=1e6)
LIMITS = Limits(0.8, 3600)


def test_a_rate_is_learned_per_network_and_a_bad_moment_fades():
    accounts = Accounts()
    for rate in (4e6, 4e6, 4e6, 0):
        accounts.charge(Usage(WIFI._replace(signal=0.5), 10, 10 * rate, 0), LIMITS)
    assert accounts.rate(WIFI) == 0
    assert accounts.rate(WIFI._replace(network="café")) == WIFI.rate_guess

    accounts.rest(3600, LIMITS)
    assert accounts.rate(WIFI) == pytest.approx(3e6, rel=0.01)
    assert (
        accounts.rate(WIFI._replace(signal=0.1))
        < accounts.rate(WIFI)
        < accounts.rate(WIFI._replace(signal=0.9))
    )
