"""A full account stays named until a file gets through."""

import random

from opecd.model.failures import AccountFull, TemporaryFailure
from opecd.scheduler.retry.health import Health
from opecd.scheduler.retry.verdicts import Blame
from sim_backend.world.device import WIFI


def test_neither_another_files_part_nor_a_dropped_upload_hides_a_full_account():
    health, full = Health(random.Random(0)), AccountFull("over quota")
    health.failed(WIFI, "nas", full, Blame.DESTINATION, 0.0)
    health.progressed(WIFI, "nas", 0.1)
    health.failed(WIFI, "nas", TemporaryFailure("dropped"), Blame.DESTINATION, 5.0)
    assert [backoff.failure for _, _, backoff in health.troubles([WIFI])] == [full]

    health.progressed(WIFI, "nas", 60.0)
    assert not list(health.troubles([WIFI]))
