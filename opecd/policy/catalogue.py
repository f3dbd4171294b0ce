"""The policies that a configuration can name."""

from opecd.policy.opec import OpecPolicy
from opecd.policy.paper import PaperPolicy

POLICIES: dict[str, type[OpecPolicy | PaperPolicy]] = {"opec": OpecPolicy, "paper": PaperPolicy}


def make_policy(name: str, slot_s: float, v: float | None = None) -> OpecPolicy | PaperPolicy:
    return POLICIES[name](slot_s) if v is None else POLICIES[name](slot_s, v)
