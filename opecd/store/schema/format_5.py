"""Queue format 5 and ledger format 3."""

import json
from collections.abc import Callable, Sequence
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

# `compared_bytes` is set only while a finished upload waits to be read back.
_READ_BACK = (
    "ALTER TABLE uploads ADD compared_bytes INTEGER",
    "ALTER TABLE uploads ADD mismatches INTEGER NOT NULL DEFAULT 0",
    "CREATE INDEX unproven ON uploads (retry_at_s, lane) WHERE compared_bytes IS NOT NULL",
)

# The log now chooses its wording from an event's details, which these events did not have.
_ACTIONS = tuple(
    f"""UPDATE events SET details = json_object('action', '{action}')
        WHERE kind = '{kind}' AND details = '{{}}' AND message GLOB '{pattern}'"""
    for kind, pattern, action in (
        ("started", "sending * over *", "send"),
        ("cancelled", "cancelled *", "cancel"),
        ("daemon", "stopped", "stop"),
        ("daemon", "configuration reloaded", "reload"),
        ("daemon", "keeping the old configuration: *", "refuse-reload"),
    )
)
_LINK_STATES = """UPDATE events SET details = CASE
        WHEN message = link || ': gone' THEN json_object('state', 'gone')
        WHEN instr(message, link || ': usable, ') = 1 THEN json_object(
            'state', 'usable', 'description', substr(message, length(link || ': usable, ') + 1))
        ELSE json_object(
            'state', 'unusable', 'description', substr(message, length(link || ': ') + 1))
    END WHERE kind = 'link'"""


def _split_off_outlooks(queue: Database) -> None:
    """The time of a problem's next try moves from its message into a field of its own."""
    episodes = json.loads(queue.value("SELECT value FROM settings WHERE key = 'problems'") or "[]")
    for problem, _, _ in episodes:
        problem[2], mark, wait = problem[2].partition("; next try in ")
        problem.append(mark + wait)
    queue.execute("UPDATE settings SET value = ? WHERE key = 'problems'", (json.dumps(episodes),))


# It has a row only while the reserve of free pages is being topped up.
_FILLER = "CREATE TABLE filler (id INTEGER PRIMARY KEY, zeros BLOB)"

_IDENTITY = (
    "ALTER TABLE sources ADD was_renamed INTEGER NOT NULL DEFAULT 0",
    "ALTER TABLE sources ADD is_overwritten INTEGER NOT NULL DEFAULT 0",
    "ALTER TABLE sources ADD tables TEXT",
    """CREATE INDEX by_time ON sources (modified_wall_s, source_bytes) WHERE kind = 'file'
        AND source_state != 'deleted' AND source_state != 'dropped' AND source_state != 'lost'""",
    "CREATE INDEX delivered ON uploads (name, changed_s) WHERE state = 'done'",
    """CREATE TABLE unread (
        folder BLOB, path BLOB, cursors TEXT NOT NULL, PRIMARY KEY (folder, path)) WITHOUT ROWID""",
)

_RECORDINGS = (
    "ALTER TABLE sources ADD first_member TEXT",
    "ALTER TABLE sources ADD meta TEXT",
    "ALTER TABLE uploads ADD is_requested INTEGER NOT NULL DEFAULT 0",
)

# Without it, `status` would look for the last arrival through every entry of a long backlog.
_ARRIVALS = "CREATE INDEX arrivals ON events (kind) WHERE kind = 'done'"

QUEUE: Sequence[str | Callable[[Database], None]] = (
    *_IDENTITY,
    _FILLER,
    _ARRIVALS,
    *_NOTES,
    *_ACTIONS,
    _LINK_STATES,
    _split_off_outlooks,
    *_READ_BACK,
    *_RECORDINGS,
)
LEDGER: Sequence[str | Callable[[Database], None]] = (_rename_accounts, _FILLER)
