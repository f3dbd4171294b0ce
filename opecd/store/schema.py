"""The stored formats. To change one, append a migration and keep a fixture of the old one."""

from opecd.store import schema_log, schema_watch
from opecd.store.database import Migrations

_UNFINISHED = "state NOT IN ('done', 'cancelled')"


def _tally(row: str, sign: str, by_size: bool = False) -> str:
    """Add an upload to its bucket, or take it out."""
    standing = f"iif({row}.state = 'sending', 'queued', {row}.state)"
    key = f"{standing}, {row}.lane, {row}.bucket_s, {row}.bucket_window_s"
    columns = "standing, lane, due_s, window_s"
    if by_size:
        key, columns = f"{key}, length({row}.size_bytes - {row}.sent_bytes)", f"{columns}, digits"
    return f"""
        INSERT INTO buckets
        SELECT {key}, {sign}1, {sign}({row}.size_bytes - {row}.sent_bytes)
        WHERE {row}.{_UNFINISHED}
        ON CONFLICT DO UPDATE SET files = files + excluded.files, bytes = bytes + excluded.bytes;
        DELETE FROM buckets WHERE ({columns}) = ({key}) AND files = 0;
    """


_QUEUE_1 = (
    "CREATE TABLE settings (key TEXT PRIMARY KEY, value TEXT NOT NULL) WITHOUT ROWID",
    # Uploads in one lane can go over the same links at the same times.
    """CREATE TABLE lanes (
        id INTEGER PRIMARY KEY,
        destination TEXT NOT NULL,
        wifi_only INTEGER NOT NULL,
        UNIQUE (destination, wifi_only))""",
    """CREATE TABLE uploads (
        id INTEGER PRIMARY KEY AUTOINCREMENT,
        token TEXT NOT NULL,
        name TEXT NOT NULL,
        lane INTEGER NOT NULL REFERENCES lanes,
        state TEXT NOT NULL,
        priority INTEGER NOT NULL,
        window_s REAL NOT NULL,
        due_s REAL NOT NULL,
        bucket_s REAL NOT NULL,
        bucket_window_s REAL NOT NULL,
        size_bytes INTEGER NOT NULL,
        sent_bytes INTEGER NOT NULL DEFAULT 0,
        resume TEXT,
        spooled INTEGER NOT NULL,
        folder BLOB NOT NULL,
        path BLOB NOT NULL,
        fingerprint TEXT,
        only_copy INTEGER NOT NULL,
        surely_closed INTEGER NOT NULL,
        holds_source INTEGER NOT NULL DEFAULT 1,
        failures INTEGER NOT NULL DEFAULT 0,
        refusals INTEGER NOT NULL DEFAULT 0,
        retry_at_s REAL,
        note TEXT,
        added_wall_s REAL NOT NULL,
        changed_s REAL NOT NULL)""",
    "CREATE INDEX in_order ON uploads (lane, priority DESC, due_s, id) WHERE state = 'queued'",
    "CREATE INDEX by_state ON uploads (state, retry_at_s)",
    "CREATE INDEX by_size ON uploads (size_bytes - sent_bytes) WHERE state = 'queued'",
    f"CREATE INDEX by_name ON uploads (name) WHERE {_UNFINISHED}",
    "CREATE INDEX by_source ON uploads (folder, path)",
    "CREATE INDEX in_spool ON uploads (size_bytes, spooled, holds_source) "
    "WHERE spooled AND holds_source",
    "CREATE INDEX to_release ON uploads (id) WHERE state = 'done' AND holds_source",
    "CREATE INDEX to_tidy ON uploads (lane) WHERE state = 'cancelled' AND resume IS NOT NULL",
    # Running totals by deadline, so that a decision never reads the whole queue.
    """CREATE TABLE buckets (
        standing TEXT, lane INTEGER, due_s REAL, window_s REAL, files INTEGER, bytes INTEGER,
        PRIMARY KEY (standing, lane, due_s, window_s)) WITHOUT ROWID""",
    f"CREATE TRIGGER tally_new AFTER INSERT ON uploads BEGIN {_tally('new', '+')} END",
    f"CREATE TRIGGER tally_gone AFTER DELETE ON uploads BEGIN {_tally('old', '-')} END",
    f"""CREATE TRIGGER tally_changed AFTER UPDATE OF state, sent_bytes, bucket_s ON uploads
        WHEN NOT (old.state = 'queued' AND new.state = 'sending')
        BEGIN {_tally("new", "+")} {_tally("old", "-")} END""",
    # Versions of watched files that were kept after being sent, or cancelled.
    """CREATE TABLE sent (
        folder BLOB, path BLOB, fingerprint TEXT, sent_s REAL NOT NULL,
        PRIMARY KEY (folder, path, fingerprint)) WITHOUT ROWID""",
    """CREATE TABLE events (
        id INTEGER PRIMARY KEY AUTOINCREMENT,
        time_s REAL NOT NULL,
        wall_s REAL NOT NULL,
        kind TEXT NOT NULL,
        level INTEGER NOT NULL,
        upload_id INTEGER,
        link TEXT,
        message TEXT NOT NULL,
        details TEXT NOT NULL)""",
    "CREATE INDEX by_upload ON events (upload_id) WHERE upload_id IS NOT NULL",
    """CREATE TABLE samples (
        id INTEGER PRIMARY KEY,
        time_s REAL NOT NULL,
        wall_s REAL NOT NULL,
        wifi_rate REAL NOT NULL,
        cellular_rate REAL NOT NULL,
        backlog_bytes INTEGER NOT NULL,
        debt_j REAL NOT NULL,
        cellular_bytes INTEGER NOT NULL,
        energy_j REAL NOT NULL,
        sent_over TEXT,
        active_s REAL NOT NULL)""",
)

