"""How long to wait after a failure."""

import math
from dataclasses import dataclass

from opecd.model.failures import PermanentFailure, TransferError

REFUSALS_MAX = 3
TIDYING_TRIES_MAX = 14  # about an hour
# A blocked file is tried this often on unmetered links, in case its cause has gone.
BLOCKED_TRY_EVERY_S = 86400.0
# Each this many wasted bytes add a second to the wait, which doubles with each failure.
WASTED_BYTES_A_SECOND = 500_000
WASTE_WAIT_S_MAX = 6 * 3600.0


@dataclass(frozen=True, slots=True)
class Delays:
    """Waits that grow with each failure in a row."""

    first_s: float
    growth: float
    most_s: float

    def after(self, failures: int) -> float:
        return min(self.first_s * self.growth ** min(failures - 1, 100), self.most_s)


AFTER_ERROR = Delays(0.3, 1.5, 1800.0)
# Grows slowly, since on a flaky server an unlucky file can fail twenty times in a row.
AFTER_FLAKY_ERROR = Delays(0.2, 1.12, 1800.0)
FLAKY_FOR_S = 300.0
# A run of refused files says little about the next one, so this stays short.
AFTER_REFUSAL = Delays(1.0, 2.0, 10.0)
# For a destination that takes no file at all: bad credentials, a full account.
AFTER_TURNED_AWAY = Delays(1.0, 2.0, 3600.0)
# A server keeps its lock on a cut upload until it notices that the connection is gone.
AFTER_FAILED_TIDYING = Delays(0.5, 2.0, 1800.0)
# Every try on a metered link wakes a modem and spends data.
AFTER_PATH_FAILURE = {False: Delays(1.0, 2.0, 1800.0), True: Delays(2.0, 2.0, 7200.0)}


def delays_for(failure: TransferError, flaky: bool) -> Delays:
    if isinstance(failure, PermanentFailure):
        return AFTER_REFUSAL
    return AFTER_FLAKY_ERROR if flaky else AFTER_ERROR


def wait_for_waste_s(wasted_bytes: float, failures: int) -> float:
    first_s = wasted_bytes / WASTED_BYTES_A_SECOND
    # Smaller tries take several to make a doubling, or bad luck would cost a tiny file hours.
    doublings = min((failures - 1) * min(first_s, 1.0), 30)
    return min(first_s * (math.exp2(doublings) - 1), WASTE_WAIT_S_MAX)
