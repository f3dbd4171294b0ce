"""The first format."""

from opecd.store.schema.tally import UNFINISHED, tally

QUEUE = (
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
    f"CREATE INDEX by_name ON uploads (name) WHERE {UNFINISHED}",
    "CREATE INDEX by_source ON uploads (folder, path)",
    "CREATE INDEX in_spool ON uploads (size_bytes, spooled, holds_source) "
    "WHERE spooled AND holds_source",
    "CREATE INDEX to_release ON uploads (id) WHERE state = 'done' AND holds_source",
    "CREATE INDEX to_tidy ON uploads (lane) WHERE state = 'cancelled' AND resume IS NOT NULL",
    # Running totals by deadline, so that a decision never reads the whole queue.
    """CREATE TABLE buckets (
        standing TEXT, lane INTEGER, due_s REAL, window_s REAL, files INTEGER, bytes INTEGER,
        PRIMARY KEY (standing, lane, due_s, window_s)) WITHOUT ROWID""",
    f"CREATE TRIGGER tally_new AFTER INSERT ON uploads BEGIN {tally('new', '+')} END",
    f"CREATE TRIGGER tally_gone AFTER DELETE ON uploads BEGIN {tally('old', '-')} END",
    f"""CREATE TRIGGER tally_changed AFTER UPDATE OF state, sent_bytes, bucket_s ON uploads
        WHEN NOT (old.state = 'queued' AND new.state = 'sending')
        BEGIN {tally("new", "+")} {tally("old", "-")} END""",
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

LEDGER = (
    """CREATE TABLE ledger (
            accounts TEXT,
            booked_j REAL NOT NULL,
            booked_bytes REAL NOT NULL,
            counted_bytes REAL NOT NULL)""",
    "INSERT INTO ledger VALUES (NULL, 0, 0, 0)",
)
