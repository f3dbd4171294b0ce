"""Queue format 5 and ledger format 3."""

import json
from contextlib import suppress

from opecd.store.database import Database


def _rename_accounts(ledger: Database) -> None:
    """The default data plan's account joins those of the other plans."""
    # An empty ledger has nothing to move, and a damaged one is found out when it is loaded.
    with suppress(ValueError, TypeError, KeyError, AttributeError):
        accounts = json.loads(ledger.value("SELECT accounts FROM ledger"))
        accounts["caps"] = {"cellular": accounts.pop("cap"), **accounts.pop("other_caps", {})}
        for switch in accounts.get("switches", {}).values():
            switch["on_in_boot"] = switch.pop("raised_in")
            switch["is_switching_off"] = switch.pop("is_lowering", False)
        ledger.execute("UPDATE ledger SET accounts = ?", (json.dumps(accounts),))


_NOTES = tuple(
    f"""UPDATE settings SET value = replace(value, '"{old}":', '"{new}":') WHERE key = 'notes'"""
    for old, new in (
        ("pieces", "chunks"),
        ("piece_bytes_max", "chunk_bytes_max"),
        ("unfinished_trial", "unfinished_probe"),
    )
)

QUEUE = (*_NOTES,)
LEDGER = (_rename_accounts,)