_LANES_2 = (
    "DROP TRIGGER tally_new",
    "DROP TRIGGER tally_gone",
    "DROP TRIGGER tally_changed",
    "DROP TABLE buckets",
    """CREATE TABLE split_lanes (
        id INTEGER PRIMARY KEY,
        destination TEXT NOT NULL,
        wifi_only INTEGER NOT NULL,
        lane_priority INTEGER NOT NULL,
        newest_first INTEGER NOT NULL DEFAULT 0,
        cellular_max_bytes REAL NOT NULL DEFAULT 9e999,
        backfill INTEGER NOT NULL DEFAULT 0,
        UNIQUE (destination, wifi_only, lane_priority, newest_first, cellular_max_bytes, backfill))""",
    """INSERT INTO split_lanes (destination, wifi_only, lane_priority)
        SELECT DISTINCT destination, wifi_only, priority FROM uploads JOIN lanes ON lane = lanes.id""",
    """UPDATE uploads SET lane = (
        SELECT split_lanes.id FROM split_lanes JOIN lanes USING (destination, wifi_only)
        WHERE lanes.id = lane AND lane_priority = priority)""",
    "DROP TABLE lanes",
    "ALTER TABLE split_lanes RENAME TO lanes",
    "DROP INDEX in_order",
    "CREATE INDEX in_order ON uploads (lane, due_s) WHERE state = 'queued'",
    "CREATE INDEX begun ON uploads (lane) WHERE state = 'queued' AND sent_bytes > 0",
    "DROP INDEX by_size",
    "CREATE INDEX by_size ON uploads (lane, size_bytes - sent_bytes) WHERE state = 'queued'",
    # Totals are also by the digits in what is unsent, so that large files do not hide small ones.
    """CREATE TABLE buckets (
        standing TEXT, lane INTEGER, due_s REAL, window_s REAL, digits INTEGER,
        files INTEGER, bytes INTEGER,
        PRIMARY KEY (standing, lane, due_s, window_s, digits)) WITHOUT ROWID""",
    f"""INSERT INTO buckets SELECT iif(state = 'sending', 'queued', state), lane, bucket_s,
        bucket_window_s, length(size_bytes - sent_bytes), count(*), sum(size_bytes - sent_bytes)
        FROM uploads WHERE {_UNFINISHED} GROUP BY 1, 2, 3, 4, 5""",
    f"CREATE TRIGGER tally_new AFTER INSERT ON uploads BEGIN {_tally('new', '+', True)} END",
    f"CREATE TRIGGER tally_gone AFTER DELETE ON uploads BEGIN {_tally('old', '-', True)} END",
    f"""CREATE TRIGGER tally_changed
        AFTER UPDATE OF state, lane, size_bytes, sent_bytes, bucket_s ON uploads
        WHEN NOT (old.state = 'queued' AND new.state = 'sending')
        BEGIN {_tally("new", "+", True)} {_tally("old", "-", True)} END""",
)

QUEUE: Migrations = (_QUEUE_1, (*_LANES_2, *schema_watch.FORMAT_2, *schema_log.FORMAT_2))

LEDGER: Migrations = (
    (
        """CREATE TABLE ledger (
            accounts TEXT,
            booked_j REAL NOT NULL,
            booked_bytes REAL NOT NULL,
            counted_bytes REAL NOT NULL)""",
        "INSERT INTO ledger VALUES (NULL, 0, 0, 0)",
    ),
    (),  # the accounts gain plans, demand and switches, which format 1's reader would call damage
)
