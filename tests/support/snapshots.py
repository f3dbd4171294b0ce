"""Snapshots for the scheduler, from a few values."""

from opecd.model.device import Observation
from opecd.model.energy import Limits
from opecd.model.lanes import Group, Lane, LaneLoad
from opecd.model.plans import DataPlan
from opecd.policy.accounts import Accounts
from opecd.policy.cap import CapUsage
from opecd.policy.catalogue import make_policy
from opecd.policy.outages import Outages
from opecd.scheduler.snapshot import Abilities, Snapshot
from sim_backend.world.device import CELLULAR

MB, HOUR, DAY = 1e6, 3600.0, 86400.0
NOW = 10 * DAY
LANE = Lane(1, "nas")


def file(size=MB, due_in=0.0, window=HOUR):
    return Group(NOW + due_in, window, 1, size)


def snapshot(files=None, links=(CELLULAR,), lane=LANE, plan=(), cap=(), accounts=(), **more):
    """`plan` and `cap` are fields of the data plan and its account; `accounts` may be fields too."""
    if not isinstance(accounts, Accounts):
        accounts = Accounts(
            NOW, **{"outages": Outages(watched_s=1e7), **dict(accounts)}
        )  # it has seen none
    accounts.caps["cellular"] = CapUsage(resets_at_s=NOW + 20 * DAY, period_s=30 * DAY, **dict(cap))
    values = {
        "policy": make_policy("opec", 10),
        "limits": Limits(0.8, 3600),
        "accounts": accounts,
        "observation": Observation(tuple(links), None),
        "loads": [LaneLoad(lane, [file()] if files is None else files)],
        "destinations": {"nas": Abilities()},
        "plans": {"cellular": DataPlan(**{"cap_bytes": 1000 * MB} | dict(plan))},
    }
    return Snapshot(**values | more)
