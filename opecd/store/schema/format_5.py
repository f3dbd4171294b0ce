"""The ledger keeps the default data plan's account among those of the other plans."""

import json
from contextlib import suppress

from opecd.store.database import Database


def _one_account_for_each_plan(ledger: Database) -> None:
    # An empty ledger has nothing to move, and a damaged one is found out when it is loaded.
    with suppress(ValueError, TypeError, KeyError, AttributeError):
        accounts = json.loads(ledger.value("SELECT accounts FROM ledger"))
        accounts["caps"] = {"cellular": accounts.pop("cap"), **accounts.pop("other_caps", {})}
        ledger.execute("UPDATE ledger SET accounts = ?", (json.dumps(accounts),))


LEDGER = (_one_account_for_each_plan,)
