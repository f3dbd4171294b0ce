"""The accounts on disk. Spending is booked before it happens, so a kill can only overcount.

They have a file of their own: senders book from their threads without waiting for the
queue, and a damaged queue does not hand out a fresh cap.
"""

import json
import threading
from pathlib import Path
from typing import Self

from opecd.policy.accounts import Accounts
from opecd.store import schema
from opecd.store.database import Database, StoreDamaged

LOG_PAGES = 32
LEDGER_RESERVE_BYTES = 64_000
# Booked energy may be spent at any time within this period, so repayment starts only after it.
BOOKING_HOLDS_S = 60.0


class Ledger:
    def __init__(self, database: Database) -> None:
        self.database = database
        self._lock = threading.Lock()

    @classmethod
    def open(cls, path: Path) -> Self:
        return cls(Database.open(path, schema.LEDGER, LOG_PAGES))

    @classmethod
    def scratch_copy(cls, path: Path) -> Self:
        return cls(Database.in_memory(schema.LEDGER, path))

    def load(self, now_s: float) -> Accounts:
        """The accounts, with whatever was booked and never settled counted as spent."""
        with self._lock:
            rows = self.database.rows("SELECT * FROM ledger")
        try:
            ((saved, booked_j, booked_bytes, counted_bytes),) = rows
            accounts = Accounts.from_dict(json.loads(saved)) if saved else Accounts(now_s)
        except (ValueError, TypeError, KeyError) as error:
            raise StoreDamaged(self.database.path, error) from None
        accounts.debt_j += booked_j
        accounts.cap_of(accounts.booked_plan).spend(max(booked_bytes - counted_bytes, 0), now_s)
        if accounts.as_of_s > now_s:  # the timeline lost the end of the last boot
            accounts.overlap_s, accounts.as_of_s = accounts.as_of_s - now_s, now_s
            accounts.idle_since_s = dict.fromkeys(accounts.idle_since_s, 0.0)
        elif booked_j:
            accounts.as_of_s = min(accounts.as_of_s + BOOKING_HOLDS_S, now_s)
        return accounts

    def booked_bytes(self) -> float:
        """The bytes booked since the last `settle`. `load` counts all of them as spent."""
        with self._lock:
            return float(self.database.value("SELECT booked_bytes FROM ledger"))

    def save(self, accounts: Accounts, booked_j: float, counted_bytes: float) -> None:
        """Save during a transfer. `accounts` already includes `counted_bytes` of the booking."""
        self._write(
            accounts=json.dumps(accounts.to_dict()), booked_j=booked_j, counted_bytes=counted_bytes
        )

    def book_bytes(self, total_bytes: float) -> None:
        """Up to this much may have crossed metered links since the last `settle`."""
        self._write(booked_bytes=total_bytes)

    def settle(self, accounts: Accounts) -> None:
        """Save exact accounts and clear the bookings. Nothing may be in flight."""
        self._write(
            accounts=json.dumps(accounts.to_dict()), booked_j=0, booked_bytes=0, counted_bytes=0
        )

    def _write(self, **columns: object) -> None:
        assignments = ", ".join(f"{column} = :{column}" for column in columns)
        with self._lock, self.database.transaction():
            self.database.execute(f"UPDATE ledger SET {assignments}", columns)
